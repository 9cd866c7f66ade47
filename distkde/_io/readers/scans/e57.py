"""E57: every scan in the file's own frame, without invalid returns."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from distkde._errors import InputError
from distkde._extras import require
from distkde._files.input_file import local_copy
from distkde._files.locations import is_url
from distkde._io.readers.base import Reader, Rows, Schema, Span, as_columns, decoding, numbered_as
from distkde._math.jit import Floats

_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_OTHERS = ("intensity", "colorRed", "colorGreen", "colorBlue", "timeStamp")


@dataclass
class E57Reader(Reader):
    fields: list[str] = field(default_factory=list)
    scan_count: int = 0
    is_streamed: bool = True

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        library = require("pye57", f"reading {self.name}").libe57
        with local_copy(self.files) as path, decoding(self.name, "E57"):
            try:
                with closing(library.ImageFile(path, "r")) as image:
                    yield library, image
            except library.E57Exception as error:
                raise ValueError(str(error).strip().partition("\n")[0]) from None

    def schema(self) -> Schema:
        with self._opened() as (library, image):
            root = image.root()
            scans = list(root["data3D"]) if root.isDefined("data3D") else []
            records = [library.StructureNode(each["points"].prototype()) for each in scans]
            others = [name for name in _OTHERS if all(each.isDefined(name) for each in records)]
            self.fields, self.scan_count = ["x", "y", "z", *others], len(scans)
            count = sum(each["points"].childCount() for each in scans)
            declared = root.isDefined("coordinateMetadata") and root["coordinateMetadata"].value()
        # The standard allows no other unit than metres, whatever the CRS has.
        crs, axes = _in_metres(declared), {0: 0, 1: 1, 2: 2}
        return Schema(len(self.fields), self.fields, count, crs=crs, unit="m", axes=axes)

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Return ranges of scans. Each task downloads the whole file, so from S3 there is one."""
        if is_url(self.name):
            return [(0, self.scan_count)]
        return [(scan, scan + 1) for scan in range(self.scan_count)]

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        others = [self.fields[at] for at in columns if at > 2]
        with self._opened() as (library, image):
            for number in range(*span):
                scan, done = image.root()["data3D"][number], 0
                rotation, translation = _pose(scan)
                for fields in self._batches(library, image, scan["points"], others, batch_rows):
                    places, kept = _places(fields)
                    fields |= dict(zip("xyz", (places @ rotation.T + translation).T, strict=True))
                    values = as_columns([fields[self.fields[at]] for at in columns])
                    yield numbered_as(values[kept], f"scan {number}, point", done + kept)
                    done += len(values)
                if done < (promised := scan["points"].childCount()):
                    raise EOFError(f"scan {number} promises {promised:,} points, and has {done:,}")

    def _batches(
        self, library: Any, image: Any, points: Any, others: list[str], rows: int
    ) -> Iterator[dict[str, Floats]]:
        if not (rows := min(rows, points.childCount())):
            return
        has = library.StructureNode(points.prototype()).isDefined
        axes, state = _CARTESIAN, "cartesianInvalidState"
        if not all(map(has, axes)):
            axes, state = _SPHERICAL, "sphericalInvalidState"
        if not all(map(has, axes)):
            raise InputError(f"{self.name} has a scan without coordinates")
        arrays = {name: np.empty(rows) for name in (*axes, *others, *[state] * has(state))}
        buffers = library.VectorSourceDestBuffer()
        for name, array in arrays.items():
            buffers.append(library.SourceDestBuffer(image, name, array, rows, True, True))
        with closing(points.reader(buffers)) as reader:
            while count := reader.read():
                yield {name: array[:count] for name, array in arrays.items()}


def _places(fields: dict[str, Floats]) -> tuple[Floats, np.ndarray]:
    """Return places in the scanner's frame, and the valid rows. A miss may be a range of 0."""
    if _CARTESIAN[0] in fields:
        places = as_columns([fields[name] for name in _CARTESIAN])
    else:
        distance, azimuth, elevation = (fields[name] for name in _SPHERICAL)
        level = distance * np.cos(elevation)
        places = as_columns(
            [level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)]
        )
    state = fields.get("cartesianInvalidState", fields.get("sphericalInvalidState"))
    return places, np.flatnonzero(places.any(axis=1) if state is None else state == 0)


def _pose(scan: Any) -> tuple[Floats, Floats]:
    def part(name: str, keys: str, default: list[float]) -> Floats:
        is_given = scan.isDefined("pose") and scan["pose"].isDefined(name)
        return np.array([scan["pose"][name][key].value() for key in keys] if is_given else default)

    turn = Rotation.from_quat(part("rotation", "xyzw", [0, 0, 0, 1]))
    return turn.as_matrix(), part("translation", "xyz", [0, 0, 0])


def _in_metres(declared: Any) -> str | None:
    """Return a declared CRS as WKT, or None unless it is one in metres."""
    if not declared:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(declared)
    except CRSError:  # The field is free text.
        return None
    is_metric = not crs.is_geographic and crs.axis_info[0].unit_conversion_factor == 1
    return crs.to_wkt() if is_metric else None
