"""What a new estimator, or a new variable, has to bring: this file is all of it."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
from helpers import open_plain, tile
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from distkde import append, estimate, export, fit
from distkde._math.estimator import Forecast
from distkde._math.estimators import ESTIMATORS
from distkde._math.paper import boundary
from distkde._math.passes import Pass, SumsInPasses
from distkde._math.spatial.tree import WEIGHT
from distkde._variables import BY_ESTIMATOR, Variable


def weight_within(tophat, queries, trees):
    return sum(
        (
            (cdist(queries.records[:, :WEIGHT], tree.records[:, :WEIGHT]) <= tophat.bandwidth)
            @ tree.records[:, WEIGHT]
            for tree in trees
        ),
        np.zeros(len(queries)),
    )


@dataclass(frozen=True)
class Tophat(SumsInPasses):
    bandwidth: float
    dim: int

    name = "tophat"
    passes = (Pass("count", weight_within, "keep", lambda _, queries, weight: weight),)

    @classmethod
    def choose(cls, settings, pilot, queries):
        return cls(settings.bandwidth, pilot.dimension(settings.dim))

    @property
    def reach(self):
        return self.bandwidth

    typical_bandwidth = reach

    def values(self, queries, weight, references):
        return {"density": weight / (np.pi * self.bandwidth**2)}

    def forecast(self, sample, points, queries):
        return Forecast(0, 0)


@pytest.mark.parametrize("strategy", ["broadcast", "blocked"])
def test_a_new_estimator(strategy, store, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "tophat", Tophat)
    monkeypatch.setitem(BY_ESTIMATOR, "tophat", [Variable("density", "", "density", "density")])
    points = np.vstack([tile(0), tile(1)])
    expected = (cdist(points, points) <= 0.1).mean(axis=1) / (np.pi * 0.01)
    settings = {"estimator": "tophat", "bandwidth": 0.1, "strategy": strategy, "block_size": 90}
    assert_allclose(estimate(points, **settings).density, expected)
    estimate(points[:600], store=store, **settings)
    result = append(store, points[600:])
    assert result.encoding["blocks_computed"] < result.encoding["blocks_total"]
    assert set(open_plain(store)) == {"density", "points"} and result.estimator == "tophat"
    assert_allclose(open_plain(store).density, expected)
    assert_allclose(fit(store).at(da.from_array(points, 500)).density, expected)


def test_a_new_variable(store, monkeypatch):
    def with_share(results, kernel, by_name=boundary.by_name):
        values = by_name(results, kernel)
        return values | {"leak": values["density_corrected"] - values["density_standard"]}

    leak = Variable("leak", "density lost beyond the boundary", "density", "density")
    monkeypatch.setitem(BY_ESTIMATOR, "paper", [leak, *BY_ESTIMATOR["paper"]])
    monkeypatch.setattr(boundary, "by_name", with_share)
    estimate(tile(0), bandwidth=0.1, dim=2, block_size=90, store=store)
    result = append(store, tile(1))
    assert_allclose(result.leak, result.density_corrected - result.density_standard, atol=1e-14)
    export(store, store.with_suffix(".csv"))
    assert '"leak"' in store.with_suffix(".csv").read_text().partition("\n")[0]
