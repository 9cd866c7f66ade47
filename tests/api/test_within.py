"""A known study area."""

import json
import pickle

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from clustered_shapes import coast
from distributed import Client
from helpers import UNTUNED, assert_near, contents, logs, write_las, write_layer
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import distkde
from distkde import BoundaryKDE, InputError, append, estimate, fit, tune
from distkde._api.refit import model_of
from distkde._math.geometry import EARTH_RADIUS_KM

slow = pytest.mark.slow
ISLAND = shapely.Polygon(coast()).difference(shapely.Point(0.1, 0).buffer(0.2))
SQUARE = shapely.box(0, 0, 1, 1)
both_forms = pytest.mark.parametrize("support", ["found", "everywhere"])


def uniform(shape, count, seed=0):
    places = np.random.default_rng(seed).uniform(shape.bounds[:2], shape.bounds[2:], (9 * count, 2))
    return places[shapely.contains_xy(shape, *places.T)][:count]


def along(shape, count=300):
    shares = np.linspace(0, 1, count)
    return shapely.get_coordinates(shape.boundary.interpolate(shares, normalized=True))


@both_forms
def test_the_density_is_right_up_to_the_outline_and_0_beyond(support):
    model = fit(uniform(ISLAND, 3000), within=ISLAND, support=support, neighbours=500)
    ratios = model.at(along(ISLAND)).density.values * ISLAND.area
    assert abs(ratios.mean() - 1) < 0.05 and ratios.min() > 0.6
    beyond = model.at(along(ISLAND.buffer(1e-4)))
    assert not beyond.density.any() and not beyond.inside.any()
    assert np.isfinite(beyond.log_density).all()
    assert model.attrs["study_area"] == pytest.approx(ISLAND.area)
    assert model.attrs["mass"] == pytest.approx(1, abs=0.015)
    assert model.footprint().symmetric_difference(ISLAND).area < 0.005 * ISLAND.area
    assert shapely.contains_xy(ISLAND, *model.sample(300, seed=0).T).all()
    assert_array_equal(pickle.loads(pickle.dumps(model)).at([[0.1, 0], [0.5, 0]]).inside, [0, 1])


@slow
def test_a_found_support_ends_where_the_points_do_if_the_outline_is_far():
    model = fit(uniform(SQUARE, 3000), within=shapely.box(0, 0, 2, 1), support="found")
    assert_allclose(model.at([[0, 0], [0.5, 1], [1.5, 0.5]]).density, [1, 1, 0], atol=0.15)


@both_forms
@pytest.mark.parametrize(
    "box",
    [
        (170, -20, 200, 10),
        *(pytest.param(b, marks=slow) for b in [(-180, 50, 180, 90), (-150, -60, 150, 70)]),
    ],
)
def test_on_the_globe(box, support, rng):
    west, south, east, north = box
    heights = np.sin(np.radians([south, north]))
    points = np.c_[
        rng.uniform(west, east, 3000), np.degrees(np.arcsin(rng.uniform(*heights, 3000)))
    ]
    size = EARTH_RADIUS_KM**2 * np.radians(east - west) * np.ptp(heights)
    model = fit(points, lonlat=True, within=shapely.box(*box), support=support, neighbours=400)
    ratios = model.at(along(shapely.box(*box), 100)).density.values * size
    # A kernel as wide as this gives a sphere too much mass, with or without an edge.
    assert abs(ratios.mean() / model.attrs["mass"] - 1) < 0.07 and ratios.min() > 0.6
    assert model.attrs["study_area"] == pytest.approx(size, rel=1e-3)
    assert model.at([west + 5, south - 0.01]).density.item() == 0


def test_unless_a_support_is_asked_for_it_is_all_of_the_area():
    model = fit(uniform(SQUARE, 3000), within=(wide := shapely.box(0, 0, 2, 1)))
    found = model.at([[0.5, 0.5], [1.5, 0.5], [2.1, 0.5]])
    assert found.inside.values.tolist() == [True, True, False] and model.footprint().equals(wide)
    assert found.density[0] == pytest.approx(1, abs=0.1) and 0 < found.density[1] < 1e-3


