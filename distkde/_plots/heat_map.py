"""A density over two coordinates, filled in, with the contours of shares of its mass."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from distkde._math.jit import Floats
from distkde._math.spatial.lattice import Lattice
from distkde._plots.frames import figure_of, map_panels
from distkde._plots.labels import Labels

# Colours are logarithmic if the peak is so many times the lower quartile, but span no more than so.
_SKEWED, _WIDEST_RANGE = 8, 1e5


class Picture(NamedTuple):
    lattice: Lattice
    values: Floats  # They are by row and column, and NaN off the support.
    density: Floats  # It is laid out alike, and is proportional to the density.
    contours: dict[float, float]  # Each share of the mass has its level of `density`.
    rows: Floats | float = 0.0  # These are counted by cell, where a light part is to show too.


def heat_map(picture: Picture, labels: Labels, title: str, unit: str, ax: Axes | None) -> Figure:
    lattice, values = picture.lattice, picture.values
    extent = lattice.box(lattice.whole)
    aspect = aspect_of(lattice, labels)
    (ax,) = map_panels(extent, aspect, labels.plane_names, 1, ax)
    mass = picture.density * lattice.areas(lattice.whole)
    norm = colour_scale(values, mass + np.nansum(mass) * picture.rows / (np.sum(picture.rows) or 1))
    shown = values.clip(norm.vmin or 0) if isinstance(norm, LogNorm) else values  # 0 is no void.
    corners: Any = extent.T.ravel().tolist()
    origin: Any = "lower" if lattice.steps[1] > 0 else "upper"
    image = ax.imshow(shown, extent=corners, origin=origin, norm=norm, aspect=aspect)
    ax.figure.colorbar(image, ax=ax, label=unit, extend="both" if norm.vmin else "max")
    _add_contours(picture, ax)
    labels.show_times(ax)
    ax.set_title(f"{title}\n{labels.describe()}")
    return figure_of(ax)


def aspect_of(lattice: Lattice, labels: Labels) -> float:
    if lattice.is_globe:
        return 1 / math.cos(math.radians(min(abs(lattice.box(lattice.whole)[:, 1].mean()), 75)))
    return labels.aspect_of(lattice.box(lattice.whole))


def colour_scale(values: Floats, mass: Floats) -> Normalize:
    """Return colours for the values where the mass is. No one cell can set them."""
    is_shown = np.isfinite(values) & (mass > 0)
    if not is_shown.any():
        return Normalize(0, 1)
    weights = np.minimum(mass[is_shown], mass[is_shown].sum() / 1000)
    low, quartile, high = np.quantile(
        values[is_shown], [0.005, 0.25, 0.995], weights=weights, method="inverted_cdf"
    )
    if low < 0:
        return Normalize(low, high)
    is_skewed = high > _SKEWED * quartile
    return LogNorm(max(low, high / _WIDEST_RANGE), high) if is_skewed else Normalize(0, high)


def _add_contours(picture: Picture, ax: Axes) -> None:
    texts = {level: f"{100 * share:g}%" for share, level in picture.contours.items()}
    if not texts or min(picture.lattice.counts) < 2:
        return
    centres = picture.lattice.centres(picture.lattice.whole)
    heights = np.nan_to_num(picture.density)
    levels = sorted(texts, reverse=True)
    colours = colormaps["autumn"](np.linspace(0, 0.7, len(levels)))
    ax.contour(*centres, heights, levels[::-1], colors=colours[::-1], linewidths=0.5, alpha=0.7)
    keys = [Line2D([], [], color=colour) for colour in colours]
    names = [texts[level] for level in levels]
    ax.legend(
        keys,
        [f"{name} of the mass" for name in names],
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        ncols=4,
        fontsize="small",
        frameon=False,
    )
