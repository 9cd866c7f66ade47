"""Kill jobs at random moments, and check that each resumes to the answer of an undisturbed one.

    python tests/random_kills.py KILLS [SEED]

Jobs are forked from this process, so that no kill is spent on imports.
"""

import itertools
import os
import shutil
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from helpers import FIXTURES, open_plain, tile
from numpy.testing import assert_allclose

from distkde import append, estimate
from distkde._files.locations import open_storage
from distkde._job.stored.status import store_status
from distkde._runtime.progress import Progress

ROUTES = {
    "paper": (3000, {"bandwidth": 0.05, "dim": 2, "block_size": 500}),
    "streamed": (150_000, {"bandwidth": 0.1, "dim": 2, "variables": "density", "dtype": "float32"}),
    "likelihood": (1500, {"block_size": 400}),
}


def jobs(folder):
    """By name: the store to start from, and what is done to a copy of it."""
    found = {}
    for name, (count, settings) in ROUTES.items():
        estimate(tile(0, count), store=folder / name, **settings)
        found[f"fresh, {name}"] = None, partial(estimate, tile(0, count), **settings)
        found[f"append, {name}"] = folder / name, partial(append, points=tile(1, count // 2))
    for name in ("paper", "likelihood"):
        count, settings = ROUTES[name]
        *paths, other = (folder / f"{name}-{index}.npy" for index in range(11))
        for index, path in enumerate(paths):
            np.save(path, tile(index, count // 5))
        np.save(other, tile(4, count // 6)[::-1] * [1, 0.999])
        estimate(paths, store=(origin := folder / f"{name}-tiles"), **settings)
        for change, middle in (("replaced", [other]), ("removed", [])):
            job = partial(estimate, paths[:4] + middle + paths[5:], overwrite=True, **settings)
            found[f"{change} tile, {name}"] = origin, job
    for name in ("format-1", "format-3-likelihood"):
        found[f"migration, {name}"] = FIXTURES / f"{name}.zarr", partial(append, points=tile(1))
    return found


def start(origin, job, store):
    shutil.rmtree(store, ignore_errors=True)
    if origin:
        shutil.copytree(origin, store)
    if not (child := os.fork()):
        try:
            job(store=store)
            os._exit(0)
        finally:
            os._exit(1)
    return child


def undisturbed(origin, job, store):
    child, started = start(origin, job, store), time.perf_counter()
    assert os.waitpid(child, 0)[1] == 0
    return time.perf_counter() - started, open_plain(store)


def assert_equal(found, expected):
    for name in found:
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9, err_msg=name)


def kill_and_resume(origin, job, store, delay, expected):
    """Where the job was when it was killed; None if it had ended."""
    child = start(origin, job, store)
    time.sleep(delay)
    os.kill(child, signal.SIGKILL)
    if (status := os.waitpid(child, 0)[1]) != signal.SIGKILL:
        assert status == 0
        return None
    moment = "start"
    if (store / "zarr.json").exists():
        state = store_status(open_storage(store), False, Progress())
        moment = state["progress"]["stage"] if state["progress"] else state["state"]
        if seen := open_plain(store):
            is_new = seen.sizes["point"] == expected.sizes["point"]
            assert_equal(seen, expected if is_new else open_plain(origin))
    job(store=store)
    resumed = open_plain(store)
    assert set(resumed) == set(expected)
    assert_equal(resumed, expected)
    assert store_status(open_storage(store), True, Progress())["state"] == "complete"
    left = [*store.rglob("*.partial"), *store.glob("_distkde/work")]
    assert not left, f"after a kill at {moment}: {left}"
    return moment


def main(kills, seed=0):
    warnings.simplefilter("ignore")
    rng, moments = np.random.default_rng(seed), Counter()
    with tempfile.TemporaryDirectory() as folder:
        store, by_name = Path(folder, "out.zarr"), jobs(Path(folder))
        known = {name: undisturbed(*each, store) for name, each in by_name.items()}
        for name in itertools.islice(itertools.cycle(by_name), kills):
            (seconds, expected), moment = known[name], None
            while moment is None:
                moment = kill_and_resume(*by_name[name], store, rng.uniform(0, seconds), expected)
            moments[moment] += 1
    print(f"{moments.total()} kills, all resumed to the same answer:", dict(moments.most_common()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
