"""Grids, levels, footprints and samples of a fitted model."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import shapes
import xarray as xr
from helpers import UNTUNED, assert_near, assert_same, write_las
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial import cKDTree

from distkde import BoundaryKDE, InputError, append, fit
from distkde._io.shapes import area_of
from distkde._job.maps import tiles
from distkde._job.maps.field import Field
from distkde._math.geometry import EARTH_RADIUS_KM

slow = pytest.mark.slow
PAPER = {"bandwidth": 0.15, "dim": 2}


def scattered_in(shape, count, rng):
    low, high = np.reshape(shape.bounds, (2, 2))
    places = rng.uniform(low, high, (int(count * np.prod(high - low) / shape.area), 2))
    return places[shapely.contains_xy(shape, *places.T)]


@pytest.fixture(scope="module")
def triangle():
    return fit(shapes.triangle(4000)[0])


def as_rows(grid):
    rows = grid.compute().stack(point=grid.density.dims).transpose("point", ...)
    return rows, np.column_stack([rows[name] for name in grid.density.dims[::-1]])


def test_a_grid_is_lazy_and_holds_what_at_gives(triangle, monkeypatch):
    with monkeypatch.context() as patched:
        patched.delattr(Field, "_rows")
        assert triangle.grid(shape=(20_000, 30_000), extent=[(0, 1), (0, 1)]).x.size == 30_000
    grid = triangle.grid(shape=(7, 400), extent=[(0, 1), (-0.2, 0.5)])
    assert grid.density.dims == ("y", "x") and len(grid.density.chunks[1]) == 2
    assert_allclose(grid.y, np.arange(7) / 10 - 0.15)
    rows, places = as_rows(grid)
    expected = triangle.at(places)
    assert_array_equal(rows.inside, expected.inside)
    assert (abs(rows.density.values - expected.density) <= 0.3 * expected.stderr).all()
    assert_allclose(rows.density_standard, expected.density_standard, 0.01, 1e-6)


@pytest.mark.parametrize(
    ("shape", "names"),
    [
        pytest.param(shapes.exponential, "x", marks=slow),
        (shapes.disk, "yx"),
        pytest.param(shapes.gaussian, "yx", marks=slow),
        pytest.param(shapes.ball, "zyx", marks=slow),
    ],
)
def test_the_automatic_grid_is_round_and_holds_all_the_mass(shape, names):
    grid = fit(shape(3000)[0], variables="density", method="fast").grid()
    assert grid.density.dims == tuple(names)
    assert f"{grid.spacing[0]:e}"[:8] in ("1.000000", "2.000000", "5.000000")
    assert float(grid.density.sum()) * np.prod(grid.spacing) == pytest.approx(1, 0.04)


def test_a_grid_of_the_globe_is_in_degrees(rng):
    degrees = np.c_[rng.uniform(-180, 180, 2000), np.degrees(np.arcsin(rng.uniform(-1, 1, 2000)))]
    grid = fit(degrees, lonlat=True, bandwidth=2000).grid(5)
    assert dict(grid.density.sizes) == {"lat": 36, "lon": 72} and grid.lon[0] == -177.5
    assert pyproj.CRS(grid.crs).to_epsg() == 4326
    areas = np.cos(np.radians(grid.lat)) * np.radians(5 * EARTH_RADIUS_KM) ** 2
    assert float((grid.density * areas).sum()) == pytest.approx(1, 0.03)


@pytest.mark.slow
def test_a_grid_keeps_to_periods_and_bounds_and_names_its_axes(rng):
    trips = pd.DataFrame({"hour": rng.normal(23, 3, 3000) % 24, "way": rng.uniform(0, 800, 3000)})
    known = {"scale": "std", "period": [24, None], "bounds": [None, (0, 800)]}
    grid = fit(trips, variables="density", **known).grid([0.5, 20])
    assert_allclose(grid.hour[[0, -1]], [0.25, 23.75])
    assert_allclose(grid.way[[0, -1]], [10, 790])
    assert float(grid.density.sum()) * 10 == pytest.approx(1, 0.02)


@pytest.mark.slow
def test_a_grid_has_the_crs_of_its_file_also_on_a_cluster_and_on_disk(tmp_path, rng, client):
    write_las(tmp_path / "a.las", rng.random((900, 3)) + [5e5, 5e6, 0], epsg=32632)  # noqa: RUF005
    model = fit(tmp_path / "a.las", columns="x,y", method="exact", **PAPER)
    grid = model.grid(0.1)
    assert pyproj.CRS(grid.spatial_ref.crs_wkt).to_epsg() == 32632 and grid.x.units == "m"
    rows, places = as_rows(grid)
    assert_same(rows, model.at(places), 1e-6)
    grid.compute().to_netcdf(tmp_path / "grid.nc")
    assert_array_equal(xr.load_dataset(tmp_path / "grid.nc").density, grid.density)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spacing": 0}, "spacing must be"),
        ({"spacing": "fine"}, "spacing must be"),
        ({"spacing": [1, 2, 3]}, "each of the 2"),
        ({"spacing": 1e-7}, r"Use a spacing of 2e-05"),
        ({"spacing": 1, "shape": 5}, "not both"),
        ({"shape": (4, 0.5)}, "shape must be"),
        ({"extent": (0, 1, 0, 1)}, r"pair \(low, high\)"),
        ({"extent": [(1, 0), (0, 1)]}, "low below high"),
    ],
)
def test_a_grid_that_makes_no_sense(triangle, arguments, message):
    with pytest.raises(InputError, match=message):
        triangle.grid(**arguments)


@pytest.mark.parametrize("settings", [{}, {"bandwidth": 0.3}])
@pytest.mark.parametrize("shape", [shapes.gaussian, shapes.bumps, shapes.exponential, shapes.disk])
@slow
def test_levels_enclose_their_shares_of_fresh_draws(shape, settings):
    points, shares = np.random.default_rng(0).permutation(shape(36_000)[0]), [0.5, 0.68, 0.95]
    model = fit(points[:24_000], variables="density", **settings)
    fresh = model.at(points[24_000:]).density.values
    assert_allclose((fresh[:, None] >= model.levels(shares)).mean(axis=0), shares, atol=0.02)


def test_levels_go_by_weight(rng):
    points = rng.uniform(0, 1, 30_000)
    model = fit(points, weights=points, bandwidth=0.05)
    assert_allclose(model.levels([0.19, 0.75]), [1.8, 1], 0.05)
    for shares in (95, 0, [0.5, np.nan], "half"):
        with pytest.raises(InputError, match="between 0 and 1"):
            model.levels(shares)


RING = shapely.Point(0, 0).buffer(1).difference(shapely.Point(0.2, 0).buffer(0.4))
ELL = shapely.box(0, 0, 2, 2).difference(shapely.box(1, 1, 2, 2))
ISLANDS = shapely.box(0, 0, 1, 1).union(shapely.Point(3, 0.5).buffer(0.5))


@pytest.mark.parametrize("settings", [{}, {"bandwidth": 0.06}])
@pytest.mark.parametrize("truth", [RING, ELL, ISLANDS])
@pytest.mark.slow
def test_a_footprint_has_the_area_the_parts_and_the_holes(truth, settings, rng):
    found = fit(scattered_in(truth, 20_000, rng), variables="density", **settings).footprint()
    assert found.is_valid and found.area == pytest.approx(truth.area, 0.02)
    assert found.symmetric_difference(truth).area < 0.025 * truth.area
    ours, theirs = (shapely.get_num_interior_rings(shapely.get_parts(x)) for x in (found, truth))
    assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_a_void_of_three_metres_in_eight_points_a_square_metre_is_a_hole(rng):
    centres = [(10, 10), (25, 31), (45, 20)]
    voids = shapely.union_all(
        [shapely.Point(each).buffer(1.5, cap_style="square") for each in centres]
    )
    found = fit(scattered_in(shapely.box(0, 0, 60, 40).difference(voids), 19_200, rng)).footprint()
    holes = [shapely.Polygon(ring) for ring in found.interiors]
    assert len(holes) == 3
    assert all(any(hole.contains(shapely.Point(each)) for hole in holes) for each in centres)


@pytest.mark.slow
def test_a_footprint_across_the_antimeridian_is_split(rng):
    degrees = np.c_[(rng.uniform(175, 185, 8000) + 180) % 360 - 180, rng.uniform(-5, 5, 8000)]
    model = fit(degrees, lonlat=True)
    found = model.footprint()
    assert found.is_valid and len(found.geoms) == 2 and found.bounds[::2] == (-180, 180)
    assert area_of(found, EARTH_RADIUS_KM) == pytest.approx(
        np.radians(10 * EARTH_RADIUS_KM) ** 2, 0.02
    )
    assert np.ptp(model.grid().lon.values) < 11


def test_a_density_with_no_edge_has_a_footprint_around_its_mass(rng):
    found = fit(rng.normal(size=(8000, 2)), support="everywhere").footprint()
    assert shapely.contains_xy(found, *rng.normal(size=(2, 9000))).mean() == pytest.approx(
        0.99, 0.006
    )


def test_a_footprint_spends_little_on_the_tails_and_loses_nothing_by_it(rng, monkeypatch):
    towns = rng.random((5, 2)) + rng.normal(0, 0.01, (200, 5, 2))
    model = fit(towns.reshape(-1, 2), support="everywhere", variables="density")
    model.levels([0.5])  # surveys the points once, for both
    places, rows_at, tile_of = [], Field.rows_at, tiles.tile_of
    monkeypatch.setattr(Field, "rows_at", lambda self, at: places.extend(at) or rows_at(self, at))
    found, spent = model.footprint(), len(places)
    monkeypatch.setattr(tiles, "tile_of", lambda *given, floor: tile_of(*given))
    assert found.symmetric_difference(model.footprint()).area < 1e-3 * found.area
    assert spent < (len(places) - spent) / 2


def test_what_needs_fewer_coordinates_says_so():
    model = fit(shapes.turned_into(shapes.disk(300)[0], 5), **PAPER)
    with pytest.raises(InputError, match="at most three"):
        model.grid()
    with pytest.raises(InputError, match="two coordinates or the globe"):
        model.footprint()


def assert_one_distribution(ours, theirs):
    """Along each axis, and by how often a nearest neighbour is of a point's own kind."""
    for axis in range(ours.shape[1]):
        assert stats.ks_2samp(ours[:, axis], theirs[:, axis]).pvalue > 1e-3
    nearest = cKDTree(both := np.vstack([ours, theirs])).query(both, 2)[1][:, 1]
    is_ours = np.arange(len(both)) < len(ours)
    assert abs(np.mean(is_ours == is_ours[nearest]) - 0.5) < 3 / np.sqrt(len(both))


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"estimator": "paper"}])
@pytest.mark.parametrize(
    "shape",
    [shapes.exponential, shapes.annulus, shapes.gaussian, shapes.hemisphere, shapes.helix],
)
def test_samples_are_new_points_of_the_true_density(shape, settings):
    points = np.random.default_rng(0).permutation(shape(12_000)[0]).reshape(12_000, -1)
    model = fit(points[:10_000], variables=["density", "inside"], **settings)
    drawn = model.sample(2000, seed=1)
    assert_one_distribution(drawn, points[10_000:])
    assert model.at(drawn).inside.all() and cKDTree(points).query(drawn)[0].min() > 0
    if shape is shapes.hemisphere:
        assert_allclose(np.linalg.norm(drawn, axis=1), 1, 1e-4)


