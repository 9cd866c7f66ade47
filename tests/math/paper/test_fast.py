"""The fast method keeps its stated error."""

import numpy as np
import pytest
import shapes
from helpers import assert_close_to_exact, assert_same, logs, rms
from numpy.testing import assert_allclose
from reference import DENSITIES, dense_estimate

from distkde import datasets, estimate, read
from distkde._math.paper.summary import summarise
from distkde._math.spatial.tree import as_records, build_tree


@pytest.mark.parametrize(
    ("name", "count", "bandwidth"),
    [
        ("disk", 5000, 0.1),
        ("disk", 200_000, 0.05),
        ("disk", 60_000, 0.3),
        ("half_plane", 80_000, 0.2),
        ("hemisphere", 100_000, 0.1),
        ("sphere", 60_000, 0.3),
        ("ball", 40_000, 0.3),
        ("helix", 50_000, 0.1),
        ("exponential", 50_000, 0.1),
    ],
)
@pytest.mark.slow
def test_shapes(name, count, bandwidth):
    points, _, dim = getattr(shapes, name)(count)
    assert_close_to_exact(points, bandwidth, dim)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["broadcast", "blocked"])
def test_clustered_weighted_and_far_from_the_origin(strategy, store, rng):
    points = datasets.disk(80_000).points
    points[8000:] *= np.sqrt(0.001)
    weights = rng.uniform(0, 2, len(points))
    assert_close_to_exact(
        points + 1e7, 0.02, weights=weights, strategy=strategy, store=store, block_size=3000
    )


def test_a_peak_narrower_than_the_bandwidth_is_not_interpolated_over(rng):
    """Without the probe that checks each patch, this is off by 0.39% rms and 3.7% at worst."""
    points = np.vstack([rng.random((60_000, 2)), rng.normal(0.5, 0.01, (10_000, 2))])
    rows = np.flatnonzero(np.linalg.norm(points - 0.5, axis=1) < 0.15)[::8]
    fast = estimate(points, bandwidth=0.1, dim=2, method="fast").density[rows]
    difference = (
        fast / estimate(points, points[rows], bandwidth=0.1, dim=2, method="exact").density - 1
    )
    assert rms(difference) < 0.0015 and np.abs(difference).max() < 0.015


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spread", "weight", "options"),
    [
        (1.0, 1, {}),
        (0.3, 1, {"strategy": "blocked", "block_size": 5000}),
        (0.3, 1, {"leave_one_out": True}),
        (0.02, 1e3, {}),
    ],
)
def test_strays_beside_a_far_denser_cluster(spread, weight, options, rng, monkeypatch):
    """From cells of the usual size alone, some are off by tens of percent."""
    monkeypatch.setattr("distkde._job.evaluate.CACHE_BYTES", 0)
    radii, angles = spread + rng.uniform(1, 9, 150), rng.uniform(0, 2 * np.pi, 150)
    strays = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([strays, spread * datasets.disk(100_000).points])
    weights = np.r_[np.ones(150), np.full(100_000, 10 * weight)]
    settings = {"bandwidth": 1, "dim": 2, "weights": weights}
    fast = estimate(points, method="fast", **settings, **options).isel(point=slice(150))
    is_left_out = "leave_one_out" in options
    exact = dense_estimate(points, rows=range(150), leave_one_out=is_left_out, **settings)
    for name in DENSITIES:
        assert_allclose(fast[name], exact[name], rtol=0.02, err_msg=name)


def test_rounded_coordinates():
    assert_close_to_exact(np.round(datasets.disk(100_000).points * 64) / 64, 0.1)


@pytest.mark.slow
def test_more_than_three_axes():
    assert_close_to_exact(shapes.turned_into(datasets.hemisphere(20_000).points, 5), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bandwidth"), [("autzen_trim.laz", 30), ("lidar_sweep_binary.ply", 0.5)]
)
def test_real_clouds(shared, name, bandwidth):
    assert_close_to_exact(read(shared(f"data/{name}")).compute(), bandwidth)


def test_leave_one_out():
    points = np.vstack([datasets.disk(8000).points, [[5, 5]]])
    fast, exact = (
        estimate(points, bandwidth=0.2, dim=2, leave_one_out=True, method=each)
        for each in ("fast", "exact")
    )
    assert rms((fast.density / exact.density - 1)[:-1]) < 0.003
    assert fast.density[-1] == exact.density[-1] == 0


def test_the_summary_does_not_grow_with_the_cloud():
    sizes = [
        summarise(build_tree(as_records(datasets.disk(n).points)), 0.165).nbytes
        for n in (100_000, 800_000)
    ]
    assert sizes[1] <= sizes[0] < 100_000 * 4 * 8 / 10  # a tenth of the smaller cloud's records


def test_automatic_method_says_what_it_chose(caplog):
    points = datasets.disk(50_000).points
    with caplog.at_level("DEBUG", "distkde"):
        methods = [estimate(points, bandwidth=h, dim=2).method for h in (0.02, 0.3)]
    assert methods == ["exact", "fast"]
    assert "Method: fast" in caplog.text and "Strategy: broadcast" in caplog.text


def test_too_many_axes_fall_back_on_exact():
    points = shapes.turned_into(datasets.disk(300).points, 20)
    with logs("exact one is used"):
        result = estimate(points, bandwidth=0.3, dim=2, method="fast")
    assert result.method == "exact"
    assert_same(result, estimate(points, bandwidth=0.3, dim=2, method="exact"))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "dim"), [(60_000, 2), (40_000, 3)])
def test_beside_the_default_its_larger_cells_keep_the_promise(count, dim, rng):
    points, names = (
        rng.random((count, dim)),
        ["density_standard", "density_corrected", "density_cut"],
    )
    beside = estimate(points, variables=names, method="fast", neighbours=100, support="everywhere")
    exact = estimate(points, points[:1000], bandwidth=beside.bandwidth, dim=dim, method="exact")
    for name in names:
        assert rms(beside[name][:1000] / exact[name] - 1) < 0.003, name
