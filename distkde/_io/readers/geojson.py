"""A look through JSON before GDAL reads it, since GDAL skips bad features and follows links."""

import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

from distkde._errors import InputError

_READ_CHARACTERS = 2**20
_LONGEST_TOKEN = 400  # other than a string
_NOT_SPACE = re.compile(r"[^ \t\r\n\x1a\x1e\ufeff]")
_MAY_NAME_A_CRS = re.compile(r"crs|\\u00", re.IGNORECASE)
_OF_ESRI = {"geometrytype", "spatialreference", "fieldaliases", "fields"}
_OF_JSON_FG = {"coordrefsys", "conformsto"}
_DECODER = json.JSONDecoder(strict=False)


@dataclass
class Contents:
    driver: str = "GeoJSON"  # GDAL's, for this dialect
    skipped: int = 0  # members of "features" that are none
    first_skipped: int = 0

    def skip(self, number: int) -> None:
        self.first_skipped = self.first_skipped if self.skipped else number
        self.skipped += 1


def look_through(file: IO[str], name: str) -> Contents:
    """One feature is held at a time. Raises ValueError for anything but JSON objects."""
    text, contents = _Text(file, name), Contents()
    first = _members(text, contents, name)
    if "features" in first and text.peek():
        raise ValueError("more follows its collection of features")
    if text.peek():  # a feature on each line
        for number in itertools.count():
            if not _is_feature(text.value() if number else first):
                contents.skip(number)
            if not text.peek():
                return replace(contents, driver="GeoJSONSeq")
    if first.get("type") == "Topology":
        return Contents("TopoJSON")
    if "type" not in first and first.keys() & _OF_ESRI:
        return Contents("ESRIJSON")
    return replace(contents, driver="JSONFG") if first.keys() & _OF_JSON_FG else contents


def _members(text: "_Text", contents: Contents, name: str) -> dict[str, Any]:
    """Of the outermost object, without the features themselves."""
    members: dict[str, Any] = {}
    for _ in text.items("{", "}"):
        key = str(text.value()).lower()
        text.expect(":")
        if key == "features" and text.peek() == "[":
            members[key] = None
            for number, _ in enumerate(text.items("[", "]")):
                if not (isinstance(each := text.value(), dict) and each.get("type") == "Feature"):
                    contents.skip(number)
        else:
            members[key] = text.value()
            if key.startswith("crs"):
                _refuse_links({key: members[key]}, name)
    return members


def _is_feature(value: Any) -> bool:
    return isinstance(value, dict) and (value.get("type") == "Feature" or "coordinates" in value)


def _refuse_links(value: Any, name: str, is_crs: bool = False) -> None:
    if isinstance(value, list):
        for each in value:
            _refuse_links(each, name)
    elif isinstance(value, dict):
        for key, each in value.items():
            word = key.partition("\0")[0].lower()
            if is_crs and word == "type" and str(each).lower().startswith(("link", "url")):
                raise InputError(
                    f"{name} gives its CRS as a link, which is never followed. Name the CRS in "
                    'the file, as in "crs": {"type": "name", "properties": {"name": "EPSG:32633"}}.'
                )
            if (key, value.get("type")) != ("properties", "Feature"):  # those are the user's own
                _refuse_links(each, name, word == "crs")


class _Text:
    """JSON that is decoded a value at a time."""

    def __init__(self, file: IO[str], name: str) -> None:
        self._file, self._name = file, name
        self._held, self._at, self._earlier_lines = "", 0, 0

    def _read_more(self) -> bool:
        if more := self._file.read(max(_READ_CHARACTERS, len(self._held) - self._at)):
            self._earlier_lines += self._held.count("\n", 0, self._at)
            self._held, self._at = self._held[self._at :] + more, 0
        return bool(more)

    def _fault(self, problem: str, at: int) -> ValueError:
        line = self._earlier_lines + self._held.count("\n", 0, at) + 1
        return ValueError(f"line {line} is no JSON: {problem}")

    def peek(self) -> str:
        """The next character after white space, or none at the end."""
        while not (found := _NOT_SPACE.search(self._held, self._at)):
            self._at = len(self._held)
            if not self._read_more():
                return ""
        self._at = found.start()
        return found[0]

    def expect(self, mark: str) -> None:
        if self.peek() != mark:
            raise self._fault(f"expected {mark!r}", self._at)
        self._at += 1

    def items(self, opening: str, closing: str) -> Iterator[None]:
        """Stops before each item of an array or object, for the caller to read it."""
        self.expect(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self.expect(",")
        self._at += 1

    def value(self) -> Any:
        self.peek()
        if len(self._held) - self._at < _LONGEST_TOKEN:  # so that no number is cut in two
            self._read_more()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._held, self._at)
                break
            except json.JSONDecodeError as error:
                fault = self._fault(error.msg, error.pos)
                is_near_end = len(self._held) - error.pos < _LONGEST_TOKEN
                is_cut = is_near_end or error.msg.startswith("Unterminated")
                if not (is_cut and self._read_more()):
                    raise fault from None
        if _MAY_NAME_A_CRS.search(self._held, self._at, end):
            _refuse_links(value, self._name)
        self._at = end
        return value
