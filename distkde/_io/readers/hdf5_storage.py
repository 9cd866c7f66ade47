"""Where the values of an HDF5 dataset lie, and which of them were never written.

For those, and for a source file that is missing, HDF5 gives the fill value without a word.
"""

import itertools
import math
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.input_file import file_size
from distkde._files.locations import is_url
from distkde._io.readers.base import MOST_PACKED, MOST_PACKED_WHOLE, refuse_absurd

_DEEPEST_LINKS = 16  # HDF5 has this limit too.


@dataclass
class Holdings:
    """The files that an input draws on. They must lie in its folder, or below it."""

    name: str
    files: list[str] = field(default_factory=list)
    folder: str | None = None  # It is the working one, if a name was found only from there.
    # By file, it has the size of each source of a virtual dataset, and whether that is whole.
    _sources: dict[str, dict[tuple[str, str], tuple[int, bool]]] = field(default_factory=dict)

    def follow(self, group: Any, path: str, depth: int = 0) -> Any:
        """Return the object at a path. Links are followed singly, so each file is checked first."""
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
        """Return the root of the file that is named in the file of the object `beside`."""
        import h5py

        if named == ".":
            return beside.file["/"]
        # HDF5 tries an absolute path, then beside the file that names it, then the working folder.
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

    def _admitted(self, path: Path) -> str:
        """Check that the input may draw on a file, and add it to `files`."""
        if is_url(self.name):
            raise InputError(
                f"{self.name} draws on the file {path.name}, which works only on a file system. "
                "Copy them there, or name the files that hold the points."
            )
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
        """Return whether every value was written. An absurd size is refused."""
        declared = math.prod(dataset.shape) * dataset.dtype.itemsize
        if dataset.is_virtual:
            is_whole = self._is_mapped(dataset, depth)
        elif dataset.external:
            is_whole = sum(self._raw_bytes(*each) for each in dataset.external) >= declared
        elif dataset.chunks:
            count, held = dataset.id.get_num_chunks(), dataset.id.get_storage_size()
            chunk = math.prod(dataset.chunks) * dataset.dtype.itemsize
            refuse_absurd(self.name, chunk, held / max(count, 1), MOST_PACKED_WHOLE)
            is_whole = count >= np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
        else:
            is_whole = dataset.id.get_storage_size() >= declared
        if not depth:
            held = sum(map(file_size, (self.name, *self.files)))
            refuse_absurd(self.name, declared, held, MOST_PACKED)
        return is_whole

    def _raw_bytes(self, named: str, offset: int, length: int) -> int:
        """Return how many bytes of a piece of external storage its file really holds."""
        if not Path(named).is_absolute():  # HDF5 looks only in the working folder.
            self.folder = str(Path.cwd())
        size = Path(self._admitted(Path.cwd() / named)).stat().st_size
        return max(min(length, size - offset), 0)

    def _is_mapped(self, dataset: Any, depth: int) -> bool:
        """Return whether whole sources cover all of a virtual dataset."""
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
    with suppress(RuntimeError):
        if (count := space.get_select_npoints()) >= 0:
            return count
    return if_unlimited


class PartlyWritten:
    """A dataset whose slices are masked where nothing was written, or a point is all fill value."""

    def __init__(self, dataset: Any, point_axis: int) -> None:
        self._dataset, self._point_axis = dataset, point_axis
        self.shape, self.ndim, self.dtype = dataset.shape, dataset.ndim, dataset.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        dataset, key = self._dataset, (*np.index_exp[key], slice(None))[: self.ndim]
        is_fill = (values := dataset[key]) == dataset.fillvalue
        if self.ndim == 2:
            is_fill[:] = is_fill.all(1 - self._point_axis, keepdims=True)
        if dataset.chunks and not dataset.is_virtual:
            spans = [range(length)[each] for length, each in zip(self.shape, key, strict=True)]
            starts = (
                range(span.start - span.start % step, span.stop, step)
                for span, step in zip(spans, dataset.chunks, strict=True)
            )
            for corner in itertools.product(*starts):
                if dataset.id.get_chunk_info_by_coord(corner).byte_offset is None:
                    sides = zip(corner, spans, dataset.chunks, strict=True)
                    is_fill[
                        tuple(slice(max(at - s.start, 0), at + n - s.start) for at, s, n in sides)
                    ] = True
        return np.ma.masked_array(values, is_fill)
