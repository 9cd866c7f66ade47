"""Leica's PTX: scans as text, each under a header with its matrix. Missed pulses are 0 0 0."""

import io
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from distkde._errors import EmptyInputError, InputError
from distkde._io.readers.base import Reader, Rows, Schema, Span, numbered_as
from distkde._io.readers.text.layout import LONGEST_LINE, detect_encoding
from distkde._math.jit import Floats

_NAMES = ("x", "y", "z", "intensity", "red", "green", "blue")
_HEADER_WIDTHS = (1, 1, 3, 3, 3, 3, 4, 4, 4, 4)
_BLOCK_LINES = 2**16
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
Lines = Iterator[tuple[int, str]]


@dataclass
class PtxReader(Reader):
    is_streamed: bool = True

    @contextmanager
    def _lines(self) -> Iterator[Lines]:
        """Give the lines that are not blank, with their numbers."""
        with self.open() as file:
            encoding = detect_encoding(file.read(4096))
            file.seek(0)
            text = io.TextIOWrapper(file, encoding.replace("utf-8", "utf-8-sig"), "replace")
            lines = iter(lambda: text.readline(LONGEST_LINE), "")
            yield (each for each in enumerate(lines, 1) if each[1].strip(" \t\n\x1a"))

    def schema(self) -> Schema:
        with self._lines() as lines:
            header = self._header(lines)
            first = next(lines, None)
        if not header or not first:
            raise EmptyInputError(f"{self.name} is empty: it has no points")
        names = list(_NAMES[: max(len(first[1].split()), 3)])
        return Schema(len(names), names)

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        width = max(*columns, 2) + 1
        with self._lines() as lines:
            while header := self._header(lines):
                left, matrix = header
                while left:
                    if not (block := list(itertools.islice(lines, min(left, _BLOCK_LINES)))):
                        raise self._cut_off(f"its last scan lacks {left:,} of {header[0]:,} points")
                    values = self._parse(block, width)
                    kept = np.flatnonzero(values[:, :3].any(axis=1))
                    values[:, :3] = values[:, :3] @ matrix[:3, :3] + matrix[3, :3]
                    yield numbered_as(values[kept][:, columns], "line", block[0][0] + kept)
                    left -= len(block)

    def _header(self, lines: Lines) -> tuple[int, Floats] | None:
        """Return the number of points that follow, and the matrix that multiplies their rows."""
        header = list(itertools.islice(lines, len(_HEADER_WIDTHS)))
        for (number, line), width in zip(header, _HEADER_WIDTHS, strict=False):
            if len(cells := line.split()) != width or (width == 1 and not cells[0].isdecimal()):
                raise InputError(
                    f"{self.name}, line {number} should be part of a PTX header, with {width} "
                    f"number{'s' * (width > 1)}, and is {line.strip()!r:.60}"
                )
        if not header:
            return None
        if len(header) < len(_HEADER_WIDTHS):
            raise self._cut_off("it ends within a header")
        matrix = self._parse(header[6:], 4)
        if matrix[:3, 3].any() or matrix[3, 3] != 1:
            raise InputError(
                f"{self.name}, line {header[6][0]}: the last column of a PTX matrix must be 0, 0, "
                "0, 1; this one may be transposed"
            )
        return int(header[0][1]) * int(header[1][1]), matrix

    def _parse(self, block: list[tuple[int, str]], width: int) -> Floats:
        """Return the first fields of the lines. A comma can only be a decimal mark here."""
        try:
            lines = [line.replace(",", ".") for _, line in block]
            return np.loadtxt(lines, usecols=range(width), ndmin=2, comments=None)
        except ValueError:
            for number, line in block:
                cells = line.split()[:width]
                if len(cells) < width or not all(map(_NUMBER.fullmatch, cells)):
                    raise InputError(
                        f"{self.name}, line {number} should start with {width} numbers, and is "
                        f"{line.strip()!r:.60}; the file may be cut off (truncated) or damaged"
                    ) from None
            raise

    def _cut_off(self, sign: str) -> InputError:
        return InputError(f"{self.name} is cut off (truncated): {sign}. Copy or export it again.")
