"""Line plots: the density of 1-D data, and the tuning curves."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from distkde._errors import InputError
from distkde._plots.frames import figure_of, given_axes
from distkde._plots.view import View

_TUNING_FIGURE: dict[str, Any] = {"figsize": (10, 3.8), "layout": "constrained"}


def density_curve(result: Any, ax: Any) -> Figure:
    view = View(result, ["density", "density_standard", "stderr"])
    if view.ambient_dim != 1:
        raise InputError(
            f"a curve needs points of one coordinate, and these have {view.ambient_dim}"
        )
    order = np.argsort(view.sample["points"][:, 0])
    heaps = [place for (place,) in view.attrs.get("heaps", ())]
    order = order[~np.isin(view.sample["points"][order, 0], heaps)]
    scale, label = view.scale_of("density")
    x = view.sample["points"][order, 0]
    density, standard, stderr = (
        scale * view.sample[name][order] for name in ("density", "density_standard", "stderr")
    )
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    (ax,) = given_axes(ax, 1)
    ax.plot(x, density, label="boundary-corrected")
    low, high = np.maximum(density - 2 * stderr, 0), density + 2 * stderr
    ax.fill_between(x, low, high, alpha=0.25, label="± 2 standard errors")
    ax.plot(x, standard, "--", label="standard KDE")
    ax.set(xlabel=view.axes(1)[1][0], ylabel=label, title=view.describe(), ylim=(0, None))
    for place in heaps:
        ax.axvline(place, color="black", linestyle=":", label=f"heap at {place:g}")
        ax.set_ylim(0, 1.3 * density.max())  # Ordinary KDE spreads a heap into a peak.
    view.show_times(ax)
    ax.legend()
    return figure_of(ax)


def tuning(found: Any, ax: Any = None) -> Figure:
    return _draw_tuning(found, plt.subplots(1, 2, **_TUNING_FIGURE)[1] if ax is None else ax)


def tuning_as_image(found: Any) -> str:
    """Return the curves as HTML. With pyplot, a notebook would show them a second time."""
    png = io.BytesIO()
    _draw_tuning(found, Figure(**_TUNING_FIGURE).subplots(1, 2)).savefig(png, format="png", dpi=80)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="Tuning curves" src="data:image/png;base64,{encoded}">'


def _draw_tuning(found: Any, axes: Any) -> Figure:
    left, right = given_axes(axes, 2)
    xlabel = f"bandwidth ({found.length_unit})" if found.length_unit else "bandwidth"
    left.semilogx(found.scales, found.dims, label="scaling curve")
    left.axvspan(*found.plateau, alpha=0.15, label="plateau")
    left.axhline(found.dim, color="grey", linewidth=0.8)
    left.axvline(found.scaling_bandwidth, color="black", linestyle=":", label="'scaling' bandwidth")
    left.set(
        xlabel=xlabel, ylabel="d log S / d log h", title=f"Dimension {found.dim}", ylim=(0, None)
    )

    right.loglog(
        found.candidates, 100 * np.hypot(found.noise, found.bias), linewidth=2.5, label="total"
    )
    right.loglog(found.candidates, 100 * found.noise, "--", label="noise")
    right.loglog(
        found.candidates, np.where(found.bias > 0, 100 * found.bias, np.nan), "--", label="bias"
    )
    right.axvline(found.bandwidth, color="black", linestyle=":", label="'auto' bandwidth")
    title = f"The paper's bandwidth: {found.bandwidth:.3g}"
    right.set(xlabel=xlabel, ylabel="estimated rms error (%)", title=title)
    right.set_ylim(bottom=20 * found.error)
    right.yaxis.set_minor_formatter(NullFormatter())
    right.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (left.xaxis, right.xaxis, right.yaxis):
        axis.set_major_formatter("{x:g}")
    for ax in (left, right):
        ax.legend()
    return figure_of(left)
