"""Arrow tables with a geometry and a CRS, as GeoParquet and GDAL's formats give them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distkde._errors import InputError
from distkde._extras import require
from distkde._io.readers.base import Schema, as_columns
from distkde._io.units import unit_label
from distkde._log import warn
from distkde._math.jit import Floats, Ints

HEAD_ROWS = 1000
_NUMERIC = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
_ABSENT, _POINT, _MULTIPOINT = -1, 0, 4  # shapely's numbers


def table_schema(fields: Sequence[Any], rows: int | None) -> Schema:
    return Schema(
        len(fields),
        [each.name for each in fields],
        rows,
        is_numeric=[any(kind(each.type) for kind in _NUMERIC) for each in fields],
        single_precision=[at for at, each in enumerate(fields) if each.type == pa.float32()],
    )


def as_floats(batch: Any, name: str) -> Floats:
    return np.asarray(batch.column(name).cast(pa.float64(), safe=False))


def pick(batch: Any, fields: list[str], places: Floats | None, columns: list[int]) -> Floats:
    """The axes of the places are the columns after the fields."""
    axes: Any = places
    return as_columns(
        [
            as_floats(batch, fields[at]) if at < len(fields) else axes[:, at - len(fields)]
            for at in columns
        ]
    )


def points_of(geometries: Any, name: str, first_row: int) -> tuple[Floats, Ints]:
    """x, y and z, and the feature of each point. A feature with none gives a row of NaN."""
    geometries = getattr(geometries, "storage", geometries)
    if pa.types.is_struct(geometries.type):
        axes = dict(zip((each.name for each in geometries.type), geometries.flatten(), strict=True))
        absent = np.full(len(geometries), np.nan)
        return as_columns([axes.get(axis, absent) for axis in "xyz"]), np.arange(len(absent))
    if pa.types.is_nested(geometries.type):
        raise InputError(f"{name} holds lines, polygons or multipoints, and no single points")
    shapely = require("shapely", f"the geometry of {name}")
    shapes = shapely.from_wkb(geometries.to_numpy(zero_copy_only=False))
    kinds = shapely.get_type_id(shapes)
    if (is_other := ~np.isin(kinds, (_ABSENT, _POINT, _MULTIPOINT))).any():
        at = int(is_other.argmax())
        raise InputError(
            f"{name}, feature {first_row + at} is a {shapes[at].geom_type}, and only points can be "
            "read. Convert such features to points, for example to their centroids."
        )
    counts = shapely.get_num_coordinates(shapes)
    owners = np.repeat(np.arange(len(shapes)), np.maximum(counts, 1))
    places = np.full((len(owners), 3), np.nan)
    places[counts[owners] > 0] = shapely.get_coordinates(shapes, include_z=True)
    return places, owners


def one_point_each(geometries: Any, name: str, first_row: int) -> Floats:
    places, owners = points_of(geometries, name, first_row)
    if len(places) > len(geometries):
        row = first_row + owners[np.diff(owners).argmin()]
        raise InputError(f"{name}, row {row} holds several points; give each its own row")
    return places


def add_geometry(schema: Schema, head: Floats, crs: Any, name: str) -> None:
    """As further columns, judged by the places of the first features."""
    add_crs(schema, head, crs, name)
    is_degrees = schema.is_geographic and not schema.contradiction
    axes = ["longitude", "latitude"] if is_degrees else ["x", "y"]
    axes += ["z"] * bool(np.isfinite(head[:, 2]).any())
    taken = {each.casefold() for each in schema.names or ()}
    prefix = "geometry." * bool(taken & set(axes))
    schema.geometry = list(range(schema.width, schema.width + len(axes)))
    schema.names = [*(schema.names or ()), *(prefix + axis for axis in axes)]
    schema.is_numeric = [*(schema.is_numeric or ()), *[True] * len(axes)]
    schema.width += len(axes)


def add_crs(schema: Schema, head: Floats, declared: Any, name: str) -> None:
    if not declared:
        return
    from pyproj import CRS

    crs = CRS.from_user_input(declared)
    if crs.name.lower().startswith("undefined"):  # a GeoPackage's way to have none
        return
    schema.crs, schema.is_geographic = crs.to_wkt(), crs.is_geographic
    is_beyond = (np.abs(head[:, :2]) > [360, 90]).any(axis=1)
    if not crs.is_geographic:
        schema.unit = unit_label(crs.axis_info[0].unit_conversion_factor)
        if crs.is_projected and crs.area_of_use and len(head) and not is_beyond.any():
            warn(
                f"{name} declares the projected CRS {crs.name}, but its coordinates are as small "
                "as degrees. If that is what they are, correct its CRS."
            )
    elif is_beyond.any():
        x, y = head[is_beyond.argmax(), :2]
        schema.contradiction = (
            f"declares the CRS {crs.name}, in degrees, but its coordinates contradict that: "
            f"({x:.10g}, {y:.10g}) is no longitude and latitude"
        )
