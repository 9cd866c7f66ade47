"""The cache of compiled kernels, keyed on all of their sources.

numba checks only the file that a kernel stands in, not those of what it calls, and pip leaves the
cache in place when it upgrades. So each cache file carries a hash of this whole package.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import xxhash
from numba.core.caching import CompileResultCacheImpl, FunctionCache


def _hash_sources() -> str:
    state = xxhash.xxh3_64()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        state.update(path.read_bytes())
    return state.hexdigest()


PREFIX = f"{_hash_sources()}-"


class _NamedBySources(CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return PREFIX + super().get_filename_base(fullname, abiflags)


class KernelCache(FunctionCache):
    _impl_class = _NamedBySources

    def save_overload(self, sig: Any, data: Any) -> None:
        """Also removes what was compiled from other sources. The folder is this package's own."""
        with suppress(OSError):
            for path in Path(self.cache_path).glob("*.nb[ci]"):
                if not path.name.startswith(PREFIX):
                    path.unlink()
        super().save_overload(sig, data)


def is_cached(kernel: Any) -> bool:
    """Whether this installation has compiled a kernel, for any types."""
    stats = kernel.stats
    if stats.cache_hits or stats.cache_misses:
        return True
    return bool(stats.cache_path and any(Path(stats.cache_path).glob(f"{PREFIX}*")))
