"""The very first run after an install, as a whole process, against scikit-learn's.

    python benchmarks/first_run.py

Installs the last commit, without its dependencies, into an empty folder.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import best_time, print_machine, print_table

POINTS = "import numpy as np; points = np.random.default_rng(0).normal(size=(3000, 2))\n"
OURS = POINTS + "import distkde; distkde.estimate(points{})"
PEER = POINTS + (
    "from sklearn.neighbors import KernelDensity\n"
    "KernelDensity(bandwidth='scott').fit(points).score_samples(points)"
)


def rows(folder: Path) -> Iterator[tuple[str, str, str]]:
    site, cache = folder / "site", folder / "cache"
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(cache)}

    def seconds(*words: str, repeats: int = 1) -> float:
        command = [sys.executable, *words]
        return best_time(
            lambda: subprocess.check_call(command, cwd=folder, env=environment), repeats
        )

    source = f"git+{Path(__file__).resolve().parents[1].as_uri()}"
    install = (
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-cache-dir",
        "--target",
        str(site),
    )
    yield "building and installing", f"{seconds(*install, source):.0f} s", ""
    peer = seconds("-c", PEER, repeats=3)
    yield "scikit-learn", f"{peer:.1f} s", ""

    def row(name: str, settings: str = "") -> tuple[str, str, str]:
        shutil.rmtree(cache, ignore_errors=True)
        ours = seconds("-c", OURS.format(settings))
        return name, f"{ours:.1f} s", f"{ours / peer:.1f}"

    yield row("the first run")
    shutil.rmtree(site / "distkde/_math/compiled")
    yield row("the same without the built kernels")
    yield row("that with a bandwidth", ", bandwidth=0.3, dim=2, method='fast'")


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        print_table(("", "Time", "Ratio"), rows(Path(scratch)))
