"""Every route to the likelihood estimate, against the plain reference."""

from dataclasses import replace
from functools import partial

import high_shapes
import likelihood_reference as reference
import numpy as np
import pytest
import shapes
from hard_shapes import disk_on_background
from helpers import rms
from numpy.testing import assert_allclose

from distkde import InputError, estimate, fit
from distkde._math.spatial import paging

slow = pytest.mark.slow
# The largest difference of log density from the reference, and its rms, in standard errors.
BOUNDS = {"exact": (0.05, 0.01), "fast": (0.5, 0.1), "fast at a jump": (1, 0.1)}
ROWS = np.arange(0, 1200, 20)
FITTED = "density", "log_density", "stderr", "local_bandwidth"


def rule_of(points, **settings):
    return fit(points, variables="density", **settings)._model.parameters.estimators[-1].rule


def assert_agrees(log_density, expected, method):
    apart = (np.asarray(log_density) - expected["log_density"]) / expected["relative_stderr"]
    assert np.abs(apart).max() < BOUNDS[method][0]
    assert rms(apart) < BOUNDS[method][1]


def assert_result_agrees(result, expected, method):
    assert_agrees(result.log_density, expected, method)
    assert_allclose(result.density, np.exp(result.log_density))
    tolerance = 0.1 if method == "exact" else 0.12
    assert_allclose(result.stderr / result.density, expected["relative_stderr"], tolerance)
    assert_allclose(result.local_bandwidth, expected["local_bandwidth"], 0.05)


@pytest.fixture(scope="module", params=["found", pytest.param("everywhere", marks=slow)])
def uneven(request):
    """With weights, some of them zero, and some points twice."""
    rng, points = np.random.default_rng(1), shapes.triangle(1200)[0]
    points[1::40] = points[::40]
    weights = rng.uniform(0.5, 2, 1200) * (np.arange(1200) % 20 != 7)
    settings = {"dim": 2, "neighbours": 120, "adaptivity": 0.5, "support": request.param}
    rule = rule_of(points, weights=weights, method="exact", **settings)
    return (
        points,
        weights,
        settings,
        rule,
        reference.estimate(points, points[ROWS], weights, rule, 2),
    )


@pytest.mark.parametrize("method", ["exact", "fast"])
@pytest.mark.parametrize(("strategy", "block_size"), [("broadcast", None), ("blocked", 70)])
def test_routes_block_sizes_and_row_orders_agree(uneven, method, strategy, block_size, rng, store):
    points, weights, settings, _, expected = uneven
    order = rng.permutation(len(points)) if block_size else np.arange(len(points))
    # The mean radius comes from a sample, so in another order it is a slightly different one.
    rule = rule_of(points[order], weights=weights[order], method=method, **settings)
    expected = reference.estimate(points, points[ROWS], weights, rule, 2, known=expected)
    route = {"method": method, "strategy": strategy, "block_size": block_size}
    kept = store if block_size else None
    result = estimate(points[order], weights=weights[order], store=kept, **settings, **route)
    result = result.isel(point=np.argsort(order)).compute()
    assert_result_agrees(result.isel(point=ROWS), expected, method)
    if settings["support"] == "found":
        assert_allclose(result.volume, expected["volume"], 1e-5)


def test_queries_get_what_the_points_at_their_places_get(uneven):
    points, weights, settings, _, expected = uneven
    result = estimate(points, points[ROWS], weights=weights, method="exact", **settings)
    assert_result_agrees(result, expected, "exact")
    assert result.inside.all()
    assert "volume" not in result


def test_a_point_left_out_takes_its_weight_and_leaves_its_volume(uneven):
    points, weights, settings, rule, known = uneven
    result = estimate(points, weights=weights, leave_one_out=True, method="exact", **settings)
    expected = reference.estimate(points, points[ROWS], weights, rule, 2, ROWS, known)
    assert_result_agrees(result.isel(point=ROWS), expected, "exact")


@pytest.mark.slow
def test_a_budget_of_one_block_changes_nothing(uneven, monkeypatch):
    points, weights, settings, *_ = uneven
    whole = estimate(points, weights=weights, block_size=100, **settings)
    monkeypatch.setattr(paging, "PAGED_BYTES", 1)
    paged = estimate(points, weights=weights, block_size=100, **settings)
    assert_allclose(paged.log_density, whole.log_density, atol=1e-4)


