"""Pictures of a cloud from above, and in three dimensions."""

from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from distkde._errors import InputError
from distkde._math.jit import Floats
from distkde._plots.view import View
from distkde._variables import BY_ESTIMATOR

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
_ARROWS_ACROSS = 28


def describe(view: View) -> str:
    """With the smoothing of the estimators whose variables are shown."""
    attrs, unit = view.attrs, f" {view.inner_unit}" if view.inner_unit else ""
    own = {each.name for each in BY_ESTIMATOR["likelihood"] if "neighbours" in attrs}
    parts = [f"{attrs['n_points']:,} points"]
    if set(view.names) - own:
        parts.append(f"bandwidth {attrs['bandwidth']:.3g}{unit}")
    if set(view.names) & own:
        parts.append(f"{attrs['neighbours']:,.0f} neighbours")
    return ", ".join(parts)


def _norm(values: Floats) -> Normalize:
    if (values < 0).any():
        return Normalize(*np.quantile(values, [0.005, 0.995]))
    positive = values[values > 0]
    if not len(positive):
        return Normalize(0, 1)
    low, middle, high = np.quantile(positive, [0.005, 0.5, 0.995], method="lower")
    return (
        LogNorm(low, high)
        if high > 8 * middle
        else Normalize(low if len(positive) == len(values) else 0, high)
    )


def _marker_area(view: View) -> float:
    return float(np.clip(70_000 / len(view.sample["points"]), 2, 40))


def _panels(view: View, count: int) -> tuple[Figure, list[Axes]]:
    if view.ambient_dim == 1:
        raise InputError("a map needs two or more coordinates; draw 1-D data as a curve")
    width, height = np.diff(view.extent, axis=0)[0]
    shape = float(np.clip(view.aspect * height / width, 0.3, 1.3))
    size = (5.6 * count + 1.5, 4.9 * shape + 1.4)
    figure, axes = plt.subplots(
        1, count, figsize=size, layout="compressed", sharey=True, squeeze=False
    )
    for ax in axes[0]:
        ax.set(
            xlim=view.extent[:, 0],
            ylim=view.extent[:, 1],
            xlabel=view.map_labels[0],
            aspect=view.aspect,
        )
        ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
        ax.locator_params(nbins=5)
    axes[0, 0].set_ylabel(view.map_labels[1])
    return figure, list(axes[0])


def _paint(view: View, axes: list[Axes], names: list[str], scale: float, **colours: Any) -> Any:
    if view.is_large:
        extent: Any = view.extent.T.ravel().tolist()
        images = view.images(names).values()
        colours |= {"aspect": view.aspect, "interpolation": "nearest"}
        return [
            ax.imshow(scale * image, origin="lower", extent=extent, **colours)
            for ax, image in zip(axes, images, strict=True)
        ][-1]
    x, y = view.on_map(view.sample["points"]).T
    style = {"s": _marker_area(view), "linewidths": 0, "rasterized": True, **colours}
    return [
        ax.scatter(x, y, c=scale * view.sample[name], **style)
        for ax, name in zip(axes, names, strict=True)
    ][-1]


def density_maps(result: Any, names: list[str]) -> Figure:
    view = View(result, names)
    figure, axes = _panels(view, len(names))
    scale, label = view.scale_of(names[-1])
    norm = _norm(scale * np.concatenate([view.sample[name] for name in names]))
    figure.colorbar(
        _paint(view, axes, names, scale, norm=norm), ax=axes, label=label, extend="both"
    )
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(TITLES[name])
    figure.suptitle(describe(view), fontsize="medium")
    return figure


def density_in_space(result: Any, name: str) -> Figure:
    view = View(result, [name])
    if view.ambient_dim < 3:
        raise InputError(
            f"a 3-D view needs three coordinates, and these points have {view.ambient_dim}"
        )
    directions, labels = view.axes(3)
    places = view.sample["points"] @ directions
    scale, label = view.scale_of(name)
    values = scale * view.sample[name]
    figure = plt.figure(figsize=(8, 6), layout="constrained")
    ax: Any = figure.add_subplot(projection="3d")
    dots = ax.scatter(
        *places.T,
        c=values,
        s=_marker_area(view) / 2,
        linewidths=0,
        norm=_norm(values),
        depthshade=False,
    )
    sides = np.ptp(places, axis=0)
    ax.set_box_aspect(np.maximum(sides, 0.15 * sides.max() or 1), zoom=0.88)
    for setter, text in zip((ax.set_xlabel, ax.set_ylabel, ax.set_zlabel), labels, strict=True):
        setter(text, labelpad=12)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    ax.locator_params(nbins=4)
    shown = f" ({len(values):,} drawn)" if view.is_large else ""
    ax.set_title(f"{TITLES[name]}\n{describe(view)}{shown}")
    figure.colorbar(dots, label=label, shrink=0.6, extend="both")
    return figure


def boundary_map(result: Any) -> Figure:
    view = View(result, ["boundary_distance", "boundary_direction"])
    figure, (ax,) = _panels(view, 1)
    bandwidth = view.attrs["bandwidth"]
    colours = _paint(
        view, [ax], ["boundary_distance"], 1.0, norm=Normalize(0, 1.2 * bandwidth), cmap=_fading()
    )
    figure.colorbar(
        colours, ax=ax, label=view.with_inner_unit("distance to the boundary"), extend="max"
    )
    places, directions = _arrows(view, bandwidth)
    if len(places):
        ax.quiver(*places.T, *directions.T, scale=32, width=0.003)
    ax.set_title(f"The boundary found, with outward directions\n{describe(view)}")
    return figure


def _fading() -> Any:
    return LinearSegmentedColormap.from_list("edge", ["#b10026", "#fd8d3c", "#fed976", "#dde3e8"])


def _arrows(view: View, bandwidth: float) -> tuple[Floats, Floats]:
    """In each cell of a coarse grid, the sampled point that is nearest to the boundary."""
    distance = view.sample["boundary_distance"]
    near = np.argsort(distance)[: np.count_nonzero(distance < bandwidth / 3)]
    points = view.sample["points"][near]
    places = view.on_map(points)
    steps = view.on_map(points + bandwidth / 100 * view.sample["boundary_direction"][near]) - places
    drawn = np.array([1, view.aspect])
    steps /= drawn  # a normal, so it is squeezed where the map is stretched
    cells = np.floor(
        places * drawn / ((np.ptp(view.extent, axis=0) * drawn).max() / _ARROWS_ACROSS)
    )
    first = np.unique(cells, axis=0, return_index=True)[1]
    lengths = np.linalg.norm(steps[first], axis=1, keepdims=True)
    return places[first], steps[first] / np.where(lengths > 0, lengths, 1)
