"""Frames of every library read alike, by name, and times are coordinates."""

import dask.array as da
import dask.dataframe as dd
import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from yardstick import log_error

from distkde import InputError, append, estimate, export, fit, plot

pytestmark = [pytest.mark.usefixtures("unaudited")]
RNG, GIVEN = np.random.default_rng(0), {"bandwidth": 0.5, "dim": 2, "variables": "density"}
POINTS = RNG.random((200, 2))
FRAME = pd.DataFrame(
    {"id": range(200), "note": "a", "y": POINTS[:, 1], "x": POINTS[:, 0]}, RNG.permutation(200) + 9
)
FRAMES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "Polars": polars.from_pandas,
    "lazy Polars": lambda frame: polars.from_pandas(frame).lazy(),
    "Arrow": pa.table,
    "Dask": lambda frame: dd.from_pandas(frame, 3, sort=False),
    "xarray": lambda frame: frame.to_xarray(),
}
SECONDS = RNG.normal(1.7e9, 2e6, 300).round()
TIMES = pd.Series(pd.to_datetime(SECONDS, unit="s", utc=True)).dt.tz_convert("Asia/Tokyo")
OF_TIMES = {"bandwidth": 1e6, "dim": 1, "variables": "density"}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_frame_is_read_by_name(kind):
    frame, model = FRAMES[kind](FRAME), fit(FRAME, **GIVEN)
    for result in (estimate(frame, **GIVEN), model.at(frame)):
        assert_array_equal(result.points, POINTS)
        assert_allclose(result.density, model.at(POINTS).density)
        if "Polars" not in kind and kind != "Arrow":
            assert_array_equal(result.point, FRAME.index)
    plain = FRAMES[kind](FRAME[["x", "y"]].set_axis(["width", "count"], axis=1))
    assert estimate(plain, **GIVEN).columns == ["width", "count"]


def test_a_result_lines_up_with_an_index_of_several_levels():
    frame = FRAME.set_index([FRAME.id % 7, FRAME.index])
    result = estimate(frame, **GIVEN)
    shuffled = frame.sort_values("x").assign(density=result.density.to_series())
    assert_array_equal(shuffled.sort_values("x").density, result.density[POINTS[:, 0].argsort()])


def test_a_geodataframe_is_its_geometry_and_its_crs():
    x, y = POINTS.T * 3 + [[1e6], [2e5]]
    stale = geopandas.GeoDataFrame(
        {"x": x, "y": y}, geometry=geopandas.points_from_xy(x, y), crs=2263
    )
    for frame in (metres := stale.to_crs(32618), metres.geometry):
        result = estimate(frame, **GIVEN)
        assert_array_equal(result.points, metres.get_coordinates())
        assert result.length_unit == "m" and "UTM zone 18N" in result.crs
    assert estimate(stale.to_crs(4326), **GIVEN).lonlat


def test_other_names_are_refused_unless_both_are_a_place(store):
    table = pd.DataFrame(POINTS, columns=["age", "income"])
    model, other = fit(table, store=store, **GIVEN), table.rename(columns={"age": "debt"})
    assert_array_equal(model.at(table[["income", "age"]]).points, POINTS)
    for call in (model.at, lambda rows: append(store, rows)):
        with pytest.raises(InputError, match="has the columns debt, income"):
            call(other)
    place = pd.DataFrame(POINTS, columns=["Easting", "Northing"])
    assert_array_equal(fit(FRAME, **GIVEN).at(place).points, POINTS)


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda t, unit=unit: t.dt.as_unit(unit) for unit in ("s", "us", "ns")),
        lambda t: t.dt.tz_convert(None),
        lambda t: t.to_frame("when"),
        lambda t: dd.from_pandas(t, 2),
        lambda t: da.from_array(t.values, 100),
        lambda t: t.values,
        pd.DatetimeIndex,
        polars.from_pandas,
        pa.array,
        list,
    ],
)
def test_times_are_seconds_in_any_form(convert):
    result = estimate(convert(TIMES), **OF_TIMES)
    assert_array_equal(result.points[:, 0], SECONDS)
    assert (result.density.units, result.time_units) == ("s-1", ["seconds since 1970-01-01"])


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.xlsx"])
@pytest.mark.parametrize("has_zone", [True, False])
def test_times_in_files_and_a_missing_one(name, has_zone, tmp_path):
    times = TIMES if has_zone and name != "a.xlsx" else TIMES.dt.tz_convert(None)
    frame, path = pd.DataFrame({"when": times.copy(), "note": "a"}), tmp_path / name
    save = {"a.csv": frame.to_csv, "a.parquet": frame.to_parquet, "a.xlsx": frame.to_excel}[name]
    save(path, index=False)
    assert_array_equal(estimate(path, columns="when", **OF_TIMES).points[:, 0], SECONDS)
    frame.loc[5, "when"] = pd.NaT
    save(path, index=False)
    with pytest.raises(InputError, match="missing"):
        estimate(path, columns="when", **OF_TIMES)
    result = estimate(path, columns="when", drop_invalid=True, **OF_TIMES)
    assert_array_equal(result.points[:, 0], np.where(np.arange(300) == 5, np.nan, SECONDS))


