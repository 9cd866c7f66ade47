"""The variables and attributes of a result, in a store or in memory."""

from dataclasses import asdict
from typing import Any

from distkde._math import boundary
from distkde._math.jit import Floats
from distkde._store.manifest import FORMAT_VERSION, Revision, sources_of

DENSITIES = ("density", "density_cut", "density_corrected", "density_standard")
VECTORS = ("boundary_direction", "points")
MEANINGS = {
    "density": "density, boundary-corrected to second order",
    "density_cut": "density, cut and normalised",
    "density_corrected": "density, divided by the kernel's mass inside the boundary",
    "density_standard": "density, uncorrected",
    "stderr": "standard error of density",
    "boundary_distance": "distance to the boundary",
    "boundary_direction": "outward direction to the boundary",
    "inside": "whether the point is on the support",
    "points": "coordinates",
    "weight": "weight",
}


def variable_names(revision: Revision) -> list[str]:
    is_weighted = any(source.is_weighted for source in sources_of(revision.evaluated))
    return [name for name in MEANINGS if name != "weight" or is_weighted]


def dimensions(name: str) -> tuple[str, ...]:
    return ("point", "axis") if name in VECTORS else ("point",)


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


def variable_attributes(revision: Revision, name: str) -> dict[str, str]:
    attributes = {"long_name": MEANINGS[name]}
    if unit := revision.layers[0].sources[0].unit:
        if name in (*DENSITIES, "stderr"):
            attributes["units"] = f"{unit}-{revision.choice.kernel.dim}"
        elif name in ("boundary_distance", "points"):
            attributes["units"] = unit
    return attributes


def result_attributes(revision: Revision) -> dict[str, Any]:
    first, sources, row = revision.layers[0].sources[0], [], 0
    for source in sources_of(revision.evaluated):
        sources.append({"name": source.name, "first_row": row, "rows": source.rows})
        row += source.rows
    known = {"columns": first.columns, "length_unit": first.unit, "crs": first.crs}
    return {
        **asdict(revision.choice.kernel),
        "method": revision.choice.method,
        "strategy": revision.choice.strategy,
        "block_size": revision.layers[0].block_size,
        "n_points": revision.totals.count,
        "total_weight": revision.totals.weight,
        "lonlat": revision.options.lonlat,
        **{name: value for name, value in known.items() if value},
        "sources": sources,
        "state": "complete",
        "format_version": FORMAT_VERSION,
    }
