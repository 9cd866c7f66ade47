"""The matrices and trees that tasks leave for each other, and each process's cache of trees."""

import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from zict import LRU

from distkde._files.storage import Storage
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import Tree
from distkde._runtime import guard
from distkde._runtime.client import current_client
from distkde._runtime.scratch import scratch_storage
from distkde._store.frames import damaged, read_matrices, write_matrices

CACHE_BYTES = 48e6
_IDLE_BYTES = 128e6  # A process keeps so much for other owners than the one that is reading.
_caches: dict[str, LRU[tuple[str, str], Tree]] = {}  # by owner, the longest idle first
_lock = threading.RLock()  # A finalizer may call `forget` at any moment.
# Scratch is emptied once nothing here refers to it, but a graph on a cluster may still read it.
_kept_until_exit: dict[Any, Storage] = {}


@dataclass(frozen=True)
class Objects:
    """Each process keeps the latest trees of an owner, a job or a model, up to `cache_bytes`."""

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
        """Copy an object to another key, and return its size."""
        if (size := self.storage.size(source)) is None:
            raise damaged(self.storage, source, "missing")
        self.storage.copy_from(self.storage, source, key)
        return size

    def get(self, key: str, keep: bool = True) -> Tree:
        """Return an object as a tree. With `keep`, it stays in the cache."""
        guard.stop_if_asked()
        cache = _caches.get(self.owner)
        if not (tree := cache and cache.get((self.storage.root, key))):
            tree = Tree(*self.read(key)[: len(Tree._fields)])
            if keep and self.cache_bytes and not self.storage.is_in_process:
                self._keep(key, tree)
        return tree

    def given(self, key: str) -> np.ndarray | None:
        """Return the records of a block as the user gave them, if they follow its tree."""
        return next(iter(self.read(key)[len(Tree._fields) :]), None)

    def _keep(self, key: str, tree: Tree) -> None:
        with _lock:
            own = _caches.pop(self.owner, None) or LRU(0, {}, weight=lambda _, each: each.nbytes)
            # A model has no end of a job at which the workers could be told to forget it.
            while sum(each.total_weight for each in _caches.copy().values()) > _IDLE_BYTES:
                forget(next(iter(_caches.copy()), ""))
            _caches[self.owner], own.n = own, self.cache_bytes
            own[self.storage.root, key] = tree

    def with_cache(self, cache_bytes: float, owner: str | None = None) -> "Objects":
        return Objects(self.storage, owner or self.owner, cache_bytes)

    def outlive_graphs(self) -> None:
        if not self.storage.is_in_process:
            _kept_until_exit[self.storage.root] = self.storage

    def __reduce__(self) -> tuple[Any, ...]:
        """What lies in this process goes to others through scratch, once for each client."""
        if not self.storage.is_in_process:
            return Objects, (self.storage, self.owner, self.cache_bytes)
        client = current_client()
        if (name := (self.storage.root, client and client.id)) not in _kept_until_exit:
            sizes = self.storage.sizes("")
            scratch = scratch_storage(client, sum(sizes.values()))
            for key in sizes:
                scratch.write(key, [self.storage.read(key)])
            _kept_until_exit.setdefault(name, scratch)
        return Objects, (_kept_until_exit[name], self.storage.root, np.inf)


def objects_of(blocks: Blocks) -> Objects:
    return cast(Objects, blocks.source)


def forget(owner: str) -> None:
    """Drop the trees that this process keeps for a job or a model."""
    with _lock:
        _caches.pop(owner, None)
