"""No update loses an array that the user has added, or leaves a store that xarray cannot open."""

import numpy as np
import pytest
import xarray as xr
from helpers import contents, open_plain, tile
from numpy.testing import assert_array_equal

from distkde import InputError, append, estimate

pytestmark = pytest.mark.usefixtures("unaudited")
SETTINGS = {"bandwidth": 0.2, "dim": 2}
POINTS = tile(0, 200)


def add(store, group=None, **arrays):
    xr.Dataset(arrays).to_zarr(store, group=group, mode="a", consolidated=False)


@pytest.mark.parametrize(
    "update",
    [
        lambda store: append(store, tile(1)),
        lambda store: estimate(POINTS[:150], store=store, overwrite=True, **SETTINGS),
        lambda store: estimate(POINTS[::-1], store=store, overwrite=True, **SETTINGS),
    ],
)
def test_other_rows_are_refused_beforehand(update, store):
    estimate(POINTS, store=store, **SETTINGS)
    add(store, label=("point", np.arange(200)))
    estimate(POINTS, store=store, **SETTINGS)  # restores the attributes that xarray has dropped
    before = contents(store)
    with pytest.raises(InputError, match=r"arrays of your own beside the result: label\."):
        update(store)
    assert contents(store) == before
    assert_array_equal(open_plain(store).label, np.arange(200))


def test_a_variable_does_not_replace_an_array_of_its_name(store):
    estimate(POINTS, store=store, variables="density", **SETTINGS)
    add(store, stderr=("point", np.arange(200.0)))
    with pytest.raises(InputError, match=r"stderr.*would be replaced"):
        estimate(POINTS, store=store, overwrite=True, **SETTINGS)
    assert_array_equal(open_plain(store).stderr, np.arange(200))


def test_arrays_that_are_in_no_way_stay(store):
    estimate(POINTS, store=store, **SETTINGS)
    add(store, "mine", label=("point", np.arange(200)))
    add(store, origin=("axis", [3.0, 4.0]), years=("survey", [2020, 2024]))
    append(store, tile(1, 100))
    add(store, label=("point", np.arange(300)))
    estimate(store, store=store, overwrite=True, bandwidth=0.3, dim=2)
    seen = open_plain(store)
    assert seen.bandwidth == 0.3 and seen.label[-1] == 299 and seen.years[1] == 2024
    assert open_plain(store, group="mine").label.size == 200
