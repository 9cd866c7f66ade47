import numpy as np
import pytest
from helpers import assert_same, tile

from distkde import InputError, estimate
from distkde._job import costs
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.partition import find_splits, sample_ranks
from distkde._math.spatial.tree import as_records
from distkde._runtime import shuffle
from distkde._runtime.executor import Resources


def test_blocks_are_balanced_on_clustered_and_identical_points(rng):
    records = as_records(
        np.vstack([rng.random((5000, 2)), rng.random((55_000, 2)) / 1000, np.zeros((40_000, 2))])
    )
    sample = records[sample_ranks(len(records), 37, 2)[1]]
    counts = np.bincount(find_splits(sample, 37)(records))
    assert len(counts) == 37 and counts.max() < 1.3 * counts.mean()


def test_blocks_within_reach(rng):
    low = rng.random((300, 3))
    high = low + rng.random((300, 3)) ** 4
    tree = BoxTree(np.hstack([low, high]))
    for index in range(0, 300, 10):
        gaps = np.linalg.norm(
            np.maximum(np.maximum(low - high[index], low[index] - high), 0), axis=1
        )
        assert (
            tree.within(np.r_[low[index], high[index]], 0.1).tolist()
            == np.flatnonzero(gaps <= 0.1).tolist()
        )


def test_a_shuffle_of_several_levels(monkeypatch, store):
    points = tile(0, 3000)
    monkeypatch.setattr(shuffle, "MOST_FAN_OUT", 4)
    monkeypatch.setattr(costs, "chunk_rows", lambda _: 130)
    result = estimate(points, bandwidth=0.05, dim=2, block_size=70, store=store)
    assert len(result.density.chunks[0]) == 24
    assert_same(result, estimate(points, bandwidth=0.05, dim=2))


def test_the_strategy_follows_the_memory():
    workers = Resources(threads=2, threads_per_worker=1, worker_memory=1e9)
    small, large = (costs.Workload(3, count, count, 100_000, 15) for count in (10**6, 10**8))
    assert [costs.choose_strategy("auto", work, workers) for work in (small, large)] == [
        "broadcast",
        "blocked",
    ]
    with pytest.raises(InputError, match="--strategy blocked"):
        costs.check_broadcast(large.index_bytes, workers)
    with pytest.raises(InputError, match="--block-size"):
        costs.check_memory(costs.Workload(3, 10**8, 10**8, 10**7, 15), workers)


def test_the_forecast_leaves_out_an_estimator_that_will_not_run(monkeypatch, caplog, store, rng):
    monkeypatch.setattr(costs, "_LONG_SECONDS", -1)
    with caplog.at_level("INFO", "distkde"):
        estimate(rng.normal(size=(1000, 4)), variables="log_density", store=store)
    assert "Expected: 0.0e+00 kernel terms" in caplog.text
