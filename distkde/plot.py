"""Pictures of results. Each returns a matplotlib figure.

A large result is read a chunk at a time: maps show the mean in each pixel, and other pictures a
random sample.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distkde._api.calls import public_call
from distkde._api.density import Density
from distkde._api.refit import model_of, plane_model_of
from distkde._errors import InputError
from distkde._io.ground import Ground
from distkde._job import start
from distkde._job.maps import layout
from distkde._job.maps.image import image_of
from distkde._job.marginal import positions
from distkde._job.residuals import residuals_of
from distkde._math.spatial.tree import WEIGHT
from distkde._plots import curves, maps
from distkde._plots.corner import triangle
from distkde._plots.frames import cropped
from distkde._plots.heat_map import Picture, heat_map
from distkde._plots.labels import Labels, is_density
from distkde._plots.maps import residual_map
from distkde._plots.view import View
from distkde._runtime.progress import default_progress
from distkde._settings import bounds_as_array
from distkde._variables import OF_SITES

if TYPE_CHECKING:
    from distkde._api.tune import Tuning

__all__ = ["boundary", "compare", "corner", "curve", "density", "residuals", "tuning"]

_CORNER_CELLS = {1: 300, 2: 80}  # along a side, by the number of columns
_PIXELS = 400_000


@public_call
def density(
    result: Any,
    *,
    variable: str = "density",
    view: Literal["map", "3d"] = "map",
    contours: float | Sequence[float] = (),
    ax: Axes | None = None,
) -> Figure:
    """Draw a density or another variable, from above or in 3-D. 1-D data gives `curve`.

    With two coordinates, or on the globe, it is a heat map that is blank off the support.

    Parameters
    ----------
    result
        What `estimate` or `Density.at` gave, or a store's path. For a heat map also a fitted model.
    variable
        The one to colour by, such as "stderr".
    view
        "map" looks from above. "3d" draws the points in space.
    contours
        Shares of the mass to draw lines around, in a heat map.
    ax
        The axes to draw in; by default those of a new figure.

    Examples
    --------
    >>> import distkde
    >>> result = distkde.estimate(distkde.datasets.disk(2000).points, bandwidth=0.25)
    >>> distkde.plot.density(result, contours=[0.5, 0.9]).savefig("density.png")
    """
    if variable not in maps.TITLES or view not in ("map", "3d"):
        raise InputError(
            f"variable must be one of {', '.join(maps.TITLES)}, and view 'map' or '3d'"
        )
    shares = np.ravel(layout.as_shares(contours))
    if view == "map" and variable not in OF_SITES and (model := plane_model_of(result)):
        return _filled(model, getattr(result, "attrs", None) or model.attrs, variable, shares, ax)
    if len(shares):
        raise InputError(
            "contours need a map of two coordinates or the globe, from a model, a store or a "
            "whole result at the points. For a plan view, use the columns x and y."
        )
    if view == "3d":
        return maps.density_in_space(result, variable, ax)
    return curve(result, ax=ax) if _is_line(result) else maps.density_maps(result, [variable], ax)


def _filled(model: Density, attrs: Any, variable: str, shares: Any, ax: Axes | None) -> Figure:
    field = model._plane("a heat map", variable)
    if (mapped := model._mapped) is not model:
        model, field, attrs = mapped, mapped._field(variable), attrs | mapped.attrs
    if variable not in (each.name for each in field.evaluation.layout.variables):
        raise InputError(f"the {attrs['estimator']} estimator has no variable {variable}")
    survey, labels = model._survey(), Labels(attrs, [variable])
    # Places count by their weight and by their rows, so that a light part of many rows shows too.
    sample = model._model.points.sample
    rows = field.outward(sample[sample[:, WEIGHT] > 0, :WEIGHT])
    rows = rows[: len(rows) * bool(field.likelihood and field.likelihood.sites_per_neighbour)]
    shares_of = np.r_[
        survey.weights / survey.weights.sum(), np.full(len(rows), 1 / max(len(rows), 1))
    ]
    box = cropped(np.r_[survey.places, rows], None if labels.is_table else field.units, shares_of)
    box += np.outer([-0.5, 0.5], layout.margin(field, survey) * (not labels.is_table))
    box = layout.within_limits(field, box, survey)
    sides = np.ones(2) if labels.is_table else (box[1] - box[0]) / field.units
    counts = np.ceil(sides * np.sqrt(_PIXELS / sides.prod())).clip(2, 2000)
    lattice = layout.lattice_for(field, model._survey, None, counts[::-1], box.T)
    with start.executor_for(field.points, default_progress()) as executor:
        values, densities = image_of(field, lattice, variable, executor)
    factor, unit = labels.scale_of(variable)
    if is_density(variable) and (ground := Ground.under(attrs, box)):
        values = values * ground.in_cells(lattice.centres(lattice.whole))
    levels = dict(zip(shares.tolist(), survey.levels(shares).tolist(), strict=True))
    counts = np.histogramdd(rows, lattice.counts, box.T.tolist())[0].T
    picture = Picture(lattice, factor * values, densities, levels, counts)
    return heat_map(picture, labels, maps.TITLES[variable], unit, ax)


@public_call
def corner(model: Any, columns: Any = None, *, contours: Sequence[float] = (0.68, 0.95)) -> Figure:
    """Draw the density of each column, and below those the likeliest regions of each pair.

    Parameters
    ----------
    model
        A fitted model, a store's path, or what `estimate` gave at the points.
    columns
        The names or positions of those to draw; by default all that vary.
    contours
        The shares of the mass that the regions hold.

    Examples
    --------
    >>> import distkde
    >>> figure = distkde.plot.corner(distkde.fit(distkde.datasets.disk(300).points))
    """
    if not (whole := model_of(model)):
        raise InputError("a corner plot needs a model, a store, or a whole result at the points")
    field, shares = whole._field(), np.ravel(layout.as_shares(contours))
    names = (getattr(model, "attrs", None) or whole.attrs).get("columns", [])
    sample = whole._model.points.sample
    places = field.outward(sample[:, :WEIGHT])
    varying = np.flatnonzero(np.ptp(places, axis=0)).tolist()
    axes = positions(varying if columns is None else columns, names, field.coordinates)
    box = cropped(places, None, sample[:, WEIGHT] + 1e-300)
    box = box.clip(*bounds_as_array(field.bounds, field.coordinates))

    def density_of(which: list[int]) -> tuple[Any, Any]:
        marginal = whole.marginal(own := [axes[at] for at in which])
        grid = marginal.grid(shape=_CORNER_CELLS[len(own)], extent=box.T[own])
        return grid.density.to_numpy(), marginal.levels(shares)

    labels = [names[at].replace("$", r"\$") if names else f"column {at}" for at in axes]
    return triangle(labels, box.T[axes], density_of, shares)


@public_call
def compare(result: Any, *, ax: Any = None) -> Figure:
    """Draw the standard estimate beside the corrected one, on one colour scale.

    Parameters
    ----------
    result
        What `estimate` or `Density.at` gave, or a store's path.
    ax
        A pair of axes, or for 1-D data one; by default those of a new figure.

    Examples
    --------
    >>> import distkde
    >>> result = distkde.estimate(distkde.datasets.disk(2000).points, bandwidth=0.25)
    >>> distkde.plot.compare(result).savefig("compare.png")
    """
    if _is_line(result):
        return curve(result, ax=ax)
    return maps.density_maps(result, ["density_standard", "density"], ax)


@public_call
def boundary(result: Any, *, ax: Axes | None = None) -> Figure:
    """Draw the distance to the boundary, and arrows that point outward from it.

    Parameters
    ----------
    result
        What `estimate` or `Density.at` gave, or a store's path.
    ax
        The axes to draw in; by default those of a new figure.

    Examples
    --------
    >>> import distkde
    >>> result = distkde.estimate(distkde.datasets.disk(2000).points)
    >>> distkde.plot.boundary(result).savefig("boundary.png")
    """
    return maps.boundary_map(result, ax)


@public_call
def curve(result: Any, *, ax: Axes | None = None) -> Figure:
    """Draw the density of 1-D data, with a band of two standard errors.

    Parameters
    ----------
    result
        What `estimate` or `Density.at` gave, or a store's path.
    ax
        The axes to draw in; by default those of a new figure.

    Examples
    --------
    >>> import distkde
    >>> result = distkde.estimate(distkde.datasets.half_plane(2000).points[:, 0])
    >>> distkde.plot.curve(result).savefig("curve.png")
    """
    return curves.density_curve(result, ax)


@public_call
def residuals(result: Any, *, ax: Axes | None = None) -> Figure:
    """Draw where the estimate disagrees with the point counts, from above or along a line.

    Each dot is a point, coloured by the worst of the regions around it. Chance alone stays within
    ±1, and dots beyond that are ringed.

    Parameters
    ----------
    result
        A fitted model, a store's path, or what `estimate` gave at the points. It must be of the
        likelihood estimator, in up to three dimensions.
    ax
        The axes to draw in; by default those of a new figure.

    Examples
    --------
    >>> import distkde
    >>> model = distkde.fit(distkde.datasets.disk(2000).points)
    >>> distkde.plot.residuals(model).savefig("residuals.png")
    """
    if not (model := model_of(result)):
        raise InputError("residuals need a model, a store, or a whole result at the points")
    field = model._field()
    with start.executor_for(field.points, default_progress()) as executor:
        places, misfits = residuals_of(model._model, executor)
    return residual_map(
        field.outward(places),
        misfits,
        Labels(getattr(result, "attrs", None) or model.attrs, ["density"]),
        ax,
    )


@public_call
def tuning(found: "Tuning", *, ax: Any = None) -> Figure:
    """Draw the curves behind the choice of `distkde.tune`.

    Parameters
    ----------
    found
        What `distkde.tune` gave.
    ax
        A pair of axes; by default those of a new figure.

    Examples
    --------
    >>> import distkde
    >>> found = distkde.tune(distkde.datasets.disk(2000).points)
    >>> distkde.plot.tuning(found).savefig("tuning.png")
    """
    return curves.tuning(found, ax)


def _is_line(result: Any) -> bool:
    return View(result, []).ambient_dim == 1
