import socket
import subprocess
import sys

import dask
import numpy as np
import pytest
from helpers import COMMAND, assert_same, open_plain, report

from distkde import datasets, estimate

POINTS = datasets.hemisphere(1000).points


@pytest.fixture
def cloud(tmp_path):
    np.save(tmp_path / "cloud.npy", POINTS)
    return tmp_path / "cloud.npy"


def test_every_setting_reaches_the_estimator(cli, cloud, store, tmp_path, rng):
    np.save(tmp_path / "weights.npy", weights := rng.random(1000))
    flags = (
        "--bandwidth 0.2 --dim 2 --ratio 1.5 --no-tangent --tol 1e-4 --leave-one-out "
        "--method exact --strategy blocked --block-size 300 --json"
    )
    summary = report(
        cli("run", cloud, "-o", store, "--weights", tmp_path / "weights.npy", *flags.split())
    )
    assert (summary["strategy"], summary["blocks_total"], summary["n_points"]) == (
        "blocked",
        4,
        1000,
    )
    settings = {"ratio": 1.5, "tangent": False, "tol": 1e-4, "leave_one_out": True}
    assert_same(
        open_plain(store), estimate(POINTS, bandwidth=0.2, dim=2, weights=weights, **settings)
    )


@pytest.mark.slow
def test_summaries_and_pictures(cli, cloud, store, tmp_path):
    assert "1 of 1 blocks" in cli("run", cloud, "--query", cloud, "-o", store)[1]
    assert "complete" in cli("info", store)[1]
    chosen = report(
        cli(
            "tune",
            cloud,
            "--json",
            "--plot",
            tmp_path / "tune.png",
            "--local",
            tmp_path / "local.npy",
        )
    )
    assert chosen["bandwidth"] == open_plain(store).bandwidth and np.load(
        tmp_path / "local.npy"
    ).shape == (1000,)
    assert "plateau" in cli("tune", cloud)[1]
    for kind in ("map", "3d", "compare", "boundary"):
        assert cli("plot", store, "-o", tmp_path / f"{kind}.png", "--kind", kind)[0] == 0
    assert [path.read_bytes()[1:4] for path in tmp_path.glob("*.png")] == [b"PNG"] * 5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bandwidth -1", "bandwidth must"),
        ("--dim two", "dim must"),
        ("--workers 0", "positive"),
        ("--memory-limit 1GB", "--workers"),
        ("--workers 1 --memory-limit lots", "a size"),
        ("--workers 1 --memory-limit 50MB", "Raise --memory-limit"),
        ("--columns 0,7", "no column '7'"),
        ("--classes 2", "LAS"),
    ],
)
def test_bad_usage_exits_with_2(flags, message, cli, cloud, store):
    status, out, err = cli("run", cloud, "-o", store, *flags.split())
    assert (status, out) == (2, "") and message in err and not store.exists()


def test_an_unreachable_scheduler(cli, cloud, store):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        deaf.bind(("127.0.0.1", 0))
        status, _, err = cli(
            "run", cloud, "-o", store, "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        )
    assert status == 2 and "cannot connect to the scheduler" in err and not store.exists()


@pytest.mark.parametrize(
    ("module", "heavy"), [("main", {"numpy", "dask", "numba"}), ("commands", {"xarray", "pandas"})]
)
def test_a_command_imports_only_what_it_needs(module, heavy):
    code = f"import sys, distkde._cli.{module}; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.full
def test_the_demo_on_a_local_cluster(tmp_path):
    done = subprocess.run(
        [*COMMAND, "demo"], capture_output=True, text=True, cwd=tmp_path, check=True
    )
    errors = {
        line.split()[0]: float(line.split()[1][:-1])
        for line in done.stdout.splitlines()
        if line.startswith("density")
    }
    assert errors["density_standard"] < -35 and abs(errors["density"]) < 8
    assert "Dashboard: http://127.0.0.1:" in done.stderr and "Traceback" not in done.stderr
    assert done.stderr.endswith("Finding the edge\nEstimating\nWriting\n")
