"""A sheet of an Excel workbook. It is read as text would be, with the same rules for headers."""

import csv
import io
import itertools
import re
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any
from zipfile import ZipFile

from distkde._errors import InputError
from distkde._extras import require
from distkde._io.readers.base import (
    MOST_PACKED_WHOLE,
    Schema,
    Span,
    choose_layer,
    decoding,
    refuse_absurd,
)
from distkde._io.readers.text.layout import COMMENT
from distkde._io.readers.text.numbers import ISO_TIME, is_number
from distkde._io.readers.text.reader import TextReader
from distkde._process import ignoring_warnings

_HEAD_ROWS = 300
_BLOCK_CELLS = 2**20
# A narrow sheet may span Excel's 2²⁰ rows, and more cells in proportion to those that it fills.
_NARROWEST, _FREE_CELLS, _CELLS_PER_FILLED = 4, 2**22, 200
# This stands for a formula with no stored value. It counts as a number, but is no valid coordinate.
_UNCOMPUTED = "+Infinity"
_TO_BE_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


@dataclass
class SheetReader(TextReader):
    layer: str | None = None
    used: tuple[int, int] = (0, 0)  # The table lies in this range of columns.
    columns: list[int] = field(default_factory=list)
    # Writers that compute nothing ask Excel to, and may store 0 for every formula.
    are_zeros_doubtful: bool = False

    @contextmanager
    def _opened(self, as_values: bool = True) -> Iterator[Any]:
        openpyxl = require("openpyxl", f"reading {self.name}")
        with self.open() as file, decoding(self.name, "an Excel workbook"):
            with ignoring_warnings(UserWarning):  # openpyxl warns about styles.
                book = openpyxl.load_workbook(file, read_only=True, data_only=as_values)
            with closing(book):
                yield book

    def _look_at_archive(self) -> None:
        with self.open() as file, decoding(self.name, "an Excel workbook"), ZipFile(file) as book:
            unpacked = sum(each.file_size for each in book.infolist())
            refuse_absurd(self.name, unpacked, self.size(), MOST_PACKED_WHOLE)
            parts = (book.read(each) for each in book.namelist() if each.endswith("workbook.xml"))
            self.are_zeros_doubtful = any(map(_TO_BE_COMPUTED.search, parts))

    def schema(self) -> Schema:
        self._look_at_archive()
        with self._opened() as book:
            heads = {each.title: list(self._rows(each, _HEAD_ROWS)) for each in book.worksheets}
        with_data = [
            title
            for title, rows in heads.items()
            if sum(any(map(_is_stored_number, row)) for row in rows) > (len(heads) > 1)
        ]
        with_formulas = [
            name for name, rows in heads.items() if any(_UNCOMPUTED in r for r in rows)
        ]
        candidates = [*with_data, *with_formulas] if self.layer else with_data or with_formulas
        self.layer = choose_layer(self.name, "sheet", list(dict.fromkeys(candidates)), self.layer)
        filled = [at for row in heads[self.layer] for at, cell in enumerate(row) if cell]
        self.used, self.layout.delimiter = (min(filled), max(filled) + 1), "\t"
        schema = super().schema()
        self.is_splittable = False
        return schema

    def use_columns(self, columns: list[int]) -> None:
        super().use_columns(columns)
        self.columns = columns

    def _raw_blocks(self, span: Span) -> Generator[bytes, None, None]:
        with self._opened() as book:
            rows = enumerate(self._rows(book[self.layer]))
            while block := list(itertools.islice(rows, _BLOCK_CELLS // max(self.used[1], 50))):
                text = io.StringIO()
                plain = csv.writer(text, delimiter="\t")
                quoted = csv.writer(text, delimiter="\t", quoting=csv.QUOTE_ALL)
                for number, whole in block:
                    row = (whole + [""] * self.used[1])[slice(*self.used)]
                    self._refuse_uncomputed(row, number)
                    # A sheet has no comments, so only a remark with no number in it is skipped.
                    is_marked = COMMENT.match("\t".join(row)) and any(map(is_number, row))
                    (quoted if is_marked else plain).writerow(row)
                yield text.getvalue().encode()

    def _refuse_uncomputed(self, row: list[str], number: int) -> None:
        is_needed = not self.drop_invalid and number >= self.layout.skipped_lines
        if is_needed and any(row[at] == _UNCOMPUTED for at in self.columns):
            raise InputError(
                f"{self.name}, row {number + 1} of the sheet {self.layer!r} has a formula whose "
                "value was never computed. Open and save the workbook in a spreadsheet program, or "
                "leave such rows out with --drop-invalid (drop_invalid=True)."
            )

    def _place(self, span: Span, lines: int, rows: int, line: int, row: int) -> str:
        return f"row {lines + line + 1} of the sheet {self.layer!r}"

    def _rows(self, sheet: Any, most: int | None = None) -> Iterator[list[str]]:
        """Yield rows as text. Once a cell is in doubt, the sheet's formulas are read too."""
        with ExitStack() as stack:
            formulas = None
            for number, cells in enumerate(self._within_reason(_cells(sheet, most))):
                row = [
                    "" if each.value is None else " ".join(str(each.value).split())
                    for each in cells
                ]
                if doubtful := [at for at, each in enumerate(cells) if self._is_doubtful(each)]:
                    if formulas is None:
                        book = stack.enter_context(self._opened(as_values=False))
                        formulas = enumerate(_cells(book[sheet.title], most))
                    written = next(own for at, own in formulas if at == number)
                    for at in doubtful:
                        row[at] = _UNCOMPUTED if written[at].data_type == "f" else row[at]
                yield row

    def _within_reason(self, rows: Iterator[Any]) -> Iterator[Any]:
        """Yield the rows, but hold back empty ones, so that an absurd gap is refused unread."""
        spanned = filled = waiting = 0
        for cells in rows:
            spanned += max(len(cells), self.used[1], _NARROWEST)
            filled += sum(each.value is not None for each in cells)
            if spanned > _FREE_CELLS + _CELLS_PER_FILLED * filled:
                raise InputError(
                    f"{self.name} spans over {spanned:,} cells and fills {filled:,}. Delete what "
                    "lies far below or beside the table."
                )
            if cells:
                yield from itertools.repeat((), waiting)
                yield cells
            waiting = 0 if cells else waiting + 1

    def _is_doubtful(self, cell: Any) -> bool:
        if cell.value is None:  # Only a cell that is in the file has a row.
            return hasattr(cell, "row") and cell.data_type == "n"
        return self.are_zeros_doubtful and cell.value == 0


def _is_stored_number(cell: str) -> bool:
    return cell != _UNCOMPUTED and (is_number(cell) or bool(ISO_TIME.fullmatch(cell)))


def _cells(sheet: Any, most: int | None) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some writers declare too few.
    return sheet.iter_rows(min_row=1, min_col=1, max_row=most)
