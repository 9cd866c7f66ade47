"""The first pass's inner loop with explicit SIMD vectors, against plain numba loops.

python benchmarks/simd.py
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numba
import numpy as np
from common import best_time, print_machine, print_table

from distkde._math.paper.gather import COLUMN, Frame, scratch_column
from distkde._math.paper.kernel import Kernel, Scales
from distkde._math.paper.point_sums import add_point_moments

QUERIES = 20_000
AXES = (0, 0)


@numba.njit
def with_vectors(buffer: np.ndarray, queries: np.ndarray, scales: Scales, sums: np.ndarray) -> None:
    frame = Frame(scales, 1.0, 1.0, False)
    for index in range(len(queries)):
        add_point_moments(AXES, buffer, COLUMN, queries[index], frame, sums[index])


def plain_loop(exp2: Callable[[float], float]) -> Callable[..., None]:
    @numba.njit(fastmath=True, error_model="numpy")
    def loop(buffer: np.ndarray, queries: np.ndarray, scales: Scales, sums: np.ndarray) -> None:
        xs, ys, weights = buffer[:COLUMN], buffer[COLUMN : 2 * COLUMN], buffer[2 * COLUMN :]
        for index in range(len(queries)):
            x, y, total, along_x, along_y = queries[index, 0], queries[index, 1], 0.0, 0.0, 0.0
            for at in range(COLUMN):
                dx, dy = xs[at] - x, ys[at] - y
                distance2 = dx * dx + dy * dy
                k = weights[at] * exp2(distance2 * scales.decay) * (distance2 <= scales.reach2)
                total, along_x, along_y = total + k, along_x + k * dx, along_y + k * dy
            sums[index, 0], sums[index, 1], sums[index, 2] = total, along_x, along_y

    return loop


@numba.njit(inline="always")
def library_exp2(power: float) -> float:
    return math.exp(power * math.log(2))


@numba.njit(inline="always", fastmath=True)
def polynomial_exp2(power: float) -> float:
    """A series and squarings, which the compiler can vectorise. Good to 1e-13 within reach."""
    x, value = power * (math.log(2) / 64), 1.0
    for term in (11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1):
        value = 1 + value * x * (1 / term)
    for _ in range(6):
        value *= value
    return value


def rows() -> Iterator[tuple[str, ...]]:
    rng, scales = np.random.default_rng(0), Kernel(0.3, 2).scales
    buffer, queries = rng.random((scratch_column(2) + 1) * COLUMN), rng.random((QUERIES, 2))
    with_vectors(buffer, queries, scales, expected := np.zeros((QUERIES, 3)))
    ours = None
    for name, loop in (
        ("SIMD vectors", with_vectors),
        ("plain loop, the library's exp", plain_loop(library_exp2)),
        ("plain loop, a polynomial exp", plain_loop(polynomial_exp2)),
    ):
        loop(buffer, queries, scales, sums := np.zeros((QUERIES, 3)))
        difference = np.abs(sums[:, 0] / expected[:, 0] - 1).max()
        seconds = best_time(partial(loop, buffer, queries, scales, sums), 7)
        ours = ours or seconds
        per_pair = 1e9 * seconds / QUERIES / COLUMN
        yield name, f"{per_pair:.2f} ns", f"{seconds / ours:.1f}×", f"{difference:.0e}"


if __name__ == "__main__":
    print_machine()
    print_table(("Loop", "Time a pair", "Against SIMD", "Largest difference"), rows())
