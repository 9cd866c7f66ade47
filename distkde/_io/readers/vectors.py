"""The points of a GeoPackage, a GeoJSON file or a Shapefile, through GDAL."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from distkde._errors import InputError
from distkde._extras import require
from distkde._files.input_file import local_copy
from distkde._files.locations import open_storage
from distkde._io.readers import features
from distkde._io.readers.base import Reader, Rows, Schema, Span, choose_layer, decoding
from distkde._io.readers.text.layout import detect_encoding
from distkde._math.jit import Ints

_KINDS = {".gpkg": "a GeoPackage", ".shp": "a Shapefile"}
_BESIDE_A_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")


@dataclass
class VectorReader(Reader):
    layer: str | None = None
    fields: list[str] = field(default_factory=list)
    count: int = 0  # of features

    @property
    def _suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def files(self) -> list[str]:
        if self._suffix.lower() != ".shp":
            return [self.name]
        case = str.upper if self._suffix.isupper() else str.lower
        beside = [self.name[:-4] + case(each) for each in _BESIDE_A_SHAPEFILE]
        return [self.name, *(path for path in beside if open_storage(path).exists(""))]

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, str]]:
        pyogrio = require("pyogrio", f"reading {self.name}")
        kind = _KINDS.get(self._suffix.lower(), "GeoJSON")
        with self.open() as file:
            encoding = detect_encoding(file.read(400)) if kind == "GeoJSON" else ""
        # GDAL reads no UTF-16, and pyogrio takes what precedes a "!" for an archive.
        is_wide = encoding.startswith(("utf-16", "utf-32"))
        with local_copy(self.files, is_wide or "!" in self.name) as path, decoding(self.name, kind):
            if is_wide:
                Path(path).write_text(Path(path).read_text(encoding), "utf-8")
            yield pyogrio, path

    def _batches(self, pyogrio: Any, path: str, rows: int, columns: Any = None) -> Iterator[Any]:
        """The geometry is the last column."""
        options = {"layer": self.layer, "columns": columns, "batch_size": rows}
        with pyogrio.raw.open_arrow(path, use_pyarrow=True, **options) as (meta, stream):
            geometry = meta["geometry_name"] or "wkb_geometry"
            for batch in stream:
                yield batch.select([*(n for n in batch.schema.names if n != geometry), geometry])

    def schema(self) -> Schema:
        with self._opened() as (pyogrio, path), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Measured")  # such values are no coordinates
            self._choose_layer(dict(pyogrio.list_layers(path).tolist()))
            about = pyogrio.read_info(path, layer=self.layer, force_feature_count=True)
            head = next(self._batches(pyogrio, path, features.HEAD_ROWS), None)
            if head is None:
                raise InputError(f"{self.name} is empty: it has no points")
            places, _ = features.points_of(head.columns[-1], self.name, 0)
        self.count, fields = about["features"], list(head.schema)[:-1]
        self.fields = [each.name for each in fields]
        schema = features.table_schema(fields, self.count)
        features.add_geometry(schema, places, about["crs"], self.name)
        return schema

    def _choose_layer(self, kinds: dict[str, str | None]) -> None:
        with_points = [
            n for n, kind in kinds.items() if "Point" in (kind or "") or kind == "Unknown"
        ]
        others = {name: kind for name, kind in kinds.items() if name not in with_points}
        if self.layer in others or (others and not with_points):
            held = (f"{name!r} holds {kind or 'no geometry'}" for name, kind in others.items())
            raise InputError(
                f"{self.name} has no points {'in that layer' if with_points else 'in any layer'}: "
                f"{', '.join(held)}. Convert such features to points, for example their centroids."
            )
        # A copy of a file with one layer may have another name, and so may its layer.
        chosen = choose_layer(self.name, "layer", with_points, self.layer)
        self.layer = chosen if len(kinds) > 1 else None

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        return [(0, self.count)]

    def rows_in(self, span: Span) -> int | None:
        return None  # a multipoint gives several

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        names, done = [self.fields[at] for at in columns if at < len(self.fields)], 0
        with self._opened() as (pyogrio, path):
            for batch in self._batches(pyogrio, path, min(batch_rows, 2**16), names):
                places, owners = features.points_of(batch.columns[-1], self.name, done)
                values = features.pick(batch.take(owners), self.fields, places, columns)
                yield Rows(values, partial(_feature, done + owners))
                done += len(batch)
            if done != self.count:
                raise EOFError(f"it promises {self.count:,} features, and has {done:,}")


def _feature(numbers: Ints, row: int) -> str:
    return f"feature {numbers[row]}"
