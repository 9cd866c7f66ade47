"""Polygons as GeoJSON, in degrees, or as a GeoPackage, in their own CRS."""

import io
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from distkde._extras import require
from distkde._files.input_file import local_copy
from distkde._files.locations import open_storage
from distkde._log import warn
from distkde._process import ignoring_warnings

DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG"}
# So that straight sides stay in place when they are reprojected.
_PIECES_ACROSS = 200


def write_polygons(
    path: Path, layer: str, shapes: Sequence[Any], fields: dict[str, Sequence[Any]], crs: Any
) -> None:
    pyogrio, shapely = (require(each, "writing polygons") for each in ("pyogrio", "shapely"))
    driver, options = DRIVERS[path.suffix.lower()], {}
    if driver == "GeoJSON" and crs and _lie_on_earth(shapely.get_coordinates(shapes), crs):
        # GDAL then reprojects them, winds them and splits them at the antimeridian.
        options = {"RFC7946": "YES", "COORDINATE_PRECISION": "12"}
        shapes = [each.segmentize(_width(each) / _PIECES_ACROSS) for each in shapes]
    elif driver == "GeoJSON":
        crs = None
        warn(
            f"the points have no CRS on the Earth, so the {layer} file is in their own "
            "coordinates, although GeoJSON's readers expect degrees. A .gpkg makes no such claim."
        )
    content = io.BytesIO()  # on a disk, GDAL would not report a failed write
    with ignoring_warnings(UserWarning):  # that there is no CRS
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
    path.write_bytes(content.getbuffer())


def layers_beside(target: str) -> list[str]:
    """Of a GeoPackage that holds several, those that no map wrote."""
    if not (target.lower().endswith(".gpkg") and open_storage(target).exists("")):
        return []
    query = "select table_name from gpkg_contents where data_type != 'attributes'"
    with (
        local_copy([target]) as path,
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"{Path(path).as_uri()}?mode=ro&immutable=1", uri=True)) as file,
    ):
        if len(names := [name for (name,) in file.execute(query)]) > 1:
            return sorted(set(names) - {"footprint", "contours"})
    return []


def _lie_on_earth(corners: np.ndarray, crs: Any) -> bool:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        to_degrees = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except ProjError:
        return False
    return bool(np.isfinite(to_degrees.transform(*corners.T)).all())


def _width(shape: Any) -> float:
    west, south, east, north = shape.bounds
    return 1.0 if shape.is_empty else max(east - west, north - south)
