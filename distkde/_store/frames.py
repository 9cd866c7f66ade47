"""Checksummed objects: lists of matrices, and JSON documents."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xxhash

from distkde._errors import DamagedStoreError
from distkde._files.storage import Bytes, Storage

CHECKSUM_BYTES = 8
_DTYPES = (np.dtype("<f8"), np.dtype("<i8"))


def damaged(storage: Storage, key: str, how: str) -> DamagedStoreError:
    return DamagedStoreError(
        f"{storage.root}/{key} is {how}. Run the command that made the store again to repair it."
    )


def read_object(storage: Storage, key: str) -> Bytes:
    try:
        return storage.read(key)
    except FileNotFoundError:
        raise damaged(storage, key, "missing") from None


def checksum(*parts: Any) -> bytes:
    state = xxhash.xxh3_64()
    for part in parts:
        state.update(part)
    return state.digest()


def checked(storage: Storage, key: str, data: Bytes) -> Bytes:
    """Return `data` without the checksum that ends it, which must be right."""
    content = data[:-CHECKSUM_BYTES]
    if not storage.is_in_process and checksum(content) != data[-CHECKSUM_BYTES:].tobytes():
        raise damaged(storage, key, "damaged")
    return content


def write_matrices(
    storage: Storage, key: str, matrices: Sequence[np.ndarray], durable: bool = False
) -> None:
    header = [len(matrices)]
    for matrix in matrices:
        header += [_DTYPES.index(matrix.dtype), *matrix.shape]
    parts = [np.array(header, "<i8"), *(matrix.ravel() for matrix in matrices)]
    storage.write(key, [*parts, checksum(*parts)], durable)


def read_matrices(storage: Storage, key: str) -> list[np.ndarray]:
    words = checked(storage, key, read_object(storage, key)).view("<i8")
    start, matrices = 1 + 3 * words[0], []
    for kind, rows, columns in words[1:start].reshape(-1, 3):
        matrices.append(
            words[start : start + rows * columns].view(_DTYPES[kind]).reshape(rows, columns)
        )
        start += rows * columns
    return matrices


def digest(content: Any) -> str:
    """Return a short name for anything that JSON can hold."""
    return checksum(json.dumps(content, sort_keys=True).encode()).hex()


def write_document(storage: Storage, key: str, content: Any, durable: bool = False) -> None:
    text = json.dumps({"content": content, "checksum": digest(content)})
    storage.write(key, [text.encode()], durable)


def read_document(storage: Storage, key: str) -> Any:
    data = read_object(storage, key).tobytes()
    try:
        document = json.loads(data)
        if digest(document["content"]) == document["checksum"]:
            return document["content"]
    except (ValueError, KeyError, TypeError):
        pass
    raise damaged(storage, key, "damaged")
