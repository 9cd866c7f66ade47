"""What state a store is in."""

from typing import Any

from distkde._files.storage import Storage
from distkde._job.stored.verify import find_damage
from distkde._runtime.checkpoints import current_stage
from distkde._runtime.cluster import open_executor
from distkde._runtime.progress import Progress
from distkde._store.attributes import result_attributes
from distkde._store.lock import active_writer
from distkde._store.manifest import Manifest, require_store
from distkde._store.publishing import unpublished


def store_status(storage: Storage, verify: bool, progress: Progress) -> dict[str, Any]:
    """Return what `distkde info` shows. With `verify`, every object is read."""
    require_store(storage)
    manifest = Manifest.load(storage)
    status: dict[str, Any] = {"store": storage.root, "format_version": manifest.format_version}
    state, damaged = "incomplete", []
    if result := manifest.result:
        counts = {"rows": result.rows, "blocks_total": result.blocks}
        status = result_attributes(result) | counts | status
        hidden = unpublished(storage, result)
        state = "updating" if manifest.pending else "unpublished" if hidden else "complete"
        if verify:
            with open_executor(progress) as executor:
                found = find_damage(storage, result, result.all_segments, executor)
            damaged = [*found.keys, *hidden]
    return status | {
        "state": "damaged" if damaged else state,
        "progress": current_stage(storage) if manifest.pending else None,
        "writer": active_writer(storage),
        "verified": verify and bool(result),
        "damaged": damaged,
    }
