"""distkde map, with its files opened by GDAL."""

import json
import re
import sys

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from helpers import contents, report, write_las
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from distkde import estimate, fit
from distkde._cli import map_outputs
from distkde._math.geometry import EARTH_RADIUS_KM

slow = pytest.mark.slow
CORNER = np.array([500_000, 5_000_000, 0])
QUICK = ("--bandwidth", 4)
GIVEN = ("--neighbours", 200, "--order", 0, "--support", "found", "--mixture", 0)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def survey(rng):
    """8 first returns a square metre in treetops, with a void; and as many again on the ground."""
    tops = rng.random((19_200, 3)) * [60, 40, 20]
    tops = tops[np.abs(tops[:, :2] - [20, 20]).max(axis=1) > 1.5]
    returns = np.repeat([1, 2], len(tops)).astype("u1")
    points = np.r_[tops, tops * [1, 1, 0] + [0.01, 0.01, 0]] + CORNER
    write_las(
        "survey.laz", points, epsg=32632, return_number=returns, number_of_returns=returns * 0 + 2
    )
    return tops + CORNER


def band(path, number=1):
    with rasterio.open(path) as file:
        return file.read(number), file.transform


def total(path):
    density, transform = band(path)
    return np.nansum(density, dtype=float) * transform.a**2


def layer(path):
    meta, _, geometries, values = pyogrio.raw.read(path)
    return shapely.from_wkb(geometries), dict(zip(meta["fields"], values, strict=True)), meta["crs"]


def test_a_survey_in_one_command(survey, cli):
    flags = ("--spacing", 1, "--returns", "first", "--footprint", "footprint.geojson")
    status, out, err = cli("map", "survey.laz", "-o", "density.tif", *flags)
    assert status == 0 and "warning" not in err
    assert "points per m²" in out and "50%: 8" in out.replace("7.9", "8")
    assert re.search(r"voids +1\n", out) and re.search(r"mass +(0\.99|1\.00)", out)
    with rasterio.open("density.tif") as file:
        assert file.crs.to_epsg() == 32632 and file.res == (1, 1) and file.transform.e < 0
        assert file.profile["tiled"] and file.compression and file.overviews(1)
        assert file.descriptions == ("density", "stderr") and file.units[0] == "points per m²"
        density, stderr = file.read(masked=True)
        assert density.mask[file.index(*CORNER[:2] + 20.3)] and density.mask[0, 0]
    assert total("density.tif") == pytest.approx(len(survey), 1e-5)
    assert density.count() == pytest.approx(2391, 0.003)
    assert np.ma.median(density) == pytest.approx(8, 0.02)
    assert density[1].mean() == pytest.approx(8, 0.06)  # the very edge
    assert 0.5 < np.sqrt(np.mean(((density - 8) / stderr) ** 2)) < 1.5

    (degrees,), fields, crs = layer("footprint.geojson")
    metres = shapely.transform(
        degrees,
        pyproj.Transformer.from_crs(crs, 32632, always_xy=True).transform,
        interleaved=False,
    )
    assert degrees.is_valid and degrees.geoms[0].exterior.is_ccw and fields["voids"] == 1
    assert metres.area == pytest.approx(2391, 0.01) == fields["area"][0]
    assert not metres.contains(shapely.Point(CORNER[:2] + 20))


@slow
def test_a_thin_patch_in_a_large_survey_shows(rng, cli):
    points = rng.random((120_000, 3)) * [120, 125, 1]
    is_thinned = (np.abs(points[:, :2] - 60).max(axis=1) < 8) & (points[:, 2] < 0.5)
    write_las("survey.laz", points[~is_thinned] + CORNER, epsg=32632)
    assert cli("map", "survey.laz", "-o", "a.tif", "--spacing", 4)[0] == 0
    with rasterio.open("a.tif") as file:
        assert next(file.sample([CORNER[:2] + 61]))[0] == pytest.approx(4, 0.25)


def test_feet_give_points_per_square_metre(rng, cli):
    write_las("feet.las", rng.random((5000, 3)) * 100 + [1.3e6, 1e6, 0], epsg=2992)
    status, out, _ = cli(
        "map", "feet.las", "-o", "a.tif", "--footprint", "a.gpkg", "--spacing", 5, *GIVEN
    )
    assert (
        status == 0 and "points per m², converted from the points' ft" in out and "of 5 ft" in out
    )
    assert np.nanmedian(band("a.tif")[0]) == pytest.approx(0.5 / 0.3048**2, 0.04)
    (shape,), fields, crs = layer("a.gpkg")
    assert crs == "EPSG:2992" and shape.area == pytest.approx(1e4, 0.02)
    assert fields["area"] == pytest.approx(929, 0.02)


