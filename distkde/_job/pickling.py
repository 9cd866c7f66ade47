"""A model with its blocks inside, for a pickle that stands alone."""

from dataclasses import replace
from typing import Any

from distkde._job.model import Model
from distkde._math.spatial.blocks import Blocks
from distkde._runtime.objects import MemoryObjects
from distkde._store.index import table_key

State = tuple[Model, dict[str, Any]]


def to_state(model: Model) -> State:
    points = model.points.blocks
    pairs = zip(model.parameters.estimators, model.references, strict=True)
    tables = [table_key(each.id) for each in model.points.segments]
    groups = [(points, [*points.keys, *tables])]
    groups += [(blocks, list(each.keys_of(blocks))) for each, blocks in pairs]
    held = {key: tuple(blocks.source.read(key)) for blocks, keys in groups for key in keys}
    return _with_source(model, None), held


def from_state(state: State) -> Model:
    return _with_source(state[0], MemoryObjects(state[1]))


def _with_source(model: Model, source: Any) -> Model:
    def moved(blocks: Blocks) -> Blocks:
        return replace(blocks, source=source)

    points = replace(model.points, blocks=moved(model.points.blocks))
    return replace(model, points=points, references=list(map(moved, model.references)))
