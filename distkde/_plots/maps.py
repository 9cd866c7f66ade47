"""Pictures of a cloud from above, and in three dimensions."""

from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from distkde._errors import InputError
from distkde._math.jit import Floats
from distkde._plots.frames import cropped, figure_of, given_axes, map_panels
from distkde._plots.labels import Labels
from distkde._plots.view import View

TITLES = {
    "density": "Boundary-corrected density",
    "density_cut": "Cut and normalised",
    "density_corrected": "Renormalised at the boundary",
    "density_standard": "Standard KDE",
    "stderr": "Standard error",
    "log_density": "Log density",
    "local_bandwidth": "Local bandwidth",
    "volume": "What each point stands for",
    "on_edge": "Points on the edge",
}
_ARROWS_ACROSS, _ARROWS_DEEP = 40, 25  # An arrow starts within that part of the largest depth.
_LABEL = "too few points ← misfit → too many"
_HUGE = 1e200  # It stands for infinity, which would not be drawn.
_WIDEST = 1.5  # The colours span misfits up to this. A region fails beyond 1.


def _norm(values: Floats) -> Normalize:
    if (values < 0).any():
        return Normalize(*np.quantile(values, [0.005, 0.995]))
    positive = values[values > 0]
    if not len(positive):
        return Normalize(0, 1)
    low, middle, high = np.quantile(positive, [0.005, 0.5, 0.995], method="lower")
    least = low if len(positive) == len(values) else 0
    return LogNorm(low, high) if high > 8 * middle else Normalize(least, high)


def _marker_area(view: View) -> float:
    return float(np.clip(70_000 / len(view.sample["points"]), 2, 40))


def _panels(view: View, count: int, ax: Any) -> tuple[Figure, list[Axes]]:
    if view.ambient_dim == 1:
        raise InputError("a map needs two or more coordinates; draw 1-D data as a curve")
    axes = map_panels(view.extent, view.aspect, view.map_labels, count, ax)
    for each in axes:
        view.show_times(each)
    return figure_of(axes[0]), axes


def _paint(view: View, axes: list[Axes], names: list[str], scale: float, **colours: Any) -> Any:
    if view.is_large:
        extent: Any = view.extent.T.ravel().tolist()
        images = view.images(names).values()
        colours |= {"aspect": view.aspect, "interpolation": "nearest"}
        return [
            ax.imshow(scale * image.clip(max=_HUGE), origin="lower", extent=extent, **colours)
            for ax, image in zip(axes, images, strict=True)
        ][-1]
    x, y = view.on_map(view.sample["points"]).T
    style = {"s": _marker_area(view), "linewidths": 0, "rasterized": True, **colours}
    return [
        ax.scatter(x, y, c=scale * np.minimum(view.sample[name], _HUGE), **style)
        for ax, name in zip(axes, names, strict=True)
    ][-1]


def density_maps(result: Any, names: list[str], given: Any) -> Figure:
    view = View(result, names)
    figure, axes = _panels(view, len(names), given)
    scale, label = view.scale_of(names[-1])
    norm = _norm(scale * np.concatenate([view.sample[name] for name in names]))
    figure.colorbar(
        _paint(view, axes, names, scale, norm=norm), ax=axes, label=label, extend="both"
    )
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(TITLES[name])
    if given is None:
        figure.suptitle(view.describe(), fontsize="medium")
    return figure


def density_in_space(result: Any, name: str, ax: Any) -> Figure:
    view = View(result, [name])
    if view.ambient_dim < 3:
        raise InputError(
            f"a 3-D view needs three coordinates, and these points have {view.ambient_dim}"
        )
    directions, labels = view.axes(3)
    places = view.sample["points"] @ directions
    scale, label = view.scale_of(name)
    values = scale * view.sample[name]
    if ax is None:
        ax = plt.figure(figsize=(8, 6), layout="constrained").add_subplot(projection="3d")
    if given_axes(ax, 1)[0].name != "3d":
        raise InputError("a 3-D view needs an ax that was made with projection='3d'")
    style = {"s": _marker_area(view) / 2, "linewidths": 0, "depthshade": False}
    dots = ax.scatter(*places.T, c=values, norm=_norm(values), **style)
    sides = np.ones(3) if view.is_table or "time_units" in view.attrs else np.ptp(places, axis=0)
    ax.set_box_aspect(np.maximum(sides, 0.15 * sides.max() or 1), zoom=0.88)
    for setter, text in zip((ax.set_xlabel, ax.set_ylabel, ax.set_zlabel), labels, strict=True):
        setter(text, labelpad=12)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    ax.locator_params(nbins=4)
    shown = f" ({len(values):,} drawn)" if view.is_large else ""
    ax.set_title(f"{TITLES[name]}\n{view.describe()}{shown}")
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.6, extend="both")
    return figure_of(ax)


