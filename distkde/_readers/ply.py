"""The vertices of a PLY file. plyfile is not used because it loads ASCII files whole."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from distkde._errors import InputError
from distkde._readers.arrays import array_schema, pick_columns
from distkde._readers.base import Part, Reader, Rows, Schema, decoding
from distkde._readers.text import TextReader
from distkde._readers.text_layout import Layout

_LONGEST_HEADER = 2**20
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_CLASSIC_TYPES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "ushort": "uint16",
    "int": "int32",
    "uint": "uint32",
    "float": "float32",
    "double": "float64",
}


@dataclass
class _Element:
    name: str
    count: int
    properties: list[list[str]] = field(default_factory=list)

    def dtype(self, byte_order: str) -> np.dtype:
        if any(words[0] == "list" for words in self.properties):
            raise ValueError(
                f"the list properties of {self.name!r} are not supported before or in the vertices"
            )
        fields = [(name, _CLASSIC_TYPES.get(kind, kind)) for kind, name in self.properties]
        return np.dtype(fields).newbyteorder(byte_order)  # type: ignore[arg-type]


def _read_header(file: IO[bytes]) -> tuple[str, list[_Element], int]:
    """The format, the elements, and the number of lines."""
    if file.readline(8).strip().removeprefix(b"\xef\xbb\xbf") != b"ply":
        raise ValueError("it does not start with 'ply'")
    form, elements, lines = "", [], 1
    while (line := file.readline(_LONGEST_HEADER)) and file.tell() < _LONGEST_HEADER:
        lines += 1
        match line.decode("latin-1").split():
            case ["format", name, _] if name in _BYTE_ORDERS:
                form = name
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count)))
            case ["property", *words]:
                elements[-1].properties.append(words)
            case ["end_header"] if form:
                return form, elements, lines
            case [] | ["comment" | "obj_info", *_]:
                pass
            case _:
                raise ValueError(f"line {lines} of its header is {line[:60]!r}")
    raise ValueError("its header does not end")


@dataclass
class PlyReader(Reader):
    offset: int = 0
    dtype: Any = None
    text: TextReader | None = None

    def schema(self) -> Schema:
        with self.open() as file, decoding(self.name, "PLY"):
            form, elements, lines = _read_header(file)
            if "vertex" not in (names := [element.name for element in elements]):
                raise InputError(f"{self.name} has no vertices, so no points")
            *before, vertices = elements[: names.index("vertex") + 1]
            self.dtype = vertices.dtype(_BYTE_ORDERS[form])
            for element in before:
                if form == "ascii":
                    lines += sum(1 for _ in zip(range(element.count), file, strict=False))
                else:
                    file.seek(element.count * element.dtype(_BYTE_ORDERS[form]).itemsize, 1)
            self.offset = file.tell()
        schema = array_schema((vertices.count,), self.dtype, self.name)
        if form == "ascii":
            layout = Layout("utf-8", None, ".", schema.width, lines, most_rows=vertices.count)
            self.text, schema.single_precision = TextReader(self.name, layout=layout), ()
        row_bytes = 2 * schema.width - 1 if self.text else self.dtype.itemsize
        self.require_bytes(self.offset + vertices.count * row_bytes, vertices.count)
        return schema

    def parts(self, schema: Schema, batch_rows: int) -> list[Part]:
        return (self.text.parts if self.text else super().parts)(schema, batch_rows)

    def rows_in(self, part: Part) -> int | None:
        return None if self.text else super().rows_in(part)

    def read(self, part: Part, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        if self.text:
            yield from self.text.read(part, columns, batch_rows)
            return
        start, stop = part
        with self.open() as file, decoding(self.name, "PLY"):
            file.seek(self.offset + start * self.dtype.itemsize)
            block = np.frombuffer(
                file.read((stop - start) * self.dtype.itemsize), self.dtype, stop - start
            )
        yield self.numbered(pick_columns(block, columns), start)
