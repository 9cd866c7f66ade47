import itertools
import json
import logging
import re
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import laspy
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from reference import DENSITIES

from distkde import estimate
from distkde._files.local import LocalStorage

FIXTURES = Path(__file__).parent / "fixtures"
COMMAND = [sys.executable, "-m", "distkde"]
# With these the default estimator has nothing to choose, for points in the plane.
UNTUNED = {
    "dim": 2,
    "neighbours": 100,
    "adaptivity": 0,
    "support": "found",
    "order": 1,
    "mixture": 0,
}
# All but the way to the edge, which a change can alter from any distance.
LOCAL_VARIABLES = ["density", "density_cut", "stderr", "inside", "log_density", "local_bandwidth"]


def assert_same(result, expected, rtol=1e-9, rows=slice(None), bandwidth=None):
    """Every output of `result`, at some rows, against a Dataset or the dense reference."""
    got = {name: np.asarray(values)[rows] for name, values in result.items()}
    for name in (*DENSITIES, "stderr"):
        assert_allclose(got[name], expected[name], rtol=rtol, err_msg=name)
    length = bandwidth or result.attrs["bandwidth"]
    assert_allclose(got["boundary_distance"], expected["boundary_distance"], rtol, rtol * length)
    # Far inside, the direction is that of a vector near zero, which magnifies rounding.
    assert_allclose(got["boundary_direction"], expected["boundary_direction"], atol=100 * rtol)
    assert_array_equal(got["inside"], expected["inside"])


def assert_near(result, expected):
    """Two results of the likelihood estimator, within a twentieth of the standard error."""
    result, expected = result.compute(), expected.compute()
    assert_array_equal(result.inside, expected.inside)
    assert (abs(result.density - expected.density) <= 0.05 * expected.stderr).all()
    for name in {"stderr", "local_bandwidth", "volume", "on_edge"} & {*result} & {*expected}:
        assert_allclose(result[name], expected[name], 1e-6 if name == "volume" else 0.02)
    assert_allclose(result.log_density, expected.log_density, atol=0.05)


def assert_close_to_exact(points, bandwidth, dim=2, weights=None, checked=2500, **route):
    settings = {"bandwidth": bandwidth, "dim": dim, "weights": weights}
    rows = np.random.default_rng(0).choice(len(points), checked, replace=False)
    fast = estimate(points, method="fast", **settings, **route).isel(point=rows)
    exact = estimate(points, points[rows], method="exact", **settings)
    near = exact.boundary_distance.values < bandwidth / 2
    for name in ("density", "density_cut", "density_corrected", "density_standard"):
        difference = (fast[name] / exact[name] - 1).values
        assert rms(difference) < 0.003 and abs(difference.mean()) < 0.0005, name
        if near.sum() > 50:
            assert rms(difference[near]) < 0.01 and abs(difference[near].mean()) < 0.002, name
    assert rms(fast.stderr / exact.stderr - 1) < 0.005
    assert fast.inside.all()
    if near.any():
        assert rms((fast.boundary_distance - exact.boundary_distance)[near]) < 0.005 * bandwidth
        assert rms((fast.boundary_direction - exact.boundary_direction)[near]) < 0.005


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values))))


def open_plain(store, **options):
    return xr.open_zarr(store, consolidated=False, **options).load()


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def report(outcome):
    status, out, err = outcome
    assert status == 0, err
    return json.loads(out)


@contextmanager
def logs(pattern):
    """The block must log a line that matches."""
    lines, handler, logger = [], logging.Handler(), logging.getLogger("distkde")
    handler.emit, level = lambda record: lines.append(record.getMessage()), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    assert any(re.search(pattern, line) for line in lines), lines


def tile(index, count=600):
    """Unit squares in a row."""
    return np.random.default_rng(index).random((count, 2)) + np.array([index, 0])


def write_las(path, points, *, epsg=None, scale=0.001, offsets=None, point_format=6, **fields):
    header = laspy.LasHeader(
        point_format=point_format, version="1.4" if point_format > 5 else "1.2"
    )
    header.scales = np.broadcast_to(scale, 3).astype(float)
    header.offsets = np.floor(points.min(axis=0)) if offsets is None else np.array(offsets, float)
    if epsg:
        header.add_crs(pyproj.CRS.from_epsg(epsg))
    for name in fields.keys() - set(header.point_format.dimension_names):
        header.add_extra_dim(laspy.ExtraBytesParams(name, fields[name].dtype))
    las = laspy.LasData(header)
    las.x, las.y, las.z = points.T
    for name, values in fields.items():
        las[name] = values
    las.write(path)
    return np.column_stack([las.x, las.y, las.z])


def write_layer(path, shapes, crs, layer=None, **fields):
    """A GeoPackage, GeoJSON, a Shapefile or GeoParquet, by the extension."""
    path, wkb, crs = Path(path), shapely.to_wkb(shapes), crs and pyproj.CRS(crs)
    if path.suffix != ".parquet":
        kind = shapes[0].geom_type + " Z" * shapes[0].has_z
        options = {"geometry_type": kind, "crs": crs and crs.to_string(), "layer": layer}
        plain = path.with_name(path.name.replace("!", "~"))
        pyogrio.raw.write(str(plain), wkb, list(fields.values()), list(fields), **options)
        for each in path.parent.iterdir():
            each.rename(each.with_name(each.name.replace("~", "!")))
        return path
    column = {"encoding": "WKB", "crs": crs and crs.to_json_dict()}
    geo = {"primary_column": "geometry", "columns": {"geometry": column}}
    table = pa.table(
        fields | {"geometry": pa.array(wkb, pa.binary())}, metadata={"geo": json.dumps(geo)}
    )
    pq.write_table(table, path, row_group_size=70)
    return path


class Crash(Exception):
    pass


@contextmanager
def crash_after(changes):
    """From that change on, storage takes no more: as if the process were gone."""
    counter = itertools.count()

    def mortal(method):
        def attempt(self, key, *rest, **options):
            if "locks" not in str(key) and key != [] and next(counter) >= changes:
                raise Crash
            return method(self, key, *rest, **options)

        return attempt

    names = ("write", "delete", "delete_folder", "copy_from")
    with mock.patch.multiple(
        LocalStorage, **{name: mortal(getattr(LocalStorage, name)) for name in names}
    ):
        yield
