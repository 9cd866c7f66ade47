import itertools

import numpy as np
import pytest
from helpers import assert_near, contents, tile
from usual_shapes import USUAL
from yardstick import log_error

from distkde import InputError, append, estimate, fit

slow = pytest.mark.slow
UNIT = [(0, 1), (0, 1)]


@pytest.mark.parametrize("d", [1, 2, pytest.param(3, marks=slow)])
def test_the_support_reaches_exactly_to_the_bounds(d, rng):
    points, corners = rng.random((2000, d)), np.array([*itertools.product([0.0, 1.0], repeat=d)])
    volumes = estimate(points, bounds=[(0, 1)] * d, variables="volume").volume
    assert volumes.sum() == pytest.approx(1, 0.003)
    model = fit(points, bounds=[(0, 1)] * d, variables=["density", "log_density", "inside"])
    on, beyond = model.at(corners), model.at(corners + (corners - 0.5) * 1e-9)
    assert on.inside.all() and abs(on.density - 1).max() < 0.15
    assert not beyond.inside.any() and (beyond.density == 0).all()
    assert (np.diff(model.at(np.geomspace([1.01] * d, 1e9, 9)).log_density) < 0).all()


def test_a_density_that_vanishes_at_its_bound_still_reaches_it(rng):
    result = estimate(rng.beta(3, 2, 3000), np.linspace(0, 1, 501), bounds=(0, 1))
    assert result.inside.all() and result.density.mean() == pytest.approx(1, 0.02)


def test_a_bound_far_away_adds_nothing(rng):
    result = estimate(rng.random((2000, 2)), bounds=[(-5, None), (None, np.inf)])
    assert result.volume.sum() == pytest.approx(1, 0.02)


@pytest.mark.parametrize("d", [2, pytest.param(5, marks=slow)])
def test_without_a_support_the_density_does_not_sink_at_a_bound(d, rng):
    settings = {"support": "everywhere", "bounds": [(0, 1)] * d, "dim": d, "neighbours": 400}
    model, query = fit(rng.random((8000, d)), **settings), rng.random((200, d))
    query[:, 0] = 0
    assert model.at(query).density.median() == pytest.approx(1, 0.15)
    assert (model.at(query - 1e-6).density == 0).all()


@pytest.mark.full
def test_bounds_halve_the_error_where_no_support_is_found():
    told = {
        "exponential": (0, None),
        "cut normal": (-0.5, 1.5),
        "lognormal": (0, None),
        "half plane": [(0, None), None],
        "square": UNIT,
        "quadrant": [(0, None)] * 2,
    }
    errors = np.zeros(2)
    for name, bounds in told.items():
        points, density, _ = USUAL[name](seed=20)
        for at, given in enumerate((bounds, None)):
            result = estimate(points, bounds=given, support="everywhere", variables="density")
            errors[at] += log_error(result.density, density)
    assert errors[0] < errors[1] / 2


def test_a_point_outside_is_refused_with_its_row(store):
    points = tile(0)
    estimate(points[:300], bounds=UNIT, store=store)
    before, spoiled = contents(store), points[300:].copy()
    spoiled[41, 1] = 1 + 1e-12
    with pytest.raises(InputError, match=r"row 41 .* outside the bounds: coordinate 1 is 1.000"):
        append(store, spoiled)
    with pytest.raises(InputError, match="dimension 3"):
        append(store, np.full((5, 3), 0.5))
    assert contents(store) == before
    assert_near(append(store, points[300:]), fit(store).at(points))
