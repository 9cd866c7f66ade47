"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "?", "<na>", "\\n"}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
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
    """NaN for a missing value, None for text. Only a stated decimal mark settles '1,234'."""
    text = cell.strip().replace("\u2212", "-")
    other = "," if decimal == "." else "."
    if other in text or not _PLAIN.fullmatch(text.replace(decimal, ".")):
        if not (
            _GROUPED[decimal].fullmatch(text) or (is_stated and _THOUSANDS[decimal].fullmatch(text))
        ):
            return math.nan if is_missing(text) else None
        text = re.sub(rf"[{other}]|{_SPACING}", "", text)
    return float(text.replace(decimal, "."))


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return not is_missing(cell) and any(parse_number(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """The mark that these numbers use, or None if their commas may separate thousands."""
    votes, doubts = {".": 0, ",": 0}, {".": 0, ",": 0}
    for cell in cells:
        readable = [mark for mark in ".," if parse_number(cell, mark) is not None]
        if len(readable) == 1:
            (mark,) = readable
            could_group = _THOUSANDS["," if mark == "." else "."].fullmatch(cell.strip())
            (doubts if could_group else votes)[mark] += 1
    if votes["."] or votes[","]:
        return "," if votes[","] > votes["."] else "."
    if not doubts[","]:
        return "."
    return "," if delimiter == ";" and not doubts["."] else None