@pytest.mark.parametrize(("names", "unit"), [("x,y,z", "unit area"), ("x (km),y (km),z", "m²")])
def test_a_table_has_a_unit_only_if_it_names_one(names, unit, rng, cli):
    pd.DataFrame(rng.random((900, 3)) * 30, columns=names.split(",")).to_csv("a.csv", index=False)
    found = report(cli("map", "a.csv", "-o", "a.tif", "--json", *QUICK))
    assert found["unit"] == f"points per {unit}"
    assert total("a.tif") * (1e6 if unit == "m²" else 1) == pytest.approx(900, 1e-5)


@pytest.mark.parametrize("spacing", [0.3, 7, 45, 1000])
@pytest.mark.slow
def test_at_any_spacing_the_cells_add_up_and_the_middle_is_right(spacing, rng, cli):
    np.save("a.npy", rng.uniform(2.5, 102.5, (20_000, 2)))
    found = report(cli("map", "a.npy", "-o", "a.tif", "--spacing", spacing, "--json"))
    assert total("a.tif") == pytest.approx(20_000, 1e-5) and abs(found["balance"] - 1) < 0.02
    if spacing < 100:
        with rasterio.open("a.tif") as file:
            assert next(file.sample([(50, 50)]))[0] == pytest.approx(2, 0.04)


@pytest.mark.full
def test_clusters_and_heaps_that_are_narrower_than_a_cell_keep_their_weight(rng, cli):
    points = np.r_[
        rng.random((4000, 2)) * 50, rng.normal(20.2, 0.01, (2000, 2)), [[30.1, 9.1]] * 900
    ]
    pd.DataFrame(points, columns=["x", "y"]).assign(people=3).to_csv("a.csv", index=False)
    status, *_ = cli("map", "a.csv", "-o", "a.tif", "--spacing", 1, "--weights", "people")
    with rasterio.open("a.tif") as file:
        cluster, heap = (each[0] for each in file.sample([(20.2, 20.2), (30.1, 9.1)]))
    assert (cluster, heap) == pytest.approx((6000, 2700), 0.01)
    assert total("a.tif") == pytest.approx(20_700, 1e-5)
    with rasterio.open("a.tif") as file:
        background = file.read(1, window=file.window(3, 3, 47, 47).round_lengths())
    assert status == 0 and np.nanmedian(background) == pytest.approx(4.8, 0.06)


@pytest.mark.slow
def test_a_fine_raster_is_what_the_model_gives_across_its_tiles(rng, cli):
    points = rng.normal(size=(9000, 2))
    np.save(
        "a.npy", points := points[(np.abs(points) < 2).all(axis=1) & (np.hypot(*points.T) > 0.5)]
    )
    balance = report(cli("map", "a.npy", "-o", "a.tif", "--spacing", 0.005, "--json"))["balance"]
    density, transform = band("a.tif")
    rows, columns = rng.integers(0, density.shape, (20_000, 2)).T
    places = np.transpose(rasterio.transform.xy(transform, rows, columns))
    expected = fit(points, dim=2)._field().at(places)  # which has no fringe, like a map
    ours, is_inside = density[rows, columns] / len(points) / balance, expected["inside"] > 0
    assert np.mean(np.isnan(ours) == is_inside) < 1e-3
    assert (
        np.nanmax(abs(ours - expected["density"])[is_inside] / expected["stderr"][is_inside]) < 0.5
    )


@pytest.mark.full
def test_tiles_a_store_and_a_cluster_give_the_map_of_the_whole(survey, cli, tmp_path, cluster):
    (tmp_path / "tiles").mkdir()
    for name, own in enumerate((is_west := survey[:, 0] < CORNER[0] + 31.3, ~is_west)):
        write_las(f"tiles/{name}.laz", survey[own], epsg=32632, offsets=CORNER)
    flags = ("--spacing", 0.2, "--method", "exact", "--bandwidth", 1.5)
    assert cli("map", "survey.laz", "-o", "whole.tif", "--returns", "first", *flags)[0] == 0
    assert (
        cli("map", "tiles", "-o", "tiles/a.tif", "--footprint", "tiles/a.geojson", *flags)[0] == 0
    )
    spread = (
        "--scheduler",
        cluster.scheduler_address,
        "--strategy",
        "blocked",
        "--block-size",
        3000,
    )
    assert cli("map", "tiles", "-o", "spread.tif", *flags, *spread)[0] == 0
    status, _, err = cli("run", "tiles", "-o", "space.zarr", "--bandwidth", 3, "--dim", 2)
    assert status == 0 and "3-D surface" in err and "distkde map" in err
    assert "3-D" not in cli("run", "tiles", "-o", "plane.zarr", "--columns", "x,y", *flags[2:])[2]
    before = contents("plane.zarr"), contents("space.zarr")
    assert cli("map", "space.zarr", "-o", "space.tif", *flags)[0] == 0
    assert cli("map", "plane.zarr", "-o", "plane.tif", *flags[:2])[0] == 0
    assert (contents("plane.zarr"), contents("space.zarr")) == before
    whole, transform = band("whole.tif")
    for name in ("tiles/a", "spread", "space", "plane"):
        assert band(f"{name}.tif")[1] == transform
        assert_allclose(band(f"{name}.tif")[0], whole, 1e-5)


