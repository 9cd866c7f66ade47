"""HDF5, as h5py and xarray read it by path: through links and virtual datasets, and unpacked."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from distkde._errors import InputError
from distkde._extras import require
from distkde._files.locations import is_url
from distkde._io.readers import packing
from distkde._io.readers.axis_names import names_a_coordinate
from distkde._io.readers.base import Schema, decoding
from distkde._io.readers.cleaning import DROP_HINT
from distkde._io.readers.hdf5_storage import Holdings, PartlyWritten
from distkde._io.readers.named_arrays import NamedArrays

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


@dataclass
class Hdf5Reader(NamedArrays):
    drop_invalid: bool = False
    holdings: Holdings | None = None  # They are known once the arrays are chosen.
    unfinished: list[str] = field(default_factory=list)  # These arrays were written only in part.

    @property
    def files(self) -> list[str]:
        return [self.name, *(self.holdings.files if self.holdings else ())]

    @contextmanager
    def _root(self) -> Iterator[Any]:
        """Give the root group. A file object takes no lock, so a writer is not in the way."""
        h5py = require("h5py", f"reading {self.name}")
        with self.open() as file, decoding(self.name, "HDF5"), h5py.File(file) as root:
            yield root

    @contextmanager
    def _opened(self) -> Iterator[dict[str, Any]]:
        with self._root() as root:
            datasets = self._chosen(root, self.holdings) if self.holdings else self._listed(root)
            yield {name: self._as_array(name, each) for name, each in datasets.items()}

    def _listed(self, root: Any) -> dict[str, Any]:
        """Return the datasets by path. A second path is kept only if it says what that holds."""
        import h5py

        holdings, asked = Holdings(self.name), (self.layer or "").strip("/")
        datasets, seen, faults = {}, set(), []
        # What was asked for comes first, and then what no link is needed for.
        waiting = deque([(asked, root, asked)] * bool(asked) + [("", root, "/")])
        while waiting:
            path, parent, key = waiting.popleft()
            is_telling = path == "points" or names_a_coordinate(path.rpartition("/")[2])
            try:
                node = holdings.follow(parent, key)
            except (InputError, OSError) as error:  # A link to nowhere matters only if needed.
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
            # HDF5 finds their sources only if it has opened the file by its path.
            return {name: holdings.follow(h5py.File(self.name), name) for name in names}
        return chosen

    def schema(self) -> Schema:
        return replace(super().schema(), unwritten="rows")

    def _check(self, chosen: dict[str, Any]) -> None:
        self.holdings = holdings = Holdings(self.name)
        with self._root() as root:
            datasets = self._chosen(root, holdings)
            self.unfinished = [n for n, each in datasets.items() if not holdings.is_whole(each)]

    def use_columns(self, columns: list[int]) -> None:
        used = [self.columns[at] for at in columns] if self.columns else [str(self.layer)]
        if not self.drop_invalid and (unfinished := [n for n in used if n in self.unfinished]):
            raise InputError(
                f"{self.name}: some rows of {unfinished[0]!r} were never written, and would read "
                f"as its fill value. {DROP_HINT}"
            )

    def _as_array(self, name: str, dataset: Any) -> Any:
        if dataset.ndim > 2:
            return dataset
        labels = {key: dataset.attrs[key] for key in packing.ATTRIBUTES if key in dataset.attrs}
        labels = packing.with_fill_missing(labels, dataset.fillvalue, dataset.dtype)
        axes = [
            each[0].name.rpartition("/")[2] if len(each) else each.label for each in dataset.dims
        ]
        if name in self.unfinished:
            dataset = PartlyWritten(dataset, int(packing.is_transposed(axes)))
        return packing.unpack(dataset, labels, axes, self.name)


def _holds_values(node: Any) -> bool:
    return bool(getattr(node, "shape", None)) and _NO_VARIABLE not in str(node.attrs.get("NAME"))
