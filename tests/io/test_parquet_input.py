"""Parquet is counted from its metadata, and decoded once."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from distkde import read
from distkde._io.readers import inputs, parts
from distkde._io.readers.parquet import ParquetReader

POINTS = np.random.default_rng(0).random((1000, 3))


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_MOST_CHUNK_VALUES", 300)
    monkeypatch.setattr(inputs, "batch_rows", lambda width: 70)
    frame = pd.DataFrame(POINTS, columns=list("xyz"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=750)
    return tmp_path / "a.parquet"


def test_large_row_groups_are_split_and_decoded_once(path, monkeypatch):
    parts, original = [], ParquetReader.read

    def recorded(self, part, *arguments):
        parts.append(part)
        return original(self, part, *arguments)

    monkeypatch.setattr(ParquetReader, "read", recorded)
    points = read(path)
    assert points.shape == (1000, 3) and max(points.chunks[0]) == 100 and not parts
    assert_array_equal(points, POINTS)
    assert sorted(parts) == [(0, 1), (1, 2)]
    assert_array_equal(points[420:810], POINTS[420:810])


def test_chunks_that_move_between_processes(path, monkeypatch):
    original = parts._next_chunk
    monkeypatch.setattr(
        parts, "_next_chunk", lambda *given: pickle.loads(pickle.dumps(original(*given)))
    )
    with dask.config.set(scheduler="sync"):
        assert_array_equal(read(path), POINTS)
