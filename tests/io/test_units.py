"""Declared units hold, and an area is one on the ground."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from helpers import report
from matplotlib import pyplot
from numpy.testing import assert_allclose

from distkde import append, estimate, export, fit, plot, read

SETTINGS = {"bandwidth": 30, "dim": 2}


def table(path, values, names):
    pd.DataFrame(values, columns=names.split(",")).to_csv(path, index=False)
    return path


@pytest.fixture
def metres(rng):
    return rng.random((200, 3)) * 100


@pytest.mark.parametrize(
    ("names", "factors"),
    [
        ("x (m),y (m),z (ft)", [1, 1, 0.3048]),
        ("Easting [m],Northing [m],Elevation (US ft MSL)", [1, 1, 1200 / 3937]),
        ("x (metres),y (metres),z (millimetres)", [1, 1, 0.001]),
        ("x_m,y_km,z_m", [1, 1000, 1]),
    ],
)
def test_the_coordinates_of_a_place_take_the_unit_of_the_first(names, factors, metres, tmp_path):
    result = estimate(table(tmp_path / "a.csv", metres / factors, names), **SETTINGS)
    assert_allclose(result.points, metres)
    assert result.length_unit == "m" and not any("ft" in n or "km" in n for n in result.columns)


def test_other_quantities_and_scaled_coordinates_keep_their_units(metres, tmp_path):
    assert_allclose(read(table(tmp_path / "a.csv", metres, "a (m),b (mm),c (ft)")), metres)
    path = table(tmp_path / "b.csv", metres, "x (m),y (m),z (ft)")
    assert_allclose(estimate(path, scale=[1, 1, 3.28], **SETTINGS).points, metres)


@pytest.mark.parametrize("names", ["x ({0}),y ({0}),z ({0})", "a_{0},b_{0},c_{0}"])
def test_feet_beside_metres_in_runs_appends_and_queries(names, metres, tmp_path, store):
    first = table(tmp_path / "a.csv", metres[:90], names.format("m"))
    second = table(tmp_path / "b.csv", metres[90:] / 0.3048, names.format("ft"))
    assert_allclose(read([first, second]), metres)
    estimate(first, store=store, **SETTINGS)
    assert_allclose(append(store, second).points, metres)
    assert_allclose(fit(store).at(second).points, metres[90:])


@pytest.mark.slow
@pytest.mark.parametrize("side", [1e3, 1e6])
def test_web_mercator_gives_points_per_true_area(side, rng, tmp_path, cli):
    """The points are even on a square at 60° N, which the projection enlarges about four times."""
    to_mercator = pyproj.Transformer.from_crs(
        "+proj=laea +lat_0=60 +R=6378137", "+proj=merc +R=6378137"
    )
    places = np.transpose(to_mercator.transform(*(rng.random((2, 4000)) - 0.5) * side))
    path, truth = table(tmp_path / "a.csv", places, "x,y"), 4000 / side**2
    given = {"neighbours": 400, "order": 0, "support": "found", "mixture": 0}
    flags = [f"--{name}={value}" for name, value in given.items()]
    summary = report(cli("map", path, "-o", tmp_path / "a.tif", "--crs", 3857, "--json", *flags))
    assert summary["area"] == pytest.approx(side**2, 0.03)
    result = estimate(path, crs=3857, variables="density", dim=2, **given)
    export(result, tmp_path / "a.parquet")
    exported = pd.read_parquet(tmp_path / "a.parquet").points_per_area
    with rasterio.open(tmp_path / "a.tif") as file:
        mapped = np.array([each[0] for each in file.sample(places)])
    for half in np.array_split(places[:, 1].argsort(), 2):
        for values in (exported.to_numpy(), mapped):
            assert np.nanmedian(values[half]) == pytest.approx(truth, 0.06)
    for shown in (result, result.isel(point=slice(2000))):
        ax = plot.density(shown).axes[0]
        colours = (ax.images or ax.collections)[0].get_array()
        assert np.ma.median(colours) == pytest.approx(truth, 0.06)
    pyplot.close("all")


def test_a_third_column_that_is_no_height_is_not_converted(metres, tmp_path):
    result = estimate(
        table(tmp_path / "a.csv", metres, "x_m,y_m,rain_mm"), columns="0,1,2", **SETTINGS
    )
    assert_allclose(result.points, metres)
    assert "length_unit" not in result.attrs


@pytest.mark.parametrize(
    ("crs", "corner"), [(31283, [0, 5.3e6]), (2263, [1e6, 2e5]), (32632, [2e5, 5e6])]
)
def test_a_surveyors_grid_is_taken_as_it_is(crs, corner, metres, tmp_path):
    result = estimate(metres[:, :2] + corner, crs=crs, **SETTINGS)
    export(result, tmp_path / "a.parquet")
    assert_allclose(pd.read_parquet(tmp_path / "a.parquet").points_per_area, 200 * result.density)
