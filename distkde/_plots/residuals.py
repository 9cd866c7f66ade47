"""Where the counts of the points belie an estimate."""

from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distkde._math.jit import Floats
from distkde._plots.frames import cropped, figure_of, given_axes, map_panels
from distkde._plots.labels import Labels

_LABEL = "too few points ← misfit → too many"
_WIDEST = 1.5  # of the colours; a region fails beyond 1


def residual_map(places: Floats, misfits: Floats, labels: Labels, ax: Axes | None) -> Figure:
    """From above, with the worst on top; on a line, against the place."""
    order = np.argsort(abs(misfits))
    places, misfits = places[order, :2], misfits[order]
    if is_line := places.shape[1] == 1:
        (ax,) = given_axes(ax or plt.subplots(layout="constrained")[1], 1)
        ax.axhspan(-1, 1, color="0.93", zorder=0)
        ax.set(xlabel=labels.axis_name(0), ylabel=_LABEL)
        places = np.c_[places, misfits]
    else:
        units = np.resize(labels.attrs.get("scale", 1), 2)
        (ax,) = map_panels(cropped(places, units), units[0] / units[1], labels.plane_names, 1, ax)
    rims = np.where(abs(misfits) > 1, "black", "none").tolist()
    colours: dict[str, Any] = {"cmap": "coolwarm", "vmin": -_WIDEST, "vmax": _WIDEST}
    dots = ax.scatter(places[:, 0], places[:, 1], 14, misfits, edgecolors=rims, lw=0.5, **colours)
    if not is_line:
        ax.figure.colorbar(dots, ax=ax, label=_LABEL, ticks=[-1, 0, 1], extend="both")
    share = labels.attrs.get("misfit_share")
    verdict = "" if share is None else f", {share:.1%} of the points"
    ax.set_title(f"Counts against the estimate\nRinged where they belie it{verdict}")
    return figure_of(ax)
