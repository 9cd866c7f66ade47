"""The public function `fit`, and the model that it gives."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distkde._api.calls import Location, public_call
from distkde._errors import DistKDEWarning, InputError
from distkde._extras import require
from distkde._files.locations import open_storage
from distkde._files.options import current_options, using
from distkde._files.storage import Storage
from distkde._io.points import has_no_rows, open_queries
from distkde._io.study_area import shape_of
from distkde._job import handover, start
from distkde._job.lazy import evaluate_lazily, without_rows
from distkde._job.maps.distribution import Distribution
from distkde._job.maps.field import Field
from distkde._job.maps.grid import lazy_grid
from distkde._job.maps.layout import as_shares, lattice_for
from distkde._job.maps.modes import modes
from distkde._job.maps.outlines import footprint_level, outlines
from distkde._job.maps.probability import Probability, mass_of, probability
from distkde._job.maps.regions import as_region
from distkde._job.maps.sampling import draw
from distkde._job.maps.survey import Survey
from distkde._job.marginal import marginal_spec
from distkde._job.model import Model
from distkde._job.pickling import from_state, to_state, within_sight
from distkde._job.spec import JobSpec, new_spec
from distkde._math import thresholds
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats
from distkde._process import ignoring_warnings
from distkde._runtime.client import current_client
from distkde._runtime.progress import Progress, default_progress
from distkde._settings import ReadOptions, Settings
from distkde._store import old_pickles
from distkde._store.attributes import model_attributes
from distkde._store.manifest import Source, load_result


@public_call
def fit(
    points: Any,
    *,
    store: Location | None = None,
    weights: Any = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    **settings: Any,
) -> "Density":
    """Index a point cloud and choose its parameters, once, for any number of queries.

    Parameters
    ----------
    points
        As for `estimate`. A finished store with no settings gives the model that it holds.
    store
        A path or URL that keeps the model. A result that it holds is kept up to date,
        but `overwrite` drops it.
    weights, overwrite, storage_options, **settings
        Those of `estimate`, with its options for reading, but not `leave_one_out`.

    Examples
    --------
    >>> import distkde
    >>> model = distkde.fit(distkde.datasets.disk(2000).points, bandwidth=0.25)
    >>> model.at([[0, 0], [2, 2]]).inside.values
    array([ True, False])
    """
    return fit_with(points, store, weights, overwrite, settings, default_progress())


def fit_with(
    points: Any,
    store: Location | None,
    weights: Any,
    overwrite: bool,
    given: dict[str, Any],
    progress: Progress,
    like: Source | None = None,
    geometry: Geometry | None = None,
) -> "Density":
    known = {each.name for each in fields(Settings) + fields(ReadOptions)} - {"plan_view", "by"}
    if unknown := sorted(given.keys() - known):
        raise TypeError(f"fit() got an unexpected keyword argument {unknown[0]!r}")
    if given.get("leave_one_out"):
        raise InputError("leave_one_out applies at the points themselves; use estimate for it")
    output = None if store is None else open_storage(store)
    asked = Settings.among(given), ReadOptions.among(given)
    spec = new_spec(points, None, weights, *asked, output, overwrite, like)
    return fit_spec(replace(spec, geometry=geometry), output, progress)


def fit_spec(spec: JobSpec, output: Storage | None, progress: Progress) -> "Density":
    spec = spec.for_model()
    stored_in = output or (spec.source[0] if spec.source and spec.reuses_parameters else None)
    model, _ = start.fit(spec, output, progress)
    asked = model.parameters.strategy, model.settings.variables, model.settings.dtype
    home = _Home(stored_in.root, model.id, *asked) if stored_in else None
    return Density(home, model)


class _Home(NamedTuple):
    """This says where a stored model lies, and how it was opened. Pickles hold these fields."""

    store: str
    model_id: str
    strategy: str
    variables: list[str] | None = None
    dtype: str = "float64"


# The kernel follows the spacing as closely as it may, so that hot spots stay sharp.
_OF_A_MAP: dict[str, Any] = {"adaptivity": 0.75, "mixture": 0}


class Density:
    """A fitted model, from `fit`.

    It can be pickled. If it lives in a store, the pickle holds that store's path, and otherwise
    the points. It never holds `storage_options`.

    Examples
    --------
    >>> import distkde
    >>> distkde.fit(distkde.datasets.disk(2000).points, bandwidth=0.25, method="fast")
    Density(estimator='paper', n_points=2000, dim=2, bandwidth=0.25, method='fast')
    """

    def __init__(self, home: _Home | None, model: Model | None = None) -> None:
        self._home, self._opened = home, model
        self._surveyed: Survey | None = None
        self._storage_options = current_options() or None
        self._by_client: dict[str, Model] = {}

    @property
    def _model(self) -> Model:
        """Return the model. A stored one is opened only now, since a scheduler unpickles it too."""
        if self._opened is None:
            assert self._home
            self._require_current()
            *_, strategy, variables, dtype = self._home
            settings = Settings(strategy=strategy, variables=variables, dtype=dtype)
            spec = new_spec(self._home.store, None, None, settings, ReadOptions()).for_model()
            self._opened, _ = start.fit(spec, None, Progress(), stay_here=True)
        return self._opened

    def _for_graphs(self) -> Model:
        """Return the model with its blocks where the workers can see them."""
        if not (client := current_client()):
            return self._model
        if client.id not in self._by_client:
            self._by_client[client.id] = within_sight(self._model, client)
        return self._by_client[client.id]

    def _require_current(self) -> None:
        if not (home := self._home):
            return
        with using(self._storage_options):
            if load_result(open_storage(home.store)).model_id != home.model_id:
                raise InputError(
                    f"{home.store} has been updated since this model was fitted; fit it again"
                )

    @property
    def attrs(self) -> dict[str, Any]:
        """Return the parameters as used, `n_points` and `total_weight`, as a result has them."""
        return model_attributes(self._model.snapshot())

    @public_call
    def at(self, query: Any) -> xr.Dataset:
        """Evaluate the model.

        Parameters
        ----------
        query
            In any form that `estimate` takes, and read with the model's options. A number, or the
            coordinates of one place, give one row; an empty list gives none.

        Returns
        -------
        xarray.Dataset
            As that of `estimate`. For a Dask array it is returned at once, and holds Dask arrays
            with the same chunks of rows; computing one reads only its own chunk of the queries.

        Examples
        --------
        >>> import distkde
        >>> model = distkde.fit(distkde.datasets.disk(20000).points)
        >>> model.at([[0, 0], [0.95, 0], [2, 0]]).density.values.round(1)
        array([0.4, 0.2, 0. ])
        """
        return self._at(query, default_progress())

    def _at(self, query: Any, progress: Progress) -> xr.Dataset:
        self._require_current()
        model = self._model
        if has_no_rows(query):
            return without_rows(model)
        queries = open_queries(query, model.snapshot().labels, model.options)
        if queries[0].lazy:
            return handover.with_index(evaluate_lazily(self._for_graphs(), queries[0]), queries)
        return handover.evaluate(
            model, JobSpec([], model.options, settings=model.settings, queries=queries), progress
        )

    @public_call
    def grid(self, spacing: Any = None, *, shape: Any = None, extent: Any = None) -> xr.Dataset:
        """Evaluate the model at the centres of regular cells.

        Parameters
        ----------
        spacing
            The cells' side, or one for each coordinate; on the globe in degrees. With a known
            unit it may be a length, such as "100m". By default a round one that suits the
            bandwidth.
        shape
            In place of a spacing: the shape of the arrays, such as (rows, columns).
        extent
            (low, high) for each coordinate. By default, all of the support.

        Returns
        -------
        xarray.Dataset
            The variables of `at` as Dask arrays, with the coordinates as axes in reverse, such as
            (y, x) or (lat, lon). A known CRS is in `attrs["crs"]` and the coordinate `spatial_ref`.

        Examples
        --------
        >>> import distkde
        >>> grid = distkde.fit(distkde.datasets.disk(2000).points, bandwidth=0.25).grid(0.02)
        >>> grid.density.dims, round(float(grid.density.sum()) * 0.02**2, 1)
        (('y', 'x'), 1.0)
        """
        field = self._field()
        if (count := field.coordinates) > 3:
            raise InputError(f"a grid needs at most three coordinates, and the points have {count}")
        lattice = lattice_for(field, self._survey, spacing, shape, extent)
        return lazy_grid(self._for_graphs(), lattice)

    @public_call
    def levels(self, shares: Any) -> Floats:
        """Return the densities whose contours enclose those shares of the mass.

        Parameters
        ----------
        shares
            One or more numbers between 0 and 1. A fresh draw meets a density above the level for
            0.95 with that probability.

        Examples
        --------
        >>> import distkde
        >>> model = distkde.fit(distkde.datasets.disk(2000).points, bandwidth=0.25)
        >>> inner, outer = model.levels([0.68, 0.95])
        >>> bool(inner > outer)
        True
        """
        checked = as_shares(shares)
        return self._survey().levels(checked)

    @public_call
    def footprint(self) -> Any:
        """Return the support, as a shapely Polygon or MultiPolygon with holes.

        It needs two coordinates or the globe, where it is in degrees and split at the antimeridian.
        With `support="everywhere"` there is no edge, and it encloses 99% of the mass, or is the
        study area.

        Examples
        --------
        >>> import distkde
        >>> model = distkde.fit(distkde.datasets.disk(5000).points, bandwidth=0.2)
        >>> round(model.footprint().area)
        3
        """
        require("shapely", "a footprint")
        field, progress = self._plane("a footprint"), default_progress()
        with start.executor_for(field.points, progress) as executor:
            survey = self._survey(progress)
            level = footprint_level(field, survey)
            return outlines(field, survey, [level], executor, self._study_area)[0]

    @public_call
    def contours(self, shares: Any) -> list[Any]:
        """Return the smallest regions that hold those shares of the mass, as shapely multipolygons.

        They are those of `distkde map --contours`, and so are smoothed as much as a map needs.

        Parameters
        ----------
        shares
            One or more numbers between 0 and 1.

        Examples
        --------
        >>> import numpy as np, distkde
        >>> model = distkde.fit(np.random.default_rng(0).normal(size=(2000, 2)))
        >>> [round(each.area) for each in model.contours([0.5])]
        [4]
        """
        shapely, checked = require("shapely", "a contour"), np.ravel(as_shares(shares))
        self._plane("a contour")
        field, survey = self._mapped._field(), self._mapped._survey()
        with start.executor_for(field.points, default_progress()) as executor:
            levels = survey.levels(checked).tolist()
            shapes = outlines(field, survey, levels, executor, self._study_area)
        return [shapely.MultiPolygon(list(shapely.get_parts(each))) for each in shapes]

    @cached_property
    def _mapped(self) -> "Density":
        spec = replace(marginal_spec(self._model, [0, 1]), geometry=self._model.points.geometry)
        own = replace(self._model.settings, dim=2, variables=["density", "stderr"])
        return self._steadied(replace(spec, settings=own), default_progress())

    def _steadied(self, spec: JobSpec, progress: Progress, share: float = 1) -> "Density":
        """Return it, or if a map of that `share` of its points would be too noisy, a smoother fit.

        The default follows events down to a few neighbours, since that predicts them best.
        """
        model, most, count = self, thresholds.NOISIEST_MAP * share**0.5, 0.0
        support = self._model.settings.is_smoothing_open and self.attrs.get("support")
        while support and (noise := model._survey(progress).noise) > most:
            if count and model.attrs["neighbours"] < count:  # There are no more to be had.
                break
            count = round(
                count * (thresholds.ALIKE * (noise / most) ** 2)
                or thresholds.MAP_NEIGHBOURS / share
            )
            given = replace(spec.settings, neighbours=count, **_OF_A_MAP, support=support)
            # A map is meant to be smoother than the counts, so their check would only nag.
            with ignoring_warnings(DistKDEWarning):
                model = fit_spec(replace(spec, settings=given), None, progress)
        return model

    @public_call
    def probability(self, region: Any) -> Probability:
        """Return the share of the mass that lies in a region.

        It is the integral of the density over the region, divided by that over all space.

        Parameters
        ----------
        region
            (low, high) by coordinate or by name, as for `bounds`. Or polygons, as for `within`.

        Returns
        -------
        Probability
            A named tuple of the `value` and its `stderr`. That covers noise, and not smoothing.

        Examples
        --------
        >>> import distkde
        >>> model = distkde.fit(distkde.datasets.disk(5000).points)
        >>> value, stderr = model.probability([(0, None), None])
        >>> round(value, 1), round(stderr, 2)
        (0.5, 0.01)
        """
        self._require_current()
        field = Field.of(model := self._model)
        checked = as_region(region, field, model.snapshot().labels)
        if field.coordinates == 1:
            return self._distribution.probability(checked)
        with start.executor_for(field.points, default_progress()) as executor:
            return probability(field, model.points.sample, checked, executor)

    @public_call
    def quantile(self, shares: Any) -> Floats:
        """Return the places below which those shares of the mass lie, with one coordinate.

        Parameters
        ----------
        shares
            One or more numbers between 0 and 1.

        Examples
        --------
        >>> import numpy as np, distkde
        >>> model = distkde.fit(np.random.default_rng(0).exponential(size=20000))
        >>> model.quantile([0.5, 0.9]).round(1)
        array([0.7, 2.3])
        """
        checked = as_shares(shares)
        if (count := self._field().coordinates) != 1:
            raise InputError(
                f"quantiles need one coordinate, and the points have {count}. Fit that column "
                "alone, or use levels for the densities that enclose shares of the mass."
            )
        return self._distribution.quantiles(checked)

    @public_call
    def marginal(self, columns: Any) -> "Density":
        """Fit some of the columns, with the model's weights, chain, bounds and other settings.

        Parameters
        ----------
        columns
            One or more names, or positions from 0.

        Examples
        --------
        >>> import distkde
        >>> model = distkde.fit(distkde.datasets.disk(2000).points, bandwidth=0.25)
        >>> model.marginal(0).attrs["dim"]
        1
        """
        self._require_current()
        return fit_spec(marginal_spec(self._model, columns), None, default_progress())

    @public_call
    def modes(self) -> xr.Dataset:
        """Return the peaks that rise three standard errors above their pass to any higher one.

        Returns
        -------
        xarray.Dataset
            For each peak, with the highest first: its `place` as `at` takes it, its `density` and
            `stderr`, and the `mass` of its basin.

        Examples
        --------
        >>> import numpy as np, distkde
        >>> rng = np.random.default_rng(0)
        >>> model = distkde.fit(np.r_[rng.normal(0, 1, 1400), rng.normal(8, 1, 600)])
        >>> model.modes().mass.values.round(1)
        array([0.7, 0.3])
        """
        field = self._field()
        with start.executor_for(field.points, default_progress()) as executor:
            places, (density, stderr), mass = modes(field, self._model.points.sample, executor)
        by_mode = {"density": density, "stderr": stderr, "mass": mass}
        variables = {name: ("mode", values) for name, values in by_mode.items()}
        return xr.Dataset({"place": (("mode", "axis"), places), **variables}, attrs=self.attrs)

    @cached_property
    def _distribution(self) -> Distribution:
        field = Field.of(self._model)
        with start.executor_for(field.points, default_progress()) as executor:
            return Distribution.of(field, self._model.points.sample, executor)

    @property
    def _study_area(self) -> Any:
        within = self._model.options.within
        return shape_of(within) if within else None

    @public_call
    def sample(self, n: int, *, seed: Any = None) -> Floats:
        """Draw new points, on the support and on the manifold.

        Parameters
        ----------
        n
            How many.
        seed
            Anything that `numpy.random.default_rng` takes.

        Returns
        -------
        numpy.ndarray
            Shape (n, d), as `at` takes it: on the globe, longitudes and latitudes.

        Examples
        --------
        >>> import distkde
        >>> model = distkde.fit(distkde.datasets.disk(2000).points, bandwidth=0.25)
        >>> model.sample(5, seed=0).shape
        (5, 2)
        """
        return self._sample(n, seed, default_progress())

    def _sample(self, n: int, seed: Any, progress: Progress) -> Floats:
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 0:
            raise InputError(f"the number of samples must be a whole one, 0 or more, not {n!r:.40}")
        field, rng = self._field(), np.random.default_rng(seed)
        with start.executor_for(field.points, progress) as executor:
            return draw(field, int(n), rng, executor)

    @property
    def _audited_mass(self) -> float | None:
        """Return the mass that the check found, except the paper's estimator's, which is rough."""
        return self.attrs.get("mass") if self.attrs["estimator"] == "likelihood" else None

    @cached_property
    def _mass(self) -> float:
        """Return the integral of the density, or 1 where that cannot be measured."""
        return self._audited_mass or mass_of(self._field(), self._model.points.sample)

    def _field(self, *also: str) -> Field:
        self._require_current()
        return Field.of(self._model, also).crisp

    def _plane(self, purpose: str, *also: str) -> Field:
        field = self._field(*also)
        if field.coordinates != 2:
            raise InputError(
                f"{purpose} needs two coordinates or the globe, and the points have "
                f"{field.coordinates}. For a plan view, fit with columns=['x', 'y']."
            )
        if (dim := field.attrs["dim"]) != 2:
            raise InputError(f"{purpose} needs dimension 2, and the model has {dim}; give dim=2")
        return field

    def _survey(self, progress: Progress | None = None) -> Survey:
        field = self._field()
        if self._surveyed is None:
            with start.executor_for(field.points, progress or default_progress()) as executor:
                self._surveyed = Survey.of(field, executor)
        return self._surveyed

    def __repr__(self) -> str:
        attrs = self.attrs
        shown = ("estimator", "n_points", "dim", "neighbours", "method")
        if "neighbours" not in attrs:
            shown = (*shown[:3], "bandwidth", "method")
        return f"Density({', '.join(f'{name}={attrs[name]!r}' for name in shown)})"

    def __getstate__(self) -> dict[str, Any]:
        return {"home": tuple(self._home)} if self._home else to_state(self._model)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "home" in state:
            Density.__init__(self, _Home(*state["home"]))
        else:
            Density.__init__(self, None, from_state(state))


def __getattr__(name: str) -> Any:
    """Give `_restore` to an old pickle, which asks for that before it names any class."""
    if name != "_restore":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    old_pickles.provide_classes()
    return lambda state: Density(None, from_state(old_pickles.as_plain_data(*state)))
