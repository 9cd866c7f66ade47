"""The record of what a store holds and what is under way. Its fields are the stored format."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.storage import Storage
from distkde._math.estimator import Estimator
from distkde._math.estimators import ESTIMATORS, as_a_team
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats
from distkde._math.spatial.boxes import enclosing
from distkde._math.totals import Totals
from distkde._settings import ReadOptions, Settings
from distkde._store.frames import digest, read_document, write_document
from distkde._store.migrations import FORMAT_VERSION, upgrade
from distkde._variables import Variable, selected

PRIVATE = "_distkde"
INDEX, WORK, LOCKS = f"{PRIVATE}/index", f"{PRIVATE}/work", f"{PRIVATE}/locks"
CELLS, STAGED = f"{PRIVATE}/cells", f"{PRIVATE}/staged"
MANIFEST = f"{PRIVATE}/manifest.json"


@dataclass
class Source:
    """This is one input, known by its fingerprint. The name is only where it was last seen."""

    name: str
    fingerprint: str
    ambient_dim: int
    is_weighted: bool = False
    columns: list[str] = field(default_factory=list)
    crs: str | None = None
    unit: str | None = None
    rows: int = 0
    box: list[float] | None = None
    vertical_crs: str | None = None
    radius: float | None = None  # in km, of a globe that is not the Earth
    angular_unit: float | None = None  # in degrees, of longitudes that came in another unit
    conversion: list[float] | None = None  # for each coordinate, the factor that it was read with
    skipped: int = 0  # the first rows of a file that has grown, which an earlier source holds
    outside: int = 0  # the rows that were left out because they lie outside the study area
    repeated: int = 0  # the rows that were left out because other inputs hold their points
    repeats: list[str] | None = None  # the fingerprints of those inputs
    times: list[str] | None = None  # if any column is a time, the `TIME_UNITS` of each, or ""
    rows_per_draw: float = 0.0  # above 1 if its rows are a chain, and 0 if that was not measured

    @property
    def content(self) -> str:
        """Return the fingerprint without that of any separate weights, which follows it."""
        return self.fingerprint[:16]

    @property
    def identity(self) -> tuple[Any, ...]:
        """Return its content and how that was read, since a later release may read it otherwise."""
        columns = self.columns if "/" in self.name else ()
        globe = (self.radius, self.angular_unit) if self.radius or self.angular_unit else ()
        changes = [*(self.conversion or ()), *[self.skipped] * bool(self.skipped)]
        return self.fingerprint, self.ambient_dim, *columns, *globe, *changes


def representative(sources: Sequence[Source]) -> Source:
    """Return the first source, with the CRS and the unit of the others if it has none."""
    crs = next((each.crs for each in sources if each.crs), None)
    unit = next((each.unit for each in sources if each.unit), None)
    return replace(sources[0], crs=crs, unit=unit)


@dataclass
class Segment:
    """These inputs were read together. They have no spatial blocks until they are indexed."""

    id: str
    first_row: int
    sources: list[Source]
    block_size: int
    blocks: int
    totals: Totals
    geometry: Geometry = field(default_factory=Geometry)  # of its blocks
    is_carried: bool = False  # from an earlier index, so that a repair would cut other blocks
    is_examined: bool = False  # whether its geometry was chosen to suit its columns

    @property
    def rows(self) -> int:
        return sum(source.rows for source in self.sources)

    @property
    def box(self) -> Floats:
        """Return its box in the user's coordinates. With no points, that is inside out."""
        nothing = np.repeat([np.inf, -np.inf], self.sources[0].ambient_dim)
        return enclosing(np.array([nothing, *(each.box for each in self.sources if each.box)]))

    @classmethod
    def parse(cls, stored: dict[str, Any]) -> "Segment":
        sources = [Source(**source) for source in stored["sources"]]
        totals, geometry = Totals(**stored["totals"]), Geometry(**stored.get("geometry", {}))
        return replace(cls(**stored), sources=sources, totals=totals, geometry=geometry)


