"""A look through JSON before GDAL reads it, since GDAL skips bad features and follows links."""

import json
import re
import string
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import ijson

from distkde._errors import InputError

_READ_CHARACTERS = 2**16
# GDAL accepts these, and JSON does not: control characters, byte-order marks, and NaN.
_AS_SPACE = re.compile("[\0-\t\v-\x1f\ufeff]")
_AS_NULL = re.compile(r"-?(NaN|Infinity)(?=\s*([,\]}]|$))")
_LINK = re.compile("crs type (link|url)", re.IGNORECASE)
_OF_ESRI = {"geometrytype", "spatialreference", "fieldaliases", "fields"}
_OF_JSON_FG = {"coordrefsys", "conformsto"}


class Contents(NamedTuple):
    driver: str  # This is GDAL's name for the dialect.
    skipped: set[int]  # These members are no features, so GDAL would pass over them.
    corners: int  # The geometries list so many positions. GDAL drops a ring that it cannot read.


@dataclass
class _Members:
    """The values at one level of a file, each of which should be a feature."""

    count: int = 0
    others: set[int] = field(default_factory=set)  # These have not shown that they are features.
    latest: dict[str, Any] = field(default_factory=dict)  # It has the latest one's plain values.

    def add(self, keys: list[str], value: Any, takes_geometry: bool = False) -> None:
        """Note a value, to which these keys lead from its member."""
        if not keys:
            self.others.add(self.count)
            self.count, self.latest = self.count + 1, {}
        elif keys == ["geometry"] and "geometry" in self.latest:
            raise ValueError("two of its features have been joined into one")
        else:
            self.latest[keys[0]] = value
        if (keys, value) == (["type"], "Feature") or (takes_geometry and keys == ["coordinates"]):
            self.others.discard(self.count - 1)


def look_through(path: Path, name: str) -> Contents:
    """Return what a file holds, without loading it. Raise ValueError if it is no GeoJSON."""
    outer, features, corners = _Members(), _Members(), 0
    for keys, event, value in _values(path):
        if len(keys) < 2:
            if not keys and "features" in outer.latest:
                raise ValueError("more follows its collection of features")
            outer.add(keys, value, takes_geometry=True)
        elif len(keys) < 4 and keys[0] == "features":
            features.add(keys[2:], value)
        elif "properties" in keys[:3]:  # These are the user's own.
            continue
        elif event == "position":
            corners += "coordinates" in keys
        elif event == "string" and _LINK.match(f"{keys[-2]} {keys[-1]} {value}"):
            raise InputError(
                f"{name} gives its CRS as a link, which is never followed. Name the CRS in "
                'the file, as in "crs": {"type": "name", "properties": {"name": "EPSG:32633"}}.'
            )
    if outer.count > 1:
        return Contents("GeoJSONSeq", outer.others, corners)
    if outer.latest.get("type") == "Topology":
        return Contents("TopoJSON", set(), 0)
    if "type" not in outer.latest and outer.latest.keys() & _OF_ESRI:
        return Contents("ESRIJSON", set(), 0)
    driver = "JSONFG" if outer.latest.keys() & _OF_JSON_FG else "GeoJSON"
    return Contents(driver, features.others, corners)


@contextmanager
def one_on_each_line(path: str) -> Iterator[str]:
    """Give a copy of a sequence of features. GDAL reads only the first that a line holds."""
    with TemporaryDirectory(prefix="distkde-") as folder:
        with (copy := Path(folder, "input.geojson")).open("w") as file:
            features = _parsed(Path(path), ijson.items_coro, "")
            file.writelines(f"{json.dumps(each, default=float)}\n" for each in features)
        yield str(copy)


def _values(path: Path) -> Iterator[tuple[list[str], str, Any]]:
    """Yield the keys that lead to each value, its kind, and the value unless it holds others.

    The key of an array's item is empty. A number that starts an array is of the kind "position".
    """
    keys: list[str] = []
    previous = ""
    for event, value in _parsed(path, ijson.basic_parse_coro):
        if event == "map_key":
            key = value.partition("\0")[0]  # GDAL reads no further.
            keys[-1] = key.lower() if len(keys) == 1 else key
        elif event in ("end_map", "end_array"):
            keys.pop()
        else:
            yield (
                keys,
                "position" if (previous, event) == ("start_array", "number") else event,
                value,
            )
            if event in ("start_map", "start_array"):
                keys.append("")
        previous = event


def _parsed(
    path: Path, coroutine: Callable[..., Any], *arguments: str, by_line: bool = False
) -> Iterator[Any]:
    """Yield what one of ijson's parsers finds. To name the line of a fault, it is fed anew."""
    found, line, held = ijson.sendable_list(), 1, ""
    parser = coroutine(found, *arguments, multiple_values=True)
    with path.open(encoding="utf-8", errors="replace") as file:
        try:
            while text := (file.readline if by_line else file.read)(_READ_CHARACTERS):
                whole = text.rstrip(f"-{string.ascii_letters}") or text  # NaN is not cut in two.
                parser.send(_AS_NULL.sub("null", _AS_SPACE.sub(" ", held + whole)).encode())
                line, held = line + text.endswith("\n"), text[len(whole) :]
                yield from found
                found.clear()
            parser.send(f"{held} ".encode())
            parser.close()
        except ijson.JSONError as error:
            if not by_line:
                deque(_parsed(path, ijson.basic_parse_coro, by_line=True), maxlen=0)
            raise ValueError(f"line {line} is no JSON: {str(error).splitlines()[0]}") from None
