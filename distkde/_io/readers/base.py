"""What every format provides: a table of numbers that can be read in spans."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np

from distkde._errors import InputError, NoPointsError
from distkde._files.input_file import file_size, open_input
from distkde._files.retry import is_storage_failure
from distkde._log import size
from distkde._math.jit import Bools, Floats, Ints

Span = tuple[int, int]
WHOLE = (0, -1)  # This span stands for all of a file that is read from its start.
WITHHELD = "flagged as withheld"
CHAINS_HINT = (
    "If its shape is (chains, draws), pass array[..., None]; (chains, draws, parameters) is taken "
    "in Python as it is."
)
_NEVER_ABSURD = 2**26
# These are ratios of compression. Deflate cannot pass 1,032, which regular grids come near. What
# has to be held whole, or parsed as XML, gets less room.
MOST_PACKED, MOST_PACKED_WHOLE = 2000, 200


class Rows(NamedTuple):
    values: Floats  # It holds the columns that were asked for.
    place: Callable[[int], str]  # It says where in the file a row is, for messages.
    left_out: Bools | None = None  # These rows keep their place, but are no points.


@dataclass
class Schema:
    """What a reader learns from a header and the first rows."""

    width: int
    names: list[str] | None = None
    rows: int | None = None  # It is None if only reading can tell.
    # "array": all columns are coordinates. "xyz": the first three are. "table": it depends.
    convention: str = "table"
    is_numeric: list[bool] | None = None
    single_precision: Sequence[int] = ()
    head: Floats = field(default_factory=lambda: np.empty((0, 0)))  # Text in these rows is NaN.
    crs: str | None = None
    vertical_crs: str | None = None
    unit: str | None = None
    is_geographic: bool = False
    left_out: str = ""  # It says what the rows are that `Rows.left_out` marks.
    geometry: list[int] = field(default_factory=list)  # The format says that these are the place.
    # The CRS and the unit describe these columns. Each has its axis: 0 for x, 1 for y, 2 for z.
    axes: dict[int, int] = field(default_factory=dict)
    contradiction: str = ""  # It says why the CRS cannot be that of the coordinates.
    doubt: str = ""  # It says why the user has to choose the coordinates.
    unwritten: str = ""  # Whole "rows", or single "values", may never have been written and read 0.
    times: dict[int, str] = field(default_factory=dict)  # These columns have such `TIME_UNITS`.
    is_frame: bool = False


@dataclass
class Codes:
    """Numbers that stand for the texts of one column, from 0 on."""

    column: int
    numbers: dict[str, int] = field(default_factory=dict)

    def of(self, text: str) -> float:
        return self.numbers.setdefault(text.strip(), len(self.numbers))


@dataclass
class Reader(ABC):
    """The means to read one input. It is pickled to workers, so it holds no open file."""

    name: str
    codes: Codes | None = field(default=None, kw_only=True)  # It numbers a column of text.
    # A streamed file is read from its start, and only reading tells how many rows it gives.
    is_streamed: bool = field(default=False, kw_only=True)

    @abstractmethod
    def schema(self) -> Schema:
        """Check the header, and remember what reading needs. The client calls this once."""

    @property
    def files(self) -> list[str]:
        """Return the paths of all the files that the rows come from."""
        return [self.name]

    def use_columns(self, columns: list[int]) -> None:  # noqa: B027
        """Finish what depends on which columns are used. The client calls this once."""

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Return pieces that can be read independently. By default they are ranges of rows."""
        return [WHOLE] if self.is_streamed else row_ranges(schema.rows or 0, batch_rows)

    def rows_in(self, span: Span) -> int | None:
        """Return the number of rows in a span, or None if only reading can tell."""
        return None if self.is_streamed else span[1] - span[0]

    @abstractmethod
    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        """Yield these columns of a span, in batches of about `batch_rows` rows at most."""

    def numbered(self, values: Floats, first_row: int) -> Rows:
        return Rows(values, lambda index: f"row {first_row + index}")

    def open(self) -> AbstractContextManager[IO[bytes]]:
        return open_input(self.name)

    def size(self) -> int:
        return file_size(self.name)

    def require_rows(self, start: int, rows: int, row_bytes: int, is_last: bool = False) -> None:
        """Refuse a file that is too short for so many rows from the byte `start` on.

        If they are the last of its content, also refuse one that has a further row.
        """
        if (held := self.size()) < (end := start + rows * row_bytes):
            raise InputError(
                f"{self.name} is cut off (truncated): its header promises {rows:,} points in "
                f"{end:,} bytes, but it has {held:,}. Copy or export it again."
            )
        if is_last and held >= end + row_bytes:
            with self.open() as file:
                file.seek(end)
                if file.read(row_bytes).strip(b"\0\r\n "):  # Padding is no row.
                    raise surplus_error(self.name, rows)


def numbered_as(values: Floats, noun: str, numbers: Ints) -> Rows:
    """Return rows that messages call by these numbers, which need not follow on."""
    return Rows(values, lambda at: f"{noun} {numbers[at]}")


def surplus_error(name: str, rows: int) -> InputError:
    return InputError(
        f"{name} goes on after the {rows:,} points that its header counts, so that count is out of "
        "date, or files were joined. Correct the header, or export the file again."
    )


def refuse_absurd(name: str, declared: float, held: float, most_ratio: float) -> None:
    """Refuse a small file that would cost the time and memory of a huge one. Sizes are bytes."""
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
    """Report a library's failure to decode a file as bad input, unless the storage has failed."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        if is_storage_failure(error):
            raise
        raise InputError(
            f"{name} cannot be read as {kind}; it may be cut off (truncated) or damaged: {error}"
        ) from None


def choose_layer(name: str, kind: str, with_data: Sequence[str], asked: str | None) -> str:
    """Return the layer, sheet or array that was asked for, or else the only one with data."""
    listed, flag = ", ".join(map(repr, with_data[:20])), "--sheet" if kind == "sheet" else "--layer"
    if not with_data:
        raise NoPointsError(f"{name} has no points: no {kind} of it holds any")
    if asked is None and len(with_data) > 1:
        raise InputError(
            f"{name} has data in more than one {kind}: {listed}. Choose one with {flag} (layer=)."
        )
    if asked is not None and asked not in with_data:
        raise InputError(f"{name} has no {kind} {asked!r} that holds points; it has {listed}")
    return with_data[0] if asked is None else asked
