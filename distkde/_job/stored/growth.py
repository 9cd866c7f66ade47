"""What an appended input adds to a store that holds it, or an earlier version of it, already."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from distkde._errors import InputError
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import batch_lengths
from distkde._log import log
from distkde._math.jit import Floats

_ROUNDING = 1e-12  # A stored point comes back through a scale or from the globe within this share.
_CHANCE = 1e-9  # What separate events would do less often than this shows that they are the same.
_FEWEST_ROWS = 30  # So many rows in sequence are that unlikely to agree, even at two addresses.


def new_rows(given: Input, held: Sequence[Input]) -> Input | None:
    """Return the input without the rows that the store holds, or None if it holds them all."""
    if any(each.content == given.content for each in held):
        log.info("%s is already in the store, and is not added again", given.name)
        return None
    # A file that has grown before is held as its first version, and then what each later one added.
    versions = [each for each in held if given.is_export or each.name == given.name]
    if not (versions and given.path):
        return given
    old, new = (_keys(each, not given.is_export) for each in (versions, [given]))
    if np.isnan(old).all():
        return given
    tolerance, starts = (
        _ROUNDING * np.nanmax(np.abs(old)),
        np.cumsum([0, *(v.rows for v in versions)]),
    )
    wholes = [start for start, each in zip(starts, versions, strict=False) if not each.skipped]
    if skipped := _rows_in_common(old, new, wholes, tolerance):
        log.info("The first %s rows of %s are already in the store", f"{skipped:,}", given.name)
        return _from_row(given, skipped) if skipped < len(new) else None
    if _has_all(old[wholes[-1] if wholes else 0 :], new, tolerance, given.name):
        return replace(given, repeats=[each.fingerprint for each in versions])
    return given


def _keys(inputs: Sequence[Input], with_weights: bool) -> Floats:
    """Return for each row one number, which rows share only if they are the same."""
    factors = np.random.default_rng(0).uniform(1, 2, inputs[0].ambient_dim + 1)
    factors[-1] *= with_weights
    batches = (batch for each in inputs for part in each.parts for batch in part.batches())
    return np.concatenate([[], *(batch @ factors for batch in batches)])


def _rows_in_common(old: Floats, new: Floats, wholes: Sequence[int], tolerance: float) -> int:
    """Return how many rows the new version starts with that the old ends with.

    `wholes` are the old rows at which a file began. A rolling window may begin at any other.
    """

    def agree(ours: Floats, theirs: Floats) -> np.ndarray:
        return np.isnan(ours) | (np.abs(ours - theirs) <= tolerance)

    starts = np.arange(len(old) - _FEWEST_ROWS + 1 if len(new) >= _FEWEST_ROWS else 0)
    for row in range(min(_FEWEST_ROWS, len(new))):
        starts = starts[np.abs(old[starts + row] - new[row]) <= tolerance]
    for start in (*wholes, *starts[:1].tolist()):
        shared = old[start:][: len(new)]
        if agree(shared, new[: len(shared)]).all() and not np.isnan(shared).all():
            return len(shared)
    return 0


def _has_all(old: Floats, new: Floats, tolerance: float, name: str) -> bool:
    """Return whether the new version holds all the old rows, in another order."""
    old, new = old[~np.isnan(old)], new[~np.isnan(new)]
    order = np.argsort(keys := np.concatenate([old, new]))
    places = np.cumsum(np.diff(keys[order], prepend=-np.inf) > tolerance) - 1
    counts, of_old = np.bincount(places), np.bincount(places, order < len(old))
    if not len(old) or (2 * of_old > counts).any():
        return False
    # Separate events would fall to the old version at each place as often as they do overall.
    if scipy.stats.binom.logcdf(counts // 2, counts, len(old) / len(keys)).sum() > np.log(_CHANCE):
        raise InputError(
            f"{name} has changed since it was added, and its points lie at the same few places, so "
            "it may or may not hold the earlier ones. If all its rows are new, give it another "
            "name. If it replaces them, run on all the inputs with --overwrite (overwrite=True)."
        )
    return True


def _from_row(given: Input, skipped: int) -> Input:
    parts, row = [], 0
    for part, rows in zip(given.parts, map(sum, batch_lengths(given.parts)), strict=True):
        if (first := max(skipped - row, 0)) < rows:
            batches = partial(_without_first, first, part.batches)
            parts.append(replace(part, batches=batches, rows=rows - first))
        row += rows
    return replace(given, parts=parts, skipped=skipped, expected_rows=row - skipped)


def _without_first(rows: int, batches: Callable[[], Iterable[Floats]]) -> Iterator[Floats]:
    for batch in batches():
        if rows < len(batch):
            yield batch[rows:]
        rows = max(rows - len(batch), 0)