@slow
def test_a_scale_applies_to_it_too():
    points, wide = uniform(SQUARE, 2000) * [500, 1], shapely.box(0, 0, 500, 1)
    settings = {"support": "everywhere", "neighbours": 300}
    scaled = estimate(points, within=wide, scale=[500, 1], **settings)
    assert_allclose(
        500 * scaled.density, estimate(points / [500, 1], within=SQUARE, **settings).density, 1e-3
    )


def test_points_outside_are_refused_with_their_number_or_dropped(store):
    points = np.r_[uniform(SQUARE, 500), [[2, 2], [-1e-6, 0.5], [3, 0]], [[0, 0], [1, 0.5]]]
    with pytest.raises(InputError, match="3 rows of points lie outside the study area"):
        estimate(points, within=SQUARE, store=store)
    result = estimate(points, within=SQUARE, drop_invalid=True, store=store, **UNTUNED)
    assert np.flatnonzero(np.isnan(result.density)).tolist() == [500, 501, 502]
    with pytest.raises(InputError, match=r"all 500 rows .* CRS"):
        estimate(points[:500] + 9, within=SQUARE)
    with pytest.raises(InputError, match="no valid points within"):
        estimate(points[:500] + 9, within=SQUARE, drop_invalid=True)


@pytest.mark.slow
@pytest.mark.parametrize("support", [pytest.param("found", marks=slow), "everywhere"])
def test_a_store_keeps_it_for_reruns_and_appends(support, store):
    points = uniform(ISLAND, 2000)
    settings = {"within": ISLAND, "support": support, "neighbours": 100, "adaptivity": 1}
    estimate(points[:1500], store=store, block_size=200, **settings)
    before = contents(store)
    assert estimate(points[:1500], store=store, **settings).encoding["blocks_computed"] == 0
    with pytest.raises(InputError, match=r"within is a polygon .* in the store and a polygon"):
        estimate(points[:1500], store=store, **settings | {"within": ISLAND.buffer(0.1)})
    with pytest.raises(InputError, match="1 row of the new array lies outside"):
        append(store, [[0.1, 0], [0.5, 0]])
    assert contents(store) == before
    assert_near(append(store, points[1500:]), estimate(points, **settings))
    assert fit(store).at([0.1, 0]).density.item() == 0


@slow
def test_on_a_cluster(cluster):
    points = uniform(ISLAND, 3000)
    with Client(cluster):
        on_cluster = estimate(points, within=ISLAND, block_size=500, **UNTUNED)
    assert_near(on_cluster, estimate(points, within=ISLAND, **UNTUNED))


@pytest.mark.parametrize("name", ["area.gpkg", "area.geojson", "area.shp"])
def test_a_file_in_another_crs(name, tmp_path):
    field = shapely.box(500_000, 5_500_000, 504_000, 5_503_000)
    to_degrees = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform
    halves = (
        shapely.clip_by_rect(field, 0, 0, 502_000, 1e7),
        shapely.clip_by_rect(field, 502_000, 0, 1e7, 1e7),
    )
    parts = [
        shapely.transform(each.segmentize(100), to_degrees, interleaved=False) for each in halves
    ]
    path = write_layer(tmp_path / name, parts, 4326)
    settings = {"support": "everywhere", "neighbours": 100}
    model = fit(uniform(field.buffer(-1), 500), crs=32632, within=path, **settings)
    assert model.footprint().symmetric_difference(field).area < 1e-4 * field.area


@slow
def test_a_projected_area_around_a_pole(tmp_path, rng):
    cap = shapely.Point(0, 0).buffer(1e6).difference(shapely.Point(0, -5e5).buffer(1e5))
    path = write_layer(tmp_path / "cap.gpkg", [cap], 3031)
    back = pyproj.Transformer.from_crs(3031, 4326, always_xy=True).transform
    points = pd.DataFrame(
        np.transpose(back(*uniform(cap.buffer(-100), 1500).T)), columns=["lon", "lat"]
    )
    model = fit(points, lonlat=True, within=path, support="everywhere", neighbours=300)
    found = model.at([[0, -90], [180, -88], back(0, -5e5), [0, -70]]).density
    assert_allclose(found * cap.area / 1e6, [1, 1, 0, 0], atol=0.2)


