"""Polygons as GeoJSON, in degrees, or as a GeoPackage, in their own CRS."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distkde._extras import require
from distkde._log import warn

DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG"}
# So that straight sides stay in place when they are reprojected.
_PIECES_ACROSS = 200


def write_polygons(
    path: Path, layer: str, shapes: Sequence[Any], fields: dict[str, Sequence[Any]], crs: Any
) -> None:
    pyogrio, shapely = (require(each, "writing polygons") for each in ("pyogrio", "shapely"))
    driver, options = DRIVERS[path.suffix.lower()], {}
    if driver == "GeoJSON" and crs and crs.geodetic_crs:
        # GDAL then reprojects them, winds them and splits them at the antimeridian.
        options = {"RFC7946": "YES", "COORDINATE_PRECISION": "12"}
        shapes = [each.segmentize(_width(each) / _PIECES_ACROSS) for each in shapes]
    elif driver == "GeoJSON":
        crs = None
        warn(
            f"the points have no CRS on the Earth, so the {layer} is in their own coordinates, "
            "although GeoJSON's readers expect degrees. A .gpkg makes no such claim."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            str(path),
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


def _width(shape: Any) -> float:
    west, south, east, north = shape.bounds
    return 1.0 if shape.is_empty else max(east - west, north - south)
