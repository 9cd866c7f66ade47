"""The Zarr metadata through which other programs see a result."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from distkde._files.storage import PARTIAL, Storage
from distkde._store.attributes import LEFT_OUT, result_attributes, variable_attributes
from distkde._store.manifest import FORMAT_VERSION, PRIVATE, Snapshot, metadata_key, read_metadata
from distkde._store.results import SEPARATORS, Results
from distkde._variables import known_names

Document = dict[str, Any]
# Shorter than any chunk, and not the checksum of nothing.
_TOMBSTONE = b"gone"
_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_WRITTEN_IF_KNOWN = {
    "columns",
    "crs",
    "fitted_to",
    "globe_radius",
    "length_unit",
    "units",
    *LEFT_OUT,
}
# Zarr may respell the rest when it rewrites an array's metadata.
_LAYOUT = ("node_type", "shape", "data_type", "chunk_grid", "chunk_key_encoding")


def _group(attributes: Document) -> Document:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _documents(storage: Storage, snapshot: Snapshot) -> dict[str, Document]:
    """Return each node's metadata in publishing order, which ends with `density` and the root."""
    results, documents = Results.of(storage, snapshot), {PRIVATE: _group({})}
    for variable in reversed(snapshot.variables):
        documents[variable.name] = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(results.shape(variable, results.rows)),
            "data_type": variable.dtype,
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": list(results.shape(variable, results.chunk_rows))},
            },
            "chunk_key_encoding": {
                "name": "default",
                "configuration": {"separator": SEPARATORS[snapshot.slot]},
            },
            "fill_value": False if variable.dtype == "bool" else "NaN",
            "codecs": _CODECS,
            "dimension_names": variable.dimensions,
            "attributes": variable_attributes(snapshot, variable),
        }
    documents[""] = _group(result_attributes(snapshot))
    for document, name in itertools.product(documents.values(), snapshot.lacks):
        document["attributes"].pop(name, None)
    return documents


def _write(storage: Storage, node: str, document: Document, durable: bool = False) -> None:
    storage.write(metadata_key(node), [json.dumps(document, indent=2).encode()], durable)


def _describes(found: Document, wanted: Document) -> bool:
    """Return whether the metadata is as wanted, apart from added attributes and `long_name`."""
    ours = {key: value for key, value in wanted["attributes"].items() if key != "long_name"}
    is_laid_out = all(found.get(key) == wanted.get(key) for key in _LAYOUT)
    return is_laid_out and ours.items() <= found["attributes"].items()


def unpublished(storage: Storage, snapshot: Snapshot) -> list[str]:
    """Return the keys of the metadata that does not describe this snapshot."""
    documents = _documents(storage, snapshot).items()
    return [
        metadata_key(node)
        for node, each in documents
        if not _describes(read_metadata(storage, node), each)
    ]


def user_attributes(storage: Storage, snapshot: Snapshot) -> dict[str, Document]:
    """Return by node the attributes that users added. For a hidden node the manifest has them."""
    added = {}
    for node, wanted in _documents(storage, snapshot).items():
        found, ours = read_metadata(storage, node), wanted["attributes"]
        own = {key: value for key, value in found["attributes"].items() if key not in ours}
        if "long_name" in ours and found["attributes"].get("long_name") != ours["long_name"]:
            own |= {key: value for key, value in found["attributes"].items() if key == "long_name"}
        if not _describes(found, wanted):  # these may be another snapshot's
            own = {key: value for key, value in own.items() if key not in _WRITTEN_IF_KNOWN}
            own = snapshot.user_attributes.get(node, {}) | own
        added[node] = own
    return {node: own for node, own in added.items() if own}


def user_arrays(storage: Storage, snapshot: Snapshot) -> dict[str, dict[str, int]]:
    """Return the arrays that users have put beside the result, with their named dimensions."""
    ours, found = {PRIVATE, *snapshot.names}, {}
    for name, is_folder in storage.entries("").items():
        document = read_metadata(storage, name) if is_folder and name not in ours else {}
        is_dropped = name in snapshot.dropped and document.get("codecs") == _CODECS
        if document.get("node_type") == "array" and not is_dropped:
            dimensions = document.get("dimension_names") or ()
            found[name] = dict(zip(dimensions, document["shape"], strict=False))
    return found


def mark_incomplete(storage: Storage, names: list[str]) -> None:
    """Hide these arrays from readers."""
    storage.delete([metadata_key("density")])
    _write(storage, PRIVATE, _group({}))  # first, since it marks the store as ours
    _write(storage, "", _group({"state": "incomplete", "format_version": FORMAT_VERSION}))
    storage.delete(list(map(metadata_key, names)))


def publish(storage: Storage, snapshot: Snapshot) -> None:
    """Show this snapshot to Zarr readers. At no moment do they see arrays of two snapshots."""
    stale = unpublished(storage, snapshot)
    # A user may since have given an array of their own the same name.
    dropped = [
        name for name in snapshot.dropped if read_metadata(storage, name).get("codecs") == _CODECS
    ]
    is_switch = dropped or stale not in ([], [metadata_key("")])
    if is_switch:
        mark_incomplete(storage, snapshot.names + dropped)
    for node, document in _documents(storage, snapshot).items():
        if is_switch or metadata_key(node) in stale:
            own = snapshot.user_attributes.get(node, {})
            reworded = {key: value for key, value in own.items() if node and key == "long_name"}
            document["attributes"] = own | document["attributes"] | reworded
            _write(storage, node, document, durable=True)


def retire_other_chunks(storage: Storage, snapshot: Snapshot) -> None:
    """Replace old chunks by a bad checksum, since Zarr would read a missing one as NaN."""
    results, others = Results.of(storage, snapshot), {}
    for variable in snapshot.variables:
        found = storage.sizes(variable.name)
        for chunk in range(snapshot.chunks):
            found.pop(results.key(variable, chunk), None)
        others.update(found)
    # A folder without metadata is from an update that was given up; one with it is the user's.
    for name in {*snapshot.dropped, *known_names()}:
        if name not in snapshot.names and not storage.exists(metadata_key(name)):
            storage.delete(list(storage.sizes(name)))  # Only single deletions are conditional.
            storage.delete_folder(name)
    storage.delete([key for key in others if key.endswith(PARTIAL)])
    chunks = [
        key
        for key, size in others.items()
        if size != len(_TOMBSTONE) and not key.endswith((PARTIAL, "zarr.json"))
    ]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: storage.write(key, [_TOMBSTONE]), chunks))
