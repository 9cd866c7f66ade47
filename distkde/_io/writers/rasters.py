"""A map's bands as GeoTIFF, NetCDF or Zarr, a tile at a time."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from distkde._extras import require
from distkde._files.storage import Storage
from distkde._io.georeference import Georeference
from distkde._io.writers.drafts import UnfinishedWriteError
from distkde._math.spatial.lattice import Window
from distkde._store.manifest import read_metadata, root_attributes
from distkde._store.netcdf import netcdf_attributes

# This marks a Zarr group as one that a later map may replace.
MADE_BY = {"source": "distkde map"}
_BLOCK = 256
_CACHE_MEGABYTES = 128
_NETCDF_NAME = re.compile(r"(?=[\w\x80-\U0010ffff])[^\x00-\x1f\x7f]{1,60}(?<! )")
_ZARR_NAME = re.compile(r"(?!__|\.+$|zarr\.json$)[^\x00-\x1f\\]{1,60}")


@dataclass(frozen=True)
class Bands:
    where: Georeference
    units: dict[str, str]  # Each band has its unit, by name and in order.
    attrs: dict[str, Any]
    tiles: Iterable[tuple[Window, np.ndarray]]

    @property
    def unit(self) -> str:
        """Return the unit of the density."""
        return next(iter(self.units.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.where.lattice.counts[::-1]


def _slices(window: Window) -> tuple[slice, ...]:
    return tuple(slice(each.start, each.stop) for each in window[::-1])


def write_geotiff(bands: Bands, path: Path) -> None:
    import rasterio

    where = bands.where
    profile = {
        "driver": "GTiff",
        "height": bands.shape[0],
        "width": bands.shape[1],
        "count": len(bands.units),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": where.crs and where.crs.to_wkt(),
        "transform": rasterio.Affine.from_gdal(*where.transform),
        "tiled": True,
        "blockxsize": _BLOCK,
        "blockysize": _BLOCK,
        "compress": "deflate",
        "zlevel": 1,
        "predictor": 3,
        "interleave": "band",
        "bigtiff": "if_safer",
        "num_threads": "all_cpus",
    }
    levels = max(1, ((max(bands.shape) - 1) // _BLOCK).bit_length())
    tags = {name: _as_text(value) for name, value in bands.attrs.items() if name != "crs"}
    options = {"GDAL_NUM_THREADS": "ALL_CPUS", "GDAL_PAM_ENABLED": "YES"}
    checksums = {}
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_MEGABYTES * 2**20, **options):
        with rasterio.open(path, "w", **profile) as file:
            file.descriptions, file.units = list(bands.units), list(bands.units.values())
            file.update_tags(**tags, units=bands.unit)
            for window, values in bands.tiles:
                file.write(values, window=rasterio.windows.Window.from_slices(*_slices(window)))
                checksums[window] = _checksum(values)
        # GDAL reports no failed write, and crashes if it builds overviews after one.
        _read_back(rasterio, path, checksums)
        with rasterio.open(path, "r+") as file:
            factors = [2 << at for at in range(levels)]
            file.build_overviews(factors, rasterio.enums.Resampling.average)
        _read_back(rasterio, path, checksums, levels)
        with rasterio.open(path) as file:
            if where.crs and not file.crs:
                raise UnfinishedWriteError(f"it does not hold the CRS {where.crs.name}")


def _checksum(values: np.ndarray) -> int:
    return xxhash.xxh3_64_intdigest(np.where(np.isnan(values), np.float32("nan"), values).tobytes())


def _read_back(rasterio: Any, path: Path, checksums: dict[Window, int], levels: int = 0) -> None:
    """Check that a GeoTIFF holds the values that it was given, and so many whole overviews."""
    try:
        with rasterio.open(path) as file:
            for window, checksum in checksums.items():
                values = file.read(window=rasterio.windows.Window.from_slices(*_slices(window)))
                if _checksum(values) != checksum:
                    raise UnfinishedWriteError("it reads back with other values")
        for level in range(levels):
            with rasterio.open(path, overview_level=level) as file:
                for band in file.indexes:
                    for (row, column), block in file.block_windows(band):
                        file.block_size(band, row, column)  # This raises if it was never written.
                        file.read(band, window=block)
    except rasterio.errors.RasterioError as error:
        raise UnfinishedWriteError(f"it cannot be read back ({error})") from error


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _template(bands: Bands, valid_name: re.Pattern[str]) -> Any:
    """Return the Dataset without its values. Names that the format forbids become x and y."""
    import dask.array as da

    where = bands.where
    if not all(map(valid_name.fullmatch, where.names)) or bands.units.keys() & where.names:
        where = replace(where, names=["x", "y"])
    empty = da.empty(bands.shape, dtype="float32", chunks=-1)
    variables = {
        name: (where.dimensions, empty, {"units": unit}) for name, unit in bands.units.items()
    }
    template = where.dataset(variables, bands.attrs | MADE_BY | {"bands": list(bands.units)})
    for name, column in zip(where.names, bands.where.names, strict=True):
        if name != column:
            template[name].attrs["long_name"] = column
    return template


def _chunks(bands: Bands) -> list[int]:
    return [min(_BLOCK, length) for length in bands.shape]


def write_netcdf(bands: Bands, path: Path) -> None:
    library, template = require("netCDF4", "NetCDF"), _template(bands, _NETCDF_NAME)
    frame = template.drop_vars(list(bands.units)).reset_coords()
    frame.attrs = netcdf_attributes(template.attrs) | {"Conventions": "CF-1.8"}
    frame.to_netcdf(path, engine="netcdf4", encoding={n: {"_FillValue": None} for n in frame.dims})
    with library.Dataset(path, "a") as file:
        options = {"zlib": True, "complevel": 1, "chunksizes": _chunks(bands), "fill_value": np.nan}
        for name in bands.units:
            array = file.createVariable(name, "f4", template[name].dims, **options)
            array.setncatts(template[name].attrs)
        _fill(file, bands)


def added_to_zarr(storage: Storage) -> list[str]:
    """Return the arrays and groups in a map that are not its own."""
    names = root_attributes(storage).get("bands") or ["density", "stderr"]
    band = read_metadata(storage, names[0])
    own = {*names, *band.get("dimension_names", ()), band["attributes"].get("grid_mapping")}
    folders = {name for name, is_folder in storage.entries("").items() if is_folder}
    others = sorted(name for name in folders - own if not name.startswith(".distkde-"))
    return others if "node_type" in band else []


def write_zarr(bands: Bands, path: Path) -> None:
    import zarr

    template = _template(bands, _ZARR_NAME)
    if bands.where.crs:  # GDAL looks for it in each array.
        for name in bands.units:
            template[name].attrs["_CRS"] = {"wkt": bands.where.crs.to_wkt()}
    encoding = {name: {"chunks": _chunks(bands), "fill_value": np.nan} for name in bands.units}
    template.to_zarr(path, compute=False, consolidated=False, encoding=encoding, safe_chunks=False)
    _fill(dict(zarr.open_group(path).arrays()), bands)


def _fill(arrays: Any, bands: Bands) -> None:
    for window, values in bands.tiles:
        for name, own in zip(bands.units, values, strict=True):
            arrays[name][_slices(window)] = own


WRITERS = {".tif": write_geotiff, ".tiff": write_geotiff, ".nc": write_netcdf, ".zarr": write_zarr}
