"""Rows of a scan."""

import numpy as np

from distkde._io.readers.base import Rows, numbered_as
from distkde._math.jit import Bools, Floats


def valid_returns(values: Floats, is_valid: Bools, noun: str, first: int) -> Rows:
    """They keep their numbers in messages."""
    kept = np.flatnonzero(is_valid)
    return numbered_as(values[kept], noun, first + kept)
