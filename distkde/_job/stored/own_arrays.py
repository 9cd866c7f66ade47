"""Arrays that a user has added to a store. No update replaces them or outgrows them."""

from collections.abc import Sequence
from typing import NoReturn

from distkde._errors import InputError
from distkde._files.storage import Storage
from distkde._job.spec import JobSpec
from distkde._job.stored.changes import match
from distkde._store.manifest import Snapshot, sources_of
from distkde._store.publishing import user_arrays


def refuse_more_rows(storage: Storage, old: Snapshot | None, spec: JobSpec) -> None:
    """Refuse, before anything is read, to add rows beside a user's array that lacks them."""
    if not (old and old.variables and spec.wants_results):
        return
    held, asked = sources_of(old.evaluated), spec.queries or spec.inputs
    if len(asked) > len(held) and None not in match(held, asked):
        arrays = user_arrays(storage, old).items()
        if names := [name for name, sizes in arrays if sizes.get("point") == old.rows]:
            _refuse(storage, names, "would lack the new rows, and xarray could not open the store")


def refuse_conflicts(storage: Storage, old: Snapshot | None, new: Snapshot) -> None:
    if not (old and new.variables):
        return
    arrays = user_arrays(storage, old)
    if names := [name for name in arrays if name in new.names]:
        _refuse(storage, names, "would be replaced by the result's variable of that name")
    sizes = {"point": new.rows, "axis": new.ambient_dim}
    if names := [name for name, own in arrays.items() if own | sizes != sizes | own]:
        _refuse(
            storage, names, "would differ from it in shape, and xarray could not open the store"
        )
    was, now = ([each.content for each in sources_of(s.evaluated)] for s in (old, new))
    if was != now and (names := [name for name, own in arrays.items() if "point" in own]):
        _refuse(storage, names, "would lie beside other points than they were made for")


def _refuse(storage: Storage, names: Sequence[str], fate: str) -> NoReturn:
    raise InputError(
        f"{storage.root} holds arrays of your own beside the result: {', '.join(sorted(names))}. "
        f"After this update they {fate}. Move their folders out of the store, or into a group "
        "within it, and run again."
    )
