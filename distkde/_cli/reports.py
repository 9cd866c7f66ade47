"""Summaries for people to read."""

from typing import TYPE_CHECKING, Any

import numpy as np

from distkde._api.tune import Tuning, describe_likelihood
from distkde._log import duration
from distkde._store.attributes import LEFT_OUT

if TYPE_CHECKING:
    import xarray as xr

    from distkde.datasets import Sample

_MOST_LISTED = 5
_BAR = 30
# These entries of a report have a label and a format. Any other is shown as it is, under its name.
_FORMATS = {
    "globe_radius": ("globe", "a sphere of radius {:,g} km"),
    "dim": ("dimension", "{}"),
    "estimated_error": ("estimated error", "{:.1%}"),
    "mass": ("mass", "{:.3f}"),
    "misfit_share": ("misfit", "{:.1%} of the points"),
    "ratio_of": ("log ratio", "of {}"),
}


def _table(rows: dict[str, str]) -> str:
    """Return the rows in two columns. Those with no text are left out."""
    rows = {name: text for name, text in rows.items() if text}
    width = max(map(len, rows)) + 2
    return "\n".join(
        f"{name:<{width}}{text}".replace("\n", "\n" + " " * width) for name, text in rows.items()
    )


def _listed(lines: list[str]) -> str:
    more = [f"and {len(lines) - _MOST_LISTED} more"] if len(lines) > _MOST_LISTED else []
    return "\n".join(lines[:_MOST_LISTED] + more)


def _area(area: float) -> str:
    return f"{area:,.0f}" if area > 1000 else f"{area:.4g}"


def _rows(report: dict[str, Any], *names: str) -> dict[str, str]:
    """Return the rows of those of these entries that a report has."""
    shown = ((name, *_FORMATS.get(name, (name, "{}"))) for name in names if name in report)
    return {label: form.format(report[name]) for name, label, form in shown}


def _result_rows(report: dict[str, Any]) -> dict[str, str]:
    count, unit = report["n_points"], report.get("length_unit", "")
    reasons = [f"{report[name]:,} {why}" for name, why in LEFT_OUT.items() if name in report]
    squared = f"{unit}²" if unit else "square units"
    estimator = report["estimator"]
    mapped = [f"with {name}" for name in ("warps", "whitening") if name in report]
    bandwidth = f"{report['bandwidth']:.4g} {'(scaled)' if 'scale' in report else unit}".strip()
    if estimator != "paper":
        estimator += f": {describe_likelihood(report)}"
        bandwidth += ", for the paper's estimator"
    return {
        "points": f"{count:,}",
        "rows": "" if report.get("rows", count) == count else f"{report['rows']:,}",
        "chain": f"worth {report['effective_points']:,.0f} draws" if report.get("chain") else "",
        "left out": ", ".join(reasons),
        "total weight": "" if report["total_weight"] == count else f"{report['total_weight']:.6g}",
        "scale": ", ".join([*(f"{each:.4g}" for each in report.get("scale", ())), *mapped]),
        **_rows(report, "period", "bounds"),
        "study area": f"{_area(report['study_area'])} {squared}" if "study_area" in report else "",
        **_rows(report, "globe_radius", "dim"),
        "estimator": estimator,
        "bandwidth": bandwidth,
        **_rows(report, "estimated_error", "mass", "misfit_share"),
        "method": f"{report['method']}, {report['strategy']}",
    }


def describe_run(report: dict[str, Any]) -> str:
    blocks = f"{report['blocks_computed']} of {report['blocks_total']} blocks"
    work = f"{blocks} in {duration(report['seconds'])}"
    return _table({"store": report["store"], **_result_rows(report), "computed": work})