@pytest.mark.parametrize("method", ["exact", "fast"])
@pytest.mark.parametrize(("order", "adaptivity"), [(0, 0.0), (1, 1.0), (2, 0.5)])
@pytest.mark.slow
def test_each_order_at_a_jump_in_density(order, adaptivity, method):
    points = disk_on_background(1200)[0]
    settings = {"dim": 2, "neighbours": 100, "support": "found"}
    model = fit(points, adaptivity=adaptivity, variables="density", **settings)._model
    estimator = replace(model.parameters.estimators[-1], order=order, method=method)
    found = estimator.fitter(model.references[-1]).at(points[ROWS], estimator.rule)
    expected = reference.estimate(points, points[ROWS], np.ones(1200), estimator.rule, 2)
    # A cell across the jump is background as a whole or not at all.
    bound = "fast at a jump" if method == "fast" else method
    assert_agrees(found["log_density"] - np.log(1200), expected, bound)


def sheet_in_seven(n):
    points, density, dim = shapes.hemisphere(n)
    return shapes.turned_into(points, 7), density, dim


@slow
@pytest.mark.parametrize("support", ["found", "everywhere"])
@pytest.mark.parametrize(
    "shape", [shapes.exponential, shapes.helix, shapes.sphere, shapes.ball, sheet_in_seven]
)
def test_other_dimensions_agree(shape, support):
    points, _, dim = shape(1200)
    settings = {"dim": dim, "neighbours": 100, "support": support}
    rule, weights = rule_of(points, **settings), np.ones(len(points))
    expected = reference.estimate(points, points[ROWS], weights, rule, dim)
    for method in ("exact", "fast"):
        result = estimate(points, method=method, variables=list(FITTED), **settings)
        assert_result_agrees(result.isel(point=ROWS), expected, method)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
@pytest.mark.parametrize("shape", [high_shapes.cap, high_shapes.student])
def test_queries_that_share_a_search_agree_in_any_blocks(shape, monkeypatch, rng):
    points, _, dim = shape()
    points, weights = points[:1200], rng.uniform(0.5, 2, 1200) * (np.arange(1200) % 20 != 7)
    points[1::40] = points[::40]
    settings = {"dim": dim, "neighbours": 100, "adaptivity": 0.5, "scale": None, "weights": weights}
    model = fit(points, variables="density", **settings)._model
    fitter = (own := model.parameters.estimators[-1]).fitter(model.references[-1])
    depths = fitter.depths and fitter.depths(points[ROWS])
    expected = reference.estimate(points, points[ROWS], weights, own.rule, dim, depths=depths)
    run = partial(estimate, points, points[ROWS], variables=list(FITTED), **settings)
    assert_result_agrees(run(method="exact"), expected, "exact")
    assert_result_agrees(whole := run(method="fast"), expected, "fast")
    monkeypatch.setattr(paging, "PAGED_BYTES", 1)
    paged = run(method="fast", block_size=100)
    assert_agrees(paged.log_density, expected | {"log_density": whole.log_density.values}, "exact")


@slow
@pytest.mark.parametrize("shape", [shapes.disk, shapes.bumps, shapes.torus, shapes.ball])
def test_cells_and_probes_stay_well_under_the_standard_error(shape, rng):
    points, _, dim = shape(count := 12_000 if shape is shapes.ball else 80_000)
    settings, rows = {"dim": dim, "neighbours": 3000, "adaptivity": 1}, rng.choice(count, 500)
    settings |= {"support": "found", "variables": ["density", "stderr", "log_density"]}
    fast = estimate(points, method="fast", **settings).isel(point=rows)
    exact = estimate(points, points[rows], method="exact", **settings)
    expected = {"log_density": exact.log_density, "relative_stderr": exact.stderr / exact.density}
    assert_agrees(fast.log_density, expected, "fast")


