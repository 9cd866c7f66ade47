"""BLAS's symmetric rank-k update, which does half the work of the product that numba offers."""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from distkde._math.jit import Floats, allocating

# Called by name, not by address, so that its callers can be cached.
binding.add_symbol(
    "distkde_dsyrk", get_cython_function_address("scipy.linalg.cython_blas", "dsyrk")
)
_dsyrk: Any = types.ExternalFunction("distkde_dsyrk", types.void(*[types.uintp] * 10))
_UPPER, _TRANSPOSED = ord("U"), ord("T")


@allocating
def add_gram(rows: Floats, length: int, lower: Floats) -> None:
    """Add rows[:, :length] times its transpose to the lower triangle of a flattened matrix."""
    flags, sizes, one = np.empty(2, np.uint8), np.empty(3, np.int32), np.empty(1)
    flags[0], flags[1], one[0] = _UPPER, _TRANSPOSED, 1.0
    sizes[0], sizes[1], sizes[2] = len(rows), length, rows.shape[1]
    flag, size, unit = flags.ctypes.data, sizes.ctypes.data, one.ctypes.data
    second, third = size + np.uintp(4), size + np.uintp(8)
    matrix, target = rows.ctypes.data, lower.ctypes.data
    _dsyrk(flag, flag + np.uintp(1), size, second, unit, matrix, third, unit, target, size)
    # A later use keeps the arguments alive during the call.
    lower[0] += 0.0 * (flags[0] + sizes[0] + one[0] + rows[0, 0])
