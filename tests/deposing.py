"""The scene in which a stalled writer loses its store to another."""

import itertools
import json
import warnings
from contextlib import ExitStack, suppress
from unittest import mock

import numpy as np
from helpers import open_plain, tile
from zarr.core.buffer.cpu import Buffer

from distkde import append, estimate
from distkde._errors import LockLostError
from distkde._files.locations import open_storage
from distkde._files.options import using
from distkde._store import lock

SETTINGS = {"bandwidth": 0.2, "dim": 2, "variables": "density", "block_size": 100}


def deposed_append(store, changes, stalled, cli, options=None):
    """Append to a store of tile(0, 150), and let a rival append in the midst of one change.

    `changes` are the methods that send a change once every check has passed, and `stalled` counts
    their calls. Returns False if the append needed fewer.
    """
    counter, held = itertools.count(), []
    given = {"storage_options": options}

    def stalling(method):
        def late(*arguments, **keywords):
            if not held and next(counter) == stalled:
                held.append(None)
                held[0] = append(store, tile(2, 170), **given).compute()
            return method(*arguments, **keywords)

        return late

    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        stack.enter_context(mock.patch.object(lock, "_is_running", lambda *_: False))
        stack.enter_context(mock.patch.object(lock, "HEARTBEAT_SECONDS", 1000))
        for owner, name in changes:
            stack.enter_context(mock.patch.object(owner, name, stalling(getattr(owner, name))))
        first = None
        with suppress(LockLostError):
            first = append(store, tile(1, 130), **given)
    if not held:
        return False
    with using(options):
        storage = open_storage(store)
    shown = open_plain({key: Buffer(storage.read(key)) for key in storage.sizes("")})
    assert cli("info", store, "--verify", "--storage-options", json.dumps(options or {}))[0] == 0
    assert shown.n_points in ((450,) if first else (320, 450))
    assert np.isin(held[0].points, shown.points).all()
    expected = estimate(shown.points.values, **SETTINGS)
    np.testing.assert_allclose(shown.density, expected.density, 1e-9)
    return True