def describe_map(report: dict[str, Any]) -> str:
    unit = "°" if report["lonlat"] else f" {report.get('length_unit', '')}".rstrip()
    spacing = " by ".join(f"{each:g}" for each in dict.fromkeys(report["spacing"]))
    rows, columns = report["shape"]
    hidden = ("dimension", "method", *["bandwidth"] * (report["estimator"] != "paper"))
    lines = _rows(report, "output", "footprint", "contours")
    lines |= {name: text for name, text in _result_rows(report).items() if name not in hidden}
    lines["cells"] = f"{columns:,} by {rows:,}, of {spacing}{unit}"
    if report["counted_share"] > 0.005:
        lines["cells"] += f"; {report['counted_share']:.0%} of the points are in counted cells"
    lines["values"] = report["unit"]
    if report["area_unit"] == "m²" and unit != " m":
        lines["values"] += f", converted from the points'{unit}"
    if len(report["bands"]) > 2 or "by" in report:
        lines["bands"] = ", ".join(report["bands"])
    if "by" in report:
        pairs = zip(report["values"], report["points_by_value"], strict=True)
        lines[f"by {report['by']}"] = ", ".join(f"{value} ({count:,})" for value, count in pairs)
    lines |= _rows(report, "ratio_of")
    lines["percentiles"] = ", ".join(
        f"{share}%: {value:.3g}" for share, value in report["percentiles"].items()
    )
    lines["area"] = f"{_area(report['area'])} {report['area_unit'] or 'square units'}"
    if report.get("support") == "everywhere" and "study_area" not in report:
        lines["area"] += ", around 99% of the mass, since the density has no edge"
    return _table(lines | {"voids": f"{report['voids']:,}", "time": duration(report["seconds"])})


def describe_store(status: dict[str, Any]) -> str:
    rows = {
        "store": f"{status['store']} (format {status['format_version']})",
        "state": status["state"],
    }
    if "n_points" in status:
        rows |= _result_rows(status)
        rows["sources"] = _listed(
            [f"{each['name']} ({each['rows']:,} rows)" for each in status["sources"]]
        )
    if stage := status["progress"]:
        rows["progress"] = f"stage {stage['stage']}, {stage['done']} of {stage['tasks']} tasks done"
    if status["writer"]:
        rows["writer"] = f"{status['writer']} is running"
    elif status["state"] != "complete":
        rows["next"] = "run the last command on this store again; it does only what is left"
    if status["state"] == "updating":
        rows["state"] += " (the earlier result, shown here, stays readable)"
    rows["missing or damaged"] = _listed(status["damaged"])
    if status["verified"] and not status["damaged"]:
        rows["verified"] = "every chunk and index block is intact"
    return _table(rows)


def describe_tuning(tuning: Tuning) -> str:
    lines = [f"{'bandwidth':>10}  {'dimension':>9}  {'':<{_BAR}}  estimated error"]
    errors = np.hypot(tuning.noise, tuning.bias)
    for scale, dim in zip(tuning.scales[::2], tuning.dims[::2], strict=True):
        error = np.interp(scale, tuning.candidates, errors, left=np.nan, right=np.nan)
        shown = f"{error:6.1%}" if error < 10 else ""
        bar = "#" * min(round(_BAR * dim / (tuning.dim + 1)), _BAR)
        lines.append(f"{scale:>10.3g}  {dim:>9.2f}  {bar:<{_BAR}}  {shown}".rstrip())
    return "\n".join([*lines, "", _table(tuning._summary())])


def describe_demo(sample: "Sample", result: "xr.Dataset", likelihood: "xr.Dataset") -> str:
    bandwidth = result.attrs["bandwidth"]
    regions = (sample.boundary_distance < bandwidth / 2, sample.boundary_distance > 2 * bandwidth)
    lines = [
        f"{len(sample.points):,} points on a hemisphere with a wavy edge, bandwidth h = "
        f"{bandwidth:.3f}.",
        "Mean error against the true density within h/2 of the edge and beyond 2h, and its size:",
        "",
        f"{'estimator':<20}{'at the edge':>12}{'inside':>10}{'absolute':>10}",
    ]
    names = ("density_standard", "density_corrected", "density_cut", "density")
    estimates = {name: result[name] for name in names} | {"likelihood": likelihood.density}
    for name, density in estimates.items():
        error = density.to_numpy() / sample.density - 1
        edge, inside = (
            f"{error[region].mean():+.1%}" if region.any() else "-" for region in regions
        )
        lines.append(f"{name:<20}{edge:>12}{inside:>10}{np.abs(error).mean():>10.1%}")
    lines += [
        "",
        "The first four are the steps of the paper's estimator. The last had no settings.",
    ]
    return "\n".join(lines)
