"""The cache of compiled kernels: those that were built with the package, and those made since.

numba's own cache checks only the file that a kernel stands in, goes by that file's date, and has an
index that two processes can spoil. Here each kernel is one file, named by all that it depends on.
"""

import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import locket
import numba
import xxhash
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from distkde._log import log

BUILT = Path(__file__).with_name("compiled")
BUILDING = "DISTKDE_BUILDING"  # in the environment, while the package is built


@cache
def _sources() -> str:
    state = xxhash.xxh3_64()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        state.update(path.read_bytes())
    return state.hexdigest()


@cache
def writable_folder() -> Path | None:
    """Where numba would write: NUMBA_CACHE_DIR, or in the package, or in the user's cache."""
    if os.environ.get(BUILDING):
        return BUILT
    with suppress(RuntimeError):  # nowhere
        return Path(FunctionCache(_sources.__wrapped__).cache_path)
    return None


@cache
def _announce() -> None:
    log.info("Compiling kernels for this machine, once; that takes about half a minute")


class KernelCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _file_name(self, signature: Any, codegen: Any) -> str:
        tools = numba.__version__, sys.implementation.cache_tag, codegen.magic_tuple()
        key = xxhash.xxh3_128_hexdigest(repr((self._name, signature, tools)).encode())
        return f"{_sources()}-{key}.kernel"

    def _find(self, signature: Any, codegen: Any) -> Path | None:
        name = self._file_name(signature, codegen)
        if (BUILT / name).exists():
            return BUILT / name
        folder = writable_folder()
        return folder / name if folder and (folder / name).exists() else None

    @contextmanager
    def claimed(self, signature: Any, context: Any) -> Iterator[None]:
        """One process compiles a kernel. Others that need it wait, and then load it."""
        with global_compiler_lock, ExitStack() as stack:
            if not self._find(signature, context.codegen()):
                _announce()
                if folder := writable_folder():
                    lock = folder / f"{self._file_name(signature, context.codegen())}.lock"
                    with suppress(OSError):  # a file system without locks
                        folder.mkdir(exist_ok=True)
                        stack.enter_context(locket.lock_file(lock))
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        if path := self._find(sig, target_context.codegen()):
            with suppress(OSError, EOFError, pickle.UnpicklingError):  # it is compiled again
                return CompileResult._rebuild(target_context, *pickle.loads(path.read_bytes()))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Also removes what was compiled from other sources. The folder is this package's own."""
        if folder := writable_folder():
            path = folder / self._file_name(sig, cres.codegen)
            partial = folder / f"{path.name}.{uuid.uuid4().hex}"
            with suppress(OSError):
                partial.write_bytes(dumps(cres._reduce()))
                partial.replace(path)
                for other in folder.glob("*.kernel*"):
                    if not other.name.startswith(_sources()):
                        other.unlink()
