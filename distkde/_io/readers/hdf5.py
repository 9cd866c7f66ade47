"""HDF5, as h5py and xarray read it by path: through links and virtual datasets, and unpacked."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._extras import require
from distkde._files.locations import is_url
from distkde._io.readers import packing
from distkde._io.readers.arrays import pick_columns
from distkde._io.readers.axis_names import role
from distkde._io.readers.base import decoding
from distkde._io.readers.cleaning import DROP_HINT
from distkde._io.readers.hdf5_storage import Holdings, never_written
from distkde._io.readers.named_arrays import NamedArrays
from distkde._log import warn

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


@dataclass
class Hdf5Reader(NamedArrays):
    drop_invalid: bool = False
    holdings: Holdings | None = None  # known once the arrays are chosen
    unfinished: list[str] = field(default_factory=list)  # arrays that were written only in part
    ending_in_fill: list[str] = field(default_factory=list)  # as unwritten rows of a chunk do

    @property
    def files(self) -> list[str]:
        return [self.name, *(self.holdings.files if self.holdings else ())]

    @contextmanager
    def _root(self) -> Iterator[Any]:
        """Through a file object, which takes no lock that a writer would be in the way of."""
        h5py = require("h5py", f"reading {self.name}")
        with self.open() as file, decoding(self.name, "HDF5"), h5py.File(file) as root:
            yield root

    @contextmanager
    def _opened(self) -> Iterator[dict[str, Any]]:
        with self._root() as root:
            datasets = self._chosen(root, self.holdings) if self.holdings else self._listed(root)
            yield {name: self._as_array(name, each) for name, each in datasets.items()}

    def _listed(self, root: Any) -> dict[str, Any]:
        """By path. A second path to a dataset is kept only if its name says what that is."""
        import h5py

        holdings, asked = Holdings(self.name), (self.layer or "").strip("/")
        datasets, seen, faults = {}, set(), []
        # What was asked for comes first, and then what no link is needed for.
        waiting = deque([(asked, root, asked)] * bool(asked) + [("", root, "/")])
        while waiting:
            path, parent, key = waiting.popleft()
            is_telling = path == "points" or bool(role(path.rpartition("/")[2]))
            try:
                node = holdings.follow(parent, key)
            except (InputError, OSError) as error:  # a link to nowhere matters only if it is needed
                is_asked = path == asked and root.id.links.exists(asked.partition("/")[0].encode())
                if is_asked or (is_telling and not asked):
                    raise
                faults += [error] * (path != asked)
                continue
            is_new = node.id not in seen
            seen.add(node.id)
            if isinstance(node, h5py.Group) and is_new:
                if "pandas_type" in node.attrs:
                    raise InputError(
                        f"{self.name} holds a data frame in pandas's own layout; pass "
                        "pandas.read_hdf(path), or save it as Parquet"
                    )
                for name in reversed(list(node)):
                    is_link = not isinstance(node.get(name, getlink=True), h5py.HardLink)
                    entry = (f"{path}/{name}".lstrip("/"), node, name)
                    (waiting.append if is_link else waiting.appendleft)(entry)
            elif _holds_values(node) and (is_new or is_telling):
                datasets[path] = node
        if faults and not datasets:
            raise faults[0]
        return dict(sorted(datasets.items()))

    def _chosen(self, root: Any, holdings: Holdings) -> dict[str, Any]:
        import h5py

        if holdings.folder not in (None, str(Path.cwd())):
            raise InputError(
                f"{self.name} names other files as seen from {holdings.folder}, so every process "
                "must run in that folder"
            )
        names = self.columns or [str(self.layer)]
        chosen = {name: holdings.follow(root, name) for name in names}
        if not is_url(self.name) and any(each.is_virtual for each in chosen.values()):
            by_path = h5py.File(self.name)  # only so does HDF5 find the sources
            return {name: holdings.follow(by_path, name) for name in names}
        return chosen

    def _check(self, chosen: list[Any]) -> None:
        self.holdings = holdings = Holdings(self.name)
        with self._root() as root:
            datasets = self._chosen(root, holdings)
            self.unfinished = [n for n, each in datasets.items() if not holdings.is_whole(each)]
            self.ending_in_fill = [n for n, each in datasets.items() if _ends_in_fill(each)]

    def use_columns(self, columns: list[int]) -> None:
        used = [self.columns[at] for at in columns] if self.columns else [str(self.layer)]
        if unfinished := [name for name in used if name in self.unfinished]:
            problem = f"{self.name}: some rows of {unfinished[0]!r} were never written"
            if not self.drop_invalid:
                raise InputError(f"{problem}, and would read as its fill value. {DROP_HINT}")
            warn(f"{problem}. They are left out, with any that hold only its fill value.")
        elif len(columns) > 1 and set(used) <= set(self.ending_in_fill):
            warn(
                f"{self.name} ends in a point that holds only the fill value. If its last rows "
                "were never written, save it without them."
            )

    def _as_array(self, name: str, dataset: Any) -> Any:
        if dataset.ndim > 2:
            return dataset
        labels = {key: dataset.attrs[key] for key in packing.ATTRIBUTES if key in dataset.attrs}
        if name in self.ending_in_fill and dataset.fillvalue:  # 0 may well be a coordinate
            labels.setdefault("_FillValue", dataset.fillvalue)
        axes = [
            each[0].name.rpartition("/")[2] if len(each) else each.label for each in dataset.dims
        ]
        array = packing.unpack(dataset, labels, axes, self.name)
        is_transposed = packing.is_transposed(axes)
        return _PartlyWritten(array, dataset, is_transposed) if name in self.unfinished else array


def _ends_in_fill(dataset: Any) -> bool:
    if not dataset.size or dataset.dtype.names:
        return False
    last = dataset[-1] if dataset.ndim == 1 else dataset[-1, -3:]
    return bool(np.all(last == dataset.fillvalue))


def _holds_values(node: Any) -> bool:
    return bool(getattr(node, "shape", None)) and _NO_VARIABLE not in str(node.attrs.get("NAME"))


@dataclass
class _PartlyWritten:
    """Its rows as floats, with NaN for what was never written."""

    array: Any
    dataset: Any
    is_transposed: bool

    def __getitem__(self, rows: slice) -> np.ndarray:
        key = (
            (slice(None), rows) if self.is_transposed else (rows, slice(None))[: self.dataset.ndim]
        )
        is_absent = never_written(self.dataset, key, self.dataset[key], int(self.is_transposed))
        block = self.array[rows]
        names = block.dtype.names
        values = np.full((len(block), len(names) if names else block[0].size), np.nan)
        numeric = [
            at for at in range(values.shape[1]) if not names or block.dtype[at].kind in "fiu"
        ]
        values[:, numeric] = pick_columns(block, numeric)
        is_absent = is_absent.T if self.is_transposed else is_absent
        return np.where(is_absent.reshape(len(block), -1), np.nan, values)
