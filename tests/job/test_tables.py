"""A table gets its density with no settings, in the user's own units."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import assert_near, report
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from yardstick import log_error

from distkde import BoundaryKDE, DistKDEWarning, InputError, append, estimate, fit, plot, tune
from distkde._math.choosing.tables import Columns
from distkde._math.geometry import Geometry

NARROW = stats.multivariate_normal([5, -300], [[1, 99.9], [99.9, 1e4]])
SIZES = stats.lognorm(0.5, scale=50)


def prices_at(sizes):
    return stats.lognorm(0.3, scale=150 * sizes**1.3)


def houses(count, seed=0):
    sizes = SIZES.rvs(count, seed)
    return pd.DataFrame({"size": sizes, "price": prices_at(sizes).rvs(count, seed + 100)})


def truth(frame):
    return SIZES.pdf(frame["size"]) * prices_at(frame["size"]).pdf(frame.price)


HOUSES = houses(1200)


@pytest.fixture(scope="module")
def model():
    return fit(HOUSES)


def test_a_table_has_its_full_dimension_and_its_density(model):
    fresh = houses(500, seed=1)
    assert model.attrs["dim"] == 2 and log_error(model.at(fresh).density, truth(fresh)) < 0.1
    assert np.isfinite(model.at([-1e90, 1e90]).log_density.item())


def test_neither_a_unit_nor_the_names_change_it(model):
    points = HOUSES.to_numpy() * [10.764, 1e-3]
    result = estimate(points, variables="density")
    assert_allclose(result.density * 10.764e-3, model.at(HOUSES).density, rtol=1e-6)
    assert_array_equal(result.points, points)


def test_its_questions_are_in_the_users_units(model):
    assert model.probability({"size": (None, 50)}).value == pytest.approx(0.5, abs=0.03)
    share = ((HOUSES["size"] < 60) & (HOUSES.price < 3e4)).mean()
    assert model.probability(shapely.box(0, 0, 60, 3e4)).value == pytest.approx(share, abs=0.03)
    drawn = model.sample(1500, seed=0)
    assert_allclose(*(np.quantile(each, [0.1, 0.5, 0.9], 0) for each in (drawn, HOUSES)), rtol=0.1)
    grid = model.grid(shape=(120, 120), extent=[(0, 300), (0, 3e5)])
    assert grid.density.integrate(grid.density.dims) == pytest.approx(1, abs=0.02)


def test_a_lazy_query_gives_its_points_back_exactly(model):
    lazy = model.at(da.from_array(HOUSES.to_numpy(), (500, 2)))
    assert_array_equal(lazy.points, HOUSES)
    assert_allclose(lazy.density, model.at(HOUSES).density, rtol=1e-3)


def test_its_pictures_are_not_drawn_at_equal_aspect(model):
    for shown in (model, estimate(HOUSES[:200], bandwidth=5000, dim=2)):
        ax = plot.density(shown).axes[0]
        width, height = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
        assert (ax.get_xlabel(), ax.get_aspect() * height / width) == ("size", pytest.approx(0.8))


def test_scikit_learn_takes_the_names(rng):
    frame = pd.DataFrame(rng.normal(size=(100, 2)) * [1, 2], columns=["depth", "mass"])
    assert_allclose(BoundaryKDE().fit(frame).score_samples(frame), fit(frame).at(frame).log_density)


@pytest.mark.full
def test_a_store_on_a_cluster_keeps_its_map_and_its_points(tmp_path, store, client, cli):
    table = HOUSES.assign(size=HOUSES["size"].round())
    paths = [tmp_path / f"{at}.parquet" for at in range(3)]
    for path, rows in zip(paths, (table[:500], table[500:1100], table[1100:]), strict=True):
        rows.to_parquet(path, index=False)
    first = fit(paths[:2], store=store, block_size=300).attrs
    assert first["steps"] == [1, 0] and "with warps" in cli("info", store)[1]
    append(store, paths[2])
    result = estimate(store, store=store)
    assert result.warps == first["warps"] == report(cli("info", store, "--json"))["warps"]
    assert_array_equal(result.points, table)
    assert log_error(result.density, truth(table)) < 0.1
    assert_near(result, fit(store).at(table))
    table[:300].to_csv(tmp_path / "again.csv", index=False)
    assert append(store, tmp_path / "again.csv").n_repeated == 300


@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
def test_a_given_bandwidth_and_a_table_do_not_share_an_index(store):
    points, settings = HOUSES.to_numpy()[:300], {"bandwidth": 5000, "dim": 2}
    expected = estimate(points, store=store, **settings).density.compute()
    assert "warps" in estimate(store).attrs
    assert "warps" in estimate(points, store=store, overwrite=True, estimator="likelihood").attrs
    assert_allclose(estimate(store, **settings).density, expected, rtol=1e-6)


def test_settings_go_by_name(rng):
    trips = pd.DataFrame({"hour": rng.normal(23, 2, 300) % 24, "metres": rng.exponential(800, 300)})
    model = fit(trips, period={"hour": 24}, bounds={"metres": (0, None)}, variables="density")
    assert (model.attrs["period"], model.attrs["bounds"]) == ([24, None], [[None, None], [0, None]])
    early, late, negative = model.at([[-1, 500], [23, 500], [23, -1]]).density.values
    assert early == pytest.approx(late) and late > 0 == negative
    assert estimate(trips, scale={"metres": 400}, bandwidth=2, dim=2).scale == [1, 400]
    with pytest.raises(InputError, match="'km', but the coordinates are hour, metres"):
        fit(trips, bounds={"km": (0, None)})


def test_the_command_line_takes_names_too(tmp_path, store, cli):
    HOUSES[:200].to_csv(path := tmp_path / "houses.csv", index=False)
    found = report(cli("run", path, "-o", store, "--bounds", "price=0:", "--json"))
    assert (found["dim"], found["bounds"]) == (2, [[None, None], [0, None]])


@pytest.mark.slow
@pytest.mark.parametrize("beside", ["nothing", "a named measurement", "a bare measurement"])
@pytest.mark.parametrize("shares", [[0.73, 0.27], [0.15, 0.05, 0.08, 0.17, 0.55]])
def test_the_probability_of_a_level_is_its_share(shares, beside, rng):
    levels = rng.choice(len(shares), 2000, p=shares)
    table = pd.DataFrame({"rating": levels, "income": rng.lognormal(10 + levels / 4, 0.5)})
    points = {"nothing": levels, "a named measurement": table}.get(beside, table.to_numpy())
    model = fit(points, variables="density")
    for level in (0, len(shares) - 1):
        region = [(level - 0.5, level + 0.5), None][: np.ndim(points)]
        assert model.probability(region).value == pytest.approx((levels == level).mean(), abs=0.03)


def test_equal_rows_get_the_density_of_their_level(rng):
    levels = rng.choice(3, 900, p=[0.2, 0.1, 0.7])
    result = estimate(levels, variables="density")
    assert_array_equal(result.points[:, 0], levels)
    by_level = pd.Series(result.density).groupby(levels)
    assert_array_equal(by_level.min(), by_level.max())
    assert_allclose(by_level.min(), np.bincount(levels) / 900, atol=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*heap")
def test_exact_zeros_along_the_axes_are_no_curve(rng):
    points, fresh = rng.normal(3, 0.8, (3000, 2)), rng.normal(3, 0.8, (500, 2))
    points[rng.random(points.shape) < 0.4] = 0
    expected = 0.36 * stats.norm.pdf(fresh, 3, 0.8).prod(axis=1)
    found = estimate(points, fresh, variables="density").density
    assert np.median(found / expected) == pytest.approx(1, abs=0.15)


def test_pixels_keep_their_distances_and_ratings_are_a_table(rng):
    def is_table(rows):
        records = np.c_[rows, np.ones(len(rows)), np.arange(len(rows))]
        plain = Geometry([1.0] * (d := rows.shape[1]), [None] * d)
        known = plain, [[None, None]] * d, [], False, True
        return Columns(records, len(rows), *known).geometry() != plain

    centres, widths = rng.uniform(0, 40, (800, 1)), rng.uniform(2, 6, (800, 1))
    assert not is_table(np.round(16 * np.exp(-np.square((np.arange(40) - centres) / widths))))
    opinions = rng.normal(size=(800, 1)) + rng.normal(size=(800, 30))
    assert is_table(np.round(opinions).clip(-2, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
def test_clusters_are_no_surface(rng):
    centres = rng.normal(size=(8, 10)) * [6, 5, 4, 3, 2, 1.5, 1, 1, 1, 1]
    turns = stats.ortho_group.rvs(10, 8, rng) * np.geomspace(2, 0.3, 10)
    for _ in range(4):
        kinds = rng.choice(8, 560, p=np.array([38, 20, 16, 11, 9, 7, 7, 4]) / 112)
        cells = centres[kinds] + (turns[kinds] @ rng.normal(size=(560, 10, 1)))[..., 0]
        assert tune(cells, estimator="paper").dim == 10


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_narrowly_correlated_parameters_are_no_line(rng):
    points, fresh = NARROW.rvs(1000, rng), NARROW.rvs(200, rng)
    assert log_error(estimate(points, fresh).density, NARROW.pdf(fresh)) < 0.12


def test_a_whitened_estimate_does_not_depend_on_the_axes(rng):
    points, matrix = rng.random((1000, 2)), np.array([[2, 0.5], [3, 1]])
    settings = {"scale": "covariance", "bandwidth": 0.5, "dim": 2}
    plain, sheared = (estimate(each, **settings) for each in (points, points @ matrix))
    assert_allclose(sheared.density * np.linalg.det(matrix), plain.density, rtol=1e-6)
    normals = plain.boundary_direction.values @ np.linalg.inv(matrix).T
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    assert_allclose(sheared.boundary_direction, normals, atol=1e-6)


def test_the_user_may_force_the_warp_or_forbid_it():
    table = HOUSES[:300]
    warped, plain = (estimate(table, scale=each, bandwidth=0.5, dim=2) for each in ("warp", "std"))
    errors = [log_error(each.density_standard, truth(table)) for each in (warped, plain)]
    assert len(warped.warps) == 2 and errors[0] < errors[1]
    assert "scale" not in fit(table, scale=1, variables="density").attrs


def test_what_cannot_be_whitened_is_refused(rng):
    points = rng.random((100, 2))
    with pytest.raises(InputError, match="follows from the others"):
        estimate(np.c_[points, points.sum(axis=1)], scale="covariance")
    with pytest.raises(InputError, match="would bend"):
        estimate(points, scale="warp", within=shapely.box(0, 0, 1, 1))
    with pytest.raises(InputError, match="period or bounds"):
        estimate(points, scale="covariance", bounds=[(0, 1), None])


def test_tune_says_that_a_tables_bandwidths_are_not_in_its_units(rng):
    with pytest.warns(DistKDEWarning, match="taken as a table"):
        assert tune(NARROW.rvs(300, rng)).dim == 2


def test_a_periodic_column_is_scaled_by_its_spread_on_the_circle(rng):
    hours, values = rng.normal(14, 2, 400), SIZES.rvs(400, rng)
    table = pd.DataFrame({"hour": hours + 24 * rng.integers(365, size=400), "size": values})
    expected = stats.norm(14, 2).pdf(hours) * SIZES.pdf(values)
    assert log_error(estimate(table, period={"hour": 24}).density, expected) < 0.25


def test_rare_levels_lie_between_common_ones_and_a_range_holds_its_ends(rng):
    cylinders = rng.choice([3, 4, 5, 6, 8], 400, p=[0.01, 0.5, 0.01, 0.22, 0.26])
    model = fit(cylinders, variables="density")
    assert model.probability((4.5, 5.5)).value < 0.05
    assert model.probability((6, None)).value == pytest.approx((cylinders >= 6).mean(), abs=0.03)


def test_columns_that_kept_distances_hide_are_warned_of():
    with pytest.warns(DistKDEWarning, match="look 1-dimensional.*scale='warp'"):
        estimate(HOUSES[:300].set_axis(["x", "y"], axis=1), variables="density")
