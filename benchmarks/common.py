"""What the benchmarks share: timing, tables, and large clouds on disk."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from distkde import datasets

PART = 2_000_000


def best_time(action: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, a row at a time as each is measured."""
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def print_machine() -> None:
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def disk_part(count: int, seed: int) -> np.ndarray:
    return datasets.disk(count, seed=seed).points


def write_cloud(path: Path, count: int, make: Callable[[int, int], np.ndarray] = disk_part) -> None:
    """A .npy file of 2-D points in random order, written a part at a time."""
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (count, 2)}
        np.lib.format.write_array_header_1_0(file, header)
        for seed, start in enumerate(range(0, count, PART)):
            file.write(make(min(PART, count - start), seed).tobytes())


def watch(command: list[str], log: Path) -> tuple[bytes, float, dict[int, int], int]:
    """The command's output and time, its descendants' peak memory, and its own."""
    started, peaks = time.perf_counter(), {}
    with log.open("w") as errors:
        process = psutil.Popen(command, stdout=subprocess.PIPE, stderr=errors)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for each in (process, *process.children(recursive=True)):
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
            time.sleep(0.25)
    if process.returncode:
        sys.exit(log.read_text())
    return process.stdout.read(), time.perf_counter() - started, peaks, peaks.pop(process.pid)
