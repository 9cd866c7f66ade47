import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from distkde import BoundaryKDE, datasets, estimate

POINTS = datasets.disk(1500).points


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_conventions():
    assert all(check["status"] in ("passed", "skipped") for check in check_estimator(BoundaryKDE()))


def test_it_matches_estimate_after_cloning_and_pickling(rng):
    weights, query = rng.random(len(POINTS)), POINTS[:50] * 0.99
    model = pickle.loads(pickle.dumps(clone(BoundaryKDE()).fit(POINTS, sample_weight=weights)))
    expected = estimate(POINTS, query, weights=weights)
    assert (model.bandwidth_, model.dim_) == (expected.bandwidth, 2)
    assert_allclose(np.exp(model.score_samples(query)), expected.density)
    assert_allclose(model.boundary_distance(query), expected.boundary_distance)
    assert_allclose(model.boundary_direction(query), expected.boundary_direction)
    assert model.score(query) == pytest.approx(np.log(expected.density).sum())


def test_the_bandwidth_is_root_two_times_that_of_scikit_learn():
    theirs = KernelDensity(bandwidth=0.2 / np.sqrt(2)).fit(POINTS).score_samples(POINTS)
    assert_allclose(estimate(POINTS, bandwidth=0.2, dim=2, tol=0).density_standard, np.exp(theirs))


def test_cross_validation_in_a_pipeline():
    grid = {"boundarykde__bandwidth": [0.1, 0.5, 5]}
    search = GridSearchCV(make_pipeline(StandardScaler(), BoundaryKDE(dim=2)), grid, cv=3).fit(
        POINTS
    )
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"boundarykde__bandwidth": 0.5}
    assert search.score_samples([[9, 9]]) == -np.inf


def test_a_pickle_of_the_first_release_scores_as_it_did():
    state = {"bandwidth": "auto", "dim": "auto", "method": "auto", "ratio": 2.0, "tangent": True}
    state |= {"tol": 1e-6, "bandwidth_": 0.3, "dim_": 2, "method_": "exact", "n_features_in_": 2}
    model = BoundaryKDE.__new__(BoundaryKDE)
    model.__setstate__(state | {"_points": POINTS, "_weights": None})
    expected = estimate(POINTS, POINTS[:9], bandwidth=0.3, dim=2, method="exact").density
    assert_allclose(np.exp(model.score_samples(POINTS[:9])), expected)


def test_a_frame_of_degrees_lies_on_the_globe(rng):
    degrees = rng.uniform([10, 50], [20, 70], (500, 2))
    frame = pd.DataFrame(degrees[:, ::-1], columns=["lat", "lon"])
    model, expected = BoundaryKDE(bandwidth=200).fit(frame), estimate(frame, bandwidth=200)
    np.testing.assert_allclose(np.exp(model.score_samples(frame)), expected.density, 1e-6)
    assert model.sample(50, random_state=0).mean(axis=0) == pytest.approx([60, 15], abs=3)
