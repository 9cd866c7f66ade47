"""The attributes of a result and of its variables, in a store or in memory."""

from typing import Any

import numpy as np

from distkde._store.manifest import Snapshot, Source, rows_per_draw_of, sources_of
from distkde._variables import POINTS, Variable

# The attributes that count rows which are no points, each with what those rows are.
LEFT_OUT = {
    "n_invalid": "invalid or withheld",
    "n_outside": "outside the study area",
    "n_repeated": "also in another input",
}


def variable_attributes(snapshot: Snapshot, variable: Variable) -> dict[str, str]:
    attributes = {"long_name": variable.long_name}
    times, dim = snapshot.labels.times or (), snapshot.parameters.attributes["dim"]
    is_scaled = (
        variable.unit == "length" and variable != POINTS and snapshot.geometry.changes_lengths
    )
    if variable.unit and not is_scaled and (length := snapshot.labels.unit):
        power = {"density": -dim, "length": 1, "volume": dim}[variable.unit]
        attributes["units"] = length + (str(power) if power != 1 else "")
    if variable.unit == "density" and len(times) == dim:
        names = snapshot.labels.columns or [f"x{at}" for at in range(len(times))]
        units = ["s-1" if time else f"{name}-1" for name, time in zip(names, times, strict=True)]
        attributes["units"] = " ".join(["km-2", *units[2:]] if snapshot.options.lonlat else units)
    return attributes


def _of_coordinates(snapshot: Snapshot) -> dict[str, Any]:
    geometry, box = snapshot.geometry, snapshot.segments[0].box
    heaps = np.array(snapshot.parameters.estimators[-1].heap_places)
    steps = {axis: step for axis, step, *_ in geometry.spreads}
    return {
        "scale": geometry.changes_lengths and geometry.scale,
        "whitening": geometry.whitening,
        "warps": geometry.warps,
        "steps": geometry.spreads and [steps.get(at, 0.0) for at in range(len(geometry.scale))],
        "period": geometry.circles and geometry.period,
        "bounds": snapshot.options.bounds,
        "study_area": snapshot.options.within and snapshot.options.within["area"],
        "heaps": len(heaps) and geometry.outward(heaps, box).tolist(),
    }


def label_attributes(source: Source) -> dict[str, Any]:
    known = {
        "columns": source.columns,
        "length_unit": source.unit,
        "crs": source.crs,
        "globe_radius": source.radius,
        "time_units": source.times,
    }
    return {name: value for name, value in known.items() if value}


def _left_out(snapshot: Snapshot) -> dict[str, int]:
    """Count the rows of the inputs that are no points, by the reason."""
    sources = sources_of(snapshot.segments)
    outside, repeated = (
        sum(each.outside for each in sources),
        sum(each.repeated for each in sources),
    )
    invalid = sum(each.rows for each in sources) - snapshot.totals.count - outside - repeated
    return dict(zip(LEFT_OUT, (invalid, outside, repeated), strict=True))


def _of_draws(snapshot: Snapshot) -> dict[str, Any]:
    """Return the draws that the rows are worth, given their weights, copies and any chain."""
    totals, memory = snapshot.totals, rows_per_draw_of(snapshot.segments)
    own = getattr(snapshot.parameters.estimators[-1], "weight_of_a_draw", 0.0)
    draws = totals.weight / max(own, memory * totals.typical_weight)
    return {"effective_points": round(draws, 1), "chain": memory > 1}


def model_attributes(snapshot: Snapshot) -> dict[str, Any]:
    totals, known = snapshot.totals, label_attributes(snapshot.labels)
    known |= _of_coordinates(snapshot) | {"estimated_error": snapshot.parameters.estimated_error}
    later = _left_out(snapshot) | _of_draws(snapshot)
    known |= {name: value for name, value in later.items() if name not in snapshot.lacks}
    return {
        **snapshot.parameters.attributes,
        "strategy": snapshot.parameters.strategy,
        "block_size": snapshot.segments[0].block_size,
        "n_points": totals.count,
        "total_weight": totals.weight,
        "lonlat": snapshot.options.lonlat,
        **{name: value for name, value in known.items() if value},
        **(snapshot.parameters.audit or {}),
    }


def result_attributes(snapshot: Snapshot) -> dict[str, Any]:
    sources, row = [], 0
    for source in sources_of(snapshot.evaluated):
        sources.append({"name": source.name, "first_row": row, "rows": source.rows})
        row += source.rows
    fitted_to = [source.name for source in sources_of(snapshot.segments)]
    return model_attributes(snapshot) | {
        **({"fitted_to": fitted_to} if snapshot.query_segments else {}),
        "leave_one_out": snapshot.settings.leave_one_out and not snapshot.query_segments,
        "sources": sources,
        "state": "complete",
        "format_version": snapshot.format_version,
    }
