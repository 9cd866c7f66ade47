"""CSV, Parquet and PLY."""

import codecs
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from distkde._files.locations import short_names
from distkde._io.writers.columns import Exported
from distkde._times import TIME_UNITS


def _as_spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def _tables(exported: Exported, as_text: Callable[[str], str]) -> Iterator[pa.Table]:
    names = short_names([source.name for source in exported.sources])
    labels = pa.array(map(as_text, names))
    for batch in exported.batches():
        columns = {as_text(name): values for name, values in exported.coordinates(batch).items()}
        # NaN becomes null, which every reader takes for a missing number.
        arrays = {
            name: pa.array(values, from_pandas=True)
            for name, values in (columns | batch.results).items()
        }
        for name, unit in zip(columns, exported.attrs.get("time_units", ()), strict=False):
            if unit == TIME_UNITS["M"]:
                ticks = pa.array(np.round(columns[name] * 1e6), from_pandas=True).cast(pa.int64())
                arrays[name] = ticks.cast(pa.timestamp("us", "UTC"))
        if len(names) > 1 and exported.sources[0].fingerprint:
            arrays["source"] = labels.take(exported.source_numbers(batch))
        yield pa.table(arrays)


def write_csv(exported: Exported, path: Path) -> None:
    tables = _tables(exported, _as_spreadsheet_text)
    first = next(tables)
    with path.open("wb") as file:
        if not "".join(first.column_names + [source.name for source in exported.sources]).isascii():
            file.write(codecs.BOM_UTF8)  # Without it, Excel assumes a legacy code page.
        with pa.csv.CSVWriter(file, first.schema) as writer:
            for table in itertools.chain([first], tables):
                writer.write(table)


def write_parquet(exported: Exported, path: Path) -> None:
    tables = _tables(exported, str)
    first = next(tables)
    with pa.parquet.ParquetWriter(path, first.schema, use_dictionary=["source"]) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def write_ply(exported: Exported, path: Path) -> None:
    count = 0
    with path.open("wb") as file:
        for batch in exported.batches():
            valid = batch.valid()
            # CloudCompare loads the properties with this prefix as scalar fields.
            scalars = {f"scalar_{name}": values for name, values in valid.results.items()}
            columns = dict(zip("xyz", exported.xyz(valid).T, strict=True)) | scalars
            if batch.first_row == 0:
                file.write(_ply_header(columns, 0))
            file.write(np.column_stack(list(columns.values())).astype("<f8").tobytes())
            count += len(valid.points)
        file.seek(0)
        file.write(_ply_header(columns, count))


def _ply_header(names: Iterable[str], count: int) -> bytes:
    """Return the header, whose comment makes it equally long for any count."""
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment distkde{' ' * (20 - len(str(count)))}.",
    ]
    lines += [f"element vertex {count}", *(f"property double {name}" for name in names)]
    return "\n".join([*lines, "end_header", ""]).encode()
