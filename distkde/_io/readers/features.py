"""Arrow tables with a geometry and a CRS, as GeoParquet and GDAL's formats give them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distkde._errors import InputError, NoPointsError
from distkde._extras import require
from distkde._io.readers.axis_names import names_a_coordinate
from distkde._io.readers.base import Codes, Schema, as_columns
from distkde._io.units import unit_label
from distkde._math.jit import Floats, Ints
from distkde._times import TIME_UNITS, seconds

HEAD_ROWS = 1000
_NUMERIC = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
_MOST_DECIMALS = 10


def table_schema(fields: Sequence[Any], rows: int | None) -> Schema:
    kinds = {at: _time_kind(each.type) for at, each in enumerate(fields)}
    return Schema(
        len(fields),
        [each.name for each in fields],
        rows,
        is_numeric=[
            _is_numeric(each) or bool(kinds[at]) or each.type == pa.bool_()
            for at, each in enumerate(fields)
        ],
        times={at: TIME_UNITS[kind] for at, kind in kinds.items() if kind},
        single_precision=[at for at, each in enumerate(fields) if each.type == pa.float32()],
    )


def without_index(stored: Any) -> list[int]:
    """Return the columns of an Arrow schema, but for an index from pandas that is no coordinate."""
    index = (stored.pandas_metadata or {}).get("index_columns", [])
    return [
        at for at, name in enumerate(stored.names) if name not in index or names_a_coordinate(name)
    ]


def _is_numeric(field: Any) -> bool:
    return any(kind(field.type) for kind in _NUMERIC)


def _time_kind(kind: Any) -> str:
    """Return the kind of NumPy's type for an instant or a duration, or else nothing."""
    is_instant = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    return "M" if is_instant else "m" * pa.types.is_duration(kind)


def as_floats(batch: Any, column: str | int) -> Floats:
    if _time_kind((values := batch.column(column)).type):
        return seconds(values.to_numpy(zero_copy_only=False))
    return np.asarray(values.cast(pa.float64(), safe=False))


def as_codes(texts: Any, codes: Codes) -> Floats:
    texts = texts.cast(pa.string()).fill_null("")
    encoded = getattr(texts, "combine_chunks", lambda: texts)().dictionary_encode()
    return np.array([*map(codes.of, encoded.dictionary.to_pylist())])[encoded.indices.to_numpy()]


def pick(
    batch: Any,
    fields: Sequence[Any],
    places: Floats | None,
    columns: list[int],
    codes: Codes | None = None,
) -> Floats:
    """Return these columns of a batch. The axes of the `places` follow its `fields` as columns."""
    axes: Any = places

    def values(at: int) -> Floats:
        if at >= len(fields):
            return axes[:, at - len(fields)]
        if codes and at == codes.column and not _is_numeric(batch.schema.field(fields[at])):
            return as_codes(batch.column(fields[at]), codes)
        return as_floats(batch, fields[at])

    return as_columns(list(map(values, columns)))


def points_of(
    geometries: Any, name: str, first_row: int, are_multipoints: bool = False
) -> tuple[Floats, Ints]:
    """Return x, y and z, and the feature of each point. One with no point gives a row of NaN."""
    geometries = getattr(geometries, "storage", geometries)
    if pa.types.is_struct(geometries.type):
        axes = dict(zip((each.name for each in geometries.type), geometries.flatten(), strict=True))
        absent = np.full(len(geometries), np.nan)
        return as_columns([axes.get(axis, absent) for axis in "xyz"]), np.arange(len(absent))
    if pa.types.is_fixed_size_list(geometries.type):  # The coordinates are interleaved.
        width = geometries.type.list_size
        places = np.full((len(geometries), max(width, 3)), np.nan)
        is_there = np.asarray(geometries.is_valid())
        places[is_there, :width] = np.reshape(geometries.flatten(), (-1, width))
        has_z = geometries.type.value_field.name != "xym"
        return np.c_[places[:, :2], np.where(has_z, places[:, 2], np.nan)], np.arange(len(places))
    if pa.types.is_nested(geometries.type):
        if not are_multipoints:
            raise NoPointsError(f"{name} holds lines or polygons, and no points")
        counts = np.asarray(geometries.value_lengths().fill_null(0))
        return _by_feature(points_of(geometries.flatten(), name, first_row)[0], counts)
    shapely = require("shapely", f"the geometry of {name}")
    is_text = geometries.type in (pa.string(), pa.large_string())
    parse = shapely.from_wkt if is_text else shapely.from_wkb
    return places_of(parse(geometries.to_numpy(zero_copy_only=False)), name, first_row)