@dataclass
class Parameters:
    """These are the settings, with nothing left automatic."""

    estimators: list[Estimator]  # the one that was asked for is the last
    made_for: list[str]  # the segments that the automatic settings were chosen on
    strategy: str = ""
    estimated_error: float | None = None  # relative, if the smoothing was tuned
    audit: dict[str, float] | None = None  # `Audit.attributes`
    tuned_on: int = 0  # the points when the automatic settings were last weighed; 0 if unknown
    tuned_weights: list[float] | None = None  # their total and their typical weight then

    def __post_init__(self) -> None:
        self.estimators = as_a_team(self.estimators)

    @property
    def attributes(self) -> dict[str, Any]:
        own = {name: value for each in self.estimators for name, value in each.attributes.items()}
        return {"estimator": self.estimators[-1].name, **own}

    @property
    def with_cells(self) -> list[Estimator]:
        """Return those that have cells, each after any other whose cells its own are made from."""
        with_bases = (one for each in self.estimators for one in (each.base, each))
        found = {(each.name, str(each.cells_identity)): each for each in with_bases if each}
        return [each for each in found.values() if each.cells_identity]

    def variables(self, are_points: bool = True) -> list[Variable]:
        by_name = {each.name: each for one in self.estimators for each in one.variables(are_points)}
        return list(by_name.values())

    def asked_variables(self, settings: Settings, are_points: bool) -> list[Variable]:
        return selected(self.variables(are_points), settings.variables, settings.dtype)

    def names(self, segments: list[Segment]) -> list[str]:
        """Return new names for the model of those points, and then for the folders of its cells."""
        model = digest([self.document()["estimators"], [each.id for each in segments]])
        return [model, *(cells_folder(each, segments) for each in self.with_cells)]

    def document(self) -> dict[str, Any]:
        own = {each.name: asdict(each) for each in self.estimators if each.name in ESTIMATORS}
        return vars(self) | {"estimators": own}

    @classmethod
    def parse(cls, stored: dict[str, Any]) -> "Parameters":
        estimators: Any = [ESTIMATORS[name](**each) for name, each in stored["estimators"].items()]
        return cls(**stored | {"estimators": estimators})


def cells_folder(estimator: Estimator, segments: list[Segment]) -> str:
    identity = [estimator.name, estimator.cells_identity, [each.id for each in segments]]
    return f"{CELLS}/{digest(identity)}"


@dataclass
class StoredSpec:
    """This is what a job was asked to do."""

    settings: Settings
    options: ReadOptions
    points: list[Source]
    queries: list[Source]
    parameters: Parameters | None = None

    @classmethod
    def parse(cls, stored: dict[str, Any]) -> "StoredSpec":
        return cls(
            Settings(**stored["settings"]),
            ReadOptions(**stored["options"]),
            [Source(**source) for source in stored["points"]],
            [Source(**source) for source in stored["queries"]],
            Parameters.parse(stored["parameters"]) if stored["parameters"] else None,
        )


