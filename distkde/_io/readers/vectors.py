"""The points or polygons of a GeoPackage, a GeoJSON file or a Shapefile, through GDAL.

GDAL would choose a driver by a file's content, and some drivers read other files or ask servers.
So each format is checked first, and opened only by its own driver.
"""

import re
import sqlite3
import struct
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distkde._errors import EmptyInputError, InputError, NoPointsError
from distkde._extras import require
from distkde._files.input_file import local_copy
from distkde._files.locations import locate, open_storage
from distkde._io.readers import features
from distkde._io.readers.base import Reader, Rows, Schema, Span, choose_layer, decoding, numbered_as
from distkde._io.readers.cleaning import DROP_HINT
from distkde._io.readers.files import READERS, extension
from distkde._io.readers.text.layout import detect_encoding
from distkde._log import log
from distkde._process import ignoring_warnings

_KINDS = {"gpkg": "a GeoPackage", "shp": "a Shapefile"}
_BESIDE_A_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")
_SHAPEFILE_CODE = 9994
# This matches from the start, since a name or a comment could hold the word of a harmless module.
_INDEX_TABLE = re.compile(
    r"""CREATE VIRTUAL TABLE ("[^"]*"|'[^']*'|\[[^]]*]|\w+)\s+USING\s+(rtree|fts\d)\s*\(""",
    re.IGNORECASE,
)


@dataclass
class VectorReader(Reader):
    layer: str | None = None
    drop_invalid: bool = False
    fields: list[str] = field(default_factory=list)
    driver: str | None = None  # It is known once the file has been checked.
    corners: int = 0  # The geometries of a GeoJSON file list so many positions.
    is_streamed: bool = True

    @property
    def files(self) -> list[str]:
        if extension(self.name) == "gpkg":  # A program that only reads it leaves an empty log.
            logs = (self.name + each for each in ("-wal", "-journal"))
            return [self.name, *(path for path in logs if open_storage(path).size(""))]
        found = [self.name]
        for each in _BESIDE_A_SHAPEFILE if extension(self.name) == "shp" else ():
            spellings = (self.name[:-4] + each, self.name[:-4] + each.upper())
            found += [path for path in spellings if open_storage(path).exists("")][:1]
        return found

    @contextmanager
    def opened(self) -> Iterator[tuple[Any, str]]:
        """Give pyogrio, and the name by which it opens the file with the right driver alone."""
        pyogrio = require("pyogrio", f"reading {self.name}")
        kind = _KINDS.get(extension(self.name), "GeoJSON")
        with self.open() as file:
            encoding = detect_encoding(file.read(400)) if kind == "GeoJSON" else ""
        # GDAL reads no UTF-16, and pyogrio takes what precedes a "!" for an archive.
        is_wide = encoding.startswith(("utf-16", "utf-32"))
        is_copied = is_wide or bool(set(self.name) & set('!"\\'))
        with ExitStack() as stack:
            path = stack.enter_context(local_copy(self.files, is_copied))
            stack.enter_context(decoding(self.name, kind))
            if is_wide:
                Path(path).write_text(Path(path).read_text(encoding), "utf-8")
            if self.driver is None:
                self.driver = self._checked_driver(Path(path))
            if self.driver == "GeoJSONSeq":
                from distkde._io.readers.geojson import one_on_each_line

                path = stack.enter_context(one_on_each_line(path))
            quoted = f'"{path}"' if self.driver == "GPKG" else path
            yield pyogrio, f"{self.driver}:{quoted}" if self.driver else path

    def _checked_driver(self, path: Path) -> str:
        """Check the file, and return the name of GDAL's driver for it."""
        if extension(self.name) == "shp":
            _check_shapefile(path)
            return ""  # It has no prefix, but no other driver takes that header.
        if extension(self.name) == "gpkg":
            _refuse_virtual_tables(path, self.name)
            return "GPKG"
        require("ijson", f"reading {self.name}")
        from distkde._io.readers.geojson import look_through

        driver, skipped, self.corners = look_through(path, self.name)
        if skipped:
            problem = (
                f"{self.name}: {len(skipped):,} of its features, first feature {min(skipped)}, are "
                'no objects with "type": "Feature"'
            )
            if not self.drop_invalid:
                raise InputError(f"{problem}. {DROP_HINT}")
            log.info("%s. They are left out, and have no rows.", problem)
        return driver

    def _batches(
        self, pyogrio: Any, path: str, rows: int, columns: Any = None
    ) -> Generator[Any, None, None]:
        """Yield Arrow's batches of the layer, with the geometry as the last column."""
        options = {"layer": self.layer, "columns": columns, "batch_size": rows}
        with pyogrio.raw.open_arrow(path, use_pyarrow=True, **options) as (meta, stream):
            geometry = meta["geometry_name"] or "wkb_geometry"
            for batch in stream:
                yield batch.select([*(n for n in batch.schema.names if n != geometry), geometry])

    def schema(self) -> Schema:
        with self.opened() as (pyogrio, path):
            with ignoring_warnings(UserWarning):  # pyogrio warns that it drops measures.
                self._choose_layer(dict(pyogrio.list_layers(path).tolist()))
                about = pyogrio.read_info(path, layer=self.layer)
                with closing(self._batches(pyogrio, path, features.HEAD_ROWS)) as batches:
                    head = next(filter(len, batches), None)
            if head is None:
                raise EmptyInputError(f"{self.name} is empty: it has no points")
            places, owners = features.points_of(head.columns[-1], self.name, 0)
            fields = list(head.schema)[:-1]
            self.fields = [each.name for each in fields]
            # A stated count may be out of date, so it serves only to plan the job.
            stated = about["features"]
            schema = features.table_schema(
                fields, stated if len(head) <= stated < self.size() else None
            )
            features.add_geometry(schema, places, about["crs"], self.name)
            features.find_copies(schema, head.take(owners), places)
        return schema

    def _choose_layer(self, kinds: dict[str, str | None]) -> None:
        with_points = [
            name for name, kind in kinds.items() if re.search("Point|Unknown", kind or "")
        ] or [name for name, kind in kinds.items() if "Collection" in (kind or "")]
        others = {name: kind for name, kind in kinds.items() if name not in with_points}
        if self.layer in others or (others and not with_points):
            held = (f"{name!r} holds {kind or 'no geometry'}" for name, kind in others.items())
            raise NoPointsError(
                f"{self.name} has no points {'in that layer' if with_points else 'in any layer'}: "
                f"{', '.join(held)}. Convert such features to points, for example their centroids."
            )
        # A copy of a file with one layer may have another name, and so may its layer.
        chosen = choose_layer(self.name, "layer", with_points, self.layer)
        self.layer = chosen if len(kinds) > 1 else None

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        names, done = [self.fields[at] for at in columns if at < len(self.fields)], 0
        with self.opened() as (pyogrio, path):
            for batch in self._batches(pyogrio, path, min(batch_rows, 2**16), names):
                places, owners = features.points_of(batch.columns[-1], self.name, done)
                values = features.pick(batch.take(owners), self.fields, places, columns, self.codes)
                yield numbered_as(values, "feature", done + owners)
                done += len(batch)


