"""Spatial blocks in a store, and each process's cache of them."""

import threading
from collections import OrderedDict
from dataclasses import asdict, dataclass
from typing import NamedTuple

from distkde._files.storage import Storage
from distkde._math.jit import Floats, Ints
from distkde._math.tree import Tree
from distkde._store.frames import read_document, read_matrices, write_document, write_matrices
from distkde._store.manifest import INDEX, Segment


class Table(NamedTuple):
    """What planning needs to know of a segment."""

    boxes: Floats  # per block
    extents: Ints  # per block: its number of points, and its first and last row
    sample: Floats  # records drawn at random


def block_key(segment_id: str, block: int) -> str:
    return f"{INDEX}/{segment_id}/{block}"


def table_key(segment_id: str) -> str:
    return f"{INDEX}/{segment_id}/table"


def segment_key(segment_id: str) -> str:
    """Written last: a segment is whole once this exists."""
    return f"{INDEX}/{segment_id}/layer.json"


def data_keys(segment: Segment) -> list[str]:
    return [
        *(block_key(segment.id, block) for block in range(segment.blocks)),
        table_key(segment.id),
    ]


def save_segment(storage: Storage, segment: Segment) -> None:
    write_document(storage, segment_key(segment.id), asdict(segment), durable=True)


def load_segment(storage: Storage, segment_id: str) -> Segment | None:
    key = segment_key(segment_id)
    return Segment.parse(read_document(storage, key)) if storage.exists(key) else None


def save_table(storage: Storage, segment_id: str, table: Table) -> None:
    write_matrices(storage, table_key(segment_id), table, durable=True)


def load_table(storage: Storage, segment_id: str) -> Table:
    return Table(*read_matrices(storage, table_key(segment_id)))


_caches: dict[str, OrderedDict[str, Tree]] = {}
_cached_bytes: dict[str, int] = {}
_caches_lock = threading.Lock()


def forget_trees(job: str) -> None:
    with _caches_lock:
        _caches.pop(job, None)
        _cached_bytes.pop(job, None)


@dataclass(frozen=True)
class Shelf:
    """Reads trees for one job. Each process keeps the most recent, up to `cache_bytes`."""

    storage: Storage
    job: str
    cache_bytes: float

    def get(self, key: str, keep: bool = True) -> Tree:
        with _caches_lock:
            if key in (cache := _caches.get(self.job, OrderedDict())):
                cache.move_to_end(key)
                return cache[key]
        tree = Tree(*read_matrices(self.storage, key))
        if not keep:
            return tree
        with _caches_lock:
            cache = _caches.setdefault(self.job, OrderedDict())
            held = _cached_bytes.get(self.job, 0) + (0 if key in cache else tree.nbytes)
            cache[key] = tree
            while held > self.cache_bytes:
                held -= cache.popitem(last=False)[1].nbytes
            _cached_bytes[self.job] = held
        return tree

    def put(self, key: str, tree: Tree) -> None:
        write_matrices(self.storage, key, tree)


class MemoryShelf:
    """The same, for a job whose threads share their memory."""

    def __init__(self) -> None:
        self._trees: dict[str, Tree] = {}

    def get(self, key: str, keep: bool = True) -> Tree:
        return self._trees[key]

    def put(self, key: str, tree: Tree) -> None:
        self._trees[key] = tree
