"""Globs in which every name that exists as written stands for itself."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch

from distkde._files.locations import open_storage
from distkde._files.storage import Storage

_WILDCARD = re.compile(r"[*?\[]")


def matches(pattern: str) -> list[str]:
    """Return the sorted paths. `site [2024]/*.laz` finds those in the folder `site [2024]`."""
    if not _WILDCARD.search(pattern):
        return []
    folder, _, name = pattern.rpartition("/")
    names = [name]
    # From the deepest folder up, since a role on S3 may not be allowed to list the higher ones.
    while _WILDCARD.search(folder) and not open_storage(folder).is_folder(""):
        folder, _, name = folder.rpartition("/")
        names.insert(0, name)
    storage = open_storage(f"{folder}/")
    return sorted({storage.path(key) for key in _walk(storage, "", names)})


def _walk(storage: Storage, folder: str, names: Sequence[str]) -> Iterator[str]:
    if not names:
        yield folder
        return
    (name, *rest), prefix = names, f"{folder}/" if folder else ""
    entries = storage.entries(folder)
    if name == "**":
        yield from _walk(storage, folder, rest or ["*"])
        for inner in filter(entries.get, entries):
            yield from _walk(storage, prefix + inner, names)
        return
    is_literal = name in entries
    for found in [name] if is_literal else [each for each in entries if fnmatch(each, name)]:
        yield from _walk(storage, prefix + found, rest)
