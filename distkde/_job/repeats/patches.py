"""Finding which inputs repeat each other.

Where inputs overlap, small patches of neighbouring places are drawn from each. Another input
repeats a patch if it has just as many points of that weight at every one of those places.
Independent points do that at a place with a probability of at most 1/e, even if they are snapped to
the same addresses. An input that has grown may have more points there, so it also repeats a patch
if it first meets each place in the same row, counted from its start or from its end.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from distkde._job.repeats.pieces import (
    ROUNDING,
    SPATIAL_AXES,
    WEIGHT_ROUNDING,
    Piece,
    Pieces,
    source_of,
    within,
)
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.tree import ROW, WEIGHT
from distkde._runtime.executor import Executor

_PLACES = 24  # in a patch, which chance then repeats once in 10¹⁰ times
_NEIGHBOURS = 1024  # among which those are sought, since many points may share a place
_FEWEST_PATCHES, _MOST_PATCHES, _FEWEST_PIECES = 128, 1024, 8
_FEWEST_BOXES = 8  # A piece's patches are drawn in so many other boxes, as a tile has around it.
# A copy that was saved at another precision is off by less than this share of the spacing. That is
# tried only in space, where it keeps the search quick.
_OF_SPACING = 0.1
_BINS, _PROBES = 2**16, 2**13

# By an earlier and a later source, how far the copies of a point may lie apart.
Pairs = dict[tuple[int, int], float]


class _Patches(NamedTuple):
    records: Floats  # by patch, place and column
    tolerances: Floats  # by patch: a tight and a loose one
    sources: Ints

    def take(self, which: Ints) -> "_Patches":
        return _Patches(self.records[which], self.tolerances[which], self.sources[which])

    @property
    def boxes(self) -> Floats:
        places, slack = self.records[..., :WEIGHT], self.tolerances[:, 1:]
        return np.hstack([places.min(axis=1) - slack, places.max(axis=1) + slack])


def repeating_pairs(pieces: Pieces, executor: Executor) -> Pairs:
    """Take a quick look, and if that finds any pair, draw from every piece to find them all.

    Once some inputs are known to repeat each other, an input's few points in an overlap are a patch
    too. A mistake there costs no more than those points.
    """
    overlapping = []
    for piece in pieces.all:
        near = pieces.near(piece.box)
        near = near[(near < piece.sources.start) | (near >= piece.sources.stop)]
        if len(near := near[np.maximum(near, piece.sources.start) >= pieces.first_new]):
            overlapping.append((piece, np.array([pieces.boxes[each] for each in near])))
    if not overlapping:
        return {}

    def look(chosen: Sequence[tuple[Piece, Floats]], count: int, is_thorough: bool) -> Pairs:
        calls = [partial(_draw, *each, pieces.starts, count, is_thorough) for each in chosen]
        drawn = zip(*executor.map("patches", calls), strict=True)
        patches = _Patches(*map(np.concatenate, drawn))
        return _compare(patches, [piece for piece, _ in overlapping], pieces, executor)

    total = min(max(_FEWEST_PATCHES, 2 * len(pieces.starts)), _MOST_PATCHES)
    most = min(max(len(pieces.starts), _FEWEST_PIECES), total)
    some = overlapping[:: -(-len(overlapping) // most)]
    found = look(some, total // len(some), is_thorough=False)
    per_piece = _FEWEST_PATCHES * len(pieces.boxes) // len(overlapping)
    count = int(np.clip(per_piece, 2 * _FEWEST_BOXES, _FEWEST_PATCHES))
    return found and found | look(overlapping, count, is_thorough=True)


def _draw(piece: Piece, others: Floats, starts: Ints, count: int, is_thorough: bool) -> _Patches:
    """Draw patches around random points of a piece, equally many in each box of another input."""
    from scipy.spatial import KDTree

    records, rng = piece.records(), np.random.default_rng(0)
    others = rng.permutation(others)[: max(_FEWEST_BOXES, count // 4)]
    shape = (count, _PLACES, records.shape[1])
    found = _Patches(np.empty(shape), np.empty((count, 2)), np.full(count, -1))
    step = -(-len(records) // _PROBES)
    probes = records[::step]
    if not (by_box := [(box, own) for box in others[:, None] if len(own := within(probes, box))]):
        return found.take(np.arange(0))
    seeds = np.array([rng.choice(by_box[at % len(by_box)][1]) for at in range(count)])
    # The probes tell how far the neighbours reach, so that only those are searched.
    probes = within(probes, others)
    rank = min(-(-_NEIGHBOURS // step), len(probes))
    reaches = KDTree(probes[:, :WEIGHT]).query(seeds[:, :WEIGHT], [rank])[0][:, 0]
    records = within(_candidates(records, piece.box, seeds[:, :WEIGHT], reaches), others)
    records = records[records[:, WEIGHT] > 0]
    places, sources = records[:, :WEIGHT], source_of(records[:, ROW], starts)
    tree = KDTree(places, leafsize=256, balanced_tree=False, compact_nodes=False)
    for at, seed in enumerate(seeds if len(records) else ()):
        near = np.atleast_1d(tree.query(seed[:WEIGHT], min(_NEIGHBOURS, len(records)))[1])
        near = near[sources[near] == (source := source_of(seed[ROW], starts))]
        box, in_box = by_box[at % len(by_box)]
        own = within(records[near], box)
        patch = own[np.sort(np.unique(own[:, :WEIGHT], axis=0, return_index=True)[1])[:_PLACES]]
        is_sparse = piece.is_whole and len(in_box) * step < 2 * _PLACES
        if len(patch) >= (1 if is_thorough and is_sparse else _PLACES):
            found.records[at], found.sources[at] = np.resize(patch, shape[1:]), source
            found.tolerances[at] = _tolerances(found.records[at, :, :WEIGHT])
    return found.take(np.flatnonzero(found.sources >= 0))


def _tolerances(places: Floats) -> list[float]:
    tight = ROUNDING * np.abs(places).max()
    gaps = np.sort(np.abs(places[:, None] - places).max(axis=2), axis=1)[:, 1]
    return [tight, max(tight, _OF_SPACING * np.median(gaps) * (places.shape[1] <= SPATIAL_AXES))]


def _compare(
    patches: _Patches, among: Sequence[Piece], pieces: Pieces, executor: Executor
) -> Pairs:
    tree = BoxTree(patches.boxes)
    asked = [(piece, near) for piece in among if len(near := tree.within(piece.box, 0))]
    calls = [partial(_tally, piece, patches.take(near), pieces.starts) for piece, near in asked]
    tallies: dict[tuple[int, int], Floats] = {}
    for (_, near), answer in zip(asked, executor.map("repeats", calls), strict=True):
        for (at, source), own in answer.items():
            if (before := tallies.get(key := (near[at], source))) is not None:
                own = np.concatenate([before[:1] + own[:1], np.minimum(before[1:], own[1:])])
            tallies[key] = own
    pairs: Pairs = {}
    votes: Counter[tuple[int, int]] = Counter()
    for (patch, source), theirs in tallies.items():
        earlier, later = sorted((source, owner := int(patches.sources[patch])))
        is_tight, is_loose, is_placed = (theirs == tallies[patch, owner]).all(axis=2).any(axis=0)
        if not (earlier != later >= pieces.first_new and earlier in pieces.boxes):
            continue
        if is_tight or is_loose:
            tolerance = patches.tolerances[patch, int(not is_tight)]
            pairs[earlier, later] = max(pairs.get((earlier, later), 0), tolerance)
        # Other weights at the very same places show two measurements of the same stations.
        votes[earlier, later] += 1 if is_tight or is_loose else -int(is_placed)
    return {pair: tolerance for pair, tolerance in pairs.items() if votes[pair] > 0}


def _tally(piece: Piece, patches: _Patches, starts: Ints) -> dict[tuple[int, int], Floats]:
    """Return, by patch and source, what a piece holds at each place.

    That is the number of points, the rows before the first of them, and the rows after the last.
    Each is given for the tight tolerance, for the loose one, and for the loose one with any weight.
    """
    from scipy.spatial import KDTree

    wanted = patches.records.reshape(-1, patches.records.shape[2])
    tight, loose = np.repeat(patches.tolerances, _PLACES, axis=0).T
    records = _candidates(piece.records(), piece.box, wanted[:, :WEIGHT], loose)
    tree = KDTree(records[:, :WEIGHT], balanced_tree=False)
    near = tree.query_ball_point(wanted[:, :WEIGHT], loose, np.inf, return_sorted=False)
    places = np.repeat(np.arange(len(near)), list(map(len, near)))
    records = records[np.concatenate(near).astype(np.intp)]
    is_alike = np.isclose(records[:, WEIGHT], wanted[places, WEIGHT], WEIGHT_ROUNDING, 0)
    is_tight = np.abs(records - wanted[places])[:, :WEIGHT].max(axis=1) <= tight[places]
    sources = source_of(rows := records[:, ROW], starts)
    keys, numbers = np.unique(places // _PLACES * len(starts) + sources, return_inverse=True)
    found = np.full((3, 3, len(keys), _PLACES), np.inf)
    found[0] = 0
    for tolerance, own in enumerate((is_alike & is_tight, is_alike, slice(None))):
        at = numbers[own], places[own] % _PLACES
        np.add.at(found[0, tolerance], at, 1)
        np.minimum.at(found[1, tolerance], at, (rows - starts[sources])[own])
        np.minimum.at(found[2, tolerance], at, (starts[sources + 1] - rows)[own])
    return {divmod(key, len(starts)): found[:, :, at] for at, key in enumerate(keys.tolist())}


def _candidates(records: Floats, box: Floats, places: Floats, tolerances: Floats) -> Floats:
    """Return the records that are near some place along each of the first axes."""
    for axis, (low, high) in enumerate(box.reshape(2, -1).T[:SPATIAL_AXES]):
        first, last, own = (
            ((each - low) * (_BINS / ((high - low) or 1))).clip(0, _BINS).astype(np.intp)
            for each in (
                places[:, axis] - tolerances,
                places[:, axis] + tolerances,
                records[:, axis],
            )
        )
        opened, closed = (np.bincount(each, minlength=_BINS + 2) for each in (first, last + 1))
        records = records.compress((np.cumsum(opened - closed) > 0)[own], axis=0)
    return records
