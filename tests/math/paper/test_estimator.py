"""The exact method against the dense reference, and the invariances of the mathematics."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapes
import zarr
from helpers import assert_same, rms
from numpy.testing import assert_allclose, assert_array_equal
from reference import DENSITIES, dense_estimate

from distkde import datasets, estimate, read

pytestmark = pytest.mark.filterwarnings("ignore:most neighbourhoods")
STRATEGIES = ("broadcast", "blocked")


def random_case(seed):
    rng = np.random.default_rng(seed)
    d = [1, 2, 3, 3, 5, 12][seed % 6]
    dim, n = int(rng.integers(1, min(d, 3) + 1)), int(rng.integers(150, 500))
    flat = rng.random((n, dim)) ** rng.uniform(1, 2)
    points = np.hstack([flat, 0.3 * np.sin(flat @ rng.normal(scale=2, size=(dim, d - dim)))])
    settings = {
        "bandwidth": rng.uniform(1, 2) * (6 / n) ** (1 / dim),
        "dim": dim,
        "ratio": rng.choice([2, 2, np.sqrt(2), 3.5]),
        "tangent": bool(rng.random() < 0.7),
        "tol": rng.choice([1e-6, 1e-6, 1e-3, 0]),
        "weights": rng.uniform(0.1, 3, n) if rng.random() < 0.5 else None,
    }
    query = points[:60] + rng.normal(scale=settings["bandwidth"] / 3, size=(60, d))
    if rng.random() < 0.6:
        query, settings["leave_one_out"] = None, bool(rng.random() < 0.4)
    return rng, points, query, settings


@pytest.mark.parametrize("seed", range(36))
def test_any_route_agrees_with_the_reference(seed, store):
    rng, points, query, settings = random_case(seed)
    chunked = da.from_array(points, chunks=(int(rng.integers(20, 300)), int(rng.integers(1, 4))))
    result = estimate(
        chunked if rng.random() < 0.5 else points,
        query,
        method="exact",
        strategy=rng.choice(STRATEGIES),
        block_size=int(rng.integers(20, 400)),
        store=store if rng.random() < 0.5 else None,
        **settings,
    )
    assert_same(result, dense_estimate(points, query, **settings))
    assert_array_equal(result.points, points if query is None else query)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("is_bent", [False, True])
@pytest.mark.slow
def test_a_surface_in_a_hundred_dimensions(strategy, is_bent):
    points = shapes.turned_into(datasets.hemisphere(500).points, 100)
    points = np.sin(4 * points) / 4 if is_bent else points
    settings = {"bandwidth": 0.2, "dim": 2}
    result = estimate(points, strategy=strategy, block_size=200, **settings)
    rows = np.arange(0, 500, 10)
    assert_same(result, dense_estimate(points, rows=rows, **settings), rows=rows)


def test_one_point_outside_the_span_of_the_others():
    points = shapes.turned_into(datasets.disk(400).points, 30)
    points[7] += 0.01
    settings = {"bandwidth": 0.2, "dim": 2}
    assert_same(estimate(points, block_size=100, **settings), dense_estimate(points, **settings))


@pytest.fixture(scope="module")
def cap():
    # Multiples of 2**-20, so that a shift by 1e7 is exact.
    points = np.round(datasets.hemisphere(1500).points * 2**20) / 2**20
    return points, estimate(points, bandwidth=0.15, dim=2)


def test_row_order_does_not_matter(cap, rng):
    points, expected = cap
    order = rng.permutation(len(points))
    assert_same(
        estimate(points[order], bandwidth=0.15, dim=2, block_size=90), expected.isel(point=order)
    )


def test_translation(cap):
    points, expected = cap
    assert_same(estimate(points + 1e7, bandwidth=0.15, dim=2), expected)


def test_rotation(cap):
    points, expected = cap
    turned = expected.copy(deep=True)
    turned["boundary_direction"].values = expected.boundary_direction.values @ shapes.rotation(3)
    assert_same(estimate(points @ shapes.rotation(3), bandwidth=0.15, dim=2), turned)


@pytest.mark.parametrize("factor", [1e-9, 3.0, 1e12])
def test_scaling(cap, factor):
    points, expected = cap
    scaled = expected.assign({name: expected[name] / factor**2 for name in (*DENSITIES, "stderr")})
    scaled["boundary_distance"] = expected.boundary_distance * factor
    assert_same(estimate(points * factor, bandwidth=0.15 * factor, dim=2), scaled)


def test_integer_weights_equal_repeated_rows(rng):
    points, counts = datasets.disk(600).points, rng.integers(0, 4, 600)
    weighted = estimate(points, weights=counts, bandwidth=0.2, dim=2)
    repeated = estimate(np.repeat(points, counts, axis=0), bandwidth=0.2, dim=2)
    for name in (*DENSITIES, "boundary_distance"):
        assert_allclose(np.repeat(weighted[name].values, counts), repeated[name], 1e-9, 1e-12)


@pytest.mark.parametrize("method", ["exact", "fast"])
def test_identical_points_partition_and_finish(method, store):
    result = estimate(
        np.full((10_000, 2), 0.3),
        bandwidth=1,
        dim=2,
        block_size=500,
        strategy="blocked",
        method=method,
        store=store,
    )
    assert result.encoding["blocks_total"] == 20
    assert_allclose(result.density, 1 / np.pi, rtol=1e-9 if method == "exact" else 1e-6)
    assert not result.boundary_direction.values.any()


def test_inputs_are_neither_modified_nor_shared(rng):
    arrays = [rng.random((300, 2)), rng.random((40, 2)), rng.random(300)]
    for array in arrays:
        array.flags.writeable = False
    result = estimate(arrays[0], arrays[1], weights=arrays[2], bandwidth=0.2, dim=2)
    assert not np.shares_memory(result.points.values, arrays[1])


def test_every_kind_of_array_gives_the_same(tmp_path):
    points = datasets.disk(300).points
    expected = estimate(points, bandwidth=0.3, dim=2)
    np.save(tmp_path / "fortran.npy", np.asfortranarray(points))
    np.save(tmp_path / "big-endian.npy", points.astype(">f8"))
    on_disk = zarr.create_array(tmp_path / "points.zarr", data=points, chunks=(70, 1))
    lazy = da.from_array(points, chunks=90)
    for given in (
        points.tolist(),
        pd.DataFrame(points),
        pd.DataFrame({"id": range(300), "Y": points[:, 1], "X": points[:, 0]}),
        expected.points,
        lazy[lazy[:, 0] < 9],
        on_disk,
        zarr.array(points),
        *tmp_path.iterdir(),
    ):
        assert_same(estimate(given, bandwidth=0.3, dim=2), expected)


def test_a_flat_array_is_one_dimensional(rng):
    values = rng.exponential(size=400)
    assert_same(estimate(values, bandwidth=0.2), dense_estimate(values, bandwidth=0.2, dim=1))


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("leave_one_out", [False, True])
def test_very_few_points(count, leave_one_out, rng):
    points, settings = (
        rng.random((count, 2)),
        {"bandwidth": 0.7, "dim": 2, "leave_one_out": leave_one_out},
    )
    with np.errstate(divide="ignore"):
        assert_same(estimate(points, **settings), dense_estimate(points, **settings))


def test_a_plane_in_space_gives_density_per_area():
    points = datasets.disk(800).points
    flat, tilted = (
        estimate(each, bandwidth=0.2, dim=2) for each in (points, shapes.turned_into(points, 3))
    )
    assert_allclose(tilted.density, flat.density, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64])
def test_integers_that_overflow_when_squared(dtype, rng):
    points = rng.integers(0, 2**31 - 1, (300, 2)).astype(dtype)
    settings = {"bandwidth": 3e8, "dim": 2, "weights": rng.integers(1, 200, 300).astype(np.uint8)}
    assert_same(estimate(points, **settings), dense_estimate(points, **settings))


def test_heavy_ties_and_a_far_outlier():
    points = np.vstack([np.round(datasets.disk(800).points * 8) / 8, [[2e5, 0]]])
    settings = {"bandwidth": 0.2, "dim": 2}
    assert_same(estimate(points, block_size=100, **settings), dense_estimate(points, **settings))


@pytest.mark.parametrize("method", ["exact", "fast"])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_queries_far_from_all_points(method, strategy):
    far = [[50, 0, 0], [1e9, 1e9, 0], [0, 0, 3]]
    result = estimate(
        datasets.hemisphere(2000).points,
        far,
        bandwidth=0.2,
        dim=2,
        method=method,
        strategy=strategy,
    )
    assert not any(result[name].values.any() for name in (*DENSITIES, "stderr", "inside"))
    assert np.isnan(result.boundary_distance).all() and np.isnan(result.boundary_direction).all()


def test_a_query_that_sees_one_point_from_afar_is_outside():
    result = estimate([[0, 0, 0], [9, 9, 9]], np.eye(3) * 2, bandwidth=1, dim=2)
    assert not result.inside.any() and not result.density.any()


def test_lidar_against_expected_values(shared, cli, store):
    expected = pd.read_csv(shared("expected/autzen_h6_dim2.csv"), index_col="row")
    status, _, err = cli(
        "run", shared("data/autzen_trim.laz"), "-o", store, "--bandwidth", 6, "--dim", 2
    )
    assert status == 0, err
    for name, values in expected.items():
        assert_allclose(zarr.open_group(store)[name][:][expected.index], values, rtol=1e-7)


@pytest.mark.parametrize(("name", "bandwidth"), [("disk", 0.2), ("hemisphere", np.sqrt(0.02))])
def test_the_authors_values(shared, name, bandwidth):
    theirs = pd.read_csv(shared(f"expected/authors_{name}.csv"))
    ours = estimate(theirs, bandwidth=bandwidth, dim=2, ratio=np.sqrt(2), tangent=False)
    near = ((theirs.boundary_distance > 0) & (theirs.boundary_distance < bandwidth / 2)).to_numpy()
    assert_allclose(
        ours.boundary_distance[near], theirs.boundary_distance[near], atol=1e-4 * bandwidth
    )
    for column in DENSITIES[1:]:
        difference = np.abs(ours[column].values / theirs[column].to_numpy() - 1)
        assert difference[near].max() < 0.003
    # Further in, their Newton iteration stops early, so only the final estimate is compared.
    assert np.median(np.abs(ours.density.values / theirs.density.to_numpy() - 1)) < 0.003


def test_far_from_the_origin_equals_centred(shared):
    points = read(shared("data/plane.laz")).compute()
    settings = {"bandwidth": 0.0503, "dim": 2, "method": "exact"}
    far, centred = (
        estimate(shared("data/plane.laz"), **settings),
        estimate(points - points[0], **settings),
    )
    assert rms(far.density / centred.density - 1) < 1e-9
