"""What every format provides: a table of numbers that can be read in spans."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np

from distkde._errors import InputError
from distkde._files.input_file import file_size, open_input
from distkde._files.retry import is_storage_failure
from distkde._log import size, warn
from distkde._math.jit import Bools, Floats, Ints

Span = tuple[int, int]
WITHHELD = "flagged as withheld"
CHAINS_HINT = (
    "If its shape is (chains, draws), pass array.ravel(); for (chains, draws, parameters), "
    "array.reshape(-1, array.shape[-1])."
)
_NEVER_ABSURD = 2**26
# Ratios of compression. Deflate cannot pass 1,032, which regular grids come near. What has to be
# held whole, or parsed as XML, gets less room.
MOST_PACKED, MOST_PACKED_WHOLE = 2000, 200


class Rows(NamedTuple):
    values: Floats  # the columns that were asked for
    place: Callable[[int], str]  # where a row is, for messages
    left_out: Bools | None = None  # rows that keep their place, but are no points


@dataclass
class Schema:
    width: int
    names: list[str] | None = None
    rows: int | None = None  # if known without reading
    # "array": all columns are coordinates. "xyz": the first three are. "table": it depends.
    convention: str = "table"
    is_numeric: list[bool] | None = None
    single_precision: Sequence[int] = ()
    head: Floats = field(default_factory=lambda: np.empty((0, 0)))  # some rows, NaN for text
    crs: str | None = None
    vertical_crs: str | None = None
    unit: str | None = None
    is_geographic: bool = False
    left_out: str = ""  # what the rows are that `Rows.left_out` marks
    geometry: list[int] = field(default_factory=list)  # columns that the format says are the place
    # The columns that the CRS and the unit describe, each with its axis: 0 for x, 1 for y, 2 for z.
    axes: dict[int, int] = field(default_factory=dict)
    contradiction: str = ""  # why the CRS cannot be that of the coordinates
    doubt: str = ""  # of the columns that are taken unasked


@dataclass
class Codes:
    """Numbers that stand for the texts of one column, from 0 on."""

    column: int
    numbers: dict[str, int] = field(default_factory=dict)

    def of(self, text: str) -> float:
        return self.numbers.setdefault(text.strip(), len(self.numbers))


@dataclass
class Reader(ABC):
    """Readers are pickled to workers, so they hold no open file."""

    name: str
    codes: Codes | None = field(default=None, kw_only=True)  # for formats that may hold text

    @abstractmethod
    def schema(self) -> Schema:
        """Check the header, and remember what reading needs. Called once, on the client."""

    @property
    def files(self) -> list[str]:
        """All that its rows come from."""
        return [self.name]

    def use_columns(self, columns: list[int]) -> None:  # noqa: B027
        """Finish what depends on which columns are used. Called once, on the client."""

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Pieces that can be read independently. By default, ranges of rows."""
        assert schema.rows is not None
        return row_ranges(schema.rows, batch_rows)

    def rows_in(self, span: Span) -> int | None:
        """None if only reading can tell."""
        return span[1] - span[0]

    @abstractmethod
    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]: ...

    def numbered(self, values: Floats, first_row: int) -> Rows:
        return Rows(values, lambda index: f"row {first_row + index}")

    def open(self) -> AbstractContextManager[IO[bytes]]:
        return open_input(self.name)

    def size(self) -> int:
        return file_size(self.name)

    def require_bytes(self, needed: int, rows: int) -> None:
        if (held := self.size()) < needed:
            raise InputError(
                f"{self.name} is cut off (truncated): its header promises {rows:,} points in "
                f"{needed:,} bytes, but it has {held:,}. Copy or export it again."
            )

    def warn_of_surplus(self, end: int, row_bytes: int, rows: int) -> None:
        """For a file that should end with its rows, or with padding."""
        with self.open() as file:
            file.seek(end)
            more = file.read(row_bytes)
        if len(more) == row_bytes and more.strip(b"\0\r\n "):
            warn(surplus_message(self.name, rows))


def numbered_as(values: Floats, noun: str, numbers: Ints) -> Rows:
    """Rows that messages call by these numbers, which need not follow on."""
    return Rows(values, lambda at: f"{noun} {numbers[at]}")


def surplus_message(name: str, rows: int) -> str:
    return f"{name} goes on after the {rows:,} points that its header counts; only those are read"


def refuse_absurd(name: str, declared: float, held: float, most_ratio: float) -> None:
    """A small file must not cost the time and memory of a huge one. Sizes are in bytes."""
    if declared > max(_NEVER_ABSURD, most_ratio * held):
        raise InputError(
            f"{name} declares {size(declared)} of content in {size(held)}, which no file of real "
            "points does. It is damaged, or almost empty; save only the rows that hold points."
        )


def row_ranges(rows: int, step: int) -> list[Span]:
    return [(start, min(start + step, rows)) for start in range(0, rows, step)]


def as_columns(columns: Sequence[Any]) -> Floats:
    values = np.empty((len(columns[0]), len(columns)))
    for index, column in enumerate(columns):
        values[:, index] = column
    return values


@contextmanager
def decoding(name: str, kind: str) -> Iterator[None]:
    """A library's failure to decode a file is bad input. Failing storage is not."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # Rust panics are not Exceptions
        if is_storage_failure(error):
            raise
        raise InputError(
            f"{name} cannot be read as {kind}; it may be cut off (truncated) or damaged: {error}"
        ) from None


def choose_layer(name: str, kind: str, with_data: Sequence[str], asked: str | None) -> str:
    """Among a file's layers, sheets or arrays."""
    listed, flag = ", ".join(map(repr, with_data[:20])), "--sheet" if kind == "sheet" else "--layer"
    if not with_data:
        raise InputError(f"{name} has no points: no {kind} of it holds any")
    if asked is None and len(with_data) > 1:
        raise InputError(
            f"{name} has data in more than one {kind}: {listed}. Choose one with {flag} (layer=)."
        )
    if asked is not None and asked not in with_data:
        raise InputError(f"{name} has no {kind} {asked!r} that holds points; it has {listed}")
    return with_data[0] if asked is None else asked
