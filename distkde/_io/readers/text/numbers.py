"""Numbers and times as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime

from distkde._times import as_seconds

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "?", "<na>", "\\n"}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
ISO_TIME = re.compile(
    r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d(:?\d\d)?)?)?"
)
_GROUPS = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
_SPACING = "['\u2019\u00a0\u202f ]"
# With a decimal mark behind them, or with spaces, groups of thousands cannot be misread.
_GROUPED = {
    ".": re.compile(rf"{_GROUPS % ','}\.\d*|{_GROUPS % _SPACING}(\.\d*)?"),
    ",": re.compile(rf"{_GROUPS % '[.]'},\d*|{_GROUPS % _SPACING}(,\d*)?"),
}
_THOUSANDS = {".": re.compile(_GROUPS % ","), ",": re.compile(_GROUPS % "[.]")}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def parse_number(cell: str, decimal: str, is_stated: bool = False) -> float | None:
    """Return NaN for a missing value and None for text. Only a stated mark settles '1,234'."""
    text = cell.strip().replace("\u2212", "-")
    other = "," if decimal == "." else "."
    if other in text or not _PLAIN.fullmatch(text.replace(decimal, ".")):
        if not (
            _GROUPED[decimal].fullmatch(text) or (is_stated and _THOUSANDS[decimal].fullmatch(text))
        ):
            return math.nan if is_missing(text) else None
        text = re.sub(rf"[{other}]|{_SPACING}", "", text)
    return float(text.replace(decimal, "."))


def with_either_mark(cell: str) -> float:
    """Return the number that a cell holds with either decimal mark, or NaN if it holds none."""
    return next((v for mark in ".," if (v := parse_number(cell, mark)) is not None), math.nan)


def is_number(cell: str) -> bool:
    return not math.isnan(with_either_mark(cell))


def parse_time(cell: str) -> float | None:
    """Return the seconds since 1970, NaN for a missing time, and None for any other text."""
    with suppress(ValueError):  # There is no such day.
        if ISO_TIME.fullmatch(text := cell.strip()):
            return as_seconds(datetime.fromisoformat(text))
    return math.nan if is_missing(text) or text == "NaT" else None


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """Return the mark that these numbers use, or None if their commas may separate thousands."""
    votes, doubts = {".": 0, ",": 0}, {".": 0, ",": 0}
    for cell in cells:
        for mark, other in (".,", ",."):
            if parse_number(cell, mark) is not None and parse_number(cell, other) is None:
                (doubts if _THOUSANDS[other].fullmatch(cell.strip()) else votes)[mark] += 1
    if votes["."] or votes[","]:
        return "," if votes[","] > votes["."] else "."
    if not doubts[","]:
        return "."
    return "," if delimiter == ";" and not doubts["."] else None
