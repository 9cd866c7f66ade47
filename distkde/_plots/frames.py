"""Axes to draw in, new or the user's, and the part of a plane that they show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distkde._errors import InputError
from distkde._math.jit import Floats


def given_axes(ax: Any, count: int) -> list[Axes]:
    axes = list(np.ravel(np.array(ax, object)))
    if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
        raise InputError(f"ax must be {'a pair of' if count > 1 else 'one'} matplotlib Axes")
    return axes


def figure_of(ax: Axes) -> Figure:
    return ax.figure.figure  # This also works from within a subfigure.


def map_panels(
    extent: Floats, aspect: float, names: Sequence[str], count: int, ax: Any
) -> list[Axes]:
    if ax is None:
        width, height = np.diff(extent, axis=0)[0]
        shape = float(np.clip(aspect * height / width, 0.3, 1.3))
        wide = 8.4 if count == 1 and shape < 0.6 else 5.6
        size = (wide * count + 1.5, (wide - 0.7) * shape + 1.4)
        ax = plt.subplots(1, count, figsize=size, layout="compressed", sharey=True)[1]
    axes = given_axes(ax, count)
    for each in axes:
        each.set(xlim=extent[:, 0], ylim=extent[:, 1], xlabel=names[0], aspect=aspect)
        each.ticklabel_format(useOffset=False, scilimits=(-4, 9))
        each.locator_params(nbins=5)
    axes[0].set_ylabel(names[1])
    return axes


def cropped(places: Floats, units: Any, weights: Floats | None = None) -> Floats:
    """Return the low and the high corner of a box that holds all but a few far outliers.

    `units` are the lengths along the axes that count alike, or None if there are no such lengths.
    """
    low, high = np.quantile(places, [0.01, 0.99], axis=0, weights=weights, method="inverted_cdf")
    units = np.where(high > low, high - low, 1) if units is None else units
    reach = (((high - low) / units).max() or 1.0) * np.asarray(units)
    near = places[((places >= low - reach / 5) & (places <= high + reach / 5)).all(axis=1)]
    return np.array([near.min(axis=0) - reach / 50, near.max(axis=0) + reach / 50])
