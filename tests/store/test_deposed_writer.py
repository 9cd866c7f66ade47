"""A writer stalls in one request, another takes over and finishes, and then the request lands."""

import itertools
import shutil
from pathlib import Path

import pytest
from deposing import SETTINGS, deposed_append
from helpers import tile

from distkde import estimate


@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.full)])
def test_no_late_rename_on_a_disk_damages_the_newer_result(stride, tmp_path, store, cli):
    estimate(tile(0, 150), store=tmp_path / "first.zarr", **SETTINGS)
    changes = [(Path, "replace"), (Path, "rename")]
    for stalled in itertools.count(0, stride):
        shutil.rmtree(store, ignore_errors=True)
        shutil.copytree(tmp_path / "first.zarr", store)
        if not deposed_append(str(store), changes, stalled, cli):
            break
    assert stalled > 30
