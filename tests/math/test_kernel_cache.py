import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import distkde

KERNELS = {
    "callee.py": "from distkde._math.jit import inline\n@inline\ndef value(): return {}\n",
    "caller.py": "from distkde._math.callee import value\nfrom distkde._math.jit import jit\n"
    "@jit\ndef kernel(): return value()\n",
}
PROGRAM = "from distkde._math.caller import kernel; print(kernel(), len(kernel.stats.cache_hits))"


@pytest.mark.slow
def test_an_upgrade_of_a_callee_alone_compiles_its_callers_anew(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    package = shutil.copytree(
        Path(distkde.__file__).parent, tmp_path / "distkde", ignore=lambda *_: ["__pycache__"]
    )

    def run():
        return subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path).split()

    for name, code in KERNELS.items():
        (package / "_math" / name).write_text(code.format(1))
    assert [run(), run()] == [[b"1", b"0"], [b"1", b"1"]]
    (package / "_math/callee.py").write_text(KERNELS["callee.py"].format(22))
    assert run() == [b"22", b"0"]
    assert len(list(package.rglob("*.nbi"))) == 1
