import re
import warnings

import dask.array as da
import numpy as np
import pytest
import shapes
from dimension_shapes import DIMENSIONS
from helpers import rms

from distkde import DistKDEWarning, InputError, estimate, tune


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["helix", "disk", "half_plane", "hemisphere", "sphere", "swiss_roll", "ball"]
)
@pytest.mark.slow
def test_dimension(name):
    points, _, dim = getattr(shapes, name)(seed=5)
    tuning = tune(points, estimator="paper")
    assert tuning.dim == dim
    assert tuning.plateau[0] <= tuning.scaling_bandwidth <= tuning.plateau[1]


@pytest.mark.slow
def test_dimension_of_turned_and_noisy_surfaces(rng):
    points = shapes.sphere(4000)[0]
    assert tune(shapes.turned_into(points, 100), estimator="paper").dim == 2
    assert tune(points + rng.normal(scale=0.01, size=points.shape), estimator="paper").dim == 2


@pytest.mark.parametrize(
    ("name", "classes", "dim"),
    [
        ("pointsCycloOctane.mat", None, 2),
        ("autzen_trim.laz", 2, 2),
        ("sbet_trajectory.txt", None, 1),
    ],
)
@pytest.mark.slow
def test_dimension_of_real_data(shared, name, classes, dim):
    assert tune(shared(f"data/{name}"), classes=classes, estimator="paper").dim == dim


@pytest.mark.slow
def test_doubtful_dimensions_are_reported(rng):
    dust = (3 * rng.integers(0, 2, (5000, 3, 12)) / 4.0 ** np.arange(1, 13)).sum(axis=-1)
    for points in (dust, rng.random((20_000, 2)) * [100, 1]):
        with pytest.warns(DistKDEWarning, match="plateau"):
            tune(points, estimator="paper", scale=1)


@pytest.mark.filterwarnings("ignore:.*plateau")
@pytest.mark.slow
def test_local_dimension():
    parts = [shapes.helix(1500)[0] + 10, shapes.sphere(1500)[0], shapes.ball(1500)[0] - 10]
    local = tune(np.vstack(parts), local=True, estimator="paper").local_dim
    assert np.round(np.median(local.reshape(3, -1), axis=1)).tolist() == [1, 2, 3]


@pytest.mark.parametrize("name", ["disk", "half_plane", "hemisphere", "ell", "cylinder", "torus"])
@pytest.mark.slow
@pytest.mark.usefixtures("unaudited")
def test_automatic_bandwidth_is_near_the_best(name):
    points, density, dim = getattr(shapes, name)(seed=11)
    chosen = tune(points, estimator="paper").bandwidth

    def error(bandwidth):
        result = estimate(points, points[:1500], bandwidth=bandwidth, dim=dim, variables="density")
        return rms(result.density - density[:1500])

    assert error(chosen) < 1.3 * min(error(chosen * 2**step) for step in np.arange(-1.5, 1.6, 0.25))


@pytest.mark.parametrize("factor", [1e-8, 7.3, 1e9])
@pytest.mark.slow
def test_the_bandwidth_scales_with_the_data(factor):
    points = shapes.hemisphere(3000)[0]
    plain, scaled = (tune(each, estimator="paper") for each in (points, points * factor))
    assert scaled.bandwidth == pytest.approx(factor * plain.bandwidth, rel=1e-9)
    assert scaled.scaling_bandwidth == pytest.approx(factor * plain.scaling_bandwidth, rel=1e-9)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda points: np.repeat(points, 5, axis=0),
        lambda points: np.round(points, 1),
        lambda points: np.round(points, 2),
        lambda points: np.vstack([points, np.full((700, 2), 3)]),
        lambda points: np.vstack([points, [[2e5, 0]]]),
    ],
)
@pytest.mark.slow
def test_ties_and_outliers_leave_the_bandwidth_sensible(spoil):
    tuning = tune(spoil(shapes.disk()[0]))
    assert tuning.dim == 2 and 0.12 < tuning.bandwidth < 0.32


@pytest.mark.slow
def test_a_few_unrounded_values_do_not_hide_the_rounding(rng):
    values = rng.exponential(0.4, 20_000)
    values[300:] = np.round(values[300:], 1)
    assert tune(values, estimator="paper").bandwidth > 0.095


@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
@pytest.mark.parametrize("count", [2, 3, 10])
def test_a_handful_of_points(count, rng):
    result = estimate(rng.random((count, 2)))
    assert 0.01 < result.bandwidth < 5 and (result.density > 0).all()


@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
def test_equally_distant_points_get_a_dimension():
    assert 1 <= tune(np.eye(12), estimator="paper").dim <= 12


def test_identical_points_cannot_be_tuned():
    with pytest.raises(InputError, match="identical"):
        tune(np.ones((500, 3)))


@pytest.mark.slow
def test_every_route_makes_the_same_choice(store):
    points = shapes.disk(2000)[0]
    expected = tune(points)
    assert estimate(points, store=store, block_size=700).bandwidth == expected.bandwidth
    assert (
        tune(store).bandwidth
        == tune(da.from_array(points, chunks=999)).bandwidth
        == expected.bandwidth
    )
    assert estimate(points, bandwidth="scaling").bandwidth == expected.scaling_bandwidth


@pytest.mark.slow
def test_tuning_sees_detail_that_a_thinned_cloud_would_hide(rng):
    points = rng.random((400_000, 2))
    points = points[2 * rng.random(len(points)) < 1 + 0.8 * np.sin(2 * np.pi * points[:, 0] / 0.05)]
    assert tune(points, estimator="paper").bandwidth < 0.012


@pytest.mark.parametrize("in_store", [False, True])
def test_empty_neighbourhoods_come_with_a_bandwidth_to_try(in_store, store, recwarn):
    points = shapes.disk(2000)[0]
    with pytest.warns(DistKDEWarning, match="almost no points") as caught:
        estimate(points, bandwidth=0.005, dim=2, store=store if in_store else None)
    assert caught[0].filename == __file__
    estimate(
        points,
        bandwidth=float(re.search(r"try bandwidth ([\d.]+)", str(caught[0].message))[1]),
        dim=2,
    )
    estimate(points, points + 5, bandwidth=0.2, dim=2)
    assert not recwarn


def chosen_dimension(name, seed):
    """And whether it came with a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        dim = tune(DIMENSIONS[name][1](np.random.default_rng(seed)), estimator="paper").dim
    return dim, any("plateau" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hot spots", "streets", "addresses", "three tight towns"])
def test_clustered_events_are_a_map(name):
    assert {chosen_dimension(name, seed) for seed in range(3)} == {(2, False)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, pytest.param(11, marks=pytest.mark.full)])
def test_the_dimension_is_right_or_warned_of(seed):
    found = {name: chosen_dimension(name, seed) for name in DIMENSIONS}
    misses = {name: each[1] for name, each in found.items() if each[0] != DIMENSIONS[name][0]}
    assert len(misses) <= 1 and all(misses.values()), misses
    assert sum(is_warned for _, is_warned in found.values()) <= 5
