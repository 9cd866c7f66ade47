"""The maps of several groups side by side, with one colour scale."""

import math
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

from distkde._math.jit import Floats
from distkde._math.spatial.lattice import Lattice
from distkde._plots.heat_map import aspect_of, colour_scale
from distkde._plots.labels import Labels

_CLEAR_Z = 2
_VAGUE = 0.5  # A ratio with a larger standard error is left blank.


def group_maps(
    lattice: Lattice, bands: dict[str, Floats], attrs: dict[str, Any], unit: str
) -> Figure:
    """Draw a panel for each of the first bands, the densities, and one for any log ratio."""
    labels, extent = Labels(attrs, ["density"]), lattice.box(lattice.whole)
    densities = np.array(list(bands.values())[: len(attrs["values"])])
    count, aspect = len(densities) + ("log_ratio" in bands), aspect_of(lattice, labels)
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows, (width, height) = -(-count // columns), np.ptp(extent, axis=0)
    size = (
        3.8 * columns + 0.8,
        (3.6 * np.clip(aspect * height / width, 0.3, 1.3) + 0.5) * rows + 1.4,
    )
    figure, grid = plt.subplots(
        rows, columns, figsize=size, layout="compressed", sharex=True, sharey=True, squeeze=False
    )
    axes = list(grid.flat)
    placed: Any = {"extent": extent.T.ravel().tolist(), "aspect": aspect}
    weights = densities * lattice.areas(lattice.whole)
    norm = colour_scale(densities, weights)
    shown = densities.clip(norm.vmin or 0) if isinstance(norm, LogNorm) else densities
    for ax, values, name, points in zip(
        axes, shown, attrs["values"], attrs["points_by_value"], strict=False
    ):
        image = ax.imshow(values, norm=norm, **placed)
        ax.set_title(f"{attrs['by']} {name}: {points:,} points", parse_math=False)
    bar: Any = {"location": "bottom", "fraction": 0.06 / rows, "aspect": 30}
    figure.colorbar(image, ax=axes[: len(densities)], label=unit, extend="max", **bar)
    if "log_ratio" in bands:
        ax, even = axes[count - 1], math.log(np.nansum(weights[1]) / np.nansum(weights[0]))
        ratio = np.where(bands["log_ratio_stderr"] < _VAGUE, bands["log_ratio"], np.nan)
        excess = np.nan_to_num(abs(ratio - even))
        z = np.nan_to_num(excess / bands["log_ratio_stderr"])
        span = max(float(np.quantile(excess, 0.99)), 0.5)
        image = ax.imshow(ratio, norm=CenteredNorm(even, span), cmap="coolwarm", **placed)
        if z.max() > _CLEAR_Z and min(z.shape) > 1:
            ax.contour(*lattice.centres(lattice.whole), z, [_CLEAR_Z], colors="k", linewidths=0.6)
        ax.set_title(attrs["ratio_of"], parse_math=False)
        label = f"log ratio; lines at {_CLEAR_Z} stderr from the overall one"
        figure.colorbar(image, ax=ax, label=label, extend="both", **bar | {"aspect": 15})
    for ax in axes[count:]:
        ax.remove()
    for ax in axes[:count]:
        ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
        ax.locator_params(nbins=4)
    for ax in axes[count - columns : count]:
        ax.set_xlabel(labels.plane_names[0])
        ax.tick_params(labelbottom=True)
    for ax in grid[:, 0]:
        ax.set_ylabel(labels.plane_names[1])
    return figure
