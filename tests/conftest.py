import os
from pathlib import Path

import dask
import matplotlib
import numpy as np
import pytest
from distributed import Client, LocalCluster

matplotlib.use("agg")
# Without these, gcsfs asks Google's metadata server, even when it is given an emulator.
os.environ.update(NO_GCE_CHECK="true", GCSFS_NO_TELEMETRY="1")
SHARED = Path(__file__).parents[2] / "shared"
# The cluster idles through most tests. At their usual pace its monitors take a sixth of a core.
RARE_MONITORING = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.worker.profile.enabled": False,
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Real clouds are large, so their tests are left to .ci/full."""
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker("full")


@pytest.fixture
def shared():
    """Real clouds and expected values, if they lie beside the checkout."""

    def locate(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not available")
        return SHARED / name

    return locate


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def unaudited(monkeypatch):
    """Spares the paper's estimator its check, which is most of the work for a few queries."""
    monkeypatch.setattr("distkde._math.paper.estimator.Paper.audit", lambda *_: None)


@pytest.fixture(scope="session")
def cluster():
    with dask.config.set(RARE_MONITORING):
        started = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
    with started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its exit status, stdout and stderr."""
    from distkde._cli.main import main

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
