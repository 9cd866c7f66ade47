"""Which clouds are tables. This step sees only a sample, so no job is run."""

import numpy as np
import pytest
from high_shapes import CURVED

from distkde._math.choosing.tables import Columns
from distkde._math.geometry import Geometry
from distkde._math.measuring.whitening import Covariance
from distkde._math.spatial.tree import as_records

pytestmark = pytest.mark.filterwarnings("error")
RNG, N = np.random.default_rng(0), 1500
A, B, C = RNG.lognormal(0, 0.6, (3, N))
U, V = RNG.random((2, N))
NOISE = RNG.normal(size=(N, 10))


def geometry_of(points, is_named=False):
    d = (sample := np.random.default_rng(1).permutation(points)[:2048]).shape[1]
    known = Geometry([1.0] * d, [None] * d), [[None, None]] * d, []
    return Columns(as_records(sample), len(points), *known, is_named, True).geometry()


SCANS = {
    "a square": np.c_[U, V],
    "a square with a stray": np.r_[np.c_[U, V], [[1e12, 0]]],
    "a level floor": np.c_[60 * U, 60 * V, 0.1 * NOISE[:, 0]],
    "a tilted floor": np.c_[100 * U, 100 * V, 50 * U + 30 * V + 0.05 * NOISE[:, 0]],
    "a corridor": np.c_[1000 * U, 40 * V, 0.1 * NOISE[:, 0]],
    "two distant tiles": np.c_[60 * U + 5000 * (A > 2), 60 * V, 0.1 * NOISE[:, 0]],
    "a floor under a tripod": np.c_[NOISE[:, 1:3] * A[:, None] ** 2, 0.001 * NOISE[:, 0]],
    "a noisy segment": np.c_[U, U] + 0.002 * NOISE[:, :2],
    "a shallow wave": np.c_[60 * U, np.sin(6 * U)] + 0.01 * NOISE[:, :2],
    "a noisy flat": np.c_[U, V, np.zeros((N, 8))] + 0.003 * NOISE,
    "rounded shares": RNG.dirichlet([8] * 5, N).round(4),
    "a rounded normal law": (3 * NOISE[:, :2]).round(),
}
TABLES = {
    "age and income": (np.c_[18 + 50 * U, 4e4 * A], 2),
    "the same with a stray": (np.r_[np.c_[18 + 50 * U, 4e4 * A], [[1e12, -1e15]]], 2),
    "two columns over decades": (10 ** (4 * np.c_[U, V]), 2),
    "price, lot and rooms": (np.c_[8e4 * A * B, 8e3 * B, 5 * C], 3),
    "a surface but for its units": (np.c_[8e4 * A, 2e4 * B, 5 * C], 3),
    "a count and two percentages": (np.c_[1e5 * A, 20 + 5 * NOISE[:, :2]], 3),
    "opening and closing prices": (np.c_[A, A * (1 + 0.005 * NOISE[:, 0] * B)], 2),
    "a flag beside an income": (np.c_[U < 0.3, 4e4 * A], 2),
    "a constant column": (np.c_[A, 1e3 * B, np.ones(N), 30 * C], 3),
}


@pytest.mark.parametrize("name", SCANS)
def test_a_scan_keeps_its_distances(name):
    assert not geometry_of(SCANS[name]).maps_table


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVED)
def test_a_manifold_keeps_them_when_it_is_turned_to_its_principal_axes(name):
    points = CURVED[name](seed=3)[0]
    centred = points - points.mean(axis=0)
    for each in (points, centred @ np.linalg.svd(centred, full_matrices=False).Vh.T):
        assert not geometry_of(each).maps_table


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_known_with_or_without_names(name):
    points, dim = TABLES[name]
    assert geometry_of(points) == geometry_of(points, is_named=True)
    assert geometry_of(points).dim == dim


@pytest.mark.parametrize(
    ("third", "dim"),
    [(A + B, 2), (A * B, 2), (A * B * C**0.3, 3), (np.where(U < 0.05, C, 0), 3)],
    ids=["a sum", "a product", "a noisy product", "mostly zeros"],
)
def test_only_an_exact_constraint_lowers_a_tables_dimension(third, dim):
    assert geometry_of(np.c_[A, B, third], is_named=True).dim == dim


def test_the_way_there_and_back_keeps_places_and_boxes():
    points = np.c_[(50 * A).round(), 1e4 * A * B**0.3]
    geometry = geometry_of(points)
    assert geometry.warps and geometry.whitening and geometry.spreads
    assert geometry.outward(geometry.inward(points), 0) == pytest.approx(points, rel=1e-8)
    low, high = np.reshape(geometry.inward_box([*points.min(0), *points.max(0)]), (2, 2))
    placed = geometry.placed(as_records(points))[:, :2]
    assert (low <= placed).all() and (placed <= high).all()


def test_points_that_are_each_far_out_in_one_column_have_a_covariance(rng):
    points = np.eye(20)[rng.integers(20, size=1000)] + rng.normal(0, 0.01, (1000, 20))
    assert Covariance(points).spreads == pytest.approx(points.std(axis=0))
