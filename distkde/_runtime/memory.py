"""How much memory this process may use: the host's, or less in a container or a batch job."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_SYSTEM_ROOT = Path("/")


def memory_limit() -> float:
    return min(
        [psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits(), *_resource_limits()]
    )


def available_memory() -> float:
    room = memory_limit() - psutil.Process().memory_info().rss
    return max(min(psutil.virtual_memory().available, room), 0)


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits on this process's group and on those above it, up to a container's root."""
    try:
        lines = (_SYSTEM_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((_SYSTEM_ROOT / mount / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Yield a SLURM job's request, which some sites enforce with no cgroup. 0 asks for all."""
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        values = [os.environ.get(name, "") for name in names]
        if all(value.isdecimal() and int(value) for value in values):
            yield 2**20 * int(values[0]) * (int(values[1]) if values[1:] else 1)


def _resource_limits() -> Iterator[int]:
    with suppress(ImportError):  # Windows has none
        import resource

        for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                yield limit