@dataclass
class Snapshot:
    """This is a whole result. One without variables is a model alone."""

    settings: Settings
    options: ReadOptions
    parameters: Parameters
    segments: list[Segment]
    query_segments: list[Segment]  # none if the estimate is at the points
    variables: list[Variable]
    slot: int = 0
    chunk_rows: int = 1
    checksums: dict[str, list[int]] = field(default_factory=dict)
    # By segment and block of the queries, where the estimator's own reach says nothing.
    reaches: dict[str, list[float]] = field(default_factory=dict)
    dropped: list[str] = field(default_factory=list)  # variables of the snapshot before, only
    user_attributes: dict[str, dict[str, Any]] = field(default_factory=dict)  # "" is the root's
    format_version: int = FORMAT_VERSION  # that it was published under
    model_id: str = ""  # A pickle of a model in a store holds this, to notice an update.
    cells_folders: list[str] = field(default_factory=list)  # one for each of `with_cells`
    lacks: list[str] = field(default_factory=list)  # attributes that its release did not publish
    has_unchecked_labels: bool = False  # Its release could give a source a wrong CRS or unit.

    @property
    def recorded_names(self) -> dict[str, str]:
        """Return the names of its model and folders, each under the one that it would get today."""
        recorded = self.model_id, *self.cells_folders
        return dict(zip(self.parameters.names(self.segments), recorded, strict=True))

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def evaluated(self) -> list[Segment]:
        """Return the segments that the result's rows come from."""
        return self.query_segments or self.segments

    @property
    def rows(self) -> int:
        return sum(segment.rows for segment in self.evaluated)

    @property
    def blocks(self) -> int:
        """Return the number of blocks of queries, which are chunks where there is no index."""
        return self.chunks if self.is_streamed else sum(each.blocks for each in self.evaluated)

    @property
    def is_streamed(self) -> bool:
        return any(each.totals.count and not each.blocks for each in self.segments)

    @property
    def all_segments(self) -> list[Segment]:
        return self.segments + self.query_segments

    @property
    def chunks(self) -> int:
        return -(-self.rows // self.chunk_rows) if self.variables else 0

    @property
    def totals(self) -> Totals:
        return sum((segment.totals for segment in self.segments), Totals())

    @property
    def ambient_dim(self) -> int:
        return self.segments[0].sources[0].ambient_dim

    @property
    def labels(self) -> Source:
        """Return a source that says what the coordinates mean."""
        return representative(sources_of(self.segments))

    @property
    def geometry(self) -> Geometry:
        return self.segments[0].geometry

    @property
    def spec(self) -> StoredSpec:
        points, queries = sources_of(self.segments), sources_of(self.query_segments)
        return StoredSpec(self.settings, self.options, points, queries, self.parameters)

    @classmethod
    def parse(cls, stored: dict[str, Any]) -> "Snapshot":
        parsed: dict[str, Any] = {
            "settings": Settings(**stored["settings"]),
            "options": ReadOptions(**stored["options"]),
            "parameters": Parameters.parse(stored["parameters"]),
            "segments": [Segment.parse(segment) for segment in stored["segments"]],
            "query_segments": [Segment.parse(segment) for segment in stored["query_segments"]],
            "variables": [Variable(**variable) for variable in stored["variables"]],
        }
        return cls(**stored | parsed)


def rows_per_draw_of(segments: list[Segment]) -> float:
    sources = sources_of(segments)
    draws = sum(each.rows / (each.rows_per_draw or 1) for each in sources)
    return sum(each.rows for each in sources) / draws if draws else 1.0


def sources_of(segments: list[Segment]) -> list[Source]:
    return [source for segment in segments for source in segment.sources]


@dataclass
class Manifest:
    result: Snapshot | None = None
    pending: StoredSpec | None = None
    format_version: int = field(default=FORMAT_VERSION, compare=False)  # as it was found

    def document(self) -> dict[str, Any]:
        """Return it as JSON can hold it."""
        document: dict[str, Any] = asdict(self) | {"format_version": FORMAT_VERSION}
        for name, job in (("result", self.result), ("pending", self.pending)):
            if job and job.parameters:
                document[name]["parameters"] = job.parameters.document()
        return document

    def save(self, storage: Storage) -> None:
        write_document(storage, MANIFEST, self.document(), durable=True)

    @classmethod
    def load(cls, storage: Storage, may_be_lost: bool = False) -> "Manifest":
        """Return the store's manifest, or an empty one if it has none yet or that `may_be_lost`."""
        check_version(storage)
        if not storage.exists(MANIFEST) and root_attributes(storage).get("state") != "complete":
            return cls()
        try:
            stored = read_document(storage, MANIFEST)
        except InputError:
            if may_be_lost:
                return cls()
            raise InputError(
                f"{storage.root}/{MANIFEST} is missing or damaged, so the store cannot be checked "
                "or extended. Rebuild it from its inputs with --overwrite (overwrite=True)."
            ) from None
        return cls.parse(stored, storage.root)

    @classmethod
    def parse(cls, stored: dict[str, Any], owner: str) -> "Manifest":
        """Return the manifest that a document of any format describes. Errors name its `owner`."""
        _refuse_newer(owner, stored["format_version"])
        stored = upgrade(stored)
        return cls(
            Snapshot.parse(stored["result"]) if stored["result"] else None,
            StoredSpec.parse(stored["pending"]) if stored["pending"] else None,
            stored["format_version"],
        )


def is_store(storage: Storage) -> bool:
    return not storage.exists("") and bool(storage.names(PRIVATE))


def metadata_key(node: str) -> str:
    return f"{node}/zarr.json" if node else "zarr.json"


def read_metadata(storage: Storage, node: str) -> dict[str, Any]:
    """Return a Zarr node's metadata. If that is missing or damaged, it has empty attributes."""
    try:
        found = dict(json.loads(storage.read(metadata_key(node)).tobytes()))
        return found | {"attributes": dict(found.get("attributes", {}))}
    except (FileNotFoundError, ValueError, TypeError):
        return {"attributes": {}}


def root_attributes(storage: Storage) -> dict[str, Any]:
    return read_metadata(storage, "")["attributes"]


def check_version(storage: Storage) -> None:
    _refuse_newer(storage.root, root_attributes(storage).get("format_version", FORMAT_VERSION))


def _refuse_newer(owner: str, version: Any) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{owner} has store format {version}, which is newer than this distkde reads "
            f"(up to {FORMAT_VERSION}). Upgrade distkde."
        )


def load_result(storage: Storage) -> Snapshot:
    """Return the finished result in a store, or raise an error that says why there is none."""
    require_store(storage)
    result = Manifest.load(storage).result
    if result is None:
        raise InputError(
            f"{storage.root} is unfinished and holds no result yet. Run the command that started "
            "it again to resume."
        )
    return result


def load_values(storage: Storage) -> Snapshot:
    """Return the finished result in a store, which must be more than a fitted model."""
    if not (result := load_result(storage)).variables:
        raise InputError(
            f"{storage.root} holds a fitted model, and no result. Run on it (distkde run, or "
            "estimate), or use distkde.fit(store).at(query)."
        )
    return result


def require_store(storage: Storage) -> None:
    if not is_store(storage):
        exists = storage.names("") or storage.exists("")
        problem = "is not a distkde store" if exists else "does not exist"
        raise InputError(f"{storage.root} {problem}")