def places_of(shapes: Any, name: str, first_row: int) -> tuple[Floats, Ints]:
    """Return what `points_of` does, for an array of shapely's geometries."""
    shapely = require("shapely", f"the geometry of {name}")
    if (is_other := (shapely.get_dimensions(shapes) > 0) & ~shapely.is_empty(shapes)).any():
        at = int(is_other.argmax())
        raise (NoPointsError if is_other.all() else InputError)(
            f"{name}, feature {first_row + at} is a {shapes[at].geom_type}, and only points can be "
            "read. Convert such features to points, for example to their centroids."
        )
    places = shapely.get_coordinates(shapes, include_z=True)
    return _by_feature(places, shapely.get_num_coordinates(shapes))


def _by_feature(points: Floats, counts: Ints) -> tuple[Floats, Ints]:
    owners = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
    places = np.full((len(owners), 3), np.nan)
    places[counts[owners] > 0] = points
    return places, owners


def find_copies(schema: Schema, head: Any, places: Floats) -> None:
    """Give the geometry's CRS to each field that repeats a coordinate, even rounded."""
    for at, each in enumerate(head.schema):
        if _is_numeric(each) and each.name in (schema.names or ()):
            values = as_floats(head, at)
            if found := [axis for axis in range(3) if _is_rounded(values, places[:, axis])]:
                schema.axes[(schema.names or []).index(each.name)] = found[0]


def _is_rounded(values: Floats, exact: Floats) -> bool:
    """Return whether the values are the exact ones, to some decimals or to single precision."""
    is_known = np.isfinite(values) & np.isfinite(exact)
    values, exact = values[is_known], exact[is_known]
    if not len(values):
        return False
    decimals = next((n for n in range(_MOST_DECIMALS) if (values.round(n) == values).all()), None)
    step = 0.0 if decimals is None else 10.0**-decimals
    # A field of zeros is no rounding of coordinates that are all below a half.
    step = min(step, np.ptp(exact) / 2) if len(values) > 1 else step
    return bool((np.abs(values - exact) <= step + np.finfo("f4").eps * np.abs(exact)).all())


def add_geometry(schema: Schema, head: Floats, crs: Any, name: str) -> None:
    """Add the geometry's axes as columns. `head` has the places of the first features."""
    add_crs(schema, head, crs, name)
    is_degrees = schema.is_geographic and not schema.contradiction
    axes = ["longitude", "latitude"] if is_degrees else ["x", "y"]
    axes += ["z"] * bool(np.isfinite(head[:, 2]).any())
    taken = {each.casefold() for each in schema.names or ()}
    prefix = "geometry." * bool(taken & set(axes))
    schema.geometry = list(range(schema.width, schema.width + len(axes)))
    schema.axes |= {column: axis for axis, column in enumerate(schema.geometry)}
    schema.names = [*(schema.names or ()), *(prefix + axis for axis in axes)]
    schema.is_numeric = [*(schema.is_numeric or ()), *[True] * len(axes)]
    schema.width += len(axes)


def add_crs(schema: Schema, head: Floats, declared: Any, name: str) -> None:
    if not declared:
        return
    from pyproj import CRS

    from distkde._io.globe import Globe, is_angular

    crs = CRS.from_user_input(declared)
    if crs.name.lower().startswith("undefined"):  # A GeoPackage says so that it has none.
        return
    schema.crs, schema.is_geographic = crs.to_wkt(), is_angular(crs)
    degrees = (schema.is_geographic and Globe.of(schema.crs).angular_unit) or 1
    is_beyond = (np.abs(head[:, :2]) * degrees > [360, 90]).any(axis=1)
    if not schema.is_geographic:
        schema.unit = unit_label(crs.axis_info[0].unit_conversion_factor)
        if crs.is_projected and crs.area_of_use and len(head) and not is_beyond.any():
            schema.contradiction = (
                f"declares the projected CRS {crs.name}, but its coordinates are as small as "
                "degrees"
            )
    elif is_beyond.any():
        x, y = head[is_beyond.argmax(), :2]
        schema.contradiction = (
            f"declares the CRS {crs.name}, in degrees, but its coordinates contradict that: "
            f"({x:.10g}, {y:.10g}) is no longitude and latitude"
        )
