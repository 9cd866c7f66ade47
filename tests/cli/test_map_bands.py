"""distkde map with groups, counts, shares, a study area and a given CRS."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from helpers import logs, report, write_las, write_layer
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, append, estimate, read

slow = pytest.mark.slow
CORNER = np.array([500_000, 5_000_000])
QUICK = ("--bandwidth", 15)
GIVEN = ("--neighbours", 200, "--order", 0, "--support", "found", "--mixture", 0)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bands(path):
    with rasterio.open(path) as file:
        return dict(zip(file.descriptions, file.read().astype(float), strict=True))


def table(points, **columns):
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], **columns})


@pytest.mark.slow
def test_groups_of_one_law_have_a_flat_ratio_within_its_error(rng, cli):
    when = np.repeat(["before", "after"], [4000, 1000])
    table(rng.normal(0, 20, (5000, 2)), when=when).to_csv("a.csv", index=False)
    found = report(cli("map", "a.csv", "-o", "a.tif", "--by", "when", "--spacing", 2, "--json"))
    assert (found["values"], found["points_by_value"]) == (["after", "before"], [1000, 4000])
    after, before, ratio, stderr = (got := bands("a.tif")).values()
    assert list(got) == ["density_after", "density_before", "log_ratio", "log_ratio_stderr"]
    assert_allclose(4 * np.nansum([after, before], axis=(1, 2)), [1000, 4000], rtol=0.005)
    is_busy = before > 0.05 * np.nanmax(before)
    assert_allclose(ratio[is_busy], np.log(before / after)[is_busy], atol=1e-5)
    assert 0.5 < np.sqrt(np.mean(((ratio - np.log(4)) / stderr)[is_busy] ** 2)) < 1.5


def test_a_ratios_colours_are_centred_on_that_of_the_weights(rng, cli, monkeypatch):
    figures = []

    def keep(figure, path):
        figures.append(figure)
        figure.savefig(path)

    monkeypatch.setattr("distkde._cli.map_outputs.write_figure", keep)
    years, people = np.repeat([[2020, 2021], [1, 5]], 300, axis=1)
    table(rng.random((600, 2)) * 100, year=years, people=people).to_csv("a.csv", index=False)
    assert cli("map", "a.csv", "-o", "a.png", "--by", "year", "--weights", "people", *QUICK)[0] == 0
    assert figures[0].axes[2].images[0].norm.vcenter == pytest.approx(np.log(5), abs=0.01)


@slow
def test_details_show_even_if_they_cancel_in_the_sum(rng, cli):
    points = rng.random((8000, 2)) * 100
    is_hot = np.hypot(*(points - 50).T) < 12
    table(points, year=2020 + (rng.random(8000) < np.where(is_hot, 0.9, 0.3))).to_csv(
        "a.csv", index=False
    )
    report(cli("map", "a.csv", "-o", "a.nc", "--by", "year", "--spacing", 1, "--json"))
    with xr.open_dataset("a.nc") as found:
        assert found.ratio_of == "2021 over 2020"
        assert found.log_ratio.interp(x=50, y=50) == pytest.approx(np.log(9), abs=0.7)
        assert found.log_ratio.sel(x=slice(0, 20)).mean() == pytest.approx(np.log(3 / 7), abs=0.15)


@pytest.mark.full
def test_flight_lines_each_keep_their_edge(rng, cli):
    lines = np.repeat([7, 12, 100], 3000)
    starts = np.repeat([[0, 0, 0], [30, 0, 0], [60, 0, 0]], 3000, axis=0)
    points = rng.random((9000, 3)) * [40, 75, 5] + starts + [*CORNER, 0]
    write_las("a.laz", points, epsg=32632, point_source_id=lines.astype("u2"))
    assert cli("map", "a.laz", "-o", "a.tif", "--by", "point_source_id", "--spacing", 1)[0] == 0
    found = bands("a.tif")
    assert list(found) == ["density_7", "density_12", "density_100"]
    along = np.nan_to_num(found["density_12"][5:-5]).mean(axis=0)
    assert np.count_nonzero(along > 0.5) == 40 and np.nanmax(along[:25]) == 0
    assert_allclose(along[along > 0.5], 1, atol=0.15)
    assert cli("map", "a.laz", "-o", "a.png", "--by", "point_source_id", *GIVEN)[0] == 0


@pytest.mark.parametrize("name", ["a.csv", "b.csv", "a.parquet", "a.gpkg", "a.xlsx"])
def test_text_in_any_table_groups_the_points(name, rng, cli):
    kinds = np.repeat(np.array(["theft", "car / van", None, "Öl"], object), [150, 100, 30, 1])
    frame = table(points := rng.random((281, 2)) * 100, kind=kinds)
    if name == "a.gpkg":
        write_layer(name, shapely.points(points), None, kind=kinds)
    elif name == "b.csv":  # which the careful parser takes
        Path(name).write_text(frame.to_csv(index=False) + "# the end\n", "utf-8")
    else:
        getattr(frame, "to_" + name[2:].replace("xlsx", "excel"))(name, index=False)
    found = report(cli("map", name, "-o", "a.zarr", "--by", "kind", "--counts", "--json", *QUICK))
    expected = {"(none)": 30, "car / van": 100, "theft": 150, "Öl": 1}
    assert dict(zip(found["values"], found["points_by_value"], strict=True)) == expected
    sums = xr.open_zarr("a.zarr", consolidated=False).sum()
    for ending, count in zip(("none", "car_van", "theft", "Öl"), expected.values(), strict=True):
        assert sums[f"count_{ending}"] == count
        assert_allclose(sums[f"density_{ending}"] * np.prod(found["spacing"]), count, 1e-4)
    assert cli("map", name, "-o", "a.zarr", "--overwrite", *QUICK)[0] == 0


def test_a_group_at_one_address_is_counted(rng, cli):
    points = np.r_[rng.random((300, 2)) * 100, np.full((25, 2), 55)]
    table(points, kind=np.repeat([1, 2], [300, 25])).to_csv("a.csv", index=False)
    report(cli("map", "a.csv", "-o", "a.tif", "--by", "kind", "--spacing", 10, "--json"))
    assert np.nanmax(bands("a.tif")["density_2"]) == 25 / 10**2


def test_a_counted_group_keeps_to_the_study_area(rng, cli):
    write_layer("area.gpkg", [area := shapely.Polygon([(0, 0), (100, 0), (0, 100)])], 32632)
    points = np.r_[rng.random((600, 2)) * 100, [[45, 45], [46, 44], [5, 85]]]
    table(points, kind=np.repeat([1, 2], [600, 3])).to_csv("a.csv", index=False)
    words = ("--by", "kind", "--within", "area.gpkg", "--drop-invalid", "--spacing", 2, "--json")
    report(cli("map", "a.csv", "-o", "a.tif", *words))
    rare = bands("a.tif")["density_2"]
    x, y = np.meshgrid(np.arange(1, 100, 2), np.arange(99, 0, -2))
    assert_array_equal(np.isfinite(rare), shapely.intersects_xy(area, x, y))
    assert np.nansum(rare) * 2**2 == 3


def test_counts_and_shares(rng, cli):
    table(points := rng.random((900, 2)) * 100).to_csv("a.csv", index=False)
    words = ("--spacing", 10, "--counts", "--contours", "c.gpkg", "--shares", "90,50", *QUICK)
    assert cli("map", "a.csv", "-o", "a.tif", *words)[0] == 0
    found = bands("a.tif")
    assert list(found) == ["density", "stderr", "count"]
    with rasterio.open("a.tif") as file:
        expected = np.zeros(file.shape)
        np.add.at(expected, rasterio.transform.rowcol(file.transform, *points.T), 1)
    assert_array_equal(np.nan_to_num(found["count"]), expected)
    assert pyogrio.raw.read("c.gpkg")[3][0].tolist() == [0.9, 0.5]


@slow
def test_within_a_contract_area_a_void_is_0_and_only_the_outside_is_blank(rng, cli):
    contract = shapely.Polygon([(0, 0), (100, 0), (0, 100)]).difference(shapely.box(10, 10, 13, 13))
    write_layer("contract.gpkg", [shapely.transform(contract, lambda xy: xy + CORNER)], 32632)
    points = rng.random((16_000, 2)) * 100
    table(points[points[:, 0] < 60] + CORNER).to_csv("a.csv", index=False)
    words = ("-o", "a.tif", "--within", "contract.gpkg", "--crs", "EPSG:32632", "--spacing", 1)
    status, _, err = cli("map", "a.csv", *words)
    assert status == 2 and "outside the study area" in err
    found = report(cli("map", "a.csv", *words, "--drop-invalid", "--support", "found", "--json"))
    density = bands("a.tif")["density"]
    x, y = np.meshgrid(np.arange(100) + 0.5, 99.5 - np.arange(100))
    assert_array_equal(np.isfinite(density), shapely.intersects_xy(contract, x, y))
    assert np.mean(density[np.isfinite(density)] > 1) == pytest.approx(0.84, abs=0.01)
    assert found["area"] == pytest.approx(4191, rel=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--by z", "no column 'z'"),
        ("--by id", "more than 64 values"),
        ("--by x --columns x,y", "no coordinate"),
        ("--shares 50", "give --contours"),
        ("--shares 50,100", "must be percentages"),
        ("--crs nowhere", "one that pyproj knows"),
        ("--crs EPSG:4326", "is in degrees, but the coordinates"),
    ],
)
def test_bad_flags(words, message, rng, cli):
    table(rng.random((99, 2)) * 1000, id=range(99)).to_csv("a.csv", index=False)
    status, _, err = cli("map", "a.csv", "-o", "a.tif", *words.split())
    assert status == 2 and message in err


def test_a_given_crs_places_a_map_and_gives_it_a_unit(rng, cli):
    np.save("a.npy", rng.random((500, 2)) * 100 + CORNER)
    found = report(cli("map", "a.npy", "-o", "a.tif", "--crs", 2263, "--json", *QUICK))
    with rasterio.open("a.tif") as file:
        assert file.crs.to_epsg() == 2263
    assert (found["length_unit"], found["unit"]) == ("ft", "points per m²")
    table(rng.random((500, 2))).to_csv("a.csv", index=False)
    assert report(cli("map", "a.csv", "-o", "b.tif", "--crs", "EPSG:4258", "--json", *QUICK))[
        "lonlat"
    ]


def test_a_given_crs_stands_in_place_of_a_files_and_stays_with_a_store(rng, store):
    points = rng.random((300, 3)) * 100 + [*CORNER, 0]
    write_las("a.las", points, epsg=32632)
    with logs("declares .* 32N, but is taken to be in .* 33N"):
        result = estimate("a.las", crs=pyproj.CRS(32633), bandwidth=30, store=store)
    assert pyproj.CRS(result.crs).to_epsg() == 32633
    assert append(store, points + 1).n_points == 600
    write_las("b.las", points + 2, epsg=32632)
    with pytest.raises(InputError, match="different CRS"):
        append(store, "b.las")
    assert read("a.las", crs=32632).shape == (300, 3)
    with pytest.raises(InputError, match="two or three coordinates"):
        estimate(rng.random((9, 5)), crs=32632)
