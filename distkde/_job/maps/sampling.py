"""Draws from a model: points of the cloud, each walked a few spacings along the manifold."""

from functools import partial

import numpy as np

from distkde._job.maps.field import Field
from distkde._math.geometry import unrolled
from distkde._math.jit import Floats, Ints
from distkde._math.measuring.ties import is_at
from distkde._math.spatial import charts
from distkde._math.spatial.cloud import Cloud, weight_of
from distkde._math.spatial.tree import WEIGHT
from distkde._runtime.executor import Executor

_TASK_VALUES = 2**21


def draw(field: Field, count: int, rng: np.random.Generator, executor: Executor) -> Floats:
    weighing = [partial(weight_of, each) for each in field.points.groups(1)]
    block_weights = np.array(executor.map("weigh", weighing))
    per_draw = charts.neighbours_for(field.attrs["dim"]) * field.points.ambient_dim
    most = _TASK_VALUES // per_draw + 1
    shares = [
        (block, min(most, own - start))
        for block, own in enumerate(rng.multinomial(count, block_weights / block_weights.sum()))
        for start in range(0, own, most)
    ]
    calls = [partial(_draw, field.linear, *each, int(rng.integers(2**63))) for each in shares]
    parts = executor.map("draw", calls)
    drawn = np.vstack([np.empty((0, field.coordinates)), *parts])
    return rng.permutation(field.geometry.unwarped(drawn))


def _draw(field: Field, block: int, count: int, seed: int) -> Floats:
    rng, cloud = np.random.default_rng(seed), Cloud.of_points(field.points)
    records = cloud.whole(block).records
    drawn = rng.choice(len(records), count, p=records[:, WEIGHT] / records[:, WEIGHT].sum())
    rows, which = np.unique(drawn, return_inverse=True)
    ours = records[rows, :WEIGHT]
    starts, dim = field.outward(ours), field.attrs["dim"]
    circles = field.geometry.circle_radii
    around = unrolled(circles, ours, cloud.nearest_others(ours, charts.neighbours_for(dim)).places)
    offsets = np.nan_to_num(around - ours[:, None, : around.shape[2]])
    offsets[is_at(ours, field.heaps)] = 0

    def moved(start: Ints, steps: Floats) -> Floats:
        if not circles:
            return field.outward(ours[start] + steps)
        return starts[start] + field.geometry.outward_steps(steps)

    def density_at(start: Ints, steps: Floats) -> Floats:
        return field.at(moved(start, steps))["density"]

    if field.is_globe and dim == 2:
        patches = charts.Charts.on_sphere(ours, offsets)
    else:
        patches = charts.Charts.fitted(offsets, dim)
    places = moved(which, charts.walk(patches, which, density_at, rng))
    return field.outward(field.inward(places)) if circles else places
