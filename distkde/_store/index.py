"""Where the index lies in a store."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from distkde._files.storage import Storage
from distkde._math.jit import Floats, Ints
from distkde._store.frames import digest, read_document, write_document
from distkde._store.manifest import INDEX, Segment


class BlockTable(NamedTuple):
    """This is what planning needs to know of a segment."""

    boxes: Floats  # per block
    extents: Ints  # per block: its number of points, and its first and last row
    sample: Floats  # records drawn at random


def block_prefix(segment_id: str) -> str:
    return f"{INDEX}/{segment_id}/"


def block_key(segment_id: str, block: int) -> str:
    return f"{block_prefix(segment_id)}{block}"


def table_key(segment_id: str) -> str:
    return f"{INDEX}/{segment_id}/table"


def origins_key(segment_id: str, old: Sequence[Segment]) -> str:
    """Return the key of each block's number in the `old` segments, which is −1 if it changed."""
    return f"{INDEX}/{segment_id}/origins-{digest([each.id for each in old])}"


def segment_key(segment_id: str) -> str:
    """Return the key that is written last, so that a segment is whole once it exists."""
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
