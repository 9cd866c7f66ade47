"""A model's values in the pixels of a picture."""

from functools import partial

import numpy as np

from distkde._job.maps import tiles
from distkde._job.maps.field import Field
from distkde._math.jit import Floats
from distkde._math.spatial.lattice import Lattice, Window
from distkde._runtime.executor import Executor

_TILE_EDGE = 384


def image_of(field: Field, lattice: Lattice, name: str, executor: Executor) -> Floats:
    """Return that variable and the density, by row and column. They are NaN off the support."""
    windows, images = lattice.windows(_TILE_EDGE), np.empty((2, *lattice.counts[::-1]))
    calls = [
        partial(_part, tiles.near(field, lattice, each), lattice, each, name) for each in windows
    ]
    for (across, down), part in zip(windows, executor.map("picture", calls), strict=True):
        images[:, down.start : down.stop, across.start : across.stop] = part
    return images


def _part(field: Field, lattice: Lattice, window: Window, name: str) -> Floats:
    tile = tiles.tile_of(field, lattice, window, [name, "density"])
    both = np.array([tile.values[name], tile.values["density"]])
    return np.where(tile.is_inside, both, np.nan)[:, 1:-1, 1:-1]
