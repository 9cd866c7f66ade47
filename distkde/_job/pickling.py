"""Moving a model's blocks: into a pickle that stands alone, to the client, or to its workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from distkde._files.local import LocalStorage
from distkde._files.storage import Storage
from distkde._job.model import Index, Model
from distkde._math.spatial.blocks import Blocks
from distkde._runtime.client import unseen
from distkde._runtime.in_memory import ClusterMemory, MemoryStorage
from distkde._runtime.objects import CACHE_BYTES, Objects, objects_of
from distkde._runtime.scratch import scratch_storage
from distkde._store.index import table_key
from distkde._store.manifest import Manifest


def to_state(model: Model) -> dict[str, Any]:
    """Return the model as plain data: a manifest, which has a format version, and arrays."""
    return {
        "manifest": Manifest(model.snapshot()).document(),
        "references": [(list(each.keys), each.boxes, each.nbytes) for each in model.references],
        "objects": {
            key: tuple(each.source.read(key)) for each, keys in _parts(model) for key in keys
        },
    }


def from_state(state: dict[str, Any]) -> Model:
    stored = Manifest.parse(state["manifest"], "the pickled model").result
    assert stored
    objects = Objects(MemoryStorage())
    for key, matrices in state["objects"].items():
        objects.write(key, matrices)
    points = Index.open(stored.segments, objects)
    tables, totals = state["references"], points.blocks.totals
    references = [
        Blocks(objects, keys, boxes, sizes, totals, points.bare if each.reads_index else None)
        for each, (keys, boxes, sizes) in zip(stored.parameters.estimators, tables, strict=True)
    ]
    return Model(stored.settings, stored.options, stored.parameters, points, references)


def out_of_cluster_memory(model: Model) -> Model:
    """Return the model with what the scheduler holds moved here, to outlive the cluster."""
    return _moved(model, lambda each: isinstance(each, ClusterMemory), lambda _: MemoryStorage())


def within_sight(model: Model, client: Any) -> Model:
    """Return the model with what lies on a disk that the workers cannot see moved to scratch."""
    return _moved(model, partial(is_out_of_sight, client), partial(scratch_storage, client))


def is_out_of_sight(client: Any, storage: Storage) -> bool:
    return bool(client and isinstance(storage, LocalStorage) and unseen(client, [storage.root]))


def _parts(model: Model) -> list[tuple[Blocks, list[str]]]:
    """Return the model's points and cells, each with the keys of all that is read from it."""
    points = model.points.blocks
    pairs = zip(model.parameters.estimators, model.references, strict=True)
    tables = [table_key(each.id) for each in model.points.segments]
    cells = [(blocks, list(each.keys_of(blocks))) for each, blocks in pairs if len(blocks)]
    return [(points, [*points.keys, *tables]), *cells]


def _moved(
    model: Model, must_leave: Callable[[Storage], bool], open_target: Callable[[float], Storage]
) -> Model:
    """Return the model with some objects copied to a storage that is opened for their size."""
    storages = {objects_of(each).storage for each in (model.points.blocks, *model.references)}
    if not (left := set(filter(must_leave, storages))):
        return model
    parts = [(each, keys) for each, keys in _parts(model) if objects_of(each).storage in left]
    size = sum(blocks.nbytes.sum() for blocks, _ in parts)
    target = Objects(open_target(size), cache_bytes=CACHE_BYTES)
    for blocks, keys in parts:
        for key in keys:
            target.write(key, blocks.source.read(key))

    def moved(blocks: Blocks) -> Blocks:
        source = target if objects_of(blocks).storage in left else blocks.source
        return replace(blocks, source=source, index=blocks.index and moved(blocks.index))

    points = replace(model.points, blocks=moved(model.points.blocks))
    return replace(model, points=points, references=list(map(moved, model.references)))
