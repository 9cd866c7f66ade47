"""Working out from the start of a text file how it is written."""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from charset_normalizer import from_bytes

from distkde._errors import EmptyInputError, InputError, NoPointsError
from distkde._io.readers.axis_names import axis_pairs, names_a_place
from distkde._io.readers.text.numbers import ISO_TIME, decimal_mark, is_missing, is_number

# Digits and delimiters are the same in every legacy code page, so one stands for them all.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
LONGEST_LINE = 2**20
# A spreadsheet's failed cell, such as #DIV/0! in any language, starts a row and not a comment.
_FAILED_CELL = r"#(N/A|NV\b|[¡¿]?[A-ZÀ-Ý/0]{3,}[!?]|#{2,}(?=[,;\t]\s*[-+]?\d))"
COMMENT = re.compile(rf"\s*(?!{_FAILED_CELL})(#|//|%)+")
LINE_END = re.compile(r"\r\n|\r|\n")
_DELIMITERS = ("\t", ";", ",", "|", None)  # None stands for runs of white space.
_SAMPLED_LINES = 300
_HEADER_LINES = 60
_VALUE = r"""["']?[\s:=,;|]+["']?[-+.\d]"""
# Each of a format's patterns must start a line of the header.
_SIGNATURES = {
    "an ESRI ASCII grid": (
        f"ncols{_VALUE}",
        f"nrows{_VALUE}",
        f"([xy]ll(corner|center|centre)|cellsize|d[xy]|nodata_value){_VALUE}",
    ),
    "a GRASS ASCII grid": tuple(rf"{key}\s*:" for key in ("north", "south", "rows", "cols")),
    "a Surfer ASCII grid": (r"dsaa\W*$",),
    "a ZMAP grid": (r"@.*,\s*grid\s*,",),
}


@dataclass
class Layout:
    encoding: str
    delimiter: str | None
    decimal: str
    width: int
    skipped_lines: int
    names: list[str] | None = None
    is_decimal_stated: bool = False
    starts_with_text: bool = False  # If rows do, one that starts with # may be data.
    promised_rows: int | None = None  # A line with a count promises them, as in PTS.
    most_rows: int | None = None  # Other content may follow so many rows, as in PLY.
    ends_with_its_rows: bool = False  # If so, any rows beyond `most_rows` were not counted.
    sample: list[list[str]] = field(default_factory=list)
    times: dict[int, str | None] = field(default_factory=dict)  # Each is "UTC" if it has a zone.


def detect_encoding(head: bytes) -> str:
    """Return the encoding of a file that starts with these bytes.

    Rows of numbers are too unlike a language for the library to rank its matches, but a wrong one
    always makes the text longer.
    """
    whole = head[: 2**18].rstrip(bytes(range(128, 256)))  # It may end within a character.
    matches = from_bytes(
        whole + b" " * (-len(whole) % 4), threshold=math.inf, cp_isolation=_ENCODINGS
    )
    best = min(matches, key=lambda each: len(each.output()))
    return codecs.lookup(best.encoding).name.replace("iso8859-1", "cp1252")


def split(lines: Iterable[str], delimiter: str | None, strict: bool = False) -> Iterator[list[str]]:
    if delimiter is None:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True, strict=strict)


def _cells(line: str, delimiter: str | None) -> list[str]:
    try:
        return [cell.strip() for cell in next(split([line], delimiter), [])]
    except csv.Error:
        return [line]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _fit(lines: list[str], delimiter: str | None) -> tuple[tuple[int, ...], int]:
    """Return how well a delimiter turns lines into rows of numbers, and their usual width."""
    numbers: Counter[int] = Counter()
    headers: dict[int, list[str]] = {}  # by width
    for line in lines:
        cells = _cells(line, delimiter)
        if count := sum(map(is_number, cells[:50])):
            numbers[len(cells)] += count
        elif sum(map(bool, cells)) > 1 and not numbers:
            headers[len(cells)] = cells
    width = max(numbers, key=numbers.__getitem__, default=0)
    # White space also finds the number in "well 3", and hides empty columns. A header tells.
    header = headers.get(width, [])
    return (names_a_place(header), numbers[width], bool(header), -width), width


