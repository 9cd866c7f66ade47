"""Linear algebra on long rows of terms and on small matrices, without allocating."""

import math

from distkde._math.jit import Floats, helper, inline
from distkde._math.jit.simd import DOUBLES, load, store, total, zeros

_MOST_ITERATIONS = 40
_SETTLED = 1e-7  # of the trace


@inline
def dot(first: Floats, second: Floats, count: int) -> float:
    """`count` is a whole number of vectors, here and below."""
    summed = zeros(first)
    for at in range(0, count, DOUBLES):
        summed += load(first, at) * load(second, at)
    return total(summed)


@inline
def multiply(first: Floats, second: Floats, count: int, out: Floats) -> None:
    for at in range(0, count, DOUBLES):
        store(out, at, load(first, at) * load(second, at))


@helper
def combine(rows: Floats, first: int, factors: Floats, used: int, count: int, out: Floats) -> None:
    """The sum of `used` rows from the `first` on, each times its factor."""
    for at in range(0, count, DOUBLES):
        summed = zeros(out)
        for row in range(used):
            summed += load(rows[first + row], at) * factors[row]
        store(out, at, summed)


@helper
def gram(
    rows: Floats, first: int, used: int, weights: Floats, count: int, spare: Floats, out: Floats
) -> None:
    """The weighted products of all pairs of those rows."""
    for row in range(used):
        multiply(rows[first + row], weights, count, spare)
        for column in range(row + 1):
            out[row, column] = out[column, row] = dot(spare, rows[first + column], count)


@helper
def factorise(matrix: Floats, size: int) -> None:
    """Cholesky's factor, into the lower triangle. A pivot lost to rounding is kept positive."""
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = rest / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(max(rest, 1e-14 * matrix[row, row], 1e-200))


@helper
def solve(factor: Floats, size: int, vector: Floats) -> None:
    """In place, after `factorise`."""
    for row in range(size):
        for column in range(row):
            vector[row] -= factor[row, column] * vector[column]
        vector[row] /= factor[row, row]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= factor[column, row] * vector[column]
        vector[row] /= factor[row, row]


@helper
def leading_axes(scatter: Floats, d: int, count: int, axes: Floats, spare: Floats) -> None:
    """Orthonormal rows that span the `count` leading eigenvectors, by orthogonal iteration."""
    trace = captured = 0.0
    for axis in range(d):
        trace += scatter[axis, axis]
        for row in range(count):  # an oblique start, so that no lattice is orthogonal to it
            axes[row, axis] = (axis == row) + (count < d) / (1.37 + 1.618 * axis + 0.77 * row * row)
    for _ in range(_MOST_ITERATIONS if count < d else 0):
        before, captured = captured, 0.0
        for row in range(count):
            for axis in range(d):
                image = (1e-7 * trace + 1e-150) * axes[row, axis]  # the shift keeps the rank full
                for other in range(d):
                    image += scatter[axis, other] * axes[row, other]
                spare[axis] = image
                captured += image * axes[row, axis]
            for earlier in range(row):
                along = 0.0
                for axis in range(d):
                    along += spare[axis] * axes[earlier, axis]
                for axis in range(d):
                    spare[axis] -= along * axes[earlier, axis]
            length2 = 0.0
            for axis in range(d):
                length2 += spare[axis] ** 2
            for axis in range(d):
                axes[row, axis] = spare[axis] / math.sqrt(length2)
        if abs(captured - before) <= _SETTLED * trace:
            break
