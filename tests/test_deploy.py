"""The recipes in deploy/. SLURM and TLS are run on loopback; container files are validated."""

import importlib.metadata
import json
import os
import runpy
import shutil
import socket
import subprocess
import sys
import threading
import time
from argparse import Namespace
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from helpers import assert_same, open_plain, report, tile

from distkde import estimate

pytestmark = pytest.mark.full
DEPLOY = Path(__file__).parents[1] / "deploy"


@pytest.fixture(autouse=True)
def _this_environment_first(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")


def output(*words):
    return subprocess.run(
        list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@contextmanager
def running(*words):
    with psutil.Popen(list(map(str, words))) as process:
        try:
            yield process
        finally:
            process.terminate()


def eventually(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return answer


def listening_addresses(*processes):
    family = [
        each for process in processes for each in (process, *process.children(recursive=True))
    ]
    return {c.laddr.ip for each in family for c in each.net_connections() if c.status == "LISTEN"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_plain_hosts_with_tls(cli, tmp_path, store):
    require("openssl")
    np.save(cloud := tmp_path / "cloud.npy", tile(0))
    ours, theirs, file = tmp_path / "ours", tmp_path / "theirs", tmp_path / "scheduler.json"
    for folder in (ours, theirs):
        output(DEPLOY / "hosts/make-certificates.sh", folder)
    options = ("--port=0", "--dashboard-address=127.0.0.1:0", "--scheduler-file", file)
    with running(DEPLOY / "hosts/scheduler.sh", ours, "127.0.0.1", *options) as scheduler:
        address = json.loads(eventually(lambda: file.exists() and file.read_text()))["address"]
        with running(DEPLOY / "hosts/worker.sh", ours, address) as workers:

            def run(where, keys):
                tls = keys and (
                    "--tls-ca-file",
                    ours / "ca.pem",
                    "--tls-cert",
                    keys / "client.pem",
                    "--tls-key",
                    keys / "client.key",
                )
                return cli("run", cloud, "-o", store, "--bandwidth=0.1", "--json", *where, *tls)

            for where, keys in (
                (address, ()),
                (address, theirs),
                (address.replace("tls", "tcp"), ()),
            ):
                status, _, err = run(("--scheduler", where), keys)
                assert status == 2 and "cannot connect" in err and not store.exists()
            assert report(run(("--scheduler-file", file), ours))["blocks_computed"] == 1
            assert report(run(("--scheduler", address), ours))["blocks_computed"] == 0
            assert listening_addresses(scheduler, workers) == {"127.0.0.1"}
    assert_same(open_plain(store), estimate(tile(0), bandwidth=0.1))


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """A private single-node SLURM. It claims more cores than there are, to hold several jobs."""
    require("slurmctld", "slurmd", "munged")
    host = socket.gethostname().partition(".")[0]
    if os.geteuid() or not socket.gethostbyname(host).startswith("127."):
        pytest.skip("needs root, and a host name that resolves to loopback")
    folder = tmp_path / "slurm"
    folder.mkdir()
    (folder / "key").write_bytes(os.urandom(128))
    (folder / "key").chmod(0o600)
    (folder / "slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost={host}(127.0.0.1)
        SlurmctldPort={free_port()}
        SlurmdPort={free_port()}
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        AuthInfo=socket={folder}/socket,cred_expire=10
        StateSaveLocation={folder}
        SlurmdSpoolDir={folder}/spool
        SlurmctldPidFile={folder}/controller.pid
        SlurmdPidFile={folder}/node.pid
        ProctrackType=proctrack/linuxproc
        SelectType=select/cons_tres
        SelectTypeParameters=CR_CPU
        SchedulerParameters=sched_interval=2
        SlurmdParameters=config_overrides
        NodeName={host} NodeAddr=127.0.0.1 CPUs=6 RealMemory=16000
        PartitionName=all Nodes=ALL Default=YES State=UP
    """)
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    with ExitStack() as stack:
        files = [f"--{name}-file={folder}/{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(
            running("munged", "--foreground", "--force", f"--socket={folder}/socket", *files)
        )
        eventually((folder / "socket").exists)
        daemons = [stack.enter_context(running(name, "-D")) for name in ("slurmctld", "slurmd")]
        eventually(
            lambda: "idle" in subprocess.run(["sinfo"], capture_output=True, text=True).stdout, 60
        )
        assert listening_addresses(*daemons) == {"127.0.0.1"}
        yield
        for job in output("squeue", "-ho%i").split():
            output("scancel", job)
        eventually(lambda: not output("squeue", "-h"))


def test_slurm_with_a_cancelled_worker_and_a_requeued_job(slurm, tmp_path, store, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DISTKDE_LAUNCH", str(DEPLOY / "slurm/launch.py"))
    np.save("cloud.npy", points := tile(0, 150_000))
    words = (
        "--cores 1 --memory 2GB --max-jobs 2 -- run cloud.npy -o out.zarr "
        "--bandwidth 0.1 --dim 2 --method exact --block-size 1500 --json"
    )
    job = output(
        "sbatch", "--parsable", "--output=log", DEPLOY / "slurm/job.sbatch", *words.split()
    ).strip()

    def done():
        return len(list(store.glob("_distkde/work/*/receipts/estimate/*")))

    def workers():
        return output("squeue", "--name=distkde-worker", "--states=RUNNING", "-ho%i").split()

    eventually(lambda: done() > 3 and len(workers()) == 2)
    output("scancel", cancelled := workers()[0])
    before = done()
    eventually(lambda: done() > before + 3 and set(workers()) - {cancelled})
    output("scancel", "--batch", "--signal=USR1", job)  # as at the time limit
    eventually(lambda: "Restarts=1" in output("scontrol", "show", "job", job))
    eventually(lambda: job not in output("squeue", "-ho%i").split(), 600)
    assert "COMPLETED" in output("scontrol", "show", "job", job), Path("log").read_text()
    (summary,) = (
        json.loads(line) for line in Path("log").read_text().splitlines() if line.startswith("{")
    )
    assert 0 < summary["blocks_computed"] < summary["blocks_total"] - before
    rows = np.arange(0, len(points), 500)
    assert_same(
        open_plain(store),
        estimate(points, points[rows], bandwidth=0.1, dim=2, method="exact"),
        rows=rows,
    )


def test_a_slurm_cluster_closes_while_its_jobs_are_still_referred_to(slurm, tmp_path):
    flags = Namespace(partition=None, account=None, cores=1, memory="1GB", minutes=5)
    flags.interface, flags.folder = "lo", tmp_path / "jobs"
    with runpy.run_path(DEPLOY / "slurm/launch.py")["make_cluster"](flags) as cluster:
        cluster.scale(jobs=1)
        (job,) = eventually(lambda: list(cluster.workers.values()))
    assert job.status.name == "closed"


def test_slurm_s_default_workers_are_replaced_when_their_time_is_up(slurm, tmp_path, monkeypatch):
    """The node has room for one job of four workers, whose lifetime is under a minute."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DISTKDE_LAUNCH", str(DEPLOY / "slurm/launch.py"))
    np.save("cloud.npy", tile(0, 4_000_000))
    words = "--minutes 1 --max-jobs 1 -- run cloud.npy -o out.zarr --bandwidth 0.1 --dim 2"
    words += " --method exact --block-size 300"
    output("sbatch", "--output=log", DEPLOY / "slurm/job.sbatch", *words.split())

    def workers():
        return set(output("squeue", "--name=distkde-worker", "--states=RUNNING", "-ho%i").split())

    def done():
        return set(Path("out.zarr").glob("_distkde/work/*/receipts/*/*"))

    first = eventually(workers)
    eventually(lambda: workers() - first)
    before = done()
    eventually(lambda: len(done() - before) > 3)
    assert f"Worker jobs ended: {first.pop()}" in Path("log").read_text()


def test_a_refused_submission_is_tried_again_and_a_hidden_job_is_kept(tmp_path, monkeypatch):
    stand_ins = {
        "sbatch": f"echo >> {tmp_path}/tries; [ $(wc -l < {tmp_path}/tries) -gt 2 ] && echo 7",
        "squeue": f'echo >> {tmp_path}/looks; case "$*" in *--all*) echo 7;; esac',
        "scancel": "",
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    launch, stopped = runpy.run_path(DEPLOY / "slurm/launch.py"), threading.Event()
    launch["replace_ended_jobs"].__globals__["SECONDS_BETWEEN_CHECKS"] = 0.2
    flags = Namespace(interface="lo", partition=None, account=None, cores=1, memory="2GB")
    flags.minutes, flags.folder = 60, tmp_path / "jobs"

    def lines(name):
        return (tmp_path / name).exists() and (tmp_path / name).read_text().count("\n")

    with launch["make_cluster"](flags) as cluster:
        cluster.adapt(minimum_jobs=1, maximum_jobs=1, interval="100ms")
        watcher = threading.Thread(target=launch["replace_ended_jobs"], args=(cluster, stopped))
        watcher.start()
        try:
            eventually(lambda: lines("tries") >= 3)
            looks = lines("looks")
            eventually(lambda: lines("looks") > looks + 5)
            assert watcher.is_alive() and lines("tries") == 3
        finally:
            stopped.set()
            watcher.join()


def test_shell_scripts_and_dockerfile_pass_their_linters():
    require("shellcheck", "hadolint")
    assert output("shellcheck", *DEPLOY.rglob("*.sh"), DEPLOY / "slurm/job.sbatch") == ""
    assert output("hadolint", DEPLOY / "containers/Dockerfile") == ""


def test_compose_fits_its_schema_and_publishes_on_loopback():
    require("check-jsonschema")
    compose = DEPLOY / "containers/compose.yaml"
    assert "ok" in output("check-jsonschema", "--builtin-schema", "vendor.compose-spec", compose)
    services = yaml.safe_load(compose.read_text())["services"].values()
    assert [port for service in services for port in service.get("ports", [])] == [
        "127.0.0.1:8787:8787"
    ]


def closed(schema):
    """Kubernetes drops unknown fields in silence; here a misspelt one is to be an error."""
    if not isinstance(schema, dict):
        return schema
    extra = {"additionalProperties": False} if "properties" in schema and "type" in schema else {}
    return extra | {key: closed(value) for key, value in schema.items()}


def test_the_dask_job_fits_the_operator_s_schema():
    jsonschema = pytest.importorskip("jsonschema")
    kubernetes_validate = pytest.importorskip("kubernetes_validate")
    try:
        files = importlib.metadata.files("dask-kubernetes")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("dask-kubernetes is not installed")
    definition = yaml.safe_load(
        next(file for file in files if file.match("crds/daskjob.yaml")).read_text()
    )
    schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    job, policy = yaml.safe_load_all((DEPLOY / "containers/daskjob.yaml").read_text())
    jsonschema.validate(job["spec"], closed(schema))
    kubernetes_validate.validate(policy, "1.33", strict=True)
    assert job["spec"]["cluster"]["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
