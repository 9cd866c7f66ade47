"""What the user asked for, and how that fits with what a store already holds."""

from dataclasses import dataclass, field, replace

from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import Part
from distkde._job.read import as_source
from distkde._job.stored.changes import refuse_changes, stored_order
from distkde._job.stored.inputs import stored_inputs
from distkde._log import log, warn
from distkde._settings import ReadOptions, Settings
from distkde._store.manifest import Manifest, Request, Snapshot, Source, sources_of


@dataclass
class JobSpec:
    settings: Settings
    options: ReadOptions
    inputs: list[Input]
    queries: list[Input] = field(default_factory=list)
    overwrite: bool = False
    is_append: bool = False  # `inputs` add to those in the store
    donor: tuple[Storage, Snapshot] | None = None  # a store whose index holds `inputs`

    @property
    def parts(self) -> list[Part]:
        return [part for each in self.inputs + self.queries for part in each.parts]

    @property
    def request(self) -> Request:
        points, queries = (
            [as_source(each) for each in group] for group in (self.inputs, self.queries)
        )
        return Request(self.settings, self.options, points, queries)


def reconcile(order: JobSpec, storage: Storage, manifest: Manifest) -> JobSpec:
    """Refuse what would change the stored result, and keep known inputs in stored order."""
    old = manifest.result
    if order.is_append and old:
        held = sources_of(old.segments)
        new = [each for each in order.inputs if _is_new(as_source(each), held, storage.root)]
        points = stored_inputs(storage, old, old.segments) + new
        queries = stored_inputs(storage, old, old.query_segments)
        order = replace(order, settings=old.settings, inputs=points, queries=queries)
    stored, asked = old.request if old else manifest.pending, order.request
    if not stored or order.overwrite:
        return order
    refuse_changes(stored, asked, storage.root)
    point_order = stored_order(stored.points, asked.points)
    query_order = stored_order(stored.queries, asked.queries)
    if point_order != sorted(point_order) or query_order != sorted(query_order):
        log.info("Rows keep the store's order of inputs, with new inputs last; see its 'sources'")
    return replace(
        order,
        settings=replace(stored.settings, strategy=order.settings.strategy),
        inputs=[order.inputs[at] for at in point_order],
        queries=[order.queries[at] for at in query_order],
    )


def _is_new(source: Source, held: list[Source], location: str) -> bool:
    if any(each.content == source.content for each in held):
        warn(f"{source.name} is already in {location}, and is not added again")
        return False
    if "/" in source.name and any(each.name == source.name for each in held):
        warn(
            f"{source.name} has changed since it was added. It is appended as new, and its "
            "earlier rows stay; to replace them, run on all the inputs with --overwrite."
        )
    return True