def test_times_serve_as_queries_ranges_and_periods():
    model = fit(TIMES, **OF_TIMES)
    assert model.at(TIMES[0]).density.item() == model.at(SECONDS[0]).density.item()
    assert model.probability((TIMES.median(), None)).value == pytest.approx(0.5, abs=0.03)
    assert fit(TIMES, period=pd.Timedelta("7D"), **OF_TIMES).attrs["period"] == [604800]
    assert estimate(TIMES - TIMES.min(), **OF_TIMES).time_units == ["s"]
    with pytest.raises(InputError, match="has times where"):
        fit(SECONDS, **OF_TIMES).at(TIMES)
    labels = plot.density(estimate(TIMES, bandwidth=1e6, dim=1)).axes[0].get_xticklabels()
    assert "Nov" in [each.get_text() for each in labels]


@pytest.mark.slow
@pytest.mark.parametrize(("names", "units"), [("xy", "x-1 y-1 s-1"), (["lon", "lat"], "km-2 s-1")])
def test_places_with_times_have_a_density_in_both(names, units, tmp_path, rng):
    km, seconds = rng.normal(0, 2, (1200, 2)), rng.normal(1.7e9, 2e6, 1200)
    frame = pd.DataFrame(km if names == "xy" else km / 111.195, columns=list(names))
    frame.insert(0, "when", pd.to_datetime(seconds, unit="s"))
    model = fit(frame, variables="density")
    result = model.at(frame)
    truth = stats.norm(0, 2).pdf(km).prod(axis=1) * stats.norm(1.7e9, 2e6).pdf(seconds)
    assert (result.dim, result.density.units) == (3, units)
    assert np.median(abs(np.log(result.density / truth))) < 0.15
    assert np.median(model.sample(300, seed=0)[:, 2]) == pytest.approx(1.7e9, abs=5e5)
    frame.to_csv(path := tmp_path / "events.csv", index=False)
    assert estimate(path, **GIVEN).columns == list(names)
    assert log_error(model.at(path).density, result.density.values) < 1e-6


def test_a_missing_number_beside_the_first_time_loses_no_row(tmp_path):
    frame = pd.DataFrame({"when": TIMES, "rain": np.where(np.arange(300) % 5 == 4, 1.5, np.nan)})
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    assert_array_equal(estimate(path, columns="when", **OF_TIMES).points[:, 0], SECONDS)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_times_are_exported_as_times(name, tmp_path):
    export(estimate(TIMES.rename("when"), **OF_TIMES), tmp_path / name)
    again = estimate(tmp_path / name, columns="when", **OF_TIMES)
    assert_array_equal(again.points[:, 0], SECONDS)
    assert again.density.units == "s-1"


def test_a_bandwidth_is_meant_for_the_place_alone():
    assert estimate(FRAME[["x", "y"]].assign(when=TIMES.values[:200]), **GIVEN).columns == [
        "x",
        "y",
    ]


def test_categories_and_big_endian_columns_are_numbers():
    stars = np.arange(200) % 5
    frame = pd.DataFrame({"stars": pd.Categorical(stars), "flux": POINTS[:, 0].astype(">f8")})
    assert_array_equal(estimate(frame, **GIVEN).points, np.c_[stars, POINTS[:, 0]])


def test_weights_in_another_order_are_refused_and_a_series_keeps_its_name():
    with pytest.raises(InputError, match="another index"):
        estimate(FRAME.sort_values("x"), weights=FRAME.id, **GIVEN)
    lazy = FRAMES["Dask"](FRAME)
    assert estimate(lazy, weights=lazy.id, **GIVEN).total_weight == FRAME.id.sum()
    assert estimate(FRAME.x, bandwidth=0.5, dim=1).columns == ["x"]