@pytest.mark.slow
def test_every_format_holds_the_same_map(survey, cli):
    for suffix in ("tif", "nc", "zarr", "png"):
        assert cli("map", "survey.laz", "-o", f"a.{suffix}", "--spacing", 0.2, *QUICK)[0] == 0
    density, transform = band("a.tif")
    for dataset in (xr.load_dataset("a.nc"), xr.open_zarr("a.zarr", consolidated=False)):
        assert_array_equal(dataset.density, density)
        assert_array_equal(dataset.stderr, band("a.tif", 2)[0])
        assert (dataset.x[0], dataset.y[0]) == pytest.approx(rasterio.transform.xy(transform, 0, 0))
        assert pyproj.CRS(dataset.spatial_ref.crs_wkt).to_epsg() == 32632
        assert dataset.density.units == "points per m²"
    with rasterio.open("netcdf:a.nc:density") as file:
        assert file.crs.to_epsg() == 32632 and file.transform.almost_equals(transform, 1e-6)
    assert pyplot.imread("a.png")[..., :3].std() > 0.1


@pytest.mark.parametrize("outliers", [0, 2])
@pytest.mark.slow
def test_a_picture_leaves_out_far_outliers_and_nothing_else(outliers, cli, rng, monkeypatch):
    figures = []

    def keep(figure, path):
        figures.append(figure)
        figure.savefig(path)

    np.save("a.npy", np.r_[rng.random((2000, 2)) * 40, rng.normal([400, 20], 1, (outliers, 2))])
    monkeypatch.setattr(map_outputs, "write_figure", keep)
    assert cli("map", "a.npy", "-o", "a.png", "--dim", 2, *QUICK)[0] == 0
    assert_allclose(figures[0].axes[0].images[0].get_extent(), [0, 40, 0, 40], atol=7)


@pytest.mark.slow
def test_events_across_the_antimeridian_with_their_contours(rng, cli):
    def events(count):
        return (rng.normal([179, -17], 2, (count, 2)) + 180) % 360 - 180

    pd.DataFrame(events(20_000), columns=["lon", "lat"]).to_csv("a.csv", index=False)
    found = report(cli("map", "a.csv", "-o", "a.tif", "--contours", "a.geojson", "--json"))
    density, transform = band("a.tif")
    latitudes = transform.f + transform.e * (np.arange(len(density)) + 0.5)
    areas = np.cos(np.radians(latitudes)) * np.radians(transform.a * EARTH_RADIUS_KM) ** 2
    assert found["unit"] == "points per km²" and density.shape[1] * transform.a < 30
    assert np.nansum(density.T * areas) == pytest.approx(20_000, 1e-3)
    shapes, fields, _ = layer("a.geojson")
    assert_array_equal(fields["share"], [0.95, 0.9, 0.68, 0.5])
    assert shapely.is_valid(shapes).all() and (shapely.bounds(shapes)[:, ::2] == [-180, 180]).all()
    enclosed = shapely.contains_xy(shapes[:, None], *events(20_000).T).mean(axis=1)
    assert_allclose(enclosed, fields["share"], atol=0.02)


@pytest.mark.slow
def test_a_projected_footprint_is_split_at_the_antimeridian(rng, cli):
    middle = pyproj.Transformer.from_crs(4326, 32760, always_xy=True).transform(180, -17)
    write_las("a.las", rng.uniform(-50, 50, (3000, 3)) + np.r_[middle, 0], epsg=32760)
    assert cli("map", "a.las", "-o", "a.tif", "--footprint", "a.geojson", *GIVEN)[0] == 0
    (shape,), _, _ = layer("a.geojson")
    assert shape.is_valid and len(shape.geoms) == 2 and shape.area < 1e-6


