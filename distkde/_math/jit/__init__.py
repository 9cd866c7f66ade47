"""How loops are compiled: without the GIL, on first use, and cached on disk."""

import gc
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from distkde._math.jit.kernel_cache import KernelCache
from distkde._math.jit.linking import LinkingCompiler

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Table = NDArray[Any]  # a structured array: rows with named columns
Axes = tuple[int, ...] | Ints | Floats  # Only its length counts.
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Casts for compiled code. A literal argument would compile its callee once more, and an unsigned
# index spares the test for a negative one.
signed: Callable[[Any], int] = cast(Any, np.int64)
unsigned: Callable[[Any], int] = cast(Any, np.uint64)
flag: Callable[[Any], bool] = cast(Any, np.bool_)

UNROLLED_AXES = (2, 3)
MOST_UNROLLED = max(UNROLLED_AXES)
# Compiled code allocates nothing, and so need not count references.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_OF_CALLEES: dict[str, Any] = _OPTIONS | {
    "no_cpython_wrapper": True,
    "pipeline_class": LinkingCompiler,
}


def jit(function: _Function) -> _Function:
    """Compile a kernel, which is a function that Python calls. What it calls is cached with it."""
    kernel: Any = numba.njit(**_OPTIONS)(function)
    kernel._cache = cache = KernelCache(function)
    load_or_compile = kernel.compile

    def compile_once(signature: Any) -> Any:
        with cache.claimed(signature, kernel.targetctx):
            # numba makes millions of objects that stay, which the collector would search in vain.
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                return load_or_compile(signature)
            finally:
                if was_collecting:
                    gc.enable()

    kernel.compile = compile_once
    return cast(_Function, kernel)


def helper(function: _Function) -> _Function:
    """Compile a helper, which is a function that only compiled code calls."""
    return cast(_Function, numba.njit(**_OF_CALLEES)(function))


def inline(function: _Function) -> _Function:
    """Compile a helper that is copied into its callers."""
    return cast(_Function, numba.njit(**_OF_CALLEES, forceinline=True)(function))


def allocating(function: _Function) -> _Function:
    """Compile a helper that makes arrays for its own use."""
    options: dict[str, Any] = _OF_CALLEES | {"_nrt": True}
    return cast(_Function, numba.njit(**options)(function))


def in_both(function: _Function) -> _Function:
    """Let compiled code call a plain function too."""
    options: dict[str, Any] = {"forceinline": True, "pipeline_class": LinkingCompiler}
    return cast(_Function, register_jitable(**options)(function))


def axes_of(ambient_dim: int) -> Axes:
    """Return an argument whose length is the dimension.

    A tuple's length is part of its type, so numba unrolls the loops over its axes. All other
    dimensions share one compiled version.
    """
    return (0,) * ambient_dim if ambient_dim in UNROLLED_AXES else np.zeros(ambient_dim, np.int64)
