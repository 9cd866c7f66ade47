"""Rounds of tuning whose results are kept until the choice is, so that a kill loses only one."""

import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from distkde._files.storage import Storage
from distkde._runtime.objects import Objects
from distkde._store.frames import checked, checksum
from distkde._version import __version__


class _Namer(pickle.Pickler):
    """It writes what decides a result, and nothing of how that lies in memory or is cached."""

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, np.ndarray):
            return f"{value.dtype} {value.shape} {checksum(value.tobytes()).hex()}"
        return "objects" if isinstance(value, Objects) else None  # whose keys say what they hold

    def reducer_override(self, value: Any) -> Any:
        if is_dataclass(value) and not isinstance(value, type):
            return type(value), tuple(getattr(value, each.name) for each in fields(value))
        return NotImplemented


@dataclass(frozen=True)
class Rounds:
    storage: Storage
    folder: str

    def run(self, run: Callable[..., Any], *arguments: Any) -> Any:
        """Return a round's result, from the store if it is there.

        A round is named by all that it is given. Only arrays are kept, and never as pickles.
        """
        namer = _Namer(given := io.BytesIO())
        namer.fast = True  # so that equal objects are like identical ones
        try:
            namer.dump((__version__, arguments))
        except (pickle.PicklingError, AttributeError):  # a local function, which has no name
            return run(*arguments)
        key = f"{self.folder}/{checksum(given.getvalue()).hex()}"
        if self.storage.exists(key):
            with np.load(
                io.BytesIO(checked(self.storage, key, self.storage.read(key)).tobytes())
            ) as kept:
                return kept["whole"] if "whole" in kept else list(kept.values())
        found, data = run(*arguments), io.BytesIO()
        if isinstance(found, np.ndarray):
            np.savez(data, whole=found)
        elif isinstance(found, list) and found and all(type(each) is np.ndarray for each in found):
            np.savez(data, *found)
        if data.tell():
            self.storage.write(key, [data.getvalue(), checksum(data.getvalue())])
        return found
