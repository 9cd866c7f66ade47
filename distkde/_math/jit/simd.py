"""SIMD vectors of floats, as values in compiled code.

A vector spans several registers, so its operations interleave and hide each other's latency. The
compiler's own vectoriser does not do that for loops as long as ours, and cannot vectorise `exp`.
Vectors support + - * / with each other and with numbers, and the functions below.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import lower_builtin, models, register_model, type_callable

Vector = Any
# An intrinsic is called without its first parameter, which type checkers cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic
DOUBLES, SINGLES = 16, 32  # in one vector
LOG2_E = math.log2(math.e)  # turns a power of e into one of 2
_FLAGS = ("contract", "nsz")
_DEGREE_OF_SINGLES = 4


class _VectorType(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.is_double = dtype.bitwidth == 64
        self.count = DOUBLES if self.is_double else SINGLES
        super().__init__(f"Vector({dtype})")

    @property
    def llvm_type(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType() if self.is_double else ir.FloatType(), self.count)

    def constant(self, value: float) -> ir.Constant:
        return ir.Constant(self.llvm_type, [value] * self.count)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector.llvm_type)


def _vector_among(*kinds: types.Type) -> _VectorType | None:
    return next((kind for kind in kinds if isinstance(kind, _VectorType)), None)


def _indices(values: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), list(values))


def _elementwise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return code generation for emit(builder, vector, *operands), with numbers as vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, operands = signature.return_type, []
        for kind, value in zip(signature.args, values, strict=True):
            if kind != vector:
                number = context.cast(builder, value, kind, vector.dtype)
                first = builder.insert_element(vector.constant(0), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _indices([0] * vector.count))
            operands.append(value)
        return emit(builder, vector, *operands)

    return generate


def _define_operator(instruction: str, *operators: Any) -> None:
    generate = _elementwise(
        lambda builder, _, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS)
    )
    for each in operators:
        type_callable(each)(lambda _: lambda a, b: _vector_among(a, b))
        for kinds in (
            (_VectorType, _VectorType),
            (_VectorType, types.Number),
            (types.Number, _VectorType),
        ):
            lower_builtin(each, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    register = _VectorType(signature.args[0].dtype).llvm_type
    return builder.bitcast(builder.gep(array.data, [values[1]]), register.as_pointer())


@intrinsic
def load(_typing: Any, array: Any, start: Any) -> Any:
    """Return the vector at array[start:]. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _VectorType(array.dtype)(array, types.int64), generate


@intrinsic
def store(_typing: Any, array: Any, start: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.int64, _VectorType(array.dtype)), generate


@intrinsic
def zeros(_typing: Any, array: Any) -> Any:
    """Return a vector of zeros, of the precision of `array`."""
    vector = _VectorType(array.dtype)
    return vector(array), lambda *_: vector.constant(0)


@intrinsic
def lanes(_typing: Any, array: Any) -> Any:
    """Return how many of the array's values one vector holds."""
    count = _VectorType(array.dtype).count
    return types.int64(array), lambda *_: ir.IntType(64)(count)


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        register, count = values[0], vector.count
        while count := count // 2:
            low = builder.shuffle_vector(register, register, _indices(range(count)))
            high = builder.shuffle_vector(register, register, _indices(range(count, 2 * count)))
            register = builder.fadd(low, high)
        first = builder.extract_element(register, ir.IntType(32)(0))
        return context.cast(builder, first, vector.dtype, types.float64)

    return types.float64(vector), generate


@intrinsic
def if_at_most(_typing: Any, a: Any, b: Any, value: Any) -> Any:
    """Return `value` where a <= b, and 0 elsewhere, even where `value` is NaN."""

    def emit(builder: Any, vector: _VectorType, a: Any, b: Any, value: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", a, b), value, vector.constant(0))

    return _vector_among(a, b, value)(a, b, value), _elementwise(emit)  # type: ignore[misc]


@intrinsic
def clip(_typing: Any, vector: Any, low: Any, high: Any) -> Any:
    def emit(builder: Any, _: Any, value: Any, low: Any, high: Any) -> Any:
        value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
        return builder.select(builder.fcmp_ordered("<", value, high), value, high)

    return vector(vector, low, high), _elementwise(emit)


@intrinsic
def sqrt(_typing: Any, vector: Any) -> Any:
    def emit(builder: Any, vector: _VectorType, value: Any) -> Any:
        name = f"llvm.sqrt.v{vector.count}f{vector.dtype.bitwidth}"
        kind = ir.FunctionType(vector.llvm_type, [vector.llvm_type])
        return builder.call(get_or_insert_function(builder.module, kind, name), [value])

    return vector(vector), _elementwise(emit)


def _exp2_coefficients(degree: int) -> list[float]:
    # Fitting (2**f - 1) / f keeps the value at 0 exactly 1.
    fit = np.polynomial.Chebyshev.interpolate(
        lambda f: np.expm1(f * math.log(2)) / f, degree - 1, domain=[-0.5, 0.5]
    )
    return [*map(float, fit.convert(kind=np.polynomial.Polynomial).coef[::-1]), 1.0]


def _define_exp2(degree: int) -> Any:
    def emit(builder: Any, vector: _VectorType, power: Any) -> Any:
        coefficients = _exp2_coefficients(degree if vector.is_double else _DEGREE_OF_SINGLES)
        mantissa, bias = (52, 1023) if vector.is_double else (23, 127)
        # Adding this rounds to a whole number, and leaves the biased exponent in the lowest bits.
        rounder = vector.constant(2.0**mantissa + bias)
        rounded = builder.fadd(power, rounder)
        fraction = builder.fsub(power, builder.fsub(rounded, rounder))
        value = vector.constant(coefficients[0])
        for coefficient in coefficients[1:]:
            value = builder.fmul(value, fraction, flags=_FLAGS)
            value = builder.fadd(value, vector.constant(coefficient), flags=_FLAGS)
        integers = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.count)
        shift = ir.Constant(integers, [mantissa] * vector.count)
        exponent = builder.shl(builder.bitcast(rounded, integers), shift)
        return builder.fmul(value, builder.bitcast(exponent, vector.llvm_type))

    def exp2(_typing: Any, power: Any) -> Any:
        return power(power), _elementwise(emit)

    return intrinsic(exp2)


# 2**power, named by relative error; of singles, all give 1e-5. Rubbish where it would underflow.
exp2_to_1e15 = _define_exp2(10)
exp2_to_1e12 = _define_exp2(8)
exp2_to_1e5 = _define_exp2(4)
