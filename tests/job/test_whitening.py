import numpy as np
import pandas as pd
import pytest
from helpers import report
from scipy import stats
from yardstick import log_error

from distkde import DistKDEWarning, InputError, append, estimate, fit, tune
from distkde._math.measuring.whitening import by_covariance, if_preferred
from distkde._math.spatial.tree import as_records

LAW = stats.multivariate_normal([5, -300], [[1, 99.9], [99.9, 1e4]])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_correlated_parameters_are_whitened_unasked(store, cli, rng):
    points, fresh = LAW.rvs(1000, rng), LAW.rvs(200, rng)
    result = estimate(points[:800], store=store)
    assert result.dim == 2 and "whitening" in report(cli("info", store, "--json"))
    np.testing.assert_allclose(result.points, points[:800], rtol=1e-12)
    assert append(store, points[800:]).whitening == result.whitening
    model = fit(store)
    assert log_error(model.at(fresh).density, LAW.pdf(fresh)) < 0.12
    assert np.corrcoef(model.sample(500, seed=0).T)[0, 1] == pytest.approx(0.999, abs=3e-4)
    grid = model.grid(shape=(250, 250))
    assert grid.density.integrate(grid.density.dims) == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
def test_a_given_bandwidth_keeps_its_unit_beside_a_whitened_store(store, rng):
    points, settings = LAW.rvs(300, rng), {"bandwidth": 20, "dim": 2}
    expected = estimate(points, **settings).density
    assert "whitening" in estimate(points, store=store).attrs
    np.testing.assert_allclose(estimate(store, **settings).density, expected, rtol=1e-6)
    again = estimate(points, store=store, overwrite=True, **settings)
    np.testing.assert_allclose(again.density, expected, rtol=1e-6)


def test_a_whitened_estimate_does_not_depend_on_the_axes(rng):
    points, matrix = rng.random((1000, 2)), np.array([[2, 0.5], [3, 1]])
    settings = {"scale": "covariance", "bandwidth": 0.5, "dim": 2}
    plain, sheared = (estimate(each, **settings) for each in (points, points @ matrix))
    np.testing.assert_allclose(sheared.density * np.linalg.det(matrix), plain.density, rtol=1e-6)
    normals = plain.boundary_direction.values @ np.linalg.inv(matrix).T
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    np.testing.assert_allclose(sheared.boundary_direction, normals, atol=1e-6)


def test_a_tilted_survey_stays_a_surface_and_without_names_its_doubt_is_said(rng):
    ground = rng.uniform(0, 100, (1500, 2))
    points = np.c_[ground, ground @ [0.5, 0.3] + rng.normal(0, 0.05, 1500)]
    with pytest.warns(DistKDEWarning, match="dimension 2.*scale='covariance'"):
        assert tune(points).dim == 2
    assert tune(pd.DataFrame(points, columns=list("xyz"))).dim == 2


@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
def test_rounded_shares_stay_on_their_simplex(rng):
    shares = rng.dirichlet([8] * 5, 600).round(4)
    result = estimate(shares, variables="density")
    assert result.dim == 4 and "whitening" not in result.attrs


def test_what_cannot_be_whitened_is_refused(rng):
    points = rng.random((100, 2))
    with pytest.raises(InputError, match="follows from the others"):
        estimate(np.c_[points, points.sum(axis=1)], scale="covariance")
    with pytest.raises(InputError, match="period or bounds"):
        estimate(points, scale="covariance", bounds=[(0, 1), None])


def test_tune_says_that_its_bandwidths_are_whitened(rng):
    with pytest.warns(DistKDEWarning, match="were whitened.*scale='covariance'"):
        assert tune(LAW.rvs(300, rng)).dim == 2


def test_columns_with_steps_are_not_whitened_unasked(rng):
    assert if_preferred(as_records(points := LAW.rvs(1000, rng)))
    assert not if_preferred(as_records(np.c_[points[:, 0].round(), points[:, 1]]))


def test_points_that_are_each_far_out_in_one_column_have_a_covariance(rng):
    points = np.eye(20)[rng.integers(20, size=1000)] + rng.normal(0, 0.01, (1000, 20))
    assert by_covariance(as_records(points)).scale == pytest.approx(points.std(axis=0))
