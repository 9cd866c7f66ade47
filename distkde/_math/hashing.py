"""Hashes of arrays and of places, which do not depend on how the rows are divided."""

import numpy as np

from distkde._math.jit import Floats, inline, jit, signed

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def hash_batch(batch: Floats, first_row: int) -> int:
    """Return the hash of some rows.

    Each value is hashed with its position, so the sum does not depend on chunking.
    """
    width = batch.shape[1]
    return int(_hash_words(batch.reshape(-1).view(np.uint64), first_row * width + (width << 48)))


@jit
def _hash_words(words: np.ndarray, first: int) -> np.uint64:
    total = np.uint64(0)
    for index in range(len(words)):
        # The finaliser of SplitMix64.
        mixed = words[index] + np.uint64(first + index) * _GOLDEN
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        total += mixed ^ (mixed >> np.uint64(31))
    return total


def ranks_of(places: Floats, seed: int = 0) -> Floats:
    """Return for each place a number that is uniform between 0 and 1, and depends on it alone."""
    mixed = np.full(len(places), seed, np.uint64)
    for values in places.T:
        _mix((values + 0.0).view(np.uint64), mixed)  # The sum makes −0 into 0.
    return mixed / 2.0**64


@jit
def _mix(words: np.ndarray, mixed: np.ndarray) -> None:
    for index in range(len(words)):
        own = (mixed[index] ^ words[index]) * _GOLDEN
        own = (own ^ (own >> np.uint64(32))) * _GOLDEN
        mixed[index] = own ^ (own >> np.uint64(29))


@inline
def scrambled(value: float) -> int:
    """Return 53 bits that look random, and depend on the value alone."""
    bits = np.float64(value).view(np.uint64) * _GOLDEN
    return signed((bits ^ (bits >> np.uint64(32))) * _GOLDEN >> np.uint64(11))
