"""Real kills of real processes. Every job must end equal to an undisturbed one."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from helpers import COMMAND, assert_same, open_plain, tile
from numpy.testing import assert_allclose

from distkde import estimate
from distkde._runtime.progress import Progress

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore:Object at")]
SETTINGS = {"bandwidth": 0.03, "dim": 2, "method": "exact"}
ROUTE = {"strategy": "blocked", "block_size": 1200}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in (SETTINGS | ROUTE).items()]
# Files whose appearance marks a moment in each stage, in order.
MOMENTS = [
    "_distkde/locks/*",
    "_distkde/work/stage.json",
    "_distkde/work/*/batches/*",
    "_distkde/work/*/splits",
    "_distkde/work/*/receipts/partition/*",
    "_distkde/work/*/receipts/index/1",
    "_distkde/work/*/receipts/estimate/0",
    "_distkde/work/*/receipts/estimate/9",
    "density/c{}0*",
    "inside/c{}0*",
    "points/c{}0*",
]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    paths = [folder / f"{index}.npy" for index in range(3)]
    for index, path in enumerate(paths):
        np.save(path, tile(index, 15_000))
    estimate(paths[:2], store=folder / "start.zarr", **SETTINGS, **ROUTE)
    return paths, folder / "start.zarr", estimate(paths, **SETTINGS)


def start(*words):
    return subprocess.Popen(
        [*COMMAND, *map(str, words), "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell makes its background jobs ignore Ctrl-C, and children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def wait_for(store, moment, is_running, is_append=False):
    """Until that moment or a later one: some are over within milliseconds."""
    patterns = [each.format("." if is_append else "/") for each in MOMENTS[moment:]]
    deadline = time.monotonic() + 300
    while is_running():
        assert time.monotonic() < deadline
        with suppress(OSError):
            if any(any(store.glob(pattern)) for pattern in patterns):
                return
        time.sleep(0.001)


def receipts(store):
    return len(
        [
            path
            for path in store.glob("_distkde/work/*/receipts/estimate/*")
            if path.name.isdecimal()
        ]
    )


@pytest.mark.parametrize("moment", range(len(MOMENTS)))
def test_sigkill_of_the_whole_job(moment, survey, store, cli):
    """A fresh run and an append by turns, so that each is killed in every phase."""
    (paths, first, clean), is_append = survey, bool(moment % 2)
    words = ("append", store, paths[2]) if is_append else ("run", *paths, "-o", store, *FLAGS)
    if is_append:
        shutil.copytree(first, store)
    with start(*words, "--workers", 2) as job:
        wait_for(store, moment, lambda: job.poll() is None, is_append)
        time.sleep(np.random.default_rng([is_append, moment]).uniform(0, 0.01))
        os.killpg(job.pid, signal.SIGKILL)
    assert job.returncode == -signal.SIGKILL

    if (store / "zarr.json").exists() and "density" in (seen := open_plain(store)):
        whole = clean if seen.sizes["point"] == 45_000 else open_plain(first)
        assert_allclose(seen.density, whole.density, rtol=1e-9)
    kept = receipts(store)
    status, out, err = cli(*words, "--json")
    assert status == 0, err
    assert json.loads(out)["blocks_computed"] <= json.loads(out)["blocks_total"] - kept
    assert_same(open_plain(store), clean)
    assert not list(store.rglob("*.partial")) and not (store / "_distkde/work").exists()


@pytest.mark.parametrize("cluster_flags", [(), ("--workers", 2)])
def test_ctrl_c_and_a_second_writer(cluster_flags, survey, store, cli):
    paths, _, clean = survey
    words = ("run", *paths, "-o", store, *FLAGS)
    with start(*words, *cluster_flags) as job:
        wait_for(store, 6, lambda: job.poll() is None)
        os.killpg(job.pid, signal.SIGSTOP)
        refusal, info = cli(*words), cli("info", store)
        os.killpg(job.pid, signal.SIGINT)
        os.killpg(job.pid, signal.SIGCONT)
        err = job.communicate(timeout=60)[1]
    assert refusal[0] == 2 and f"process {job.pid}" in refusal[2]
    assert "incomplete" in info[1] and "stage estimate" in info[1]
    assert job.returncode == 1 and "interrupted" in err and "Traceback" not in err
    assert cli(*words)[0] == 0
    assert_same(open_plain(store), clean)


def workers_of(job):
    """The children of the process from which they are forked, where there is one."""
    family = psutil.Process(job.pid).children(recursive=True)
    return [each for each in family if each.num_threads() > 3 and not each.children()], family


def assert_all_end(processes):
    deadline = time.monotonic() + 30
    for each in processes:
        with suppress(psutil.NoSuchProcess):
            while each.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.05)


@pytest.mark.parametrize("victim", ["workers", "their parent", "client"])
def test_a_kill_among_the_processes_of_a_command(victim, survey, store, cli):
    paths, _, clean = survey
    words = ("run", *paths, "-o", store, *FLAGS)
    with start(*words, "--workers", 2) as job:
        wait_for(store, 5, lambda: job.poll() is None)
        workers, family = workers_of(job)
        assert len(workers) == 2
        victims = {"workers": workers, "their parent": [workers[0].parent()], "client": [job]}
        for each in victims[victim]:
            each.kill()
        err = job.communicate(timeout=120)[1]
    assert_all_end(family)
    assert (job.returncode if victim != "client" else cli(*words)[0]) == 0, err
    assert_same(open_plain(store), clean)


def kill_a_worker(cluster, client):
    psutil.Process(next(iter(client.run(os.getpid).values()))).kill()


def grow_and_shrink(cluster, client):
    cluster.scale(3)
    client.wait_for_workers(3)
    cluster.scale(1)


@pytest.mark.parametrize(
    ("disturb", "stage"),
    [(kill_a_worker, "index"), (kill_a_worker, "estimate"), (grow_and_shrink, "estimate")],
)
def test_workers_that_die_join_and_leave(disturb, stage, survey, store, monkeypatch):
    paths, _, clean = survey
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    disturbed = []

    @contextmanager
    def interfering(self, name, total):
        """At the first progress. With this many blocks, some are not yet submitted then."""

        def advance(count):
            if name == stage and not disturbed:
                disturbed.append(count)
                disturb(cluster, client)

        yield advance

    monkeypatch.setattr(Progress, "stage", interfering)
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        result = estimate(paths, store=store, strategy="blocked", block_size=275, **SETTINGS)
    assert disturbed[0] < result.encoding["blocks_total"]
    assert_same(open_plain(store), clean)


def test_kills_at_random_moments():
    script = Path(__file__).parents[1] / "random_kills.py"
    ended = subprocess.run([sys.executable, script, "12"], capture_output=True, text=True)
    assert ended.stdout.startswith("12 kills"), ended.stderr
