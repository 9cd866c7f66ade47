"""Marginals, corner plots and modes."""

import pickle

import chain_shapes
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from distkde import InputError, estimate, fit, plot

slow = pytest.mark.slow


def test_a_marginal_is_the_fit_of_its_columns_with_their_settings(store, rng):
    table = pd.DataFrame({"hour": rng.normal(0, 2, 300) % 24, "wait": rng.exponential(50, 300)})
    weights, known = rng.uniform(1, 2, 300), {"period": {"hour": 24}, "bounds": {"wait": (0, None)}}
    model = fit(table, weights=weights, store=store, variables="density", **known)
    own = fit(table.wait, weights=weights, bounds=(0, None))
    for whole in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(whole.marginal("wait").at([[0], [60]]).density, own.at([[0], [60]]).density)
    assert model.marginal(0).attrs["period"] == [24]
    for wrong in ("cost", [0, 0], 2):
        with pytest.raises(InputError, match="columns"):
            model.marginal(wrong)


def test_a_marginal_keeps_the_chain_and_the_globe(rng):
    model = fit(chain_shapes.autoregressive((2, 500, 2), 0.9, rng), bandwidth=1, dim=2)
    assert model.marginal(1).attrs["effective_points"] == model.attrs["effective_points"] < 200
    places = pd.DataFrame(rng.normal([8, 50], 0.1, (200, 2)), columns=["lon", "lat"])
    on_globe = fit(places.assign(lon=(places.lon + 352) % 360 - 180), bandwidth=10, dim=2)
    assert on_globe.marginal("lat").at([50]).density.item() == pytest.approx(4, rel=0.3)
    assert on_globe.marginal("lon").attrs["period"] == [360]
    assert on_globe.marginal("lat").quantile(0.5) == pytest.approx(50, abs=0.03)


@slow
def test_a_corner_has_each_column_and_each_pair(store, tmp_path, cli, rng):
    table = pd.DataFrame({"mass": abs(rng.normal(size=500)), "offset": rng.normal(0, 100, 500)})
    result = estimate(table, bounds={"mass": (0, None)}, store=store, variables="density")
    first, unused, pair, _ = plot.corner(result).axes
    assert (pair.get_xlabel(), pair.get_ylabel(), pair.get_xlim()[0]) == ("mass", "offset", 0)
    assert not unused.axison and first.lines[0].get_ydata()[0] == pytest.approx(0.8, abs=0.15)
    outer, inner, _ = pair.collections[0].levels
    peak = 0.8 * 0.004  # In two dimensions the region of a share p ends at 1 − p times the peak.
    assert_allclose([outer, inner], [0.05 * peak, 0.32 * peak], rtol=0.4)
    assert cli("plot", store, "-o", tmp_path / "a.png", "--kind", "corner")[0] == 0


@slow
def test_a_corner_leaves_out_a_constant_parameter(rng):
    assert len(plot.corner(fit(np.c_[rng.normal(size=300), np.ones(300)])).axes) == 1


@slow
def test_the_light_tails_of_an_importance_sample_have_no_modes(rng):
    x = rng.normal(0, 4, 3000)
    (place,) = fit(x, weights=np.exp(x * x / 32 - x * x / 2)).modes().place.values
    assert abs(place) < 0.2


@slow
def test_the_modes_are_the_three_wells_of_mueller_and_brown(rng):
    modes = fit(chain_shapes.mueller_brown(20_000, rng), variables="density").modes()
    assert_allclose(modes.place, chain_shapes.WELLS, atol=0.06)
    assert modes.mass.sum() == pytest.approx(1) and (modes.stderr < modes.density / 5).all()


@slow
@pytest.mark.parametrize("d", [1, 2, 6])
def test_a_normal_law_has_one_mode_and_two_have_two(d, rng):
    points = rng.normal(size=(1500, d))
    (place,) = fit(points, variables="density").modes().place.values
    assert abs(place).max() < 0.3
    points[:500, 0] += 5
    assert_allclose(fit(points, variables="density").modes().mass, [2 / 3, 1 / 3], atol=0.03)
