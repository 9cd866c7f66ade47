"""The cells of a fitted model, kept in its store."""

from contextlib import suppress

import numpy as np

from distkde._errors import DamagedStoreError
from distkde._files.storage import Storage
from distkde._math.spatial.blocks import Blocks
from distkde._math.totals import Totals
from distkde._runtime.objects import BlockCache
from distkde._store.frames import read_document, write_document
from distkde._store.manifest import Snapshot


def save_cells(storage: Storage, folder: str, cells: Blocks) -> None:
    """Written last: the cells are whole once this exists."""
    table = {
        "keys": list(cells.keys),
        "boxes": cells.boxes.tolist(),
        "nbytes": cells.nbytes.tolist(),
    }
    write_document(storage, f"{folder}/cells.json", table)


def load_cells(storage: Storage, folder: str, totals: Totals) -> Blocks | None:
    with suppress(DamagedStoreError):
        table = read_document(storage, f"{folder}/cells.json")
        boxes, nbytes = np.array(table["boxes"]), np.array(table["nbytes"])
        return Blocks(BlockCache(storage), table["keys"], boxes, nbytes, totals)
    return None


def is_ready(storage: Storage, snapshot: Snapshot) -> bool:
    """Whether the store has all that its model needs."""
    return all(storage.exists(f"{folder}/cells.json") for folder in snapshot.cells_folders)
