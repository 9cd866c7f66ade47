"""A warm call for 100 queries, against the fit of a model of a million points.

python benchmarks/model.py
"""

import tempfile
import time
from collections.abc import Iterator
from functools import partial

from common import best_time, print_machine, print_table

import distkde


def rows(folder: str) -> Iterator[tuple[str, ...]]:
    points, query = (distkde.datasets.disk(count, seed=count).points for count in (10**6, 100))
    for name, settings in (
        ("no settings", {}),
        ("h = 0.05, fast", {"bandwidth": 0.05, "dim": 2, "method": "fast"}),
        ("h = 0.005, exact", {"bandwidth": 0.005, "dim": 2, "method": "exact"}),
        ("the same, in a store", {"bandwidth": 0.005, "dim": 2, "store": f"{folder}/model.zarr"}),
    ):
        distkde.fit(points[:50_000], **settings | {"store": None}).at(query)
        started = time.perf_counter()
        model = distkde.fit(points, **settings)
        fitting = time.perf_counter() - started
        calling = best_time(partial(model.at, query), 10)
        yield name, f"{fitting:.2f} s", f"{1e3 * calling:.1f} ms", f"{calling / fitting:.1%}"


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        print_table(("Model", "Fit", "100 queries", "Share"), rows(scratch))