def _check_shapefile(path: Path) -> None:
    """Refuse a part that is cut off or has fewer records, of which GDAL would read the rest."""
    parts: dict[str, tuple[bytes, int]] = {}  # Each suffix has its header and its size.
    for suffix in (path.suffix, ".shx", ".SHX", ".dbf", ".DBF"):
        if (part := path.with_suffix(suffix)).exists():
            with part.open("rb") as file:
                parts.setdefault(suffix.lower(), (file.read(28), part.stat().st_size))
    if int.from_bytes(parts[".shp"][0][:4]) != _SHAPEFILE_CODE:
        raise ValueError("it does not start as one")
    records = set()
    for suffix, (header, size) in parts.items():
        if suffix == ".dbf":
            count, start, width = struct.unpack("<4xIHH16x", header)
            promised = start + count * width
            records.add(count)
        else:
            promised = 2 * int.from_bytes(header[24:])
            records |= {(promised - 100) // 8} if suffix == ".shx" else set()
        if size < promised:
            raise EOFError(f"its {suffix} promises {promised:,} bytes, and has {size:,}")
    if len(records) > 1:
        raise ValueError(f"its shapes and attributes differ in number: {sorted(records)}")


def _refuse_virtual_tables(path: Path, name: str) -> None:
    query = "select name, sql from sqlite_master where type = 'table' and not coalesce(rootpage, 0)"
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
        for table, statement in database.execute(query):
            if not _INDEX_TABLE.match(statement):
                raise InputError(
                    f"{name} has the virtual table {table!r}, which could read other files. Save "
                    "the layer of points to a file of its own."
                )


def read_polygons(location: Any) -> tuple[list[Any], str | None]:
    """Return the geometries of a file's one layer of polygons, and their CRS."""
    import shapely

    name = locate(location)
    if not open_storage(name).exists(""):
        raise InputError(f"{name} does not exist: no such file")
    if READERS.get(extension(name)) != READERS["gpkg"]:
        raise InputError(f"{name}: a file of polygons must be a .gpkg, .geojson or .shp")
    with (reader := VectorReader(name)).opened() as (pyogrio, path), ignoring_warnings(UserWarning):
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
        shapes = shapely.from_wkb(shapes)
        if (read := shapely.get_num_coordinates(shapes).sum()) < reader.corners:
            raise InputError(
                f"{name} has a polygon or a ring that cannot be read: only {read:,} of its "
                f"{reader.corners:,} corners are. Check how their brackets are nested."
            )
        return list(shapes), about["crs"]
