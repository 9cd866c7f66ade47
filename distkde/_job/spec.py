"""What a job is asked to do, checked against the headers of its inputs."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from distkde._errors import InputError
from distkde._files.storage import Storage
from distkde._io.points import Points, open_appended, open_points, open_queries
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import Part
from distkde._io.readers.stores import stored_inputs
from distkde._math.estimators import estimators_for, variables_for
from distkde._math.geometry import Geometry
from distkde._math.paper.estimator import Paper
from distkde._math.streaming.bins import MOST_AXES
from distkde._settings import AUTO, UNCHECKED, ReadOptions, Settings
from distkde._store.lifecycle import require_ours_or_empty
from distkde._store.manifest import (
    Manifest,
    Source,
    StoredSpec,
    load_result,
)


@dataclass
class JobSpec(Points):
    """These are the points, and what is asked of them."""

    _: KW_ONLY
    settings: Settings
    queries: list[Input] = field(default_factory=list)
    overwrite: bool = False
    is_append: bool = False  # `inputs` add to those in the store
    wants_results: bool = True  # if not, a store has them only if it had them before
    reuses_parameters: bool = False  # those of the `source`
    is_model: bool = False  # for `fit`
    raster: tuple[Any, float, str] | None = None  # its spacing, and how many cells fit, and where
    geometry: Geometry | None = None  # that of a result whose model is fitted again

    @property
    def ambient_dim(self) -> int:
        return (self.inputs or self.queries)[0].ambient_dim

    @property
    def maps_columns(self) -> bool:
        """Return whether the points choose their own distances.

        They do not if they are all lengths, or if the user's numbers rest on the user's distances.
        """
        asked, options, d = self.settings, self.options, self.ambient_dim
        if options.scale == "warp" or (options.lonlat and d > 3):
            return True
        return (
            not (options.scale or options.plan_view or options.within or len(self.lengths) == d)
            and isinstance(asked.bandwidth, str)
            and asked.dim in (AUTO, d)
        )

    @property
    def parts(self) -> list[Part]:
        return [part for each in self.inputs + self.queries for part in each.parts]

    @property
    def is_on_client(self) -> bool:
        return all(part.on_client for part in self.parts)

    @property
    def may_stream(self) -> bool:
        """Return whether the settings allow the route without an index, if the points suit it."""
        asked = self.settings
        return (
            self.wants_results
            and estimators_for(asked) == [Paper]
            and not isinstance(asked.bandwidth, str)
            and asked.method != "exact"
            and asked.strategy != "blocked"
            and self.ambient_dim <= MOST_AXES
            and not (self.queries or asked.leave_one_out or asked.block_size)
            and not (self.options.of_coordinates or self.maps_columns)
        )

    def for_model(self) -> "JobSpec":
        """Return the job that fits the same model, and evaluates it nowhere."""
        spec = self.over_stored_settings()
        settings = spec.settings.with_outputs_of(self.settings)
        return replace(spec, settings=settings, wants_results=False, is_model=True)

    def over_stored_settings(self) -> "JobSpec":
        """Return the job with the source store's settings for those that are not given."""
        if not self.source:
            return self
        is_surface = self.options.is_surface and self.ambient_dim <= 3
        stored, plain = self.source[1], Settings(dim=2 if is_surface else AUTO)
        free = {name: getattr(self.settings, name) for name in ("strategy", "leave_one_out")}
        given = {
            name: value
            for name, value in vars(self.settings).items()
            if value not in (getattr(plain, name), stored.parameters.attributes.get(name))
        }
        before = replace(stored.settings, **free)
        settings = replace(before, **given)
        is_same = settings.with_outputs_of(before) == before
        return replace(self, settings=settings, reuses_parameters=is_same)

    def as_stored(self) -> StoredSpec:
        points, queries = ([each.source for each in group] for group in (self.inputs, self.queries))
        return StoredSpec(self.settings, self.options, points, queries)


def new_spec(
    points: Any,
    query: Any,
    weights: Any,
    settings: Settings,
    options: ReadOptions,
    output: Storage | None = None,
    overwrite: bool = False,
    like: Source | None = None,
) -> JobSpec:
    """Return the job that the arguments ask for. Most bad input is refused here, at once."""
    if query is not None and settings.leave_one_out:
        raise InputError("leave_one_out applies at the points themselves, so it takes no query")
    if output:
        require_ours_or_empty(output)
        old = None if overwrite else Manifest.load(output).result
        if old and old.options.keep_withheld == UNCHECKED:
            options = replace(options, keep_withheld=UNCHECKED)
    opened = open_points(points, weights, options, root := output.root if output else None, like)
    is_plane = settings.dim == 2 or settings.has_bandwidth
    if (
        is_plane
        and opened.labels.times
        and opened.lengths
        and not (options.columns or opened.source)
    ):
        # Those settings are meant for the place, so a time beside it is not taken unasked.
        options = replace(options, columns=opened.labels.columns[:-1])
        opened = open_points(points, weights, options, root, like)
    options, d = opened.options, opened.inputs[0].ambient_dim
    queries = [] if query is None else open_queries(query, opened.labels, options, root)
    if options.is_surface and settings.dim == AUTO and d <= 3:
        settings = replace(settings, dim=2)
    if options.within and settings.dim != 2:
        raise InputError(f"a study area has dimension 2, not {settings.dim}; leave out dim")
    if settings.dim != AUTO and settings.dim > d:
        raise InputError(
            f"dim is {settings.dim}, but the points have only {d} coordinates; dim is that of the "
            "manifold (1 for a curve, 2 for a surface) and cannot be more"
        )
    is_own = opened.source and opened.source[0] == output and not overwrite
    edge = "bounds need" if options.bounds else options.within and "within needs"
    is_fixed = settings.has_fixed_kernel and settings.paper_options == ["bandwidth"]
    if is_fixed and settings.estimator == AUTO and (edge or settings.likelihood_options):
        settings = replace(settings, estimator="likelihood")
    variables_for(settings)
    if edge and not is_own and not estimators_for(settings)[-1].takes_bounds:
        raise InputError(
            f"{edge} the likelihood estimator, and these settings ask for the paper's. Leave "
            "out estimator, ratio, tangent and tol, and give any bandwidth as a length."
        )
    spec = JobSpec(**vars(opened), settings=settings, queries=queries, overwrite=overwrite)
    return spec.over_stored_settings() if is_own else spec


def appending_spec(storage: Storage, points: Any, weights: Any, crs: Any = None) -> JobSpec:
    stored = load_result(storage)
    held = stored_inputs(storage, stored, stored.segments)
    new = open_appended(storage.root, stored, held, points, weights, crs)
    return JobSpec(
        new or held,
        stored.options,
        settings=stored.settings,
        is_append=bool(new),
        wants_results=False,
    )
