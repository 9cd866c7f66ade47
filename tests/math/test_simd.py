import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from distkde._math.jit import simd

LENGTHS = {np.float64: simd.DOUBLES, np.float32: simd.SINGLES}


@numba.njit
def operations(a, b, out, length):
    """From the second element on, since vectors need not be aligned."""
    x, y = simd.load(a, 1), simd.load(b, 1)
    summed = simd.zeros(a)
    summed += x
    summed -= 2 * y
    summed *= y
    results = (summed, 1.5 - x / y + 1 / y, simd.sqrt(y), simd.clip(x, -0.5, 0.25))
    for row in range(4):
        simd.store(out, 1 + row * length, results[row])
    simd.store(out, 1 + 4 * length, simd.if_at_most(x, 0.0, simd.sqrt(0.0 - x)))
    return simd.total(x)


@pytest.mark.parametrize("dtype", LENGTHS)
def test_operations_equal_numpy_s(dtype, rng):
    length, close = LENGTHS[dtype], 20 * float(np.finfo(dtype).eps)
    a, b = (rng.uniform(low, 1, length + 1).astype(dtype) for low in (-1, 0.5))
    out = np.full(5 * length + 2, 7, dtype)
    x, y = a[1:], b[1:]
    assert operations(a, b, out, length) == pytest.approx(x.sum(), abs=close)
    roots = np.sqrt(np.maximum(-x, 0))  # where x > 0 the kernel's root is NaN, and is masked
    expected = [(x - 2 * y) * y, 1.5 - x / y + 1 / y, np.sqrt(y), x.clip(-0.5, 0.25), roots]
    assert_allclose(out[1:-1].reshape(5, -1), expected, atol=close)
    assert_array_equal(out[[0, -1]], 7)


@pytest.mark.parametrize(
    ("exp2", "dtype", "least", "error"),
    [
        (simd.exp2_to_1e15, np.float64, -1020, 1e-15),
        (simd.exp2_to_1e12, np.float64, -1020, 3e-12),
        (simd.exp2_to_1e5, np.float32, -125, 1e-5),
    ],
)
def test_the_exponentials_keep_their_errors(exp2, dtype, least, error):
    length = LENGTHS[dtype]

    @numba.njit
    def in_place(values):
        for at in range(0, len(values), length):
            simd.store(values, at, exp2(simd.load(values, at)))

    powers = np.linspace(least, 0, 2**16).astype(dtype)
    in_place(values := powers.copy())
    assert np.abs(values / np.exp2(powers.astype(float)) - 1).max() < error
    assert values[-1] == 1
