"""From the settings as asked to the settings as used, and the warnings that go with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distkde._io.readers.inputs import Input
from distkde._job import costs
from distkde._job.read import Blocks
from distkde._job.tune import Tuner
from distkde._log import warn
from distkde._math.paper.estimator import Estimator
from distkde._math.paper.kernel import Kernel
from distkde._settings import AUTO, Settings
from distkde._store.manifest import Choice, Segment

# Of the bandwidth. Coordinates in coarser steps distort the result.
_COARSEST_STEP = 0.005


def kernel_for(settings: Settings, bandwidth: float, dim: int) -> Kernel:
    return Kernel(
        bandwidth, dim, settings.ratio, settings.tangent, settings.tol, settings.leave_one_out
    )


def choose_dimension(settings: Settings, tuner: Tuner) -> int:
    return tuner.dimension() if settings.dim == AUTO else settings.dim


def choose_kernel(settings: Settings, tuner: Tuner) -> Kernel:
    dim, bandwidth = choose_dimension(settings, tuner), settings.bandwidth
    if bandwidth == "scaling":
        bandwidth = tuner.plateau(dim).bandwidth
    elif bandwidth == AUTO:
        bandwidth = tuner.risk(kernel_for(settings, 1.0, dim)).bandwidth
    kernel = kernel_for(settings, bandwidth, dim)
    costs.check_volume(kernel)
    return kernel


def workload(points: Blocks, queries: Blocks, kernel: Kernel) -> costs.Workload:
    count = points.totals.count
    neighbours = costs.mean_neighbours(points.sample, count, kernel.reach)
    return costs.Workload(
        points.ambient_dim, count, queries.totals.count, int(queries.counts.max()), neighbours
    )


def choose(
    settings: Settings,
    tuner: Tuner,
    queries: Blocks,
    segments: Sequence[Segment],
    earlier: Choice | None,
) -> tuple[Choice, costs.Workload]:
    """What was chosen earlier stays, except the strategy, which suits the workers at hand."""
    kernel = earlier.kernel if earlier else choose_kernel(settings, tuner)
    work = workload(tuner.blocks, queries, kernel)
    choice = earlier or Choice(
        kernel, costs.choose_method(settings.method, work), "", [each.id for each in segments]
    )
    return replace(
        choice, strategy=costs.choose_strategy(settings.strategy, work, tuner.executor.resources)
    ), work


def estimator_for(choice: Choice, ambient_dim: int, at_points: bool) -> Estimator:
    return Estimator(choice.kernel, ambient_dim, choice.method == "fast", at_points)


def warn_of_precision(inputs: Sequence[Input], blocks: Blocks, bandwidth: float) -> None:
    single = [each.name for each in inputs if each.is_single_precision]
    kind = np.float32 if single else np.float64
    # A few far outliers do not spoil the rest.
    magnitude = np.quantile(np.abs(blocks.sample[:, :-2]).max(axis=1), 0.9)
    if (step := magnitude * np.finfo(kind).eps) > _COARSEST_STEP * bandwidth:
        warn(
            f"{(single or [inputs[0].name])[0]} has lost precision: {kind.__name__} coordinates "
            f"near {magnitude:.3g} come in steps of about {step:.2g}, and the bandwidth is "
            f"{bandwidth:.3g}. Use float64 from the source on, or subtract an offset before "
            "rounding."
        )


def warn_of_lonely(lonely: int, evaluated: int, tuner: Tuner, bandwidth: float) -> None:
    """Queries may rightly lie far from the points, so the points' own neighbourhoods decide."""
    if 2 * lonely > evaluated and tuner.are_lonely(bandwidth):
        better = tuner.roomy_bandwidth()
        remedy = (
            f"try bandwidth {better:.2g}, or 'auto'"
            if better > bandwidth
            else "there are too few points"
        )
        warn(
            f"most neighbourhoods hold almost no points at bandwidth {bandwidth:.3g}, so the "
            f"result is noise; {remedy}"
        )
