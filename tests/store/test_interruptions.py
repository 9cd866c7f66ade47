"""After any runs, appends and interruptions, a store is right or plainly unfinished."""

import itertools
import shutil
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from helpers import Crash, assert_same, crash_after, open_plain, tile
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from numpy.testing import assert_allclose

from distkde import append, estimate
from distkde._job import costs

pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def expected(tiles, bandwidth):
    return estimate(np.vstack([tile(index, 150) for index in tiles]), bandwidth=bandwidth, dim=2)


def visible(store):
    if not (store / "zarr.json").exists():
        return {}
    with warnings.catch_warnings(action="ignore"):
        return {name: values.values for name, values in open_plain(store).items()}


def shows(arrays, result):
    """Whether all that plain xarray sees belongs to this result."""
    return all(
        values.shape == result[name].shape and np.allclose(values, result[name], 1e-9, 1e-7)
        for name, values in arrays.items()
    )


@pytest.mark.full
@pytest.mark.parametrize("job", ["fresh", "append", "overwrite"])
def test_a_crash_at_every_change_to_storage(job, tmp_path):
    start, store = tmp_path / "start.zarr", tmp_path / "out.zarr"
    options = {"dim": 2, "block_size": 80, "store": store}
    estimate(tile(0, 150), bandwidth=0.15, **options | {"store": start})
    old = expected((0,), 0.15)
    action, new = {
        "fresh": (lambda: estimate(tile(0, 150), bandwidth=0.15, **options), old),
        "append": (lambda: append(store, tile(1, 150)), expected((0, 1), 0.15)),
        "overwrite": (
            lambda: estimate(tile(0, 150), bandwidth=0.2, overwrite=True, **options),
            expected((0,), 0.2),
        ),
    }[job]
    for changes in itertools.count():
        shutil.rmtree(store, ignore_errors=True)
        if job != "fresh":
            shutil.copytree(start, store)
        with suppress(Crash), crash_after(changes):
            action()
            break
        arrays = visible(store)
        assert shows(arrays, old) or shows(arrays, new)
        assert "density" not in arrays or len(arrays) == 9
        assert_same(action(), new)
        assert_same(open_plain(store), new)
        assert not (store / "_distkde/work").exists()
    assert changes > 30


@pytest.mark.parametrize(
    ("count", "options"),
    [(1500, {}), (1500, {"bandwidth": 0.1, "dim": 2}), (150_000, {"bandwidth": 0.1, "dim": 2})],
    ids=["likelihood", "paper", "streamed"],
)
def test_half_written_objects_are_removed_from_every_folder(count, options, store):
    estimate(tile(0, count), store=store, **options)
    whole = set(store.rglob("*"))
    (store / "_distkde/locks").mkdir()
    for folder in [store, *filter(Path.is_dir, store.rglob("*"))]:
        (folder / "0.abc.partial").write_bytes(b"half")
    estimate(tile(0, count), store=store, **options)
    assert set(store.rglob("*")) == whole


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.1, "dim": 2}], ids=["likelihood", "paper"])
def test_files_that_a_file_browser_leaves_do_no_harm(options, store, tmp_path, cli):
    for each in (store, tmp_path / "clean.zarr"):
        estimate(tile(0), store=each, **options)
    for folder in [store, *filter(Path.is_dir, store.rglob("*"))]:
        (folder / ".DS_Store").write_bytes(b"\0\0\0\1Bud1")
    assert cli("info", store, "--verify")[0] == 0
    assert_same(append(store, tile(1, 100)), append(tmp_path / "clean.zarr", tile(1, 100)))


class StoreMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.store = self.folder / "out.zarr"
        self.held = None  # (tiles, bandwidth) of the last job that finished
        self.unfinished = None
        self.possible = []
        self.patch = mock.patch.object(costs, "chunk_rows", lambda _: 200)
        self.patch.start()

    def teardown(self):
        self.patch.stop()
        shutil.rmtree(self.folder)

    def path(self, index):
        np.save(self.folder / f"{index}.npy", tile(index, 150))
        return self.folder / f"{index}.npy"

    def attempt(self, action, outcome, changes):
        self.possible.append(outcome)
        self.unfinished = action, outcome
        with suppress(Crash), crash_after(changes):
            assert_same(action(), expected(*outcome))
            self.held, self.unfinished, self.possible = outcome, None, [outcome]

    crashes = st.integers(0, 70) | st.just(10**6)

    @rule(
        tiles=st.lists(st.integers(0, 4), min_size=1, unique=True).map(tuple),
        bandwidth=st.sampled_from([0.1, 0.15]),
        strategy=st.sampled_from(["broadcast", "blocked"]),
        changes=crashes,
    )
    def run(self, tiles, bandwidth, strategy, changes):
        paths = [self.path(index) for index in tiles]
        options = {"bandwidth": bandwidth, "dim": 2, "strategy": strategy, "block_size": 80}
        self.attempt(
            lambda: estimate(paths, store=self.store, overwrite=True, **options),
            (tiles, bandwidth),
            changes,
        )

    @precondition(lambda self: self.held and not self.unfinished)
    @rule(index=st.integers(0, 7), changes=crashes)
    def append(self, index, changes):
        tiles, bandwidth = self.held
        outcome = tuple(dict.fromkeys([*tiles, index])), bandwidth
        self.attempt(lambda: append(self.store, self.path(index)), outcome, changes)

    @precondition(lambda self: self.unfinished)
    @rule(changes=crashes)
    def rerun(self, changes):
        self.attempt(*self.unfinished, changes)

    @invariant()
    def is_right_or_hidden(self):
        arrays = visible(self.store)
        assert not arrays or any(shows(arrays, expected(*outcome)) for outcome in self.possible)
        if self.held and not self.unfinished:
            assert_allclose(arrays["density"], expected(*self.held).density, rtol=1e-9)


TestStoreMachine = pytest.mark.full(StoreMachine.TestCase)
TestStoreMachine.settings = settings(
    max_examples=15, stateful_step_count=10, deadline=None, derandomize=True, database=None
)
