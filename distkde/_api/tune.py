"""tune, and its result."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distkde._api.estimate import Columns
from distkde._files.storage import Storage
from distkde._job.parameters import choose_dimension, kernel_for
from distkde._job.read import Blocks, check_weights
from distkde._job.spec import new_order, runs_in_memory, scratch_storage, skip_fingerprints
from distkde._job.stored.reconcile import JobSpec
from distkde._job.stored.segments import Layering
from distkde._job.stored.workspace import writing
from distkde._job.tune import Tuner
from distkde._job.workspace import index_in_memory
from distkde._math.jit import Floats
from distkde._runtime.executor import Executor, one_blas_thread, open_executor
from distkde._runtime.progress import Progress, default_progress
from distkde._settings import ReadOptions, Settings
from distkde._store.index import MemoryShelf, Shelf, load_table
from distkde._store.manifest import Segment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOCAL_NEIGHBOURS = 40


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `estimate` would choose, and the curves behind the choice."""

    dim: int
    bandwidth: float
    """The bandwidth of least estimated error: `bandwidth="auto"`."""
    scaling_bandwidth: float
    """Where the dimension curve is flattest: `bandwidth="scaling"`."""
    plateau: tuple[float, float]
    """The bandwidths between which the dimension curve stays near `dim`."""
    scales: Floats = field(repr=False)
    dims: Floats = field(repr=False)
    """The dimension curve, d log S / d log h, at the bandwidths `scales`."""
    candidates: Floats = field(repr=False)
    noise: Floats = field(repr=False)
    bias: Floats = field(repr=False)
    """Estimated rms errors at the bandwidths `candidates`, relative to the density."""
    length_unit: str | None = field(default=None, repr=False)
    local_dim: np.ndarray | None = field(default=None, repr=False)
    """With `local=True`, a dimension per point: not rounded, and NaN without neighbours."""

    @property
    def error(self) -> float:
        """The estimated relative rms error of `density` at `bandwidth`."""
        return float(np.hypot(self.noise, self.bias).min())

    def plot(self) -> "Figure":
        from distkde._plots.curves import tuning

        return tuning(self)

    def _summary(self) -> dict[str, str]:
        unit = f" {self.length_unit}" if self.length_unit else ""
        return {
            "dimension": f"{self.dim}",
            "plateau": f"{self.plateau[0]:.3g} to {self.plateau[1]:.3g}{unit}",
            "bandwidth": f"{self.bandwidth:.4g}{unit}",
            "estimated rms error": f"{self.error:.1%}",
            "scaling bandwidth": f"{self.scaling_bandwidth:.4g}{unit}",
        }

    def _repr_html_(self) -> str:
        from distkde._plots.curves import tuning_as_image

        rows = "".join(
            f"<tr><th>{name}</th><td>{text}</td></tr>" for name, text in self._summary().items()
        )
        return f"<table>{rows}</table>{tuning_as_image(self)}"


def tune(
    points: Any,
    *,
    dim: int | Literal["auto"] = "auto",
    weights: Any = None,
    local: bool = False,
    columns: Columns = None,
    lonlat: bool = False,
    classes: Sequence[int] | int | None = None,
    drop_invalid: bool = False,
    decimal: str | None = None,
    keep_withheld: bool = False,
) -> Tuning:
    """Choose the dimension and the bandwidth, as `estimate` does by default.

    The arguments are those of `estimate`. With `local=True` the result also holds a dimension for
    each point, in memory. The same points in the same order always give the same choice.
    """
    options = ReadOptions(columns, None, lonlat, classes, drop_invalid, decimal, keep_withheld)
    return tune_order(
        new_order(points, None, weights, Settings(dim=dim), options), local, default_progress()
    )


def tune_order(order: JobSpec, local: bool, progress: Progress) -> Tuning:
    with tuner_for(order, progress) as (tuner, rows):
        dim = choose_dimension(order.settings, tuner)
        scaling, plateau = tuner.scaling, tuner.plateau(dim)
        risk = tuner.risk(kernel_for(order.settings, 1.0, dim))
        local_bandwidth = max(scaling.bandwidth_for(_LOCAL_NEIGHBOURS), 2 * scaling.spacing)
        return Tuning(
            dim,
            risk.bandwidth,
            plateau.bandwidth,
            (float(plateau.low), float(plateau.high)),
            scaling.bandwidths,
            scaling.dims,
            risk.bandwidths,
            risk.noise,
            risk.bias,
            order.inputs[0].unit,
            tuner.local_dimensions(rows, local_bandwidth) if local else None,
        )


@contextmanager
def tuner_for(order: JobSpec, progress: Progress) -> Iterator[tuple[Tuner, int]]:
    """A tuner on the order's points, and their number of rows."""
    with (
        open_executor(progress, order.parts) as executor,
        one_blas_thread(order.inputs[0].ambient_dim),
    ):
        if order.donor:
            yield _on_store(order.donor[0], order.donor[1].segments, executor)
        elif runs_in_memory(order, executor):
            shelf = MemoryShelf()
            cloud = index_in_memory(order.inputs, "points", None, shelf, executor)
            check_weights(cloud.blocks.totals)
            yield Tuner(cloud.blocks, shelf, executor), cloud.segment.rows
        else:
            skip_fingerprints(order)
            with writing(storage := scratch_storage(), executor, order.inputs):
                layering = Layering(storage, executor, order.options, None, None)
                yield _on_store(
                    storage, layering.segments_for(order.inputs, "points", []), executor
                )


def _on_store(storage: Storage, segments: list[Segment], executor: Executor) -> tuple[Tuner, int]:
    blocks = Blocks.of(
        segments, {segment.id: load_table(storage, segment.id) for segment in segments}
    )
    check_weights(blocks.totals)
    return Tuner(blocks, Shelf(storage, executor.job, 0), executor), sum(
        segment.rows for segment in segments
    )
