"""A sheet of an Excel workbook. It is read as text would be, with the same rules for headers."""

import csv
import io
import itertools
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from distkde._extras import require
from distkde._io.readers.base import Schema, Span, choose_layer, decoding
from distkde._io.readers.text.numbers import is_number
from distkde._io.readers.text.reader import TextReader

_HEAD_ROWS = 300
_BLOCK_ROWS = 20_000


@dataclass
class SheetReader(TextReader):
    layer: str | None = None
    used: tuple[int, int] = (0, 0)  # the range of columns

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        openpyxl = require("openpyxl", f"reading {self.name}")
        with self.open() as file, decoding(self.name, "an Excel workbook"):
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                yield book

    def schema(self) -> Schema:
        with self._opened() as book:
            heads = {each.title: list(_rows(each, _HEAD_ROWS)) for each in book.worksheets}
        with_data = [
            title
            for title, rows in heads.items()
            if sum(any(map(is_number, row)) for row in rows) > (len(heads) > 1)
        ]
        self.layer = choose_layer(self.name, "sheet", with_data, self.layer)
        filled = [at for row in heads[self.layer] for at, cell in enumerate(row) if cell]
        self.used = min(filled), max(filled) + 1
        schema = super().schema()
        self.is_splittable = False
        return schema

    def _raw_blocks(self, span: Span) -> Generator[bytes, None, None]:
        (first, stop), is_single = self.used, self.used[1] - self.used[0] == 1
        with self._opened() as book:
            rows = ((row + [""] * stop)[first:stop] for row in _rows(book[self.layer]))
            while block := list(itertools.islice(rows, _BLOCK_ROWS)):
                text = io.StringIO()
                # A lone column has no tab to show that its commas and spaces part nothing.
                quoting: Any = csv.QUOTE_ALL if is_single else csv.QUOTE_MINIMAL
                csv.writer(text, delimiter="\t", quoting=quoting).writerows(block)
                yield text.getvalue().encode()

    def _place(self, span: Span, lines: int, rows: int, line: int, row: int) -> str:
        return f"row {lines + line + 1} of the sheet {self.layer!r}"


def _rows(sheet: Any, most: int | None = None) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some writers declare too few
    for row in sheet.iter_rows(min_row=1, min_col=1, max_row=most, values_only=True):
        yield ["" if cell is None else " ".join(str(cell).split()) for cell in row]
