"""Getting the layers that index a list of inputs: kept, copied from another store, or built."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial

from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job.index import build_layer
from distkde._job.read import as_source
from distkde._job.stored.changes import reusable_layers
from distkde._math.jit import Floats
from distkde._runtime.checkpoints import Checkpoints
from distkde._runtime.executor import Executor
from distkde._settings import ReadOptions
from distkde._store.frames import damaged, digest
from distkde._store.index import data_keys, load_layer, save_layer
from distkde._store.manifest import Layer

_KEYS_PER_TASK = 64


@dataclass
class Layering:
    storage: Storage
    executor: Executor
    options: ReadOptions
    block_size: int | None
    donor: Storage | None
    used: list[Layer] = field(default_factory=list)

    def layers_for(
        self,
        inputs: Sequence[Input],
        role: str,
        candidates: Sequence[Layer],
        before_shuffle: Callable[[Floats, int, int], None] = lambda *_: None,
    ) -> list[Layer]:
        groups: list[tuple[str, int, Layer | None]] = [
            (layer.id, len(layer.sources), layer)
            for layer in reusable_layers(candidates, [as_source(each) for each in inputs])
        ]
        if rest := inputs[sum(count for _, count, _ in groups) :]:
            earlier = [each.fingerprint for each in inputs[: len(inputs) - len(rest)]]
            identity = [
                role,
                earlier,
                [each.fingerprint for each in rest],
                asdict(self.options),
                self.block_size,
            ]
            groups.append((digest(identity), len(rest), None))
        layers: list[Layer] = []
        for layer_id, count, known in groups:
            own, inputs = inputs[:count], inputs[count:]
            layer = load_layer(self.storage, layer_id) or (known and self._copy(known))
            if not layer:
                checkpoints = Checkpoints(self.storage, self.executor, layer_id)
                block_size = known.block_size if known else self.block_size
                layer = build_layer(
                    checkpoints, own, sum(each.rows for each in layers), block_size, before_shuffle
                )
            renamed = [
                replace(source, name=each.name, crs=each.crs, unit=each.unit)
                for source, each in zip(layer.sources, own, strict=True)
            ]
            layers.append(replace(layer, sources=renamed))
            self.used.append(layer)
        return layers

    def _copy(self, layer: Layer) -> Layer | None:
        """The copy makes this store whole by itself. On one file system it takes no space."""
        if not self.donor or not load_layer(self.donor, layer.id):
            return None
        keys = data_keys(layer)
        groups = [
            keys[first : first + _KEYS_PER_TASK] for first in range(0, len(keys), _KEYS_PER_TASK)
        ]
        self.executor.map(
            "copy-index", [partial(_copy_keys, self.donor, self.storage, each) for each in groups]
        )
        save_layer(self.storage, layer)
        return layer


def _copy_keys(source: Storage, target: Storage, keys: Sequence[str]) -> None:
    for key in keys:
        try:
            target.copy_from(source, key, key)
        except FileNotFoundError:
            raise damaged(source, key, "missing") from None