def sniff(
    text: str, encoding: str, decimal: str | None, name: str, stated: str | None = None
) -> Layout:
    """Return the layout of a file that starts with these whole lines of `text`.

    A `stated` delimiter is taken as it is.
    """
    lines = LINE_END.split(text.removeprefix("\ufeff"))
    if "\0" in text:
        raise NoPointsError(f"{name} is not text; check that its extension names its format")
    refuse_raster(lines, name)
    content = [number for number, line in enumerate(lines) if line.strip(' \t,;|"\x1a')]
    body = [number for number in content if not COMMENT.match(lines[number])]
    # If nothing else holds numbers, the # belongs to the data, as in an id.
    body = (body if len(body) > 1 or len(content) < 10 else content)[:_SAMPLED_LINES]
    sampled = [lines[number] for number in body]
    is_quoted = any('"' in line for line in sampled)
    candidates = [each for each in _DELIMITERS if each != decimal or is_quoted or each is None]
    delimiter = stated or max(candidates, key=lambda each: _fit(sampled, each)[0])
    if 2 * sum(bool(ISO_TIME.search(each)) for each in sampled) >= len(sampled) > 0:
        # Times are values too, so it is laid out as it would be with numbers in their places.
        layout = sniff(ISO_TIME.sub("0.5", text), encoding, decimal, name, stated)
        rest = (_cells(lines[at], layout.delimiter) for at in body if at >= layout.skipped_lines)
        if sample := [cells for cells in rest if len(cells) == layout.width]:
            return replace(layout, sample=sample)
    if not (width := _fit(sampled, delimiter)[1]):
        kind = NoPointsError if len(body) > 1 else EmptyInputError
        raise kind(f"{name} has no points: no rows of numbers were found at its start")

    rows = {number: _cells(lines[number], delimiter) for number in body}
    uncommented = {
        number: _cells(
            COMMENT.sub("", lines[number], 1) if number not in rows else lines[number], delimiter
        )
        for number in content
        if number <= body[-1]
    }
    header = _find_header(rows, uncommented, width, name)
    skipped = _skipped_lines(rows, header, width, name)
    sample = [cells for number, cells in rows.items() if number >= skipped and len(cells) == width]
    layout = Layout(encoding, delimiter, decimal or ".", width, skipped, sample=sample)
    if header is not None:
        layout.names = (uncommented[header] + [""] * width)[:width]
    following = rows.get(skipped, [])
    if header is not None and width > 1 and len(following) == 1 and following[0].isdecimal():
        skipped = layout.skipped_lines = skipped + 1
    before = [cells for number, cells in rows.items() if number < skipped and number != header]
    if before and len(before[-1]) == 1 and before[-1][0].isdecimal():
        layout.promised_rows = int(before[-1][0])
    elif (
        before
        and header is None
        and (delimiter, width, decimal) == (",", 2, None)
        and all(cell.lstrip("+-").isdecimal() for cells in sample for cell in cells)
    ):  # Pairs of whole numbers under a single name may be one number each.
        raise _ask_decimal(name, ",".join(sample[0]), "two columns, or one with a decimal comma")
    layout.starts_with_text = not any(is_number(cells[0]) for cells in sample)
    layout.is_decimal_stated = decimal is not None
    return layout


def choose_decimal(layout: Layout, columns: Iterable[int], name: str) -> None:
    """Judge the decimal mark from the columns that are used."""
    if layout.is_decimal_stated or not layout.sample:
        return
    cells = [row[column] for column in columns for row in layout.sample]
    if (mark := decimal_mark(cells, layout.delimiter)) is None:
        example = next(cell for cell in cells if "," in cell)
        raise _ask_decimal(name, example, "a decimal comma, or a comma between thousands")
    layout.decimal = mark


def _ask_decimal(name: str, example: str, readings: str) -> InputError:
    return InputError(
        f"{name}: {example!r} is ambiguous: {readings}. State the decimal mark with --decimal , or "
        "--decimal . (decimal=)."
    )


def _find_header(
    rows: dict[int, list[str]], uncommented: dict[int, list[str]], width: int, name: str
) -> int | None:
    """Return the number of the line that names the columns, or None if there is none."""
    full = [number for number, cells in rows.items() if len(cells) == width]
    numeric = [
        column
        for column in range(width)
        if 2 * sum(is_number(rows[n][column]) for n in full[-20:]) >= len(full[-20:])
    ]
    # Cells in the numeric columns tell data from a header: any number makes it data.
    first_data = next((n for n in full if any(is_number(rows[n][c]) for c in numeric)), full[-1])
    used_width = max(len(_trimmed(rows[number])) for number in full if number >= first_data)
    solid = next((n for n in full if all(is_number(rows[n][c]) for c in numeric)), first_data)

    def fits(cells: list[str]) -> bool:
        return len(cells) == width or used_width <= len(_trimmed(cells)) <= width

    for number, cells in reversed(uncommented.items()):
        if number < solid and fits(cells) and names_a_place(cells):
            return number
        if number < solid and any(each.is_plain for each in axis_pairs(cells)):
            is_last = number in rows and number == max(n for n in rows if n < solid)
            if is_last and len(cells) < 2 * width:
                raise InputError(
                    f"{name}, line {number + 1}: the header has {len(cells)} names, but the rows "
                    f"have {width} fields. Name every column, or use another delimiter than the "
                    "decimal mark."
                )
    for number in reversed([number for number in rows if number < first_data]):
        if fits(rows[number]) and not all(is_missing(cell) for cell in rows[number]):
            is_title = width > 1 and len(_trimmed(rows[number])) == 1
            return None if is_title else number
    # pandas names columns 0, 1, 2 by default.
    labels = [cell for cell in rows[first_data] if cell]
    later = [cell for number in full if number > first_data for cell in rows[number]]
    is_counting = len(labels) > 1 and labels == [str(index) for index in range(len(labels))]
    has_fractions = sum(not cell.lstrip("-").isdecimal() for cell in later) > len(later) / 2
    return first_data if is_counting and has_fractions else None


def _skipped_lines(rows: dict[int, list[str]], header: int | None, width: int, name: str) -> int:
    """Return how many lines precede the data. With no header, even a faulty row starts it."""
    if header is not None:
        return header + 1
    for number, cells in rows.items():
        filled = [cell for cell in cells if cell]
        is_count = width > 1 and len(cells) == 1 and cells[0].isdecimal()
        is_full = len(cells) == width and any(map(is_number, filled))
        if not is_count and (
            is_full or all(is_number(cell) or is_missing(cell) for cell in filled)
        ):
            return number
    raise NoPointsError(f"{name} has no points: no rows of numbers were found at its start")


def refuse_raster(lines: Sequence[str], name: str) -> None:
    """Refuse text that holds a grid of cell values, whose rows would pass for points."""
    header = [line.strip(' \t"') for line in lines if line.strip()][:_HEADER_LINES]
    for kind, patterns in _SIGNATURES.items():
        if all(any(re.match(each, line, re.IGNORECASE) for line in header) for each in patterns):
            raise InputError(
                f"{name} is a raster ({kind}): its rows hold the values of cells, not points. "
                "Convert it to x y z rows without its no-data cells, for example with "
                "gdal2xyz -skipnodata."
            )
