"""Where a lattice lies, as CF's conventions and GDAL say it."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import xarray as xr

from distkde._math.spatial.lattice import Lattice
from distkde._variables import known_names

_MAPPING = "spatial_ref"
_DEGREES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}


@dataclass(frozen=True)
class Georeference:
    lattice: Lattice
    names: list[str]  # These are the names of the coordinates.
    crs: Any  # It is pyproj's, or None.
    unit: str | None

    @classmethod
    def of(cls, lattice: Lattice, attrs: dict[str, Any]) -> "Georeference":
        """Place a lattice by the attributes of a model."""
        count, crs = len(lattice.counts), None
        if lattice.is_globe or "crs" in attrs:
            from pyproj import CRS

            from distkde._io.crs import horizontal_part

            crs = CRS(attrs.get("crs", "EPSG:4326"))
            crs = crs if count == 3 else horizontal_part(crs)
        if lattice.is_globe:
            return cls(lattice, list(_DEGREES), crs, None)
        names, taken = attrs.get("columns", []), {*known_names(), "axis", _MAPPING, ""}
        if len(set(names) - taken) < count or any("/" in name for name in names):
            names = list("xyz"[:count])
        is_plane = count > 1 and not (crs and crs.is_geocentric and count < 3)
        return cls(lattice, names, crs if is_plane else None, attrs.get("length_unit"))

    @property
    def dimensions(self) -> list[str]:
        return self.names[::-1]

    @property
    def transform(self) -> list[float]:
        """Return the six numbers by which GDAL places a raster."""
        (x, y), (across, down) = self.lattice.corner[:2].tolist(), self.lattice.steps[:2].tolist()
        return [x, across, 0.0, y, 0.0, down]

    def dataset(self, variables: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
        centres = self.lattice.centres(self.lattice.whole)
        coords: dict[str, Any] = {
            name: (name, centres[axis], self._about(axis)) for axis, name in enumerate(self.names)
        }
        attrs = {name: value for name, value in attrs.items() if name != "crs"}
        dataset = xr.Dataset(variables, coords, attrs)
        if not self.crs:
            return dataset
        for each in dataset.values():
            each.attrs["grid_mapping"] = _MAPPING
        mapping = {"crs_wkt": self.crs.to_wkt()}
        with suppress(KeyError):  # pyproj lacks a parameter for the CF names of some projections.
            mapping = self.crs.to_cf()
        mapping["GeoTransform"] = " ".join(map(repr, self.transform))
        return dataset.assign_coords({_MAPPING: ((), 0, mapping)}).assign_attrs(crs=self.crs.srs)

    def _about(self, axis: int) -> dict[str, str]:
        about = {"axis": "XYZ"[axis]} | ({"units": self.unit} if self.unit else {})
        if self.lattice.is_globe:
            return about | _DEGREES[self.names[axis]]
        if self.crs and axis < 2:
            about["standard_name"] = f"projection_{'xy'[axis]}_coordinate"
        return about
