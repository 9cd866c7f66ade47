"""A triangle of panels: each column's density on the diagonal, and each pair's regions below it."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from distkde._math.jit import Floats

_PANEL_INCHES = 1.9


def triangle(
    names: Sequence[str],
    ranges: Floats,
    density_of: Callable[[list[int]], tuple[Floats, Floats]],
    shares: Floats,
) -> Figure:
    """Draw it. `density_of` gives a density on a regular grid over the ranges, and its levels."""
    count = len(names)
    size = 2 * [1 + _PANEL_INCHES * count]
    figure, panels = plt.subplots(
        count, count, figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    colours = plt.get_cmap("Blues")(np.linspace(0.3, 0.75, len(shares)))
    for (row, column), ax in np.ndenumerate(panels):
        if column > row:
            ax.set_axis_off()
            continue
        density, levels = density_of(sorted({column, row}))
        ends = zip(ranges[[column, row]], density.shape[::-1], strict=False)
        centres = [np.linspace(low, high, 2 * cells + 1)[1::2] for (low, high), cells in ends]
        ax.set(xlim=ranges[column], xlabel=names[column], ylabel=names[row] * (row > 0))
        ax.locator_params(nbins=4)
        if row == column:
            ax.plot(*centres, density, color=colours[-1])
            ax.set(ylim=(0, 1.1 * density.max()), yticks=[])
        else:
            ax.contourf(*centres, density, np.unique([*levels, np.inf]), colors=colours)
            ax.set_ylim(ranges[row])
        ax.label_outer()
    handles = [plt.Rectangle((0, 0), 1, 1, color=each) for each in colours[::-1]]
    if count > 1:
        figure.legend(
            handles, [f"{100 * each:g}% of the mass" for each in np.sort(shares)], frameon=False
        )
    return figure
