"""The polygons of a GeoPackage, a GeoJSON file or a Shapefile."""

import re
from typing import Any

from distkde._errors import InputError
from distkde._files.locations import locate, open_storage
from distkde._io.readers.files import extension
from distkde._io.readers.vectors import VectorReader
from distkde._process import ignoring_warnings


def read_polygons(location: Any) -> tuple[list[Any], str | None]:
    """The geometries of its one layer of polygons, and their CRS."""
    import shapely

    name = locate(location)
    if not open_storage(name).exists(""):
        raise InputError(f"{name} does not exist: no such file")
    if extension(name) not in ("gpkg", "geojson", "json", "shp"):
        raise InputError(f"{name}: a file of polygons must be a .gpkg, .geojson or .shp")
    with VectorReader(name).opened() as (pyogrio, path), ignoring_warnings(UserWarning):
        kinds = dict(pyogrio.list_layers(path).tolist())
        layers = [
            layer
            for layer, kind in kinds.items()
            if re.search("Polygon|Surface|Unknown|Collection", kind or "")
        ]
        if len(layers) != 1:
            held = ", ".join(f"{layer!r} ({kind})" for layer, kind in kinds.items())
            raise InputError(
                f"{name} must have one layer of polygons, and it has {held or 'no layer'}. Save "
                "the area to a file of its own."
            )
        about, _, shapes, _ = pyogrio.raw.read(path, layer=layers[0], columns=[])
        return list(shapely.from_wkb(shapes)), about["crs"]
