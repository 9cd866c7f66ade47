"""Arrays by their addresses, so that compiled code can reach any of many without a list of them.

`numba.carray` does the same, but only in functions that count references.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from distkde._math.jit import Floats, Ints, inline
from distkde._math.jit.simd import intrinsic


def _view(context: Any, builder: Any, kind: Any, address: Any, shape: Sequence[Any]) -> Any:
    array, strides = context.make_array(kind)(context, builder), [address.type(8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data, list(shape), strides, address.type(8), meminfo=None)
    return array._getvalue()


@intrinsic
def floats_at(_typing: Any, address: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _view(context, builder, signature.return_type, values[0], values[1:])

    return types.float64[::1](types.int64, types.int64), generate


@intrinsic
def matrix_at(_typing: Any, kind: Any, address: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _view(context, builder, signature.return_type, values[1], values[2:])

    return kind.instance_type[:, ::1](kind, *[types.int64] * 3), generate


@intrinsic
def prefetch(_typing: Any, address: Any) -> Any:
    """Ask the processor to bring that address into its cache. A wrong one does no harm."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer, word = builder.inttoptr(values[0], cgutils.voidptr_t), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, word(0), word(3), word(1)])  # to read, to keep, as data
        return context.get_dummy_value()

    return types.none(types.int64), generate


@inline
def address_of(matrix: Floats | Ints, row: int) -> int:
    return np.int64(matrix.ctypes.data) + row * matrix.strides[0]  # type: ignore[return-value]
