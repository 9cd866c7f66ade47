"""Where tasks leave matrices and trees for each other: in memory, or in a store."""

import threading
import uuid
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distkde._files.storage import Storage
from distkde._math.spatial.tree import Tree
from distkde._runtime import guard
from distkde._runtime.client import current_client
from distkde._runtime.scratch import scratch_storage
from distkde._store.frames import damaged, read_matrices, write_matrices

CACHE_BYTES = 48e6
# What a process keeps for other models than the one that is reading.
_IDLE_BYTES = 128e6
_kept_until_exit: set[Storage] = set()


class Objects(ABC):
    @abstractmethod
    def write(self, key: str, matrices: Sequence[np.ndarray], durable: bool = False) -> None: ...

    @abstractmethod
    def read(self, key: str) -> Sequence[np.ndarray]: ...

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None: ...

    def copy(self, source: str, key: str) -> int:
        """Returns the size."""
        self.write(key, matrices := self.read(source))
        return sum(each.nbytes for each in matrices)

    def get(self, key: str, keep: bool = True) -> Tree:
        guard.stop_if_asked()
        return Tree(*self.read(key))

    def with_cache(self, cache_bytes: float, owner: str | None = None) -> "Objects":
        return self

    def outlive_graphs(self) -> None:  # noqa: B027
        """A graph on a cluster may still read these when nothing here refers to them."""


@dataclass(frozen=True)
class BlockCache(Objects):
    """Objects in a store. Each process keeps an owner's latest trees, up to `cache_bytes`."""

    storage: Storage
    owner: str = field(default_factory=lambda: uuid.uuid4().hex)
    cache_bytes: float = 0

    def write(self, key: str, matrices: Sequence[np.ndarray], durable: bool = False) -> None:
        write_matrices(self.storage, key, matrices, durable)

    def read(self, key: str) -> Sequence[np.ndarray]:
        return read_matrices(self.storage, key)

    def delete(self, keys: Sequence[str]) -> None:
        self.storage.delete(keys)

    def copy(self, source: str, key: str) -> int:
        if (size := self.storage.size(source)) is None:
            raise damaged(self.storage, source, "missing")
        self.storage.copy_from(self.storage, source, key)
        return size

    def get(self, key: str, keep: bool = True) -> Tree:
        guard.stop_if_asked()
        if (tree := _cached(self.owner, (self.storage.root, key))) is None:
            tree = super().get(key)
            if keep and self.cache_bytes:
                _cache(self.owner, (self.storage.root, key), tree, self.cache_bytes)
        return tree

    def with_cache(self, cache_bytes: float, owner: str | None = None) -> "BlockCache":
        return BlockCache(self.storage, owner or self.owner, cache_bytes)

    def outlive_graphs(self) -> None:
        _kept_until_exit.add(self.storage)


class MemoryObjects(Objects):
    """For threads that share their memory. A copy for another process goes through scratch."""

    def __init__(self, held: dict[str, Sequence[np.ndarray]] | None = None) -> None:
        self.held = held or {}
        self._spilled: dict[str | None, BlockCache] = {}  # by client

    def write(self, key: str, matrices: Sequence[np.ndarray], durable: bool = False) -> None:
        self.held[key] = matrices

    def read(self, key: str) -> Sequence[np.ndarray]:
        return self.held[key]

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            self.held.pop(key, None)

    def __reduce__(self) -> tuple[Any, ...]:
        client = current_client()
        if (key := client and client.id) not in self._spilled:
            size = sum(each.nbytes for matrices in self.held.values() for each in matrices)
            spilled = BlockCache(scratch_storage(client, size), cache_bytes=np.inf)
            for name, matrices in self.held.items():
                spilled.write(name, matrices)
            spilled.outlive_graphs()
            self._spilled[key] = spilled
        return BlockCache, (self._spilled[key].storage, self._spilled[key].owner, np.inf)


# By owner, the least recent first.
_trees: OrderedDict[str, OrderedDict[Any, Tree]] = OrderedDict()
_bytes: dict[str, int] = {}
_lock = threading.RLock()  # a finalizer may call `forget` at any moment


def _cached(owner: str, key: Any) -> Tree | None:
    with _lock:
        if (tree := _trees.get(owner, OrderedDict()).get(key)) is not None:
            _trees[owner].move_to_end(key)
            _trees.move_to_end(owner)
        return tree


def _cache(owner: str, key: Any, tree: Tree, budget: float) -> None:
    with _lock:
        own = _trees.setdefault(owner, OrderedDict())
        _bytes[owner] = _bytes.get(owner, 0) + (0 if key in own else tree.nbytes)
        own[key] = tree
        while _bytes[owner] > budget:
            _bytes[owner] -= own.popitem(last=False)[1].nbytes
        # A model has no end of a job at which the workers could be told to forget it.
        others = [each for each in list(_trees) if each != owner]
        while sum(_bytes.get(each, 0) for each in others) > _IDLE_BYTES:
            forget(others.pop(0))


def forget(owner: str) -> None:
    with _lock:
        _trees.pop(owner, None)
        _bytes.pop(owner, None)
