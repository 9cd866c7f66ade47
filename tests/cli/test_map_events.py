"""Maps of clustered events, with repeated addresses and failed geocodes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import report, write_layer
from scipy.special import erf

from distkde import InputError, estimate, fit

CORNER = np.array([500_000, 5_000_000])
HALF = "--shares", 50, "--json"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def clustered(rng, count):
    """Return events in many small clusters, which a few neighbours predict best."""
    centres, shares = rng.normal(0, 2500, (count // 5, 2)), rng.lognormal(0, 1, count // 5)
    which = rng.choice(len(centres), count, p=shares / shares.sum())
    return centres[which] + rng.lognormal(3.5, 1, (len(centres), 1))[which] * rng.normal(
        size=(count, 2)
    )


def save(points, names=("x", "y"), **columns):
    pd.DataFrame(dict(zip(names, points.T, strict=True)) | columns).to_csv("a.csv", index=False)


def shapes_in(path):
    features = json.loads(Path(path).read_text())["features"]
    return [shapely.geometry.shape(each["geometry"]) for each in features]


@pytest.mark.slow
def test_a_map_is_steady_and_keeps_its_hot_spot(rng, cli):
    events = np.r_[clustered(rng, 3000), rng.normal(6000, 50, (300, 2))]
    save(events)
    report(cli("map", "a.csv", "-o", "a.tif", "--spacing", 25, "--contours", "a.json", *HALF))
    with rasterio.open("a.tif") as file:
        density, stderr = np.transpose(list(file.sample(events)))
        peak = next(file.sample([(6000, 6000)]))[0]
    assert 0.15 < np.median(stderr / density) < 0.27
    assert peak == pytest.approx(300 / (2 * np.pi * 50**2), 0.3)

    model = fit(events)
    assert model.attrs["neighbours"] < 20
    (half,), written = model.contours(0.5), shapes_in("a.json")[0]
    assert half.geom_type == "MultiPolygon" and (half ^ written).area < 0.1 * half.area


@pytest.mark.slow
def test_shuffled_years_differ_only_by_chance(rng, cli):
    save(clustered(rng, 4000), year=rng.integers(2020, 2022, 4000))
    flags = "--by", "year", "--spacing", 100, "--counts", "--json"
    report(cli("map", "a.csv", "-o", "a.tif", *flags))
    with rasterio.open("a.tif") as file:
        _, _, ratio, stderr, first, second = file.read()
    z, has_events = ratio / stderr, first + second > 0
    assert np.mean(abs(z[np.isfinite(z)]) > 3) < 0.01
    assert 0.7 < z[has_events].std() < 1.2 and np.mean(stderr[has_events] < 0.5) > 0.6


def test_a_group_without_weight_is_a_band_of_zeros(rng, cli):
    kind = np.arange(600) // 500
    save(rng.random((600, 2)), kind=kind, hurt=1 - kind)
    flags = "--by", "kind", "--weights", "hurt", "--bandwidth", 0.2, "--json"
    assert report(cli("map", "a.csv", "-o", "a.tif", *flags))["points_by_value"] == [500, 100]
    with rasterio.open("a.tif") as file:
        assert np.nanmedian(file.read(1)) == pytest.approx(500, 0.15)
        assert np.nanmax(file.read(2)) == 0


@pytest.mark.slow
def test_a_busy_address_is_a_hot_spot_and_failed_geocodes_are_not(rng, cli):
    shop = [-99.85, 20.0]
    events = np.r_[rng.normal([-100, 20], 0.05, (1700, 2)), [shop] * 200, np.zeros((100, 2))]
    save(rng.permutation(events), ("lon", "lat"))
    status, out, err = cli("map", "a.csv", "-o", "a.tif", "--contours", "a.json", *HALF)
    assert status == 0 and "at (-99.85, 20)" in err and max(json.loads(out)["spacing"]) < 0.01
    half = shapes_in("a.json")[0]
    assert half.intersects(shapely.Point(shop)) and half.bounds[2] < -99


def test_contours_across_the_date_line_are_multipolygons(rng, cli):
    centres = np.c_[rng.normal(180, 3, 60), rng.uniform(-30, 30, 60)]
    events = centres.repeat(15, axis=0) + rng.normal(0, 0.4, (900, 2))
    events[:, 0] = (events[:, 0] + 180) % 360 - 180
    save(events, ("lon", "lat"))
    report(cli("map", "a.csv", "-o", "a.tif", "--contours", "a.json", "--bandwidth", 150, "--json"))
    assert {each.geom_type for each in shapes_in("a.json")} == {"MultiPolygon"}


def test_a_spacing_in_metres_gives_square_cells_on_the_globe(rng):
    model = fit(rng.random((500, 2)) * 0.05 + [10, 60], lonlat=True, bandwidth=1)
    grid = model.grid(spacing="100m")
    steps = [abs(float(grid[name].diff(name).mean())) * 111_195 for name in grid.density.dims]
    assert steps == pytest.approx([100, 200], 0.01)
    with pytest.raises(InputError, match="no known unit"):
        fit(rng.random((500, 2)), bandwidth=0.2).grid(spacing="100m")


@pytest.mark.parametrize(
    "known", [{"within": shapely.box(0, 0, 1, 1)}, {"bounds": [(0, 1), (0, 1)]}]
)
def test_a_bandwidth_is_one_kernel_over_its_mass_in_the_area(known, rng):
    events, h = rng.beta(1, 2, (800, 2)), 0.15
    kernel = np.exp(-np.square(events[:, None] - events).sum(axis=2) / h**2).mean(axis=1)
    mass = np.pi * h**2 * ((erf(events / h) + erf((1 - events) / h)) / 2).prod(axis=1)
    result = estimate(events, bandwidth=h, variables=["density", "local_bandwidth"], **known)
    assert result.density.values == pytest.approx(kernel / mass, 0.02)
    assert result.local_bandwidth.values == pytest.approx(h)


@pytest.mark.slow
def test_voids_are_those_of_the_survey_and_not_of_its_area(rng, cli):
    points = np.mgrid[:70, :70].reshape(2, -1).T + rng.uniform(0.2, 0.8, (4900, 2))
    islands = shapely.MultiPoint([(55, 15), (55, 55)]).buffer(6)
    is_dry = ~shapely.contains_xy(islands | shapely.Point(22, 35).buffer(12), *points.T)
    save(rng.permutation(points[is_dry]) + CORNER)
    area = shapely.transform(shapely.box(0, 0, 70, 70) - islands, lambda at: at + CORNER)
    write_layer("area.gpkg", [area], "EPSG:32633")
    flags = "--crs", "EPSG:32633", "--within", "area.gpkg", "--json"
    assert report(cli("map", "a.csv", "-o", "a.tif", *flags))["voids"] == 1
