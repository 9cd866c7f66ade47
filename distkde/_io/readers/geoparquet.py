"""Which column of a Parquet file is its geometry: by GeoParquet, GeoArrow or Parquet's own type."""

import json
from typing import Any, NamedTuple

import pyarrow as pa

_DEFAULT_CRS = "OGC:CRS84"


class GeometryColumn(NamedTuple):
    name: str
    crs: Any  # It is anything that pyproj takes, or None.
    are_single: bool = False  # If that is known, rows and points are equally many.
    are_multipoints: bool = False  # Lines would be nested alike.


def geometry_column(parquet: Any) -> GeometryColumn | None:
    return _by_geoparquet(parquet) or _by_logical_type(parquet) or _by_geoarrow(parquet)


def _as_object(text: bytes | str | None) -> dict[str, Any]:
    try:
        return dict(json.loads(text or "{}"))
    except (ValueError, TypeError):
        return {}


def _by_geoparquet(parquet: Any) -> GeometryColumn | None:
    """Return the column that the metadata describes, unless it was since dropped or recast."""
    geo, stored = _as_object((parquet.metadata.metadata or {}).get(b"geo")), parquet.schema_arrow
    described = geo["columns"] if isinstance(geo.get("columns"), dict) else {}
    for name in sorted(described, key=lambda each: each != geo.get("primary_column")):
        about = described[name]
        if name not in stored.names or not isinstance(about, dict):
            continue
        kind, encoding = stored.field(name).type, str(about.get("encoding")).lower()
        kind = getattr(kind, "storage_type", kind)
        if "binary" in str(kind) or pa.types.is_nested(kind) or encoding == "wkt":
            kinds = {each.split()[0] for each in about.get("geometry_types") or ()}
            are_single = encoding == "point" or kinds == {"Point"}
            crs = about.get("crs", _DEFAULT_CRS)
            return GeometryColumn(name, crs, are_single, encoding == "multipoint")
    return None


def _by_logical_type(parquet: Any) -> GeometryColumn | None:
    for column in parquet.schema:
        # Its JSON form is not valid when the CRS is itself JSON.
        if column.path == column.name and str(column.logical_type).startswith(
            ("Geometry", "Geography")
        ):
            stated = str(column.logical_type).partition("crs=")[2].removesuffix(")")
            stated = stated.rpartition(", algorithm=")[0] if ", algorithm=" in stated else stated
            return GeometryColumn(column.name, _resolved(stated, parquet))
    return None


def _resolved(crs: str, parquet: Any) -> str | None:
    kind, _, value = crs.partition(":")
    if kind == "projjson":
        return parquet.metadata.metadata[value.encode()].decode()
    if kind == "srid":
        return None if value == "0" else f"EPSG:{value}"
    return crs or _DEFAULT_CRS


def _by_geoarrow(parquet: Any) -> GeometryColumn | None:
    for field in parquet.schema_arrow:
        labels = field.metadata or {}
        kind = labels.get(b"ARROW:extension:name", b"").decode()
        about = labels.get(b"ARROW:extension:metadata")
        if isinstance(field.type, pa.ExtensionType):  # Another library has registered it.
            kind, about = field.type.extension_name, field.type.__arrow_ext_serialize__()
        if kind.startswith("geoarrow.") or kind == "ogc.wkb":
            crs = _as_object(about).get("crs")
            return GeometryColumn(field.name, crs, kind == "geoarrow.point", "multipoint" in kind)
    return None
