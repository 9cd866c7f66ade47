"""Where the values of an HDF5 dataset lie, and which of them were never written.

For those, and for a source file that is missing, HDF5 gives the fill value without a word.
"""

import itertools
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.input_file import file_size
from distkde._files.locations import is_url
from distkde._io.readers.base import MOST_PACKED, MOST_PACKED_WHOLE, refuse_absurd

_DEEPEST_LINKS = 16  # as in HDF5


@dataclass
class Holdings:
    """The files that an input draws on. They must lie in its folder, or below it."""

    name: str
    files: list[str] = field(default_factory=list)
    folder: str | None = None  # the working one, if a name was found only from there
    # By file, the size of each source of its virtual datasets, and whether that is whole.
    _sources: dict[str, dict[tuple[str, str], tuple[int, bool]]] = field(default_factory=dict)

    def follow(self, group: Any, path: str, depth: int = 0) -> Any:
        """The object at a path, one link at a time, so that each file is checked first."""
        import h5py

        if depth > _DEEPEST_LINKS:
            raise InputError(f"{self.name}: its links to {path} go round in a circle")
        node = group.file["/"] if path.startswith("/") else group
        for key in (each for each in path.split("/") if each not in ("", ".")):
            link = node.get(key, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                raise InputError(f"{self.name} refers to {path}, which does not exist")
            if isinstance(link, h5py.ExternalLink):
                node = self.follow(self._open(link.filename, node), link.path, depth + 1)
            elif isinstance(link, h5py.SoftLink):
                node = self.follow(node, link.path, depth + 1)
            else:
                node = node[key]
        return node

    def _open(self, named: str, beside: Any) -> Any:
        import h5py

        if named == ".":
            return beside.file["/"]
        self._require_local(named)
        # In HDF5's order: an absolute path, beside the file that names it, the working folder.
        given = Path(named)
        home = Path(self.name if beside.file.driver == "fileobj" else beside.file.filename)
        relative = Path(given.name) if given.is_absolute() else given
        here = Path.cwd() / relative
        places = [
            home.parent / given,
            home.parent / relative,
            here,
            home.resolve().parent / relative,
        ]
        found = next((each for each in places if each.is_file()), places[0])
        if found == here and found not in places[:2]:
            self.folder = str(Path.cwd())
        return h5py.File(self._admitted(found))["/"]

    def _require_local(self, named: str) -> None:
        if is_url(self.name):
            raise InputError(
                f"{self.name} draws on the file {named}, which works only on a file system. Copy "
                "them there, or name the files that hold the points."
            )

    def _admitted(self, path: Path) -> str:
        own, absolute = Path(self.name), Path(os.path.normpath(path))
        if not any(map(absolute.is_relative_to, (own.parent, own.resolve().parent))):
            raise InputError(
                f"{self.name} draws on {absolute}, outside its own folder, and an input reaches no "
                "further. Move or link that file into the folder, or name it as the input."
            )
        if not path.is_file():
            raise InputError(f"{self.name} draws on {absolute}, which does not exist")
        if str(absolute) not in (self.name, *self.files):
            self.files.append(str(absolute))
        return str(path)

    def is_whole(self, dataset: Any, depth: int = 0) -> bool:
        """Whether every value was written. Absurd sizes are refused."""
        declared = math.prod(dataset.shape) * dataset.dtype.itemsize
        if dataset.is_virtual:
            is_whole = self._is_mapped(dataset, depth)
        elif dataset.external:
            is_whole = sum(self._raw_bytes(*each) for each in dataset.external) >= declared
        elif dataset.chunks:
            count, held = dataset.id.get_num_chunks(), dataset.id.get_storage_size()
            chunk = math.prod(dataset.chunks) * dataset.dtype.itemsize
            refuse_absurd(self.name, chunk, held / max(count, 1), MOST_PACKED_WHOLE)
            is_whole = count >= math.prod(_chunk_counts(dataset))
        else:
            is_whole = dataset.id.get_storage_size() >= declared
        if not depth:
            held = sum(map(file_size, (self.name, *self.files)))
            refuse_absurd(self.name, declared, held, MOST_PACKED)
        return is_whole

    def _raw_bytes(self, named: str, offset: int, length: int) -> int:
        self._require_local(named)
        if not Path(named).is_absolute():  # HDF5 looks only in the working folder
            self.folder = str(Path.cwd())
        size = Path(self._admitted(Path.cwd() / named)).stat().st_size
        return max(min(length, size - offset), 0)

    def _is_mapped(self, dataset: Any, depth: int) -> bool:
        import h5py

        if depth > _DEEPEST_LINKS:
            raise InputError(f"{self.name}: its virtual datasets go round in a circle")
        mapped, sources = 0, self._sources.setdefault(dataset.file.filename, {})
        for each in dataset.virtual_sources():
            if (key := (each.file_name, each.dset_name)) not in sources:
                source = self.follow(self._open(each.file_name, dataset), each.dset_name)
                if not isinstance(source, h5py.Dataset):
                    raise InputError(f"{self.name} draws on {each.dset_name}, which is no array")
                sources[key] = source.size, self.is_whole(source, depth + 1)
            size, is_whole = sources[key]
            count = _selected(each.vspace, size)
            mapped += count if is_whole and count <= size else 0
        return mapped >= dataset.size


def _selected(space: Any, if_unlimited: int) -> int:
    try:
        count = space.get_select_npoints()
    except RuntimeError:
        return if_unlimited
    return count if count >= 0 else if_unlimited


def _chunk_counts(dataset: Any) -> list[int]:
    return [-(-length // step) for length, step in zip(dataset.shape, dataset.chunks, strict=True)]


def never_written(dataset: Any, key: Any, values: np.ndarray, point_axis: int) -> np.ndarray:
    """Which of the values at some slices. A point that is all fill value counts so, too."""
    is_fill = values == dataset.fillvalue
    if values.ndim == 2:
        is_fill = np.broadcast_to(is_fill.all(1 - point_axis, keepdims=True), values.shape).copy()
    if dataset.chunks and not dataset.is_virtual:
        spans = [range(length)[each] for length, each in zip(dataset.shape, key, strict=True)]
        starts = (
            range(span.start - span.start % step, span.stop, step)
            for span, step in zip(spans, dataset.chunks, strict=True)
        )
        for corner in itertools.product(*starts):
            if dataset.id.get_chunk_info_by_coord(corner).byte_offset is None:
                triples = zip(corner, spans, dataset.chunks, strict=True)
                is_fill[
                    tuple(slice(max(at - s.start, 0), at + n - s.start) for at, s, n in triples)
                ] = True
    return is_fill
