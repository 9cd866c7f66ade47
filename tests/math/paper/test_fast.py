"""The fast method keeps its stated error."""

import numpy as np
import pytest
import shapes
from helpers import assert_same, rms

from distkde import DistKDEWarning, datasets, estimate, read
from distkde._math.paper.cells import summarise
from distkde._math.tree import as_records, build_tree

CHECKED = 2500


def assert_close_to_exact(points, bandwidth, dim=2, weights=None, **route):
    settings = {"bandwidth": bandwidth, "dim": dim, "weights": weights}
    rows = np.random.default_rng(0).choice(len(points), CHECKED, replace=False)
    fast = estimate(points, method="fast", **settings, **route).isel(point=rows)
    exact = estimate(points, points[rows], method="exact", **settings)
    near = exact.boundary_distance.values < bandwidth / 2
    for name in ("density", "density_cut", "density_corrected", "density_standard"):
        difference = (fast[name] / exact[name] - 1).values
        assert rms(difference) < 0.003 and abs(difference.mean()) < 0.0005, name
        if near.sum() > 50:
            assert rms(difference[near]) < 0.01 and abs(difference[near].mean()) < 0.002, name
    assert rms(fast.stderr / exact.stderr - 1) < 0.005
    assert fast.inside.all()
    if near.any():
        assert rms((fast.boundary_distance - exact.boundary_distance)[near]) < 0.005 * bandwidth
        assert rms((fast.boundary_direction - exact.boundary_direction)[near]) < 0.005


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


def test_rounded_coordinates():
    assert_close_to_exact(np.round(datasets.disk(100_000).points * 64) / 64, 0.1)


@pytest.mark.slow
def test_more_than_three_axes():
    assert_close_to_exact(shapes.turned_into(datasets.hemisphere(20_000).points, 5), 0.2)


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
        summarise(build_tree(as_records(datasets.disk(n).points)), 0.3).nbytes
        for n in (100_000, 800_000)
    ]
    assert sizes[1] <= sizes[0] < 100_000 * 4 * 8 / 10  # a tenth of the smaller cloud's records


def test_automatic_method_says_what_it_chose(caplog):
    points = datasets.disk(50_000).points
    with caplog.at_level("INFO", "distkde"):
        methods = [estimate(points, bandwidth=h, dim=2).method for h in (0.02, 0.3)]
    assert methods == ["exact", "fast"]
    assert "Method: fast" in caplog.text and "Strategy: broadcast" in caplog.text


def test_too_many_axes_fall_back_on_exact():
    points = shapes.turned_into(datasets.disk(300).points, 20)
    with pytest.warns(DistKDEWarning, match="exact one is used"):
        result = estimate(points, bandwidth=0.3, dim=2, method="fast")
    assert result.method == "exact"
    assert_same(result, estimate(points, bandwidth=0.3, dim=2, method="exact"))