@slow
def test_the_other_calls_take_it():
    points = uniform(SQUARE, 600)
    assert tune(points, within=SQUARE).dim == 2
    scores = BoundaryKDE(within=SQUARE).fit(points).score_samples([[0, 0], [1.5, 0]])
    assert abs(scores[0]) < 0.5 and scores[1] < -5
    result = estimate(points, within=SQUARE, support="everywhere")
    assert model_of(result).attrs["study_area"] == 1
    pyplot.close(distkde.plot.density(result))


def test_an_invalid_polygon_is_repaired():
    bow = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    with logs("repaired: Self-intersection"):
        model = fit(uniform(shapely.make_valid(bow), 300), within=bow, neighbours=50)
    assert model.attrs["study_area"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"within": shapely.Point(0, 0)}, "holds no polygon"),
        ({"within": [(0, 0), (1, 1)]}, "must be a shapely polygon"),
        ({"within": "absent.gpkg"}, "does not exist"),
        ({"within": __file__}, "must be a .gpkg"),
        ({"within": SQUARE, "estimator": "paper"}, "within needs the likelihood estimator"),
        ({"within": SQUARE, "dim": 1}, "dimension 2"),
        ({"within": SQUARE, "period": 1}, "no period or bounds"),
        ({"within": shapely.box(0, 0, 1e5, 1e5), "lonlat": True}, "not in degrees"),
    ],
)
def test_bad_areas(given, message):
    with pytest.raises(InputError, match=message):
        estimate(uniform(SQUARE, 50), **given)


def test_a_scan_says_why_its_points_are_left_out(tmp_path, rng):
    write_las(path := tmp_path / "a.las", rng.random((300, 3)) * [2, 1, 1])
    with logs("are outside the study area, and are left out"):
        fit(path, columns="x,y", within=SQUARE, drop_invalid=True, neighbours=30)


@pytest.mark.parametrize("edge", [{"within": SQUARE}, {"bounds": [(0, 1), (0, 1)]}])
def test_a_known_edge_is_used_when_it_overwrites_the_papers_estimate(edge, store):
    estimate(points := uniform(SQUARE, 200), estimator="paper", store=store)
    assert estimate(points, store=store, overwrite=True, **edge).estimator == "likelihood"


def test_three_coordinates_are_refused(rng):
    with pytest.raises(InputError, match="--columns x,y"):
        estimate(rng.random((50, 3)), within=SQUARE)


def test_the_summaries_count_the_rows_outside(tmp_path, cli, store, rng):
    np.save(path := tmp_path / "a.npy", np.r_[rng.random((300, 2)), rng.random((137, 2)) + 5])
    flags = ("--within", write_layer(tmp_path / "a.shp", [SQUARE], 32632), "--drop-invalid")
    for words in (("map", path, "-o", tmp_path / "a.tif"), ("run", path, "-o", store)):
        assert "137 outside the study area" in cli(*words, *flags, "--neighbours", 30)[1]
    assert "137 outside the study area" in cli("info", store)[1]


RING = [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("kind", "corners", "message"),
    [
        ("Polygon", RING, "cannot be read"),
        ("MultiPolygon", [[RING], RING], "only 10 of its 15 corners"),
        ("LineString", RING, "closed line"),
        (None, None, "feature 1 of within has no geometry"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_part_of_a_study_area_is_lost(kind, corners, message, tmp_path):
    shapes = [
        {"type": "Polygon", "coordinates": [RING]},
        kind and {"type": kind, "coordinates": corners},
    ]
    features = [{"type": "Feature", "properties": {}, "geometry": each} for each in shapes]
    path = tmp_path / "a.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with pytest.raises(InputError, match=message):
        fit(uniform(SQUARE, 50), within=path)
