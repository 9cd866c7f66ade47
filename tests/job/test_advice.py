import numpy as np
import pytest
import shapes
from dimension_shapes import terrain
from helpers import report, write_las
from scipy import stats
from usual_shapes import USUAL
from yardstick import log_error

from distkde import DistKDEWarning, estimate, tune

slow = pytest.mark.slow


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["three bumps", "square", "lognormal"])
@pytest.mark.full
def test_the_estimated_error_is_about_the_true_one(name):
    clouds = [USUAL[name](seed=seed) for seed in (20, 21, 22)]
    results = [(estimate(points, variables="density"), density) for points, density, _ in clouds]
    ratios = [each.estimated_error / log_error(each.density, true) for each, true in results]
    assert 0.4 < np.median(ratios) < 2


@pytest.mark.filterwarnings("error")
@pytest.mark.full
def test_small_ordinary_data_gets_no_warning():
    for name, shape in USUAL.items():
        if "clusters" not in name:
            assert tune(shape(seed=22)[0][:500]).estimated_error < 0.35, name


@pytest.mark.slow
def test_the_summary_has_the_error_if_anything_was_tuned(cli, store, tmp_path):
    np.save(path := tmp_path / "cloud.npy", shapes.disk(1000)[0])
    assert "estimated error" in cli("run", path, "-o", store)[1]
    assert report(cli("info", store, "--json"))["estimated_error"] == tune(path).estimated_error
    assert estimate(path, estimator="paper").estimated_error == tune(path).error
    assert "estimated_error" not in estimate(path, bandwidth=0.2).attrs


def test_a_large_error_is_warned_of_with_a_remedy(rng):
    points = rng.normal(size=(3000, 2)) * rng.lognormal(0, 3, (3000, 1))
    with pytest.warns(DistKDEWarning, match=r"estimated error is \d+%.*default estimator"):
        estimate(points, estimator="paper", dim=2)
    with pytest.warns(DistKDEWarning, match=r"estimated error is \d+%.*more points"):
        estimate(points[:25], dim=2)


@pytest.mark.filterwarnings("ignore:.*plateau")
@pytest.mark.parametrize("estimator", ["likelihood", "paper"])
def test_unlike_units_hide_no_column(estimator, rng):
    points = np.c_[rng.normal(70, 2, 2000), abs(rng.normal(0, 0.03, 2000))]
    result = estimate(points, estimator=estimator)
    truth = 2 * stats.norm([70, 0], [2, 0.03]).pdf(points).prod(axis=1)
    assert result.dim == 2 and np.median(abs(result.density / truth - 1)) < 0.15


@pytest.mark.filterwarnings("error")
def test_flat_terrain_is_not_in_unlike_units(tmp_path, rng):
    write_las(tmp_path / "field.las", rng.random((2000, 3)) * [100, 100, 0.1])
    for points in (tmp_path / "field.las", terrain(rng, 2000) * [1, 1, 0.1]):
        assert tune(points, estimator="paper").dim == 2