def boundary_map(result: Any, given: Any) -> Figure:
    view = View(result, ["boundary_distance", "boundary_direction"])
    figure, (ax,) = _panels(view, 1, given)
    distances = view.sample["boundary_distance"]
    deepest = distances[np.isfinite(distances)].max(initial=0) or 1.0
    if view.attrs.get("estimator", "paper") == "paper":  # whose distances reach no further
        deepest = 1.2 * view.attrs["bandwidth"]
    shades = plt.get_cmap("YlOrRd_r").with_extremes(over="#dde3e8")
    colours = _paint(
        view, [ax], ["boundary_distance"], 1.0, norm=Normalize(0, deepest), cmap=shades
    )
    label = view.with_inner_unit("distance to the boundary")
    figure.colorbar(colours, ax=ax, label=label, extend="max")
    places, directions = _arrows(view, deepest)
    if len(places):
        ax.quiver(*places.T, *directions.T, scale=55, width=0.002)
    found = "The boundary, with outward directions" if len(places) else "No boundary is near"
    ax.set_title(f"{found}\n{view.describe()}")
    return figure


def _arrows(view: View, deepest: float) -> tuple[Floats, Floats]:
    """Return in each cell of a grid any point that is at the boundary, and its direction."""
    distance, points = view.sample["boundary_distance"], view.sample["points"]
    near = np.argsort(distance)[: np.count_nonzero(distance <= deepest / _ARROWS_DEEP)]
    places, ahead = (
        view.on_map(points[near]),
        deepest / 100 * view.sample["boundary_direction"][near],
    )
    steps = view.on_map(points[near] + ahead) - places
    drawn = np.array([1, view.aspect])
    steps /= drawn  # A normal is squeezed where the map is stretched.
    cells = np.floor(
        places * drawn / ((np.ptp(view.extent, axis=0) * drawn).max() / _ARROWS_ACROSS)
    )
    first = np.unique(cells, axis=0, return_index=True)[1]
    lengths = np.linalg.norm(steps[first], axis=1, keepdims=True)
    return places[first], steps[first] / np.where(lengths > 0, lengths, 1)


def residual_map(places: Floats, misfits: Floats, labels: Labels, ax: Axes | None) -> Figure:
    """Draw the misfits from above, with the worst on top, or on a line against the place."""
    order = np.argsort(abs(misfits))
    places, misfits = places[order, :2], misfits[order]
    if is_line := places.shape[1] == 1:
        (ax,) = given_axes(ax or plt.subplots(layout="constrained")[1], 1)
        ax.axhspan(-1, 1, color="0.93", zorder=0)
        ax.set(xlabel=labels.axis_name(0), ylabel=_LABEL)
        places = np.c_[places, misfits]
    else:
        extent = cropped(places, labels.units)
        (ax,) = map_panels(extent, labels.aspect_of(extent), labels.plane_names, 1, ax)
    rims = np.where(abs(misfits) > 1, "black", "none").tolist()
    colours: dict[str, Any] = {"cmap": "coolwarm", "vmin": -_WIDEST, "vmax": _WIDEST}
    dots = ax.scatter(places[:, 0], places[:, 1], 14, misfits, edgecolors=rims, lw=0.5, **colours)
    if not is_line:
        ax.figure.colorbar(dots, ax=ax, label=_LABEL, ticks=[-1, 0, 1], extend="both")
    labels.show_times(ax)
    share = labels.attrs.get("misfit_share")
    verdict = "" if share is None else f", {share:.1%} of the points"
    ax.set_title(f"Counts against the estimate\nRinged where they disagree{verdict}")
    return figure_of(ax)
