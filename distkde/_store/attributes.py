"""The variables and attributes of a result, in a store or in memory."""

from dataclasses import asdict
from typing import Any

from distkde._math.jit import Floats
from distkde._math.paper import boundary
from distkde._store.manifest import Segment, Snapshot, sources_of
from distkde._variables import VARIABLES, WEIGHT, Variable

DENSITIES = ("density", "density_cut", "density_corrected", "density_standard")


def variables_for(evaluated: list[Segment], kept: list[Variable] | None = None) -> list[Variable]:
    """An update gives the variables that are `kept` from the store, and no newer ones."""
    is_weighted = any(source.is_weighted for source in sources_of(evaluated))
    return [each for each in kept or VARIABLES if each != WEIGHT] + [WEIGHT] * is_weighted


def table_width(ambient_dim: int) -> int:
    """A *table* row is a query's results followed by its record."""
    return boundary.DIRECTION + 2 * ambient_dim + 2


def table_column(table: Floats, name: str, ambient_dim: int) -> Any:
    record = boundary.DIRECTION + ambient_dim
    columns: dict[str, int | slice] = {
        "density": boundary.DENSITY,
        "density_cut": boundary.CUT,
        "density_corrected": boundary.CORRECTED,
        "density_standard": boundary.STANDARD,
        "stderr": boundary.STDERR,
        "boundary_distance": boundary.DISTANCE,
        "boundary_direction": slice(boundary.DIRECTION, record),
        "inside": boundary.INSIDE,
        "points": slice(record, record + ambient_dim),
        "weight": record + ambient_dim,
    }
    values = table[:, columns[name]]
    return values > 0 if name == "inside" else values


def variable_attributes(snapshot: Snapshot, variable: Variable) -> dict[str, str]:
    attributes = {"long_name": variable.long_name}
    if variable.unit and (length := snapshot.segments[0].sources[0].unit):
        power = f"-{snapshot.choice.kernel.dim}" if variable.unit == "density" else ""
        attributes["units"] = length + power
    return attributes


def result_attributes(snapshot: Snapshot) -> dict[str, Any]:
    first, sources, row = snapshot.segments[0].sources[0], [], 0
    for source in sources_of(snapshot.evaluated):
        sources.append({"name": source.name, "first_row": row, "rows": source.rows})
        row += source.rows
    known = {"columns": first.columns, "length_unit": first.unit, "crs": first.crs}
    return {
        **asdict(snapshot.choice.kernel),
        "method": snapshot.choice.method,
        "strategy": snapshot.choice.strategy,
        "block_size": snapshot.segments[0].block_size,
        "n_points": snapshot.totals.count,
        "total_weight": snapshot.totals.weight,
        "lonlat": snapshot.options.lonlat,
        **{name: value for name, value in known.items() if value},
        "sources": sources,
        "state": "complete",
        "format_version": snapshot.format_version,
    }
