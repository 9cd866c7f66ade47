"""The public function `tune`, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distkde._api.calls import Bounds, Columns, Lengths, Returns, Scale, public_call
from distkde._job import advice, driver
from distkde._job.spec import JobSpec, new_spec
from distkde._job.start import open_workspace
from distkde._job.tune import local_dimensions, pilot_for
from distkde._job.workspace import Workspace
from distkde._log import warn
from distkde._math.estimators import estimators_for
from distkde._math.jit import Floats
from distkde._math.paper.estimator import Paper
from distkde._runtime.progress import Progress, default_progress
from distkde._settings import ReadOptions, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOCAL_NEIGHBOURS = 40


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `estimate` would choose, and the curves behind the choice.

    Examples
    --------
    >>> import distkde
    >>> found = distkde.tune(distkde.datasets.disk(2000).points)
    >>> found.dim, found.plateau[0] < found.scaling_bandwidth < found.plateau[1]
    (2, True)
    """

    dim: int
    """The manifold's dimension."""
    bandwidth: float
    """The bandwidth of least estimated error: `bandwidth="auto"`."""
    scaling_bandwidth: float
    """Where the dimension curve is flattest: `bandwidth="scaling"`."""
    plateau: tuple[float, float]
    """The bandwidths between which the dimension curve stays near `dim`."""
    scales: Floats = field(repr=False)
    """Bandwidths, from the spacing of the points to the size of the cloud."""
    dims: Floats = field(repr=False)
    """The dimension curve, d log S / d log h, at the bandwidths `scales`."""
    candidates: Floats = field(repr=False)
    """The bandwidths that were tried for the paper's estimator."""
    noise: Floats = field(repr=False)
    """Its rms noise at each, relative to the density."""
    bias: Floats = field(repr=False)
    """Its estimated rms bias at each, likewise."""
    length_unit: str | None = field(default=None, repr=False)
    """The unit of the bandwidths, if the input names one."""
    local_dim: np.ndarray | None = field(default=None, repr=False)
    """With `local=True`, a dimension per point: not rounded, and NaN without neighbours."""
    support: str | None = None
    """The likelihood estimator's choice; like the next two, None with `estimator="paper"`."""
    neighbours: float | None = None
    """How many points set a query's bandwidth."""
    adaptivity: float | None = None
    """How far the bandwidth follows the points' spacing."""
    estimated_error: float | None = None
    """The chosen estimator's, relative to the density."""
    mixture: int | None = None
    """The components of the likelihood estimator's mixture, or 0."""
    mixture_share: float | None = None
    """Their part in the blend with the local fit."""

    @property
    def error(self) -> float:
        """Return the estimated relative rms error of the paper's estimator at `bandwidth`."""
        return float(np.hypot(self.noise, self.bias).min())

    def plot(self) -> "Figure":
        """Draw the dimension curve, and the errors of the paper's estimator.

        Examples
        --------
        >>> import distkde
        >>> distkde.tune(distkde.datasets.disk(2000).points).plot().savefig("tuning.png")
        """
        from distkde._plots.curves import tuning

        return tuning(self)

    def _summary(self) -> dict[str, str]:
        unit = f" {self.length_unit}" if self.length_unit else ""
        rows = {
            "estimator": "likelihood" if self.support else "paper",
            "dimension": f"{self.dim}",
            "plateau": f"{self.plateau[0]:.3g} to {self.plateau[1]:.3g}{unit}",
        }
        bandwidth = f"{self.bandwidth:.4g}{unit}"
        if self.support:
            rows["smoothing"] = describe_likelihood(vars(self))
            rows["estimated error"] = f"{self.estimated_error:.1%}"
            rows["paper's estimator"] = f"bandwidth {bandwidth}, rms error {self.error:.1%}"
        else:
            rows |= {"bandwidth": bandwidth, "estimated rms error": f"{self.error:.1%}"}
        return rows | {"scaling bandwidth": f"{self.scaling_bandwidth:.4g}{unit}"}

    def _repr_html_(self) -> str:
        from distkde._plots.curves import tuning_as_image

        rows = "".join(
            f"<tr><th>{name}</th><td>{text}</td></tr>" for name, text in self._summary().items()
        )
        return f"<table>{rows}</table>{tuning_as_image(self)}"


