"""Older formats, as today's. Each step knows its two formats and nothing of today's classes.

A manifest is upgraded in memory whenever it is read. It is stored so only by a job that has
something to write, and since that replaces one object, a store is never between two formats.
"""

from collections.abc import Callable
from typing import Any

Document = dict[str, Any]


def upgrade(manifest: Document) -> Document:
    while step := _STEPS.get(manifest["format_version"]):
        manifest = step(manifest) | {"format_version": manifest["format_version"] + 1}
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
        job["settings"]["estimator"] = "paper"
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
        job["settings"] |= dict.fromkeys(("neighbours", "adaptivity", "support"), "auto")
        job["settings"]["estimator"] = "paper"
    return manifest


def _from_3(manifest: Document) -> Document:
    """Format 4 has scales, periods, bounds and heaps, and more options for reading."""
    for job in filter(None, (manifest["result"], manifest["pending"])):
        job["options"] |= dict.fromkeys(("scale", "period", "bounds", "returns", "layer"))
        job["options"]["plan_view"] = False
    return manifest


def _from_4(manifest: Document) -> Document:
    """Format 5 has a choice of variables and precision, and segments without an index."""
    for job in filter(None, (manifest["result"], manifest["pending"])):
        job["settings"] |= {"variables": None, "dtype": "float64"}
    return manifest


def _from_5(manifest: Document) -> Document:
    """Format 6 gives a source a globe. One that names none is on the Earth's, as all were."""
    return manifest


def _from_6(manifest: Document) -> Document:
    """Format 7 has the setting `order`, and a check, which an older estimate gets when updated."""
    for job in filter(None, (manifest["result"], manifest["pending"])):
        job["settings"]["order"] = "auto"
    return manifest


def _from_7(manifest: Document) -> Document:
    """Format 8 has a mixture, and its setting. An older estimate may get one as it grows."""
    for job in filter(None, (manifest["result"], manifest["pending"])):
        job["settings"]["mixture"] = "auto"
    return manifest


def _from_8(manifest: Document) -> Document:
    """Format 9 has cells with bricks, segments that were carried over, and a study area."""
    for job in filter(None, (manifest["result"], manifest["pending"])):
        job["options"] |= dict.fromkeys(("within", "crs", "by"))
    return manifest


_STEPS: dict[int, Callable[[Document], Document]] = dict(
    enumerate((_from_1, _from_2, _from_3, _from_4, _from_5, _from_6, _from_7, _from_8), 1)
)