@pytest.mark.parametrize("shape", [shapes.exponential, shapes.gaussian, disk_on_background])
@pytest.mark.slow
def test_cells_stay_under_the_standard_error_where_the_kernel_spans_steep_slopes(shape):
    points = shape(20_000)[0]
    model = fit(points, method="fast", variables="density")._model
    fast = model.parameters.estimators[-1]
    smoothing = fast.surface(model.references[-1]).smoothing
    ours, exact = (
        each.fitter(model.references[-1]).at(points[:200], smoothing)
        for each in (fast, replace(fast, method="exact"))
    )
    expected = {"log_density": exact["log_density"], "relative_stderr": exact["variance"] ** 0.5}
    assert_agrees(ours["log_density"], expected, "fast")


def test_units_of_length_and_of_weight_do_not_matter():
    points = shapes.triangle(600)[0]
    plain = estimate(points)
    scaled = estimate(points * 2.0**-20, weights=np.full(len(points), 2.0**30))
    assert_allclose(scaled.density * 2.0**-40, plain.density, 1e-3)
    assert_allclose(scaled.volume * 2.0**40, plain.volume, 1e-9)


def test_the_papers_variables_stay_the_papers():
    points = shapes.disk(600)[0]
    default, paper = estimate(points), estimate(points, estimator="paper")
    assert (default.estimator, paper.estimator) == ("likelihood", "paper")
    assert default.bandwidth == paper.bandwidth
    for name in set(paper) - {
        "density",
        "stderr",
        "inside",
        "boundary_distance",
        "boundary_direction",
    }:
        assert_allclose(default[name], paper[name], 1e-12, 1e-12)
    assert set(default) - set(paper) == {"log_density", "local_bandwidth", "volume", "on_edge"}


@pytest.mark.parametrize(
    "option",
    [{"bandwidth": 0.3}, {"bandwidth": "scaling"}, {"ratio": 3}, {"tangent": False}, {"tol": 0}],
)
def test_an_option_of_the_papers_asks_for_its_estimator(option):
    points = shapes.disk(200)[0]
    assert estimate(points, **option).estimator == "paper"
    assert estimate(points, estimator="likelihood", **option).estimator == "likelihood"
    with pytest.raises(InputError, match="neighbours is a setting of the likelihood estimator"):
        estimate(points, neighbours=50, **option)


@pytest.mark.parametrize(
    ("name", "value"),
    [("neighbours", 0), ("neighbours", "many"), ("adaptivity", 2), ("support", 1)],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(InputError, match=f"{name} must be"):
        estimate(shapes.disk(50)[0], **{name: value})


@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("support", ["found", "everywhere"])
@pytest.mark.parametrize(
    "name", ["two", "three", "ten", "line", "two_heaps", "heap", "rounded", "outlier", "one_weighs"]
)
@pytest.mark.slow
def test_odd_clouds_give_finite_numbers(name, support, rng):
    usual, weights = rng.random((600, 2)), None
    points = {
        "two": usual[:2],
        "three": usual[:3],
        "ten": usual[:10],
        "line": usual * [1, 0],
        "two_heaps": usual[np.arange(600) % 2],
        "heap": np.r_[usual, np.full((3000, 2), 0.5)],
        "rounded": usual.round(1),
        "outlier": np.r_[usual, [[1e9, 1e9]]],
        "one_weighs": usual,
    }[name]
    if name == "one_weighs":
        weights = np.r_[1e6, np.ones(599)]
    settings = {"dim": 2, "support": support, "weights": weights, "block_size": 200}
    far = [[0.5, 0.5], [2, 2], [-1e12, 0], [1e90, 1e90]]
    for result in (
        estimate(points, **settings),
        estimate(points, leave_one_out=True, **settings),
        estimate(points, far, **settings),
    ):
        for variable in ("density", "stderr", "log_density", "local_bandwidth"):
            assert np.isfinite(result[variable]).all(), variable


@pytest.mark.parametrize("estimator", ["likelihood", "paper"])
def test_weights_that_almost_underflow_spoil_no_other_point(estimator, rng):
    points = np.r_[rng.random((1000, 2)), 1.2 + 0.05 * rng.random((100, 2))]
    settings = {"estimator": estimator, "dim": 2, "bandwidth": 0.3, "method": "fast"}
    weights = np.r_[np.ones(1000), np.full(100, 1e-320)]
    density = estimate(points, points[:1000], weights=weights, **settings).density
    assert np.isfinite(density).all() and density.median() == pytest.approx(1, 0.1)
