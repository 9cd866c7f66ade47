"""The cache of compiled kernels: those that were built with the package, and those made since.

numba's own cache checks only the file that a kernel stands in, goes by that file's date, and has an
index that two processes can spoil. Here each kernel is one file, named by all that it depends on,
and ended by a checksum, since LLVM aborts the process on damaged machine code.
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

_MATH = Path(__file__).parents[1]
BUILT = _MATH / "compiled"
BUILDING = "DISTKDE_BUILDING"  # in the environment, while the package is built
_CHECKSUM_BYTES = 8


@cache
def _sources() -> str:
    state = xxhash.xxh3_64()
    for path in sorted(_MATH.rglob("*.py")):
        state.update(path.read_bytes())
    return state.hexdigest()


@cache
def writable_folder() -> Path | None:
    """Return where numba would write: NUMBA_CACHE_DIR, the package, or the user's cache."""
    if os.environ.get(BUILDING):
        return BUILT
    with suppress(RuntimeError):  # nowhere
        return Path(FunctionCache(_sources.__wrapped__).cache_path)
    return None


@cache
def _announce() -> None:
    log.info("Compiling kernels for this machine, once; that takes about half a minute")


def _checked(folder: Path | None, name: str) -> bytes | None:
    try:
        data = (folder / name).read_bytes() if folder else b""
    except OSError:
        return None
    kernel, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    return kernel if xxhash.xxh3_64_digest(kernel) == checksum else None


class KernelCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _file_name(self, signature: Any, codegen: Any) -> str:
        tools = numba.__version__, sys.implementation.cache_tag, codegen.magic_tuple()
        key = xxhash.xxh3_128_hexdigest(repr((self._name, signature, tools)).encode())
        return f"{_sources()}-{key}.kernel"

    def _intact(self, signature: Any, codegen: Any) -> bytes | None:
        """Return the pickled kernel. A damaged one counts as absent, and so is compiled again."""
        name = self._file_name(signature, codegen)
        return _checked(BUILT, name) or _checked(writable_folder(), name)

    @contextmanager
    def claimed(self, signature: Any, context: Any) -> Iterator[None]:
        """Let one process compile a kernel, while others that need it wait to load it."""
        with global_compiler_lock, ExitStack() as stack:
            if not self._intact(signature, context.codegen()):
                _announce()
                if folder := writable_folder():
                    lock = folder / f"{self._file_name(signature, context.codegen())}.lock"
                    with suppress(OSError):  # a file system without locks
                        folder.mkdir(exist_ok=True)
                        stack.enter_context(locket.lock_file(lock))
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        if kernel := self._intact(sig, target_context.codegen()):
            return CompileResult._rebuild(target_context, *pickle.loads(kernel))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store a kernel, and remove any from other sources. The folder is this package's own."""
        if folder := writable_folder():
            path = folder / self._file_name(sig, cres.codegen)
            partial = folder / f"{path.name}.{uuid.uuid4().hex}"
            with suppress(OSError):
                kernel = dumps(cres._reduce())
                partial.write_bytes(kernel + xxhash.xxh3_64_digest(kernel))
                partial.replace(path)
                for other in folder.glob("*.kernel*"):
                    if not other.name.startswith(_sources()):
                        other.unlink()