def test_a_footprint_with_no_crs_is_in_the_points_coordinates(rng, cli):
    np.save("a.npy", rng.random((900, 3)) * 30)
    assert cli("map", "a.npy", "-o", "a.tif", "--footprint", "a.geojson", *QUICK)[0] == 0
    with open("a.geojson") as file:  # noqa: PTH123
        assert shapely.geometry.shape(json.load(file)["features"][0]["geometry"]).area > 850


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.npy -o b.jpg", ".tif, .nc, .zarr or .png"),
        ("a.npy -o b.tif --footprint b.shp", ".geojson or .gpkg"),
        ("a.npy -o b.tif --footprint b.gpkg --contours b.gpkg", "their own file"),
        ("a.npy -o old.tif", "--overwrite"),
        ("a.npy -o b.tif --contours none/b.gpkg", "does not exist"),
        ("a.npy -o store.zarr --overwrite", "other than a map"),
        ("a.npy -o b.tif --spacing -1", "spacing must be a positive"),
        ("a.npy -o b.tif --spacing 1e-6", "Use a spacing of"),
        ("a.npy -o b.tif --dim 1", "dimension 2"),
        ("a.npy -o b.tif --columns 0,1,2", "two coordinates"),
        ("a.npy -o b.tif --returns first", "LAS and LAZ"),
        ("wide.npy -o b.tif", "--columns"),
    ],
)
def test_refused_before_any_tuning_and_nothing_is_changed(words, message, rng, cli, tmp_path):
    np.save("a.npy", rng.random((200, 3)))
    np.save("wide.npy", rng.random((200, 5)))
    (tmp_path / "old.tif").write_text("kept")
    estimate("a.npy", store="store.zarr", bandwidth=0.3, dim=3) if "store" in words else None
    before = contents(tmp_path)
    status, _, err = cli("map", *words.split())
    assert status == 2 and message in err and "tune" not in err
    assert contents(tmp_path) == before


def test_the_spacing_that_is_advised_fits(rng, cli, monkeypatch):
    monkeypatch.setattr("distkde._cli.map_outputs.free_bytes", lambda _: 10**6)
    np.save("a.npy", rng.random((900, 2)) * 30)
    status, _, err = cli("map", "a.npy", "-o", "a.zarr", "--spacing", 0.01, *QUICK)
    assert status == 2 and "1.0 MB that are free" in err and "--spacing 0.1)" in err
    for spacing in (0.1, 1):
        assert (
            cli("map", "a.npy", "-o", "a.zarr", "--spacing", spacing, "--overwrite", *QUICK)[0] == 0
        )
    assert xr.open_zarr("a.zarr", consolidated=False).x.size < 40


@pytest.mark.parametrize("library", ["shapely", "pyogrio", "netCDF4"])
def test_a_missing_extra_is_named(library, cli, monkeypatch, survey):
    monkeypatch.setitem(sys.modules, library, None)
    status, _, err = cli("map", "survey.laz", "-o", "a.nc", "--footprint", "a.gpkg")
    assert status == 2 and "distkde[geo]" in err


@slow
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("als_14_pf8_large.laz", ("--returns", "first", "--spacing", 1)),
        ("autzen_trim.laz", ()),
        ("airports.csv", ()),
        ("earthquakes-23k.csv", ()),
        ("lidar_sweep_binary.ply", ()),
    ],
)
def test_real_clouds_need_little_balancing(name, flags, shared, cli):
    outputs = ("-o", "a.tif", "--footprint", "a.geojson", "--contours", "b.geojson")
    found = report(cli("map", shared(f"data/{name}"), *outputs, *flags, "--json"))
    assert abs(found["balance"] - 1) * (1 - found["counted_share"]) < 0.05  # of all the points
    assert all(shapely.is_valid(layer(each)[0]).all() for each in ("a.geojson", "b.geojson"))


def pulses(rng, side):
    """A regular survey of 2.04 to the square metre."""
    nodes = np.mgrid[:side:0.7, :side:0.7].reshape(2, -1).T
    return nodes + rng.normal(0, 0.1, nodes.shape)


def summary_of(cli, points, *flags):
    np.save("points.npy", points)
    outcome = cli("map", "points.npy", "-o", "map.tif", "--overwrite", "--json", *flags)
    return report(outcome), outcome[2]


@slow
def test_a_regular_survey_shows_a_slit_and_a_void_with_room_for_16(rng, cli):
    points = pulses(rng, 42)
    for centre, sides in (([10.15, 10.15], [2.8, 2.8]), ([25, 28], [20, 2.1])):
        points = points[(abs(points - centre) > np.divide(sides, 2)).any(axis=1)]
    assert summary_of(cli, points)[0]["voids"] == 2


@slow
def test_far_points_change_neither_the_cells_nor_the_summary(rng, cli):
    points = pulses(rng, 28) + CORNER[:2]
    plain, _ = summary_of(cli, points)
    strayed, said = summary_of(cli, np.r_[points, [[0, 0], [3e5, 6e6]]])
    assert "2 stray points" in said and strayed["spacing"] == plain["spacing"]
    tiled, said = summary_of(cli, np.r_[points, pulses(rng, 28) + CORNER[:2] + 9000])
    assert "2 parts" in said
    for summary, tiles in ((strayed, 1), (tiled, 2)):
        assert summary["area"] == pytest.approx(tiles * plain["area"], 0.02)
        assert summary["percentiles"]["50"] == pytest.approx(2.04, 0.03)
