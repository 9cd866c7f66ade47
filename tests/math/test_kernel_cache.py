import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import distkde

pytestmark = pytest.mark.full
KERNELS = {
    "callee.py": "from distkde._math.jit import inline\n@inline\ndef value(): return {}\n",
    "caller.py": "from distkde._math.callee import value\nfrom distkde._math.jit import jit\n"
    "@jit\ndef kernel(): return value()\n",
}
PROGRAM = "from distkde._math.caller import kernel; print(kernel(), len(kernel.stats.cache_hits))"
EVERYDAY = """
import sys, tempfile
import dask.array as da, numpy as np
from numba.core import event
import distkde

with event.install_recorder("numba:compile") as recorder, tempfile.TemporaryDirectory() as folder:
    for d in (1, 2, 3, 5):
        points = np.random.default_rng(0).random((140_000, d))
        distkde.estimate(points[:3000], store=f"{folder}/{d}")
        distkde.append(f"{folder}/{d}", points[3000:3100])
        distkde.fit(f"{folder}/{d}").at(da.from_array(points[:100])).compute()
        distkde.estimate(points[:500], bandwidth=0.3, dim=1, method="fast", leave_one_out=True)
        distkde.tune(points[:500], local=True)
        if d < 3:
            distkde.estimate(points, bandwidth=0.2, dim=d)
            distkde.fit(points[:3000]).grid(0.05).compute()
    distkde._math.thresholds.LARGE_CLOUD = 1000
    for d in (1, 2, 3):
        distkde.estimate(np.random.default_rng(0).random((6000, d)), variables="density,volume")
print(*(each.data["dispatcher"].__name__ for _, each in recorder.buffer))
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    ignored = shutil.ignore_patterns("__pycache__", "compiled")
    copy = shutil.copytree(Path(distkde.__file__).parent, tmp_path / "distkde", ignore=ignored)
    for name, code in KERNELS.items():
        (copy / "_math" / name).write_text(code.format(1))
    return copy


def start(package):
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM], cwd=package.parent, stdout=subprocess.PIPE, text=True
    )


def run(package):
    return start(package).communicate()[0].strip()


def test_an_upgrade_of_a_callee_alone_compiles_its_callers_anew(package):
    assert [run(package), run(package)] == ["1 0", "1 1"]
    (package / "_math/callee.py").write_text(KERNELS["callee.py"].format(22))
    assert run(package) == "22 0"
    assert len(list(package.rglob("*.kernel"))) == 1


def test_processes_that_start_together_compile_once(package):
    processes = [start(package) for _ in range(3)]
    assert sorted(each.communicate()[0].strip() for each in processes) == ["1 0", "1 1", "1 1"]


@pytest.mark.parametrize("is_built_in", [False, True])
@pytest.mark.parametrize("kept_from", [None, 4096], ids=["cut off", "a page lost"])
def test_a_damaged_kernel_is_compiled_again_once(kept_from, is_built_in, package):
    run(package)
    (kernel,) = package.rglob("*.kernel")
    if is_built_in:
        (built := package / "_math/compiled").mkdir()
        kernel = kernel.rename(built / kernel.name)
    data = kernel.read_bytes()
    kernel.write_bytes(data[:512] + (bytes(3584) + data[kept_from:] if kept_from else b""))
    assert [run(package), run(package)] == ["1 0", "1 1"]


def test_after_distkde_compile_no_job_compiles(cli, tmp_path, monkeypatch):
    """An empty folder hides what other tests have compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert cli("compile")[0] == 0
    compiled = subprocess.check_output([sys.executable, "-c", EVERYDAY], text=True, cwd=tmp_path)
    assert not compiled.split()
