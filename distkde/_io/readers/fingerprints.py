"""Recognising inputs by content. A fingerprint is the sum of the hashes of an input's parts."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import xxhash

from distkde._files.input_file import file_size, open_input
from distkde._math.jit import Floats, jit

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


def hash_batch(batch: Floats, first_row: int) -> int:
    """Each value is hashed with its position, so the sum does not depend on chunking."""
    width = batch.shape[1]
    return int(_hash_words(batch.reshape(-1).view(np.uint64), first_row * width + (width << 48)))


@jit
def _hash_words(words: np.ndarray, first: int) -> np.uint64:
    total = np.uint64(0)
    for index in range(len(words)):
        # The finaliser of SplitMix64.
        mixed = words[index] + np.uint64(first + index) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        total += mixed ^ (mixed >> np.uint64(31))
    return total
