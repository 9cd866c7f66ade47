"""From the blocks of points to their cells, with small summaries joined."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distkde._math.paper.summary import join, summarise
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.boxes import enclosing
from distkde._math.spatial.partition import consecutive_runs

_JOINED_BYTES = 2**21


def prepare(points: Blocks, diameter: float, stage: Preparation) -> Blocks:
    objects, keys = stage.objects, [f"{stage.folder}/{index}" for index in range(len(points))]
    calls = [
        partial(_summarise, points.source, source, diameter, objects, key)
        for source, key in zip(points.keys, keys, strict=True)
    ]
    sizes = np.array(stage.run("cells", calls), np.int64)
    runs = [slice(run.start, run.stop) for run in consecutive_runs(sizes, _JOINED_BYTES)]
    joined = [f"{keys[run][0]}-{run.stop}" if len(keys[run]) > 1 else keys[run][0] for run in runs]
    joins = {key: keys[run] for key, run in zip(joined, runs, strict=True) if len(keys[run]) > 1}
    stage.run("join-cells", [partial(_join, objects, *each) for each in joins.items()])
    objects.delete([key for parts in joins.values() for key in parts])
    boxes = np.array([enclosing(points.boxes[run]) for run in runs])
    nbytes = np.array([sizes[run].sum() for run in runs], np.int64)
    return Blocks(objects, joined, boxes.reshape(-1, points.boxes.shape[1]), nbytes, points.totals)


def _summarise(source: Any, block: str, diameter: float, objects: Any, key: str) -> int:
    objects.write(key, summary := summarise(source.get(block, keep=False), diameter))
    return summary.nbytes


def _join(objects: Any, key: str, parts: Sequence[str]) -> None:
    objects.write(key, join([objects.get(each, keep=False) for each in parts]))