def describe_likelihood(chosen: dict[str, Any]) -> str:
    parts = [f"{chosen['neighbours']:,.0f} neighbours, adaptivity {chosen['adaptivity']:g}"]
    if size := chosen.get("mixture"):
        share = chosen["mixture_share"]
        mixed = f"a mixture of {size}"
        is_alone = share == 1 and chosen["dim"] > 3
        parts = [mixed] if is_alone else [*parts, f"{share:.0%} from {mixed}"]
    return ", ".join([*parts, f"support {chosen['support']}"])


@public_call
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
    returns: Returns = None,
    layer: str | None = None,
    estimator: Literal["auto", "likelihood", "paper"] = "auto",
    neighbours: float | Literal["auto"] = "auto",
    adaptivity: float | Literal["auto"] = "auto",
    support: Literal["auto", "found", "everywhere"] = "auto",
    order: int | Literal["auto"] = "auto",
    mixture: int | Literal["auto"] = "auto",
    scale: Scale = "auto",
    period: Lengths = None,
    bounds: Bounds = None,
    within: Any = None,
    chain: bool | str | int = "auto",
    crs: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Tuning:
    """Choose the dimension and the smoothing, as `estimate` does by default.

    The same points in the same order always give the same choice.

    Parameters
    ----------
    points, weights
        As for `estimate`.
    local
        Also find a dimension for each point, and hold them in memory.
    dim, estimator, neighbours, adaptivity, support, order, mixture
        As for `estimate`. Those that are given stand, and the others are chosen to suit them.
    scale, period, bounds, within, chain
        What is known of the coordinates; see `estimate`.
    columns, lonlat, classes, drop_invalid, decimal, keep_withheld, returns, layer, crs
        How to read files and tables; see `read`.
    storage_options
        For the file system of any URL among these, such as credentials. See `read`.

    Examples
    --------
    >>> import distkde
    >>> found = distkde.tune(distkde.datasets.hemisphere(5000).points, local=True)
    >>> found.dim, found.support, found.local_dim.shape
    (2, 'found', (5000,))
    """
    settings, options = Settings.among(locals()), ReadOptions.among(locals(), "weights")
    spec = new_spec(points, None, weights, settings, options)
    return tune_spec(spec, local, default_progress())


def tune_spec(spec: JobSpec, local: bool, progress: Progress) -> Tuning:
    with open_workspace(replace(spec, wants_results=False), None, progress) as workspace:
        return workspace.run(partial(_tune, local))


def _tune(local: bool, workspace: Workspace) -> Tuning:
    spec, points = workspace.spec, driver.index_points(driver.read_points(workspace), workspace)
    pilot = pilot_for(points, workspace)
    dim, scaling = pilot.dimension(spec.settings.dim), pilot.scaling
    plateau = scaling.plateau(dim)
    risk = Paper.at_unit_bandwidth(spec.settings, dim).risk_curve(pilot)
    local_bandwidth = max(scaling.bandwidth_for(_LOCAL_NEIGHBOURS), 2 * scaling.spacing)
    asked, count = estimators_for(spec.settings)[-1], points.blocks.totals.count
    chosen = {} if asked is Paper else asked.choose(spec.settings, pilot, count).attributes
    advice.warn_of_tuning(spec, points, pilot, asked)
    if points.geometry.changes_lengths and not spec.options.scale:
        warn(
            "the columns are taken as a table, so the bandwidths are not in their units. To tune a "
            "bandwidth, give the scale that you will use with it, such as scale='warp' or scale=1."
        )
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
        None if spec.options.scale else spec.inputs[0].unit,
        local_dimensions(points, local_bandwidth, workspace.executor) if local else None,
        chosen.get("support"),
        chosen.get("neighbours"),
        chosen.get("adaptivity"),
        pilot.errors[asked.name],
        chosen.get("mixture"),
        chosen.get("mixture_share"),
    )
