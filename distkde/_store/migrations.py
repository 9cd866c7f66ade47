"""Older formats, as today's. Each step knows its two formats and nothing of today's classes.

A manifest is upgraded in memory whenever it is read. It is stored so only by a job that has
something to write, and since that replaces one object, a store is never between two formats.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

from distkde._store.frames import digest

Document = dict[str, Any]


FORMAT_VERSION = 14
# A format that only added fields needs no step, if their defaults say what earlier ones meant.
#   4: scales, periods, bounds, heaps, and more options for reading
#   5: a choice of variables and precision, and segments without an index
#   6: the globe of a source
#   7: the setting `order`, and a check of the estimate
#   8: a mixture, and its setting
#   9: cells with bricks, segments that were carried over, and a study area
#  10: how a source was converted, and why rows of it were left out
#  12: the warps, spreads and dimension of a table; times; the given records beside a block
#  14: the edge of the likelihood estimator


def upgrade(manifest: Document) -> Document:
    """Return a manifest of any format up to today's as one of today's."""
    for version, step in _STEPS.items():
        if manifest["format_version"] <= version:
            manifest = step(manifest)
    return manifest


_VARIABLES_OF_1 = {
    "density": ("density, boundary-corrected to second order", "density", "density"),
    "density_cut": ("density, cut and normalised", "density", "density"),
    "density_corrected": (
        "density, divided by the kernel's mass inside the boundary",
        "density",
        "density",
    ),
    "density_standard": ("density, uncorrected", "density", "density"),
    "stderr": ("standard error of density", "density", "stderr"),
    "boundary_distance": ("distance to the boundary", "length", None),
    "boundary_direction": ("outward direction to the boundary", None, None),
    "inside": ("whether the point is on the support", None, None),
    "points": ("coordinates", "length", None),
    "weight": ("weight", None, None),
}


def _from_1(manifest: Document) -> Document:
    """Format 2 lists its variables and estimators, and leaves out withheld points."""
    result, pending = manifest["result"], manifest["pending"]
    has_las = False
    if result:
        result["segments"], result["query_segments"] = map(result.pop, ("layers", "query_layers"))
        segments = result["segments"] + result["query_segments"]
        names = [source["name"] for each in segments for source in each["sources"]]
        has_las = any(name.lower().endswith((".las", ".laz")) for name in names)
    for job in filter(None, (result, pending)):
        job["options"]["keep_withheld"] = "unchecked" if has_las else False
        job["parameters"] = choice = job.pop("choice")
        if choice:
            paper = choice.pop("kernel") | {"method": choice.pop("method")}
            del paper["leave_one_out"]
            choice["estimators"] = {"paper": paper}
    if result:
        del result["id"]
        result["format_version"] = 1
        result["variables"] = [
            dict(zip(("long_name", "unit", "rescales_as"), row, strict=True))
            | {
                "name": name,
                "dtype": "bool" if name == "inside" else "float64",
                "is_vector": name in ("boundary_direction", "points"),
            }
            for name, row in _VARIABLES_OF_1.items()
            if name in result["checksums"]
        ]
    return manifest


def _from_2(manifest: Document) -> Document:
    """Format 3 has the likelihood estimator. Until then, "auto" meant the paper's."""
    for job in filter(None, (manifest["result"], manifest["pending"])):
        job["settings"]["estimator"] = "paper"
    return manifest


def _from_10(manifest: Document) -> Document:
    """Format 11 records what earlier releases derived: its names, and what it has not published.

    Until then the model and the folders of its cells were known by hashes of their parameters.
    """
    for job in filter(None, (manifest["result"], manifest["pending"])):
        if job["parameters"]:
            _record_tuning(job["parameters"], manifest["result"] or {"segments": []})
    if not (result := manifest["result"]):
        return manifest
    estimators, ids = result["parameters"]["estimators"], [s["id"] for s in result["segments"]]
    paper = estimators["paper"]
    cells = [("paper", [paper["bandwidth"]])] * (paper["method"] == "fast")
    if likelihood := estimators.get("likelihood"):
        estimators["likelihood"] = likelihood = _LIKELIHOOD_OF_4 | likelihood
        cells += [("likelihood", each) for each in _cells_of_10(_LIKELIHOOD_OF_10 | likelihood)]
    result["model_id"] = digest([estimators, ids])
    result["cells_folders"] = [f"_distkde/cells/{digest([*each, ids])}" for each in cells]

    version, first = result["format_version"], result["segments"][0]["sources"][0]
    result["lacks"] = [name for name, since in _PUBLISHED_SINCE.items() if version < since]
    result["has_unchecked_labels"] = version < 6
    if version < 6:  # Only the first input gave the labels.
        result["lacks"] += ["crs"] * (not first["crs"])
        result["lacks"] += ["length_unit", "units"] * (not first["unit"])
    return manifest


def _record_tuning(parameters: Document, result: Document) -> None:
    """Where the parameters do not say what they were tuned on, take the points of the result."""
    totals = [each["totals"] for each in result["segments"]]
    count, weight, squares = (sum(map(itemgetter(name), totals)) for name in _TOTALS)
    parameters["tuned_on"] = parameters.get("tuned_on") or count or 1
    if weight and not parameters.get("tuned_weights"):
        parameters["tuned_weights"] = [weight, squares / weight]


_TOTALS = ("count", "weight", "squared_weight")
_PUBLISHED_SINCE = {
    "estimator": 2,
    "fitted_to": 3,
    **dict.fromkeys(("mixture", "mixture_share"), 8),
    **dict.fromkeys(("n_invalid", "n_outside", "n_repeated"), 10),
}
# These are the values of the likelihood estimator's fields where a manifest leaves them out.
_LIKELIHOOD_OF_4 = {
    **{name: [] for name in ("bounds", "steps", "marks", "heaps", "circles")},
    "counts_ties": False,
}
_LIKELIHOOD_OF_10 = {
    "curvature": 1.0,
    "merges_copies": False,
    "void_room": None,
    "fringe": 0.0,
    "checked_points": 0.0,
    "dispersion": 1.0,
    "narrows": False,
    "mixture": None,
    "mixture_share": 0.0,
    "falls_off": False,
    "has_bricks": False,
    "area": "",
}


def _cells_of_10(fields: Document) -> list[list[Any]]:
    """Return what named the likelihood estimator's cells, and then any of its check."""
    if fields["dim"] > 3 and fields["mixture_share"] == 1:
        return []
    known = itemgetter("bounds", "steps", "marks", "heaps", "merges_copies", "void_room")(fields)
    given = filter(None, (*known, "bricks" * fields["has_bricks"], fields["area"]))
    volumes = [fields["dim"], fields["volume_neighbours"], *given]
    rule = itemgetter("order", "neighbours", "adaptivity", "mean_radius", "curvature")(fields)
    check = itemgetter("typical_weight", "narrows", "checked_points", "dispersion")(fields)
    return [volumes, [volumes, rule, *check]] if fields["checked_points"] else [volumes]


def _from_12(manifest: Document) -> Document:
    """Format 13 knows of chains, and publishes how many draws the rows are worth."""
    if result := manifest["result"]:
        result["lacks"] = [*result.get("lacks", ()), "effective_points"]
    return manifest


_STEPS: dict[int, Callable[[Document], Document]] = {
    1: _from_1,
    2: _from_2,
    10: _from_10,
    12: _from_12,
}
