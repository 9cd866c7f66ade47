"""Pictures of results. Each takes a result or a store's path, and returns a matplotlib figure.

A large result is read a chunk at a time: maps show the mean in each pixel, and other pictures a
random sample.
"""

from typing import TYPE_CHECKING, Any, Literal

from matplotlib.figure import Figure

from distkde._errors import InputError
from distkde._plots import curves, maps
from distkde._plots.view import View

if TYPE_CHECKING:
    from distkde._api.tune import Tuning

__all__ = ["boundary", "compare", "curve", "density", "tuning"]


def density(
    result: Any, *, variable: str = "density", view: Literal["map", "3d"] = "map"
) -> Figure:
    """A density or another variable, from above or in 3-D. 1-D data gives `curve`."""
    if variable not in maps.TITLES or view not in ("map", "3d"):
        raise InputError(
            f"variable must be one of {', '.join(maps.TITLES)}, and view 'map' or '3d'"
        )
    if view == "3d":
        return maps.density_in_space(result, variable)
    return curve(result) if _is_line(result) else maps.density_maps(result, [variable])


def compare(result: Any) -> Figure:
    """The standard estimate beside the corrected one, on one colour scale."""
    return (
        curve(result)
        if _is_line(result)
        else maps.density_maps(result, ["density_standard", "density"])
    )


def boundary(result: Any) -> Figure:
    """The distance to the boundary, and arrows that point outward from it."""
    return maps.boundary_map(result)


def curve(result: Any) -> Figure:
    """The density of 1-D data, with a band of two standard errors."""
    return curves.density_curve(result)


def tuning(found: "Tuning") -> Figure:
    """The curves behind the choice of `distkde.tune`."""
    return curves.tuning(found)


def _is_line(result: Any) -> bool:
    return View(result, []).ambient_dim == 1
