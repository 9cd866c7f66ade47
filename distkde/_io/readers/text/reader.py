"""Delimited text. Arrow parses the blocks that are plain; a careful parser takes the others."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from distkde._errors import InputError
from distkde._io.readers.base import (
    WHOLE,
    Reader,
    Rows,
    Schema,
    Span,
    as_columns,
    decoding,
    row_ranges,
    surplus_error,
)
from distkde._io.readers.cleaning import DROP_HINT
from distkde._io.readers.features import as_codes, as_floats
from distkde._io.readers.files import XYZ, extension
from distkde._io.readers.text.layout import (
    COMMENT,
    LONGEST_LINE,
    Layout,
    choose_decimal,
    detect_encoding,
    sniff,
    split,
)
from distkde._io.readers.text.numbers import (
    ISO_TIME,
    is_number,
    parse_number,
    parse_time,
    with_either_mark,
)
from distkde._times import TIME_UNITS

Place = Callable[[int, int], str]  # It says where a line and a row of a block are in the file.
_BLOCK_BYTES = 2**22
_PART_BYTES = 2**26
_TOTALS_LINE = re.compile(rb'"?(grand )?(total|sum|average|mean)s?:?"?[,;\t]', re.IGNORECASE)
_COMMENT_LINE = re.compile(rb"\n[ \t]*(#|//|%)")


@dataclass
class TextReader(Reader):
    decimal: str | None = None
    drop_invalid: bool = False
    layout: Layout = field(default_factory=lambda: Layout("utf-8", None, ".", 0, 0))
    is_splittable: bool = False
    is_streamed: bool = True

    @property
    def _is_compressed(self) -> bool:
        return self.name.lower().endswith(".gz")

    def schema(self) -> Schema:
        with closing(self._raw_blocks(WHOLE)) as blocks:
            self.layout.encoding = detect_encoding(next(blocks, b""))
        with closing(self._blocks(WHOLE)) as blocks:
            head = next(blocks, b"")
        text = head[: head.find(b"\n", 2**18) + 1 or None].decode(self._block_encoding, "replace")
        layout = self.layout = sniff(
            text, self.layout.encoding, self.decimal, self.name, self.layout.delimiter
        )
        self.is_splittable = (
            not self._is_compressed
            and layout.encoding in ("utf-8", "cp1252")
            and layout.promised_rows is None
            and b'"' not in head[len(head) // 2 :]
            and b"\n" in head
        )
        values = np.reshape(
            [list(map(with_either_mark, row)) for row in layout.sample], (-1, layout.width)
        )
        for column, cells in enumerate(zip(*layout.sample, strict=True)):
            found = next(filter(None, map(ISO_TIME.fullmatch, cells)), None)
            if found and np.isnan(values[:, column]).all():
                layout.times[column] = found["zone"] and "UTC"
        is_numeric = (~np.isnan(values)).any(axis=0) | np.isin(range(layout.width), [*layout.times])
        is_xyz = layout.promised_rows is not None or extension(self.name) in XYZ
        return Schema(
            layout.width,
            None if layout.names == list(map(str, range(layout.width))) else layout.names,
            convention="xyz" if is_xyz else "table",
            is_numeric=is_numeric.tolist() if len(values) else [],
            head=values,
            times=dict.fromkeys(layout.times, TIME_UNITS["M"]),
        )

    def use_columns(self, columns: list[int]) -> None:
        choose_decimal(self.layout, columns, self.name)
        self.layout.sample = []

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Return ranges of bytes. A line belongs to the range in which it starts."""
        return row_ranges(self.size(), _PART_BYTES) if self.is_splittable else [WHOLE]

    @property
    def _block_encoding(self) -> str:
        return "cp1252" if self.layout.encoding == "cp1252" else "utf-8"

    def _raw_blocks(self, span: Span) -> Generator[bytes, None, None]:
        start, stop = span
        with self.open() as file, decoding(self.name, "gzip" if self._is_compressed else "text"):
            if span == WHOLE:
                stream = gzip.GzipFile(fileobj=file) if self._is_compressed else file
                yield from iter(partial(stream.read, _BLOCK_BYTES), b"")
                return
            if start:
                file.seek(start - 1)
                file.readline()
            block = b"\n"
            while file.tell() < stop and (
                block := file.read(min(_BLOCK_BYTES, stop - file.tell()))
            ):
                yield block
            if not block.endswith(b"\n"):
                yield file.readline()

    def _blocks(self, span: Span) -> Generator[bytes, None, None]:
        """Yield whole lines that end in a line feed, in an encoding that contains ASCII."""
        raw: Iterator[bytes] = self._raw_blocks(span)
        if self.layout.encoding != self._block_encoding:
            raw = (
                text.encode() for text in codecs.iterdecode(raw, self.layout.encoding, "replace")
            )
        rest = b""
        for block in raw:
            block = rest + block
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            if block.count(b'"', 0, end) % 2:  # The last line may end inside a quoted field.
                end = block.rfind(b"\n", 0, block.rfind(b'"', 0, end)) + 1 or end
                end = end if len(block) - end <= LONGEST_LINE else block.rfind(b"\n") + 1
            if len(rest := block[end:]) > LONGEST_LINE:
                raise InputError(
                    f"{self.name} has a line longer than the limit of {LONGEST_LINE:,} bytes"
                )
            if len(block) < _BLOCK_BYTES // 8:
                rest = block  # It is small, so it is probably all that there is.
            elif end:
                yield _with_line_feeds(block[:end])
        if rest:
            yield _with_line_feeds(rest.rstrip(b"\x1a\r\n")) + b"\n"

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        layout, lines, rows = self.layout, 0, 0
        skipped = layout.skipped_lines if span[0] == 0 else 0
        counts: list[int] = []
        block = b""
        for block in self._blocks(span):
            if lines == 0:
                block = block.removeprefix(codecs.BOM_UTF8)
            if lines < skipped:
                *dropped, block = block.split(b"\n", skipped - lines)
                lines += len(dropped)
            if layout.most_rows is not None:
                whole, block = block, _first_rows(block, layout.most_rows - rows)
                if layout.ends_with_its_rows and whole[len(block) :].strip(b" \t\n\0"):
                    raise surplus_error(self.name, layout.most_rows)
            place = partial(self._place, span, lines, rows)
            parsed = self._parse_plain(block, columns, place) or self._parse_carefully(
                block, columns, place, counts
            )
            yield parsed
            lines, rows = lines + block.count(b"\n"), rows + len(parsed.values)
            if rows == layout.most_rows:
                return
        if _TOTALS_LINE.match(block, block.rfind(b"\n", 0, -1) + 1) and (
            span == WHOLE or span[1] == self.size()
        ):
            raise InputError(f"{self.name} ends in a row of totals, which is no point; remove it")
        promised = layout.most_rows or (layout.promised_rows or 0) + sum(counts)
        if rows < promised:
            raise InputError(
                f"{self.name} is cut off (truncated): it promises {promised:,} points and has "
                f"{rows:,}"
            )

    def _place(self, span: Span, lines: int, rows: int, line: int, row: int) -> str:
        if span[0]:
            earlier = sum(block.count(b"\n") for block in self._raw_blocks((0, span[0])))
            return f"line {earlier + lines + line + 1}"
        return f"line {lines + line + 1} (row {rows + row}, counting from 0)"

    def _parse_plain(self, block: bytes, columns: list[int], place: Place) -> Rows | None:
        """Return the rows, or None unless every line is one row of plain numbers."""
        layout = self.layout
        if any(mark in block for mark in b"#/%") and _COMMENT_LINE.search(b"\n" + block):
            return None
        if layout.delimiter is None:
            block = block.replace(b"\t", b" ")
            while b"  " in block:
                block = block.replace(b"  ", b" ")
            block = block.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
        names = [str(index) for index in range(layout.width)]
        wanted = [names[index] for index in columns]
        labels = names[self.codes.column] if self.codes else None
        types = {names[at]: pa.timestamp("us", zone) for at, zone in layout.times.items()}
        try:
            table = pa.csv.read_csv(
                pa.BufferReader(block),
                pa.csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, column_names=names
                ),
                pa.csv.ParseOptions(delimiter=layout.delimiter or " "),
                pa.csv.ConvertOptions(
                    include_columns=wanted,
                    column_types={
                        n: pa.string() if n == labels else types.get(n, pa.float64())
                        for n in wanted
                    },
                    null_values=[],
                    decimal_point=layout.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != block.count(b"\n"):
            return None
        values = [
            as_codes(table[name], self.codes)
            if self.codes and name == labels
            else as_floats(table, name)
            for name in wanted
        ]
        return Rows(as_columns(values), lambda at: place(at, at))

    def _parse_carefully(
        self, block: bytes, columns: list[int], place: Place, counts: list[int]
    ) -> Rows:
        """Return the rows of any text. Counts between scans are added to `counts`."""
        layout, rows, offsets = self.layout, [], []  # type: ignore[var-annotated]
        lines = io.StringIO(block.decode(self._block_encoding, "replace"))
        reader = split(self._without_comments(lines, columns), layout.delimiter, True)
        line = 0
        try:
            for cells in reader:
                if layout.promised_rows is not None and len(cells) == 1 and cells[0].isdecimal():
                    counts.append(int(cells[0]))
                elif any(cell.strip() for cell in cells):
                    rows.append(self._parse_row(cells, columns))
                    offsets.append(line)
                line = reader.line_num  # type: ignore[attr-defined]
        except csv.Error as error:
            raise InputError(
                f"{self.name}, {place(line, len(rows))} has a quote that is not closed, or too "
                f"long a field: {error}"
            ) from None
        except ValueError as error:
            raise InputError(f"{self.name}, {place(line, len(rows))} {error}") from None
        return Rows(
            np.array(rows, float).reshape(-1, len(columns)), lambda at: place(offsets[at], at)
        )

    def _without_comments(self, lines: Iterable[str], columns: list[int]) -> Iterator[str]:
        layout = self.layout
        for line in lines:
            if not COMMENT.match(line):
                yield line
                continue
            cells = next(split([line], layout.delimiter))
            is_row = len(cells) == layout.width and any(map(is_number, cells))
            starts_with_number = is_row and not layout.starts_with_text
            is_doubtful = starts_with_number and all(is_number(cells[at]) for at in columns)
            if is_doubtful and not self.drop_invalid:
                raise ValueError(
                    f"is {line.strip()!r:.60}, which may be a comment, or a point whose id starts "
                    f"with that mark. {DROP_HINT}"
                )
            yield line if is_row and layout.starts_with_text else "\n"

    def _parse_row(self, cells: list[str], columns: list[int]) -> list[float]:
        layout = self.layout
        if len(cells) < layout.width or any(cell.strip() for cell in cells[layout.width :]):
            if self.drop_invalid:
                return [np.nan] * len(columns)
            raise ValueError(
                f"has {len(cells)} fields where the other rows have {layout.width}. {DROP_HINT}"
            )
        values = [
            self.codes.of(cells[index])
            if self.codes and index == self.codes.column
            else parse_time(cells[index])
            if index in layout.times
            else parse_number(cells[index], layout.decimal, layout.is_decimal_stated)
            for index in columns
        ]
        for index, value in zip(columns, values, strict=True):
            if value is None and is_number(cells[index]) and index not in layout.times:
                raise ValueError(
                    f"has {cells[index]!r}, but the decimal mark was taken to be "
                    f"{layout.decimal!r}; --decimal (decimal=) states it"
                )
            if value is None and not self.drop_invalid:
                kind = "a time such as 2024-01-31 12:00" if index in layout.times else "a number"
                raise ValueError(f"has {cells[index]!r:.40}, which is not {kind}. {DROP_HINT}")
        return [np.nan if value is None else value for value in values]


def _with_line_feeds(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _first_rows(block: bytes, count: int) -> bytes:
    """Return a block up to the end of so many lines that are not blank."""
    if block.count(b"\n") > count:
        for number, line in enumerate(re.finditer(rb"\S[^\n]*\n", block), 1):
            if number == count:
                return block[: line.end()]
    return block
