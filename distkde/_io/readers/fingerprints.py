"""Recognising inputs by content. A fingerprint is the sum of the hashes of an input's parts."""

from collections.abc import Callable, Iterable
from functools import partial

import xxhash

from distkde._files.input_file import file_size, open_input

_PART_BYTES = 2**27
_READ_BYTES = 2**22


def combine(hashes: Iterable[int]) -> str:
    return f"{sum(hashes) % 2**64:016x}"


def file_hashers(*paths: str) -> list[Callable[[], int]]:
    return [
        partial(_hash_range, path, start)
        for path in paths
        for start in range(0, max(file_size(path), 1), _PART_BYTES)
    ]


def file_fingerprint(path: str) -> str:
    return combine(hasher() for hasher in file_hashers(path))


def _hash_range(path: str, start: int) -> int:
    state = xxhash.xxh3_64(seed=start)
    with open_input(path) as file:
        file.seek(start)
        for _ in range(_PART_BYTES // _READ_BYTES):
            state.update(file.read(_READ_BYTES))
    return state.intdigest()
