"""Linear algebra on long rows of terms and on small matrices, without allocating."""

import math

from distkde._math.jit import Floats, helper, inline
from distkde._math.jit.simd import DOUBLES, load, store, total, zeros


@inline
def dot(first: Floats, second: Floats, count: int) -> float:
    """Return the dot product.

    `count` is a whole number of SIMD vectors, here and in the next three functions.
    """
    summed = zeros(first)
    for at in range(0, count, DOUBLES):
        summed += load(first, at) * load(second, at)
    return total(summed)


@inline
def multiply(first: Floats, second: Floats, count: int, out: Floats) -> None:
    for at in range(0, count, DOUBLES):
        store(out, at, load(first, at) * load(second, at))


@helper
def combine(rows: Floats, factors: Floats, used: int, count: int, out: Floats) -> None:
    """Write the sum of the first `used` rows, each times its factor, to `out`."""
    for at in range(0, count, DOUBLES):
        summed = zeros(out)
        for row in range(used):
            summed += load(rows[row], at) * factors[row]
        store(out, at, summed)


@helper
def gram(
    rows: Floats, used: int, weights: Floats, count: int, product: Floats, out: Floats
) -> None:
    """Write the weighted dot products of all pairs of the first `used` rows to `out`."""
    for row in range(used):
        multiply(rows[row], weights, count, product)
        for column in range(row + 1):
            out[row, column] = out[column, row] = dot(product, rows[column], count)


@helper
def factorise(matrix: Floats, size: int) -> None:
    """Write Cholesky's factor into the lower triangle.

    A pivot that is lost to rounding is kept positive.
    """
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column] - inner(matrix[row], matrix[column], column)
            if column < row:
                matrix[row, column] = rest / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(max(rest, 1e-14 * matrix[row, row], 1e-200))


@helper
def solve(factor: Floats, size: int, vector: Floats) -> None:
    """Solve for `vector` in place, with the factor from `factorise`."""
    for row in range(size):
        for column in range(row):
            vector[row] -= factor[row, column] * vector[column]
        vector[row] /= factor[row, row]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= factor[column, row] * vector[column]
        vector[row] /= factor[row, row]


@inline
def inner(first: Floats, second: Floats, count: int) -> float:
    """Return a dot product of any length. This suits short rows."""
    summed = 0.0
    for index in range(count):
        summed += first[index] * second[index]
    return summed


@inline
def norm(vector: Floats) -> float:
    return math.sqrt(inner(vector, vector, len(vector)))
