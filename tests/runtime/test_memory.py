import subprocess
import sys

import pytest
from helpers import tile

from distkde import InputError, estimate
from distkde._runtime import memory

JOB = "system.slice/job_7"


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_SYSTEM_ROOT", tmp_path)

    def lay_out(groups, limits):
        for name, text in {"../../../proc/self/cgroup": groups, **limits}.items():
            path = (tmp_path / "sys/fs/cgroup" / name).resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")

    return lay_out


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/", {"memory.max": 2**28}),
        (f"0::/{JOB}/step_0", {f"{JOB}/step_0/memory.max": "max", f"{JOB}/memory.max": 2**28}),
        ("5:cpu:/a\n4:memory:/docker/1f", {"memory/memory.limit_in_bytes": 2**28}),
        (f"4:memory:/{JOB}", {f"memory/{JOB}/memory.limit_in_bytes": 2**28}),
    ],
)
def test_the_limit_of_a_container_or_a_job(groups, limits, system, store):
    system(groups, limits)
    assert memory.memory_limit() == 2**28
    for where in (None, store):
        with pytest.raises(InputError, match="of memory"):
            estimate(tile(0, 1_000_000), bandwidth=0.01, dim=2, store=where)


@pytest.mark.parametrize(
    "request_", [{"MEM_PER_NODE": 600}, {"MEM_PER_NODE": 0, "MEM_PER_CPU": 200, "CPUS_ON_NODE": 3}]
)
def test_the_request_of_a_slurm_job(request_, system, monkeypatch):
    for name, value in request_.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert memory.memory_limit() == 600 * 2**20


def test_what_tasks_need_does_not_import_xarray():
    stages = ("read", "index", "evaluate", "stored.write", "maps.raster", "maps.outlines")
    code = (
        f"import sys, {', '.join(f'distkde._job.{each}' for each in stages)}; print(*sys.modules)"
    )
    imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "distkde._job.read" in imported and not {"xarray", "pandas"} & {*imported}
