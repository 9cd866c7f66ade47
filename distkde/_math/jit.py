"""How loops are compiled: without the GIL, on first use, and cached on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from distkde._math.kernel_cache import KernelCache

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Axes = tuple[int, ...] | Ints
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Casts for compiled code. A literal argument would compile its callee once more, and an unsigned
# index spares the test for a negative one.
signed: Callable[[Any], int] = cast(Any, np.int64)
unsigned: Callable[[Any], int] = cast(Any, np.uint64)
flag: Callable[[Any], bool] = cast(Any, np.bool_)

_UNROLLED_AXES = 3
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAN: dict[str, Any] = {"_nrt": False}
_INLINE_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}


def jit(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return _cached(numba.njit(**_OPTIONS)(function))


def _cached(compiled: Any) -> Any:
    with suppress(RuntimeError):  # nowhere to write a cache
        compiled._cache = KernelCache(compiled.py_func)
    return compiled


def inline(function: _Function) -> _Function:
    """Compile a function that only compiled code calls. It is cached with its callers."""
    return cast(_Function, numba.njit(**_INLINE_OPTIONS)(function))


def lean(function: _Function) -> _Function:
    """As `jit`, for a function that allocates nothing, and so need not count references."""
    return _cached(numba.njit(**_OPTIONS, **_LEAN)(function))


def lean_inline(function: _Function) -> _Function:
    return cast(_Function, numba.njit(**_INLINE_OPTIONS, **_LEAN)(function))


def in_both(function: _Function) -> _Function:
    """A plain function that compiled code may call too."""
    return cast(_Function, register_jitable(forceinline=True)(function))


def axes_of(ambient_dim: int) -> Axes:
    """An argument whose length is the dimension.

    A tuple's length is part of its type, so numba unrolls the loops over few axes. All larger
    dimensions share one compiled version.
    """
    return (0,) * ambient_dim if ambient_dim <= _UNROLLED_AXES else np.zeros(ambient_dim, np.int64)
