"""The scikit-learn estimator."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from distkde._api.density import fit_with
from distkde._io.readers.axis_names import axis_pairs
from distkde._math.jit import Floats
from distkde._math.thresholds import NEGLIGIBLE, SURE_Z
from distkde._runtime.progress import Progress
from distkde._settings import ReadOptions

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "BoundaryKDE needs scikit-learn 1.6 or later: install distkde[sklearn]"
    ) from error

_CHOSEN = ("estimator", "bandwidth", "dim", "method", "neighbours", "adaptivity", "support")


@dataclass(kw_only=True, eq=False, repr=False)
class BoundaryKDE(DensityMixin, BaseEstimator):
    """Kernel density estimation that finds the boundary of the data and corrects for it.

    The kernel is exp(-|x|²/h²), so `bandwidth=h` matches scikit-learn's
    `KernelDensity(bandwidth=h / √2)`.

    Parameters
    ----------
    estimator, dim, method
        As for `distkde.estimate`, like all the others.
    neighbours, adaptivity, support, order, mixture
        The likelihood estimator's settings.
    bandwidth, ratio, tangent, tol
        The settings of the paper's estimator. Giving one chooses it.
    scale, period, bounds, within, chain
        What is known of the coordinates.

    Attributes
    ----------
    estimator_, bandwidth_, dim_, method_, neighbours_, adaptivity_, support_
        The settings in use, with automatic ones chosen. The paper's estimator has None for the
        last three.

    Examples
    --------
    >>> import numpy as np
    >>> from distkde import BoundaryKDE
    >>> points = np.random.default_rng(0).random((5000, 2))
    >>> model = BoundaryKDE(bandwidth=0.1).fit(points)
    >>> np.exp(model.score_samples([[0.01, 0.5], [2, 2]])).round()
    array([1., 0.])
    """

    bandwidth: float | str = "auto"
    dim: int | str = "auto"
    method: str = "auto"
    ratio: float = 2.0
    tangent: bool = True
    tol: float = 1e-6
    estimator: str = "auto"
    neighbours: float | str = "auto"
    adaptivity: float | str = "auto"
    support: str = "auto"
    scale: Any = "auto"
    period: Any = None
    bounds: Any = None
    order: int | str = "auto"
    mixture: int | str = "auto"
    within: Any = None
    chain: Any = "auto"

    _columns = slice(None)  # This puts longitude first, in a frame that has latitude first.

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first pickles hold the points in place of a model, and mean the paper's estimator.

        A parameter that a pickle lacks has its default from the class.
        """
        points, weights = state.pop("_points", None), state.pop("_weights", None)
        super().__setstate__({"estimator": "paper"} | state)
        if points is not None:
            chosen = {name: state[f"{name}_"] for name in ("bandwidth", "dim", "method")}
            self._fit(points, weights, self.get_params() | chosen)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Index the points, and choose the automatic settings.

        Parameters
        ----------
        X
            The points, of shape (n, d). A frame of longitude and latitude lies on the globe, in km,
            unless a `scale` is given.
        y
            Ignored.
        sample_weight
            One number of 0 or more per point.

        Examples
        --------
        >>> from distkde import BoundaryKDE, datasets
        >>> BoundaryKDE().fit(datasets.hemisphere(5000).points).dim_
        2
        """
        fewest = 2 if isinstance(self.bandwidth, str) or self.estimator == "likelihood" else 1
        points = validate_data(self, X, dtype=np.float64, ensure_min_samples=fewest)
        if sample_weight is not None:
            sample_weight = check_array(
                sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight"
            )
        pairs = axis_pairs(names := list(getattr(self, "feature_names_in_", ())))
        is_degrees = points.shape[1] == 2 and any(
            each.is_degrees and each.is_sure for each in pairs
        )
        lonlat = is_degrees and ReadOptions(scale=self.scale).scale is None
        self._columns = slice(None, None, -1 if lonlat and pairs[0].east else 1)
        settings, given = self.get_params() | {"lonlat": lonlat}, points[:, self._columns]
        if names and not any(each.is_degrees for each in pairs):  # They say whether it is a table.
            settings["columns"], given = names, pd.DataFrame(points, columns=names)
        self._fit(given, sample_weight, settings)
        return self

    def _fit(self, points: Floats, weights: Floats | None, settings: dict[str, Any]) -> None:
        self._model = fit_with(points, None, weights, False, settings, Progress())
        for name in _CHOSEN:
            setattr(self, f"{name}_", self._model.attrs.get(name))

    def score_samples(self, X: Any) -> Floats:
        """Return the log of the density. Off the support it is finite, but the paper's is -inf.

        Parameters
        ----------
        X
            The queries, of shape (n, d).

        Examples
        --------
        >>> from distkde import BoundaryKDE, datasets
        >>> model = BoundaryKDE(bandwidth=0.2).fit(datasets.disk(20000).points)
        >>> model.score_samples([[0, 0], [2, 0]]).round()
        array([ -1., -inf])
        """
        result = self._estimate(X)
        if "log_density" in result:
            return result.log_density.to_numpy()
        with np.errstate(divide="ignore"):
            return np.log(result.density.to_numpy())

    def score(self, X: Any, y: Any = None) -> float:
        """Return the total log-likelihood. A mass that exceeds 1 by over 2% divides the density.

        A few held-out points always fall just off the support. The paper's estimator counts them
        with their uncorrected density, so that cross-validation has a finite total to compare.

        Parameters
        ----------
        X
            Held-out points, of shape (n, d).
        y
            Ignored.

        Examples
        --------
        >>> from distkde import BoundaryKDE, datasets
        >>> model = BoundaryKDE(bandwidth=0.2).fit(datasets.disk(20000).points)
        >>> round(model.score(datasets.disk(1000, seed=1).points) / 1000, 1)
        -1.1
        """
        result = self._estimate(X)
        mass = self._model._mass
        # A right mass is within about 1% of 1, and is measured no more closely.
        excess = result.sizes["point"] * np.log(mass) if mass > 1 + SURE_Z * NEGLIGIBLE else 0.0
        if "log_density" in result:
            return float(result.log_density.sum() - excess)
        density = np.where(result.density > 0, result.density, result.density_standard)
        return float(np.log(np.maximum(density, np.finfo(float).tiny)).sum() - excess)

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Floats:
        """Draw new points, on the support and on the manifold.

        Parameters
        ----------
        n_samples
            How many.
        random_state
            A seed, or a `numpy.random.RandomState`.

        Examples
        --------
        >>> from distkde import BoundaryKDE, datasets
        >>> model = BoundaryKDE(bandwidth=0.2).fit(datasets.disk(20000).points)
        >>> model.sample(3, random_state=0).shape
        (3, 2)
        """
        check_is_fitted(self)
        seed = check_random_state(random_state).randint(2**31 - 1)
        return self._model._sample(n_samples, seed, Progress())[:, self._columns]

    def boundary_distance(self, X: Any) -> Floats:
        """Return the distance to the boundary, which is reliable up to about one bandwidth.

        Parameters
        ----------
        X
            The queries, of shape (n, d).

        Examples
        --------
        >>> from distkde import BoundaryKDE, datasets
        >>> model = BoundaryKDE(bandwidth=0.2).fit(datasets.disk(20000).points)
        >>> model.boundary_distance([[0.9, 0]]).round(1)
        array([0.1])
        """
        return self._estimate(X).boundary_distance.to_numpy()

    def boundary_direction(self, X: Any) -> Floats:
        """Return outward unit vectors, which are zero where no boundary is in reach.

        Parameters
        ----------
        X
            The queries, of shape (n, d).

        Examples
        --------
        >>> from distkde import BoundaryKDE, datasets
        >>> model = BoundaryKDE(bandwidth=0.2).fit(datasets.disk(20000).points)
        >>> model.boundary_direction([[0.95, 0]])[0, 0].round().item()
        1.0
        """
        return self._estimate(X).boundary_direction.to_numpy()

    def _estimate(self, X: Any) -> xr.Dataset:
        check_is_fitted(self)
        query = validate_data(self, X, dtype=np.float64, reset=False)
        return self._model._at(query[:, self._columns], Progress())
