"""scale and period, through every way in and out."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapes
from helpers import UNTUNED, assert_near, assert_same, open_plain, report, tile
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from yardstick import log_error

from distkde import BoundaryKDE, InputError, append, estimate, export, fit, plot, tune

slow = pytest.mark.slow
UNITS = np.array([1000, 0.01])
PAPER = {"bandwidth": 0.2, "dim": 2}
BOTH = pytest.mark.parametrize("estimator", ["likelihood", "paper"])


@BOTH
def test_densities_are_per_unit_of_the_users_coordinates(estimator):
    points = shapes.triangle(1500)[0]
    plain = estimate(points, estimator=estimator)
    scaled = estimate(points * UNITS, scale=UNITS, estimator=estimator)
    assert scaled.scale == UNITS.tolist() and scaled.bandwidth == pytest.approx(plain.bandwidth)
    assert_allclose(scaled.points, points * UNITS, 1e-15)
    for name in ("density", "stderr", "density_standard"):
        assert_allclose(scaled[name] * 10, plain[name], 1e-3)
    if estimator == "likelihood":
        assert_allclose(scaled.volume, plain.volume * 10, 1e-6)
        assert_allclose(scaled.log_density, np.log(scaled.density))


def test_directions_are_normal_to_the_edge_in_the_users_coordinates():
    result = estimate(shapes.disk(6000)[0] * [10, 1], scale=[10, 1], **PAPER)
    at_edge = result.isel(point=(result.boundary_distance < 0.05).values)
    normals = at_edge.points.values / [100, 1]
    cosines = (normals * at_edge.boundary_direction).sum(axis=1) / np.linalg.norm(normals, axis=1)
    assert cosines.median() > 0.99 and cosines.max() <= 1 + 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_std_suits_unlike_units_however_the_points_come(rng):
    points = np.c_[rng.normal(70, 2, 5000), abs(rng.normal(0, 0.03, 5000))]
    for given in (points, da.from_array(points, (777, 2))):
        result = estimate(given, [[70, 0.01]], scale="std")
        assert result.attrs["dim"] == 2 and result.density.item() == pytest.approx(5.02, 0.08)
        assert_allclose(result.scale, points.std(axis=0), 1e-9)
    assert tune(points, scale="std").bandwidth == result.bandwidth
    score = BoundaryKDE(scale="std", method=result.method).fit(points).score_samples([[70, 0.01]])
    assert np.exp(score) == pytest.approx(result.density.item())


def test_a_curve_keeps_its_density_per_length_under_unlike_scales(rng):
    angle = rng.uniform(0, 2 * np.pi, 4000)
    ellipse = np.c_[30 * np.cos(angle), np.sin(angle)]
    density = 1 / (2 * np.pi * np.hypot(30 * np.sin(angle), np.cos(angle)))
    result = estimate(ellipse, scale=[30, 1], block_size=500)
    assert result.attrs["dim"] == 1 and log_error(result.density, density) < 0.03


@pytest.mark.slow
@BOTH
def test_a_peak_on_the_seam_is_as_accurate_as_one_away_from_it(estimator):
    law, errors = stats.vonmises(3), {}
    for seed in range(3):
        angles = law.rvs(2000, random_state=seed)
        for centre in (0, 12):
            hours = (angles * 12 / np.pi + centre) % 24
            result = estimate(hours, period=24, estimator=estimator, variables="density")
            error = log_error(result.density, law.pdf(angles) * np.pi / 12)
            errors[centre] = errors.get(centre, 0) + error / 3
    assert errors[0] == pytest.approx(errors[12], 0.2) and errors[0] < 0.07


@pytest.mark.slow
@pytest.mark.parametrize(
    "period",
    [[1, None], pytest.param(1, marks=slow), pytest.param([1, 1, 1], marks=pytest.mark.full)],
)
def test_a_period_leaves_no_edge(period, rng):
    d = len(period) if isinstance(period, list) else 2
    points = rng.random((3000, d))
    result = estimate(points, period=period)
    assert result.attrs["dim"] == d and log_error(result.density, 1) < 0.03
    assert result.volume.sum() == pytest.approx(1, 0.02)
    assert_allclose(result.points, points, atol=1e-13)
    at_seam = (abs(points[:, 0] - 0.5) > 0.49) & (abs(points[:, 1] - 0.5) < 0.2)
    assert not result.on_edge[at_seam].any()
    assert result.density_standard[at_seam].mean() > 0.85


@pytest.mark.slow
def test_whole_hours_are_a_circle_and_no_set_of_lines(rng):
    points = np.c_[rng.integers(24, size=10_000), rng.normal(0, 4, 10_000)]
    result = estimate(points, [[23.5, 0], [7.2, 0]], period=[24, None], variables="density")
    assert result.attrs["dim"] == 2
    assert_allclose(result.density, stats.norm(0, 4).pdf(0) / 24, 0.05)


def test_queries_wrap_and_keep_their_own_range(rng):
    model = fit(rng.vonmises(0, 2, 1000) * 180 / np.pi, period=360, **UNTUNED | {"dim": 1})
    near, far = model.at([-180, -30.5, 179]), model.at([540, 689.5, 899])
    assert near.points.values.ravel().tolist() == [-180, -30.5, 179]
    assert far.points.values.ravel().tolist() == [540, 689.5, 899]
    assert_allclose(near.density, far.density, 1e-9)
    lazily = pickle.loads(pickle.dumps(model)).at(da.from_array(np.array([540, 689.5, 899]), 2))
    assert_allclose(lazily.density, near.density, 1e-9)


@pytest.mark.parametrize("known", [{"scale": "std"}, {"scale": [8, 2], "period": [4, None]}])
def test_stores_appends_and_reruns_keep_the_geometry(known, store, cli):
    first, new = np.vstack([tile(0), tile(1)]), tile(3)
    settings = {"bandwidth": 0.02 if "period" in known else 0.2, "dim": 2, "block_size": 150}
    known_then = known | {"scale": estimate(first, store=store, **settings, **known).scale}
    assert estimate(first, store=store, **settings, **known).encoding["blocks_computed"] == 0
    both = np.vstack([first, new])
    assert_same(append(store, new), expected := estimate(both, **settings, **known_then), 1e-7)
    assert_allclose(open_plain(store).points, both, atol=1e-12)
    assert_allclose(estimate(store, both[:9], **settings).density, expected.density[:9], 1e-7)
    assert report(cli("info", store, "--verify", "--json"))["state"] == "complete"
    with pytest.raises(InputError, match="scale is"):
        estimate(first, store=store, **settings)
    again = estimate(both, store=store, overwrite=True, **settings, **known)
    assert_same(again, estimate(both, **settings, **known), 1e-7)


def test_new_points_change_the_scale_of_stored_queries_only_with_overwrite(store):
    settings = PAPER | {"scale": "std", "overwrite": True}
    estimate(tile(0), tile(0, 50), store=store, **settings)
    wider = tile(0) * 3
    assert_same(
        estimate(wider, tile(0, 50), store=store, **settings),
        estimate(wider, tile(0, 50), **settings),
    )


@pytest.mark.full
def test_on_a_cluster_with_all_three(cluster, rng):
    points = np.c_[rng.vonmises(0, 1, 1500), rng.exponential(500, 1500)]
    known = {"period": [2 * np.pi, None], "scale": "std", "bounds": [None, (0, None)]}
    expected = estimate(points, block_size=300, **known)
    with cluster.get_client():
        assert_near(estimate(points, block_size=300, strategy="blocked", **known), expected)
    density = stats.vonmises(1).pdf(points[:, 0]) * stats.expon(0, 500).pdf(points[:, 1])
    assert log_error(expected.density, density) < 0.1


@pytest.mark.slow
def test_the_command_line_exports_and_plots(cli, store, tmp_path, rng):
    table = pd.DataFrame({"hour": rng.uniform(0, 24, 900), "cost": rng.gamma(2, 300, 900)}).round(3)
    table.to_csv(path := tmp_path / "trips.csv", index=False)
    flags = ("--period", "24,none", "--scale", "std", "--bounds", ",0:")
    flags += tuple(f"--{name}={value}" for name, value in UNTUNED.items())
    status, out, err = cli("run", path, "-o", store, *flags)
    assert status == 0 and "(scaled)" in out and "[24.0, None]" in out, err
    export(store, tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")[["hour", "cost"]].equals(table)
    ax = plot.density(store).axes[0]
    assert ax.get_xlim()[1] < 26 and 0.005 < ax.get_aspect() < 0.03
    pyplot.close("all")


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"period": 0}, "period must be"),
        ({"period": [1, -1]}, "period must be"),
        ({"period": [1, 1, 1]}, "it has 3, and the points have 2"),
        ({"scale": "max"}, "scale must be"),
        ({"scale": [1, None]}, "scale must be"),
        ({"scale": [1, np.nan]}, "scale must be"),
        ({"scale": [1]}, "it has 1"),
        ({"bounds": [(1, 0), (0, 1)]}, "low below high"),
        ({"bounds": [(0, 1, 2), (0, 1)]}, "bounds must be"),
        ({"bounds": [("a", 1), (0, 1)]}, "bounds must be"),
        ({"bounds": 3}, "bounds must be"),
        ({"bounds": (0, 1)}, "it has 1"),
        ({"bounds": [(0, 1)] * 2, "period": 1}, "can have no bounds"),
        ({"bounds": [(0, 1)] * 2, "estimator": "paper"}, "need the likelihood"),
        ({"scale": 2, "lonlat": True}, "on the globe"),
    ],
)
def test_what_makes_no_sense_is_refused_before_any_work(known, message, store):
    with pytest.raises(InputError, match=message):
        estimate(tile(0), store=store, **known)
    assert not store.exists()
