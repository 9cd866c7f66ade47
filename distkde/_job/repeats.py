"""Finding inputs that hold the same points: a copy of a file, or the buffers of tiles.

Where inputs overlap, small patches of neighbouring places are drawn from each. Another input
repeats a patch if it has just as many points at every one of those places. Independent points do
that at a place with a probability of at most 1/e, even if they are snapped to the same addresses.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distkde._job.read import Cloud, Unindexed
from distkde._job.workspace import Workspace
from distkde._log import warn
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.blocks import TreeSource
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.tree import ROW, WEIGHT
from distkde._store.manifest import sources_of

_PLACES = 24  # in a patch, which chance then repeats once in 10¹⁰ times
_NEIGHBOURS = 1024  # among which those are sought, since many points may share a place
_FEWEST_PATCHES, _MOST_PATCHES, _FEWEST_PIECES = 128, 1024, 8
_MOST_BOXES = 8  # of other inputs, in which a piece's patches are drawn; a tile has so many around
# A copy is off by rounding errors; or, if it was saved at another precision, by a share of the
# spacing. That is tried only in space, where it keeps the search quick.
_ROUNDING, _OF_SPACING, _SPATIAL_AXES = 1e-13, 0.1, 3
_BINS, _PROBES = 2**16, 2**13
_MOST_NAMED = 4


class _Piece(NamedTuple):
    """A batch or a block."""

    records: Callable[[], Floats]
    box: Floats
    sources: range  # that it may hold points of


class _Patches(NamedTuple):
    places: Floats  # by patch, place and axis
    tolerances: Floats  # by patch: a tight and a loose one
    sources: Ints

    def take(self, which: Ints) -> "_Patches":
        return _Patches(self.places[which], self.tolerances[which], self.sources[which])

    @property
    def boxes(self) -> Floats:
        slack = self.tolerances[:, 1:]
        return np.hstack([self.places.min(axis=1) - slack, self.places.max(axis=1) + slack])


def warn_of_repeats(cloud: Cloud, workspace: Workspace) -> None:
    segments = [each.segment if isinstance(each, Unindexed) else each for each in cloud]
    sources = sources_of(segments)
    if len(sources) < 2 or not any(isinstance(each, Unindexed) for each in cloud):
        return
    starts = np.cumsum([0, *(each.rows for each in sources)])
    filled = np.array([at for at, each in enumerate(sources) if each.box])
    boxes = np.array([segments[0].geometry.inward_box(each.box) for each in sources if each.box])
    is_new = np.repeat(
        [isinstance(each, Unindexed) for each in cloud], [len(each.sources) for each in segments]
    )
    tree, overlapping = BoxTree(boxes), []
    for piece in _pieces(cloud, starts, workspace):
        near = tree.within(piece.box, 0)
        if not is_new[piece.sources.start]:
            near = near[is_new[filled[near]]]
        near = near[(filled[near] < piece.sources.start) | (filled[near] >= piece.sources.stop)]
        if len(near):
            overlapping.append((piece, boxes[near]))
    if not overlapping or not len((patches := _draw_all(overlapping, starts, workspace)).sources):
        return
    pairs = _repeating_pairs(patches, [piece for piece, _ in overlapping], starts, workspace)
    pairs = [pair for pair in pairs if all(sources[at].box for at in pair)]
    if pairs := [pair for pair in pairs if is_new[list(pair)].any()]:
        named = "; ".join(
            " and ".join(sources[at].name for at in pair) for pair in pairs[:_MOST_NAMED]
        )
        more = f"; and {len(pairs) - _MOST_NAMED} more pairs" * (len(pairs) > _MOST_NAMED)
        warn(
            f"some points are in two inputs, and count twice: {named}{more}. Leave out a file that "
            "is a copy, and cut the buffers off tiles, or flag them as withheld."
        )


def _pieces(cloud: Cloud, starts: Ints, workspace: Workspace) -> Iterator[_Piece]:
    for each in cloud:
        if isinstance(each, Unindexed):
            for batch in each.batches:
                source = int(_source_of(batch.first_row, starts))
                box = np.array(batch.geometry.inward_box(batch.box))
                yield _Piece(batch.records, box, range(source, source + 1))
        else:
            blocks = workspace.open_index([each]).blocks
            first, last = _source_of([each.first_row, each.first_row + each.rows - 1], starts)
            for key, box in zip(blocks.keys, blocks.boxes, strict=True):
                yield _Piece(
                    partial(_block_records, blocks.source, key), box, range(first, last + 1)
                )


def _block_records(objects: TreeSource, key: str) -> Floats:
    return objects.get(key, keep=False).records


def _source_of(rows: Any, starts: Ints) -> Ints:
    return np.searchsorted(starts, rows, side="right") - 1


def _draw_all(
    overlapping: Sequence[tuple[_Piece, Floats]], starts: Ints, workspace: Workspace
) -> _Patches:
    """From pieces that are spread evenly over the inputs."""
    total = min(max(_FEWEST_PATCHES, 2 * len(starts)), _MOST_PATCHES)
    most = max(len(starts), _FEWEST_PIECES)
    chosen = overlapping[:: -(-len(overlapping) // min(most, total))]
    calls = [partial(_draw, *each, starts, total // len(chosen)) for each in chosen]
    return _Patches(
        *map(np.concatenate, zip(*workspace.executor.map("patches", calls), strict=True))
    )


def _draw(piece: _Piece, others: Floats, starts: Ints, count: int) -> _Patches:
    """Around random points of a piece that lie in the boxes of other inputs."""
    from scipy.spatial import KDTree

    records, rng = piece.records(), np.random.default_rng(0)
    others, d = others[rng.permutation(len(others))[:_MOST_BOXES]], records[:, :WEIGHT].shape[1]
    found = _Patches(np.empty((count, _PLACES, d)), np.empty((count, 2)), np.full(count, -1))
    step = -(-len(records) // _PROBES)
    if not len(probes := _within(records[::step], others)):
        return found.take(np.arange(0))
    seeds = probes[rng.integers(len(probes), size=count)]
    # The probes tell how far the neighbours reach, so that only those are searched.
    rank = min(-(-_NEIGHBOURS // step), len(probes))
    reaches = KDTree(probes[:, :WEIGHT]).query(seeds[:, :WEIGHT], [rank])[0][:, 0]
    records = _within(_candidates(records, piece.box, seeds[:, :WEIGHT], reaches), others)
    places, sources = records[:, :WEIGHT], _source_of(records[:, ROW], starts)
    tree = KDTree(places, leafsize=256, balanced_tree=False, compact_nodes=False)
    for at, seed in enumerate(seeds if len(records) >= _PLACES else ()):
        distances, near = tree.query(seed[:WEIGHT], min(_NEIGHBOURS, len(records)))
        is_own = sources[near] == (source := _source_of(seed[ROW], starts))
        distinct = near[is_own][np.unique(distances[is_own], return_index=True)[1][:_PLACES]]
        if len(distinct) == _PLACES:
            found.places[at], found.sources[at] = places[distinct], source
            found.tolerances[at] = _tolerances(places[distinct])
    return found.take(np.flatnonzero(found.sources >= 0))


def _within(records: Floats, boxes: Floats) -> Floats:
    axes, is_in = records[:, :WEIGHT].T.copy(), np.zeros(len(records), bool)
    for low, high in boxes.reshape(len(boxes), 2, -1, 1):
        is_in |= ((axes >= low) & (axes <= high)).all(axis=0)
    return records[is_in]


def _tolerances(places: Floats) -> list[float]:
    tight = _ROUNDING * np.abs(places).max()
    gaps = np.sort(np.abs(places[:, None] - places).max(axis=2), axis=1)[:, 1]
    return [tight, max(tight, _OF_SPACING * np.median(gaps) * (places.shape[1] <= _SPATIAL_AXES))]


def _repeating_pairs(
    patches: _Patches, pieces: Sequence[_Piece], starts: Ints, workspace: Workspace
) -> list[tuple[int, int]]:
    """Of sources, those that repeat the most patches first."""
    tree = BoxTree(patches.boxes)
    asked = [(piece, near) for piece in pieces if len(near := tree.within(piece.box, 0))]
    calls = [partial(_count, piece, patches.take(near), starts) for piece, near in asked]
    counts: dict[tuple[int, int], Ints] = {}  # by patch and source
    for (_, near), answer in zip(asked, workspace.executor.map("repeats", calls), strict=True):
        for (at, source), own in answer.items():
            counts[near[at], source] = counts.get((near[at], source), 0) + own
    pairs: Counter[tuple[int, int]] = Counter()
    for (patch, source), theirs in counts.items():
        owner = int(patches.sources[patch])
        if source != owner and (theirs == counts[patch, owner]).all(axis=1).any():
            pairs[min(owner, source), max(owner, source)] += 1
    return [pair for pair, _ in pairs.most_common()]


def _count(piece: _Piece, patches: _Patches, starts: Ints) -> dict[tuple[int, int], Ints]:
    """By patch and source, the points within each tolerance of each place."""
    from scipy.spatial import KDTree

    places = patches.places.reshape(-1, patches.places.shape[2])
    tolerances = np.repeat(patches.tolerances, _PLACES, axis=0)
    records = _candidates(piece.records(), piece.box, places, tolerances[:, 1])
    sources = _source_of(records[:, ROW], starts)
    found: dict[tuple[int, int], Ints] = {}
    for source in np.unique(sources).tolist():
        tree = KDTree(records[sources == source, :WEIGHT], balanced_tree=False)
        counts = np.array(
            [
                tree.query_ball_point(places, each, np.inf, return_length=True)
                for each in tolerances.T
            ]
        ).reshape(2, -1, _PLACES)
        reached = np.flatnonzero(counts.any(axis=(0, 2))).tolist()
        found |= {(at, source): counts[:, at] for at in reached}
    return found


def _candidates(records: Floats, box: Floats, places: Floats, tolerances: Floats) -> Floats:
    """The records that are near some place along each of the first axes. That is quick to tell."""
    for axis, (low, high) in enumerate(box.reshape(2, -1).T[:_SPATIAL_AXES]):
        first, last, own = (
            ((each - low) * (_BINS / ((high - low) or 1))).clip(0, _BINS).astype(np.intp)
            for each in (
                places[:, axis] - tolerances,
                places[:, axis] + tolerances,
                records[:, axis],
            )
        )
        opened, closed = (np.bincount(each, minlength=_BINS + 2) for each in (first, last + 1))
        records = records[(np.cumsum(opened - closed) > 0)[own]]
    return records