@pytest.mark.slow
def test_samples_follow_weights_periods_bounds_and_heaps(rng):
    points = np.r_[np.c_[rng.uniform(0, 24, 6000), rng.random(6000)], np.tile([12, 0.5], (1000, 1))]
    known = {"scale": [10, 1], "period": [24, None], "bounds": [None, (0, 1)]}
    with pytest.warns(UserWarning, match="heap"):
        model = fit(points, weights=points[:, 1], block_size=1000, **known)
    drawn = model.sample(3000, seed=0)
    is_heaped = np.isclose(drawn, [12, 0.5]).all(axis=1)
    assert is_heaped.mean() == pytest.approx(1 / 7, 0.15)
    truth = np.c_[rng.uniform(0, 24, 2500), np.sqrt(rng.random(2500))]
    assert_one_distribution(drawn[~is_heaped][:2500] / [24, 1], truth / [24, 1])
    assert drawn.min() >= 0 and (drawn.max(axis=0) <= [24.1, 1]).all()


def test_samples_on_the_globe_are_degrees(rng):
    degrees = np.c_[rng.uniform(-180, 180, 5000), 90 - 20 * np.sqrt(rng.random(5000))]
    drawn = fit(degrees[:4000], lonlat=True).sample(1000, seed=0)
    assert_one_distribution(drawn, degrees[4000:])


