"""Moving a model's blocks: into a pickle that stands alone, to the client, or to its workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from distkde._files.local import LocalStorage
from distkde._files.storage import Storage
from distkde._job.model import Model
from distkde._math.spatial.blocks import Blocks
from distkde._runtime.client import unseen
from distkde._runtime.cluster_memory import ClusterMemory
from distkde._runtime.objects import CACHE_BYTES, BlockCache, MemoryObjects, Objects
from distkde._runtime.scratch import scratch_storage
from distkde._store.index import table_key

State = tuple[Model, dict[str, Any]]


def to_state(model: Model) -> State:
    held = {key: tuple(blocks.source.read(key)) for blocks, keys in _parts(model) for key in keys}
    return _moved(model, lambda _: None), held


def from_state(state: State) -> Model:
    objects = MemoryObjects(state[1])
    return _moved(state[0], lambda _: objects)


def out_of_cluster_memory(model: Model) -> Model:
    """So that it outlives the cluster."""
    objects = MemoryObjects()
    return _copied(model, lambda storage: isinstance(storage, ClusterMemory), lambda _: objects)


def within_sight(model: Model, client: Any) -> Model:
    """What lies on a disk that the client's workers cannot see is copied to scratch."""

    def scratch(size: float) -> Objects:
        return BlockCache(scratch_storage(client, size), cache_bytes=CACHE_BYTES)

    return _copied(model, partial(is_out_of_sight, client), scratch)


def is_out_of_sight(client: Any, storage: Storage) -> bool:
    return bool(client and isinstance(storage, LocalStorage) and unseen(client, [storage.root]))


def _parts(model: Model) -> list[tuple[Blocks, list[str]]]:
    """With the keys of all that is read from each."""
    points = model.points.blocks
    pairs = zip(model.parameters.estimators, model.references, strict=True)
    tables = [table_key(each.id) for each in model.points.segments]
    cells = [(blocks, list(each.keys_of(blocks))) for each, blocks in pairs]
    return [(points, [*points.keys, *tables]), *cells]


def _copied(
    model: Model, must_leave: Callable[[Storage], bool], open_target: Callable[[float], Objects]
) -> Model:
    sources = [each.source for each in (model.points.blocks, *model.references)]
    storages = {each.storage for each in sources if isinstance(each, BlockCache)}
    if not (left := set(filter(must_leave, storages))):
        return model

    def is_leaving(source: Any) -> bool:
        return isinstance(source, BlockCache) and source.storage in left

    parts = [(blocks, keys) for blocks, keys in _parts(model) if is_leaving(blocks.source)]
    target = open_target(sum(blocks.nbytes.sum() for blocks, _ in parts))
    for blocks, keys in parts:
        for key in keys:
            target.write(key, blocks.source.read(key))
    return _moved(model, lambda source: target if is_leaving(source) else source)


def _moved(model: Model, new_source: Callable[[Any], Any]) -> Model:
    def moved(blocks: Blocks) -> Blocks:
        index = blocks.index and moved(blocks.index)
        return replace(blocks, source=new_source(blocks.source), index=index)

    points = replace(model.points, blocks=moved(model.points.blocks))
    return replace(model, points=points, references=list(map(moved, model.references)))
