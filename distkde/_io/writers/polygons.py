"""Polygons as a GeoPackage in their own CRS, or as GeoJSON, which on the Earth is in degrees."""

import io
import json
import re
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from distkde._extras import require
from distkde._files.input_file import local_copy
from distkde._files.locations import open_storage
from distkde._io.readers.vectors import VectorReader
from distkde._io.shapes import in_pieces, polygons_in
from distkde._process import ignoring_warnings

DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG"}
_PIECES_ACROSS = 200
_LIST_TABLES = "select name from sqlite_master where type in ('table', 'view')"
_BOOKKEEPING = re.compile("gpkg_|rtree_|sqlite_")
_NO_CRS = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["unknown",1]]'


def write_polygons(
    path: Path, layer: str, shapes: Sequence[Any], fields: dict[str, Sequence[Any]], crs: Any
) -> None:
    pyogrio, shapely = (require(each, "writing polygons") for each in ("pyogrio", "shapely"))
    driver, options = DRIVERS[path.suffix.lower()], {}
    if driver == "GeoJSON" and crs and _lie_on_earth(shapely.get_coordinates(shapes), crs):
        # GDAL then reprojects them, winds them and splits them at the antimeridian.
        options = {"RFC7946": "YES", "COORDINATE_PRECISION": "12"}
        shapes = [in_pieces(each, _PIECES_ACROSS) for each in shapes]
    content = io.BytesIO()  # On a disk, GDAL would not report a failed write.
    with ignoring_warnings(UserWarning):  # pyogrio warns if there is no CRS.
        pyogrio.raw.write(
            content,
            shapely.to_wkb(shapely.orient_polygons(shapes)),
            [np.asarray(each) for each in fields.values()],
            list(fields),
            layer=layer,
            driver=driver,
            geometry_type="MultiPolygon",
            promote_to_multi=True,
            crs=crs and crs.to_wkt(),
            layer_options=options,
            dataset_options={"VERSION": "1.2"} if driver == "GPKG" else None,
        )
    written = content.getvalue()
    if driver == "GeoJSON":
        features = (collection := json.loads(written)).pop("features")
        if not options:  # Unless it names a CRS, such a file claims to be in degrees on the Earth.
            name = crs.to_wkt() if crs else _NO_CRS
            collection["crs"] = {"type": "name", "properties": {"name": name}}
        for each in features:  # A split leaves stray lines.
            shape = shapely.geometry.shape(
                each["geometry"] or {"type": "Polygon", "coordinates": []}
            )
            parts = shapely.get_parts(shapely.orient_polygons(polygons_in(shape)))
            each["geometry"] = shapely.MultiPolygon(list(parts)).__geo_interface__
        written = json.dumps(collection | {"features": features}).encode()
    path.write_bytes(written)


def tables_beside(target: str, layer: str) -> list[str]:
    """Return what a GeoPackage holds other than the layer that a map is about to replace."""
    if not (target.lower().endswith(".gpkg") and open_storage(target).exists("")):
        return []
    # A copy is opened, because SQLite would move what is in the journal into the file.
    with (
        local_copy(VectorReader(target).files, always=True) as path,
        suppress(sqlite3.Error),
        closing(sqlite3.connect(path)) as file,
    ):
        names = [name for (name,) in file.execute(_LIST_TABLES)]
        return sorted(name for name in names if name != layer and not _BOOKKEEPING.match(name))
    return []


def _lie_on_earth(corners: np.ndarray, crs: Any) -> bool:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        to_degrees = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except ProjError:
        return False
    return bool(np.isfinite(to_degrees.transform(*corners.T)).all())