def test_a_seed_repeats_a_sample(triangle):
    assert_array_equal(triangle.sample(50, seed=3), triangle.sample(50, seed=3))
    assert (triangle.sample(50) != triangle.sample(50)).all() and triangle.sample(0).shape == (0, 2)
    with pytest.raises(InputError, match="whole"):
        triangle.sample(-1)
    model = BoundaryKDE(**PAPER).fit(shapes.disk(500)[0])
    assert_array_equal(model.sample(4, random_state=0), model.sample(4, random_state=0))
    assert model.sample().shape == (1, 2)


@pytest.mark.full
def test_a_stored_model_gives_the_same_on_a_cluster_until_it_is_updated(store, rng, client):
    points, settings = rng.random((3000, 2)), UNTUNED | {"neighbours": 200, "block_size": 500}
    here, there = fit(points, **settings), fit(points, store=store, strategy="blocked", **settings)
    assert_near(there.grid(0.1), here.grid(0.1))
    assert_allclose(there.levels(0.5), here.levels(0.5), 1e-3)
    assert there.footprint().symmetric_difference(here.footprint()).area < 1e-4
    assert_allclose(there.sample(20, seed=0), here.sample(20, seed=0))
    append(store, points + 1)
    with pytest.raises(InputError, match="fit it again"):
        there.levels(0.5)
