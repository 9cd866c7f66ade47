"""Getting the segments that index a list of inputs: kept, copied from another store, or built."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial

from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job.index import build_segment
from distkde._job.read import as_source
from distkde._job.stored.changes import reusable_segments
from distkde._math.jit import Floats
from distkde._runtime.checkpoints import Checkpoints
from distkde._runtime.executor import Executor
from distkde._settings import ReadOptions
from distkde._store.frames import damaged, digest
from distkde._store.index import data_keys, load_segment, save_segment
from distkde._store.manifest import Segment

_KEYS_PER_TASK = 64


@dataclass
class Layering:
    storage: Storage
    executor: Executor
    options: ReadOptions
    block_size: int | None
    donor: Storage | None
    used: list[Segment] = field(default_factory=list)

    def segments_for(
        self,
        inputs: Sequence[Input],
        role: str,
        candidates: Sequence[Segment],
        before_shuffle: Callable[[Floats, int, int], None] = lambda *_: None,
    ) -> list[Segment]:
        groups: list[tuple[str, int, Segment | None]] = [
            (segment.id, len(segment.sources), segment)
            for segment in reusable_segments(candidates, [as_source(each) for each in inputs])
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
        segments: list[Segment] = []
        for segment_id, count, known in groups:
            own, inputs = inputs[:count], inputs[count:]
            segment = load_segment(self.storage, segment_id) or (known and self._copy(known))
            if not segment:
                checkpoints = Checkpoints(self.storage, self.executor, segment_id)
                block_size = known.block_size if known else self.block_size
                segment = build_segment(
                    checkpoints,
                    own,
                    sum(each.rows for each in segments),
                    block_size,
                    before_shuffle,
                )
            renamed = [
                replace(source, name=each.name, crs=each.crs, unit=each.unit)
                for source, each in zip(segment.sources, own, strict=True)
            ]
            segments.append(replace(segment, sources=renamed))
            self.used.append(segment)
        return segments

    def _copy(self, segment: Segment) -> Segment | None:
        """The copy makes this store whole by itself. On one file system it takes no space."""
        if not self.donor or not load_segment(self.donor, segment.id):
            return None
        keys = data_keys(segment)
        groups = [
            keys[first : first + _KEYS_PER_TASK] for first in range(0, len(keys), _KEYS_PER_TASK)
        ]
        self.executor.map(
            "copy-index", [partial(_copy_keys, self.donor, self.storage, each) for each in groups]
        )
        save_segment(self.storage, segment)
        return segment


def _copy_keys(source: Storage, target: Storage, keys: Sequence[str]) -> None:
    for key in keys:
        try:
            target.copy_from(source, key, key)
        except FileNotFoundError:
            raise damaged(source, key, "missing") from None
