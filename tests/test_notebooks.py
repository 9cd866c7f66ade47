import re
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.full
nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
manager = pytest.importorskip("jupyter_client.manager")
DONE = "_distkde/work/*/receipts/estimate/*"
NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    executed = nbclient.execute(nbformat.read(path, 4), timeout=600)
    outputs = [output for cell in executed.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


def test_an_interrupted_cell_leaves_the_client_usable_and_the_store_resumable(store):
    settings = {"bandwidth": 0.05, "dim": 2, "method": "exact", "block_size": 1000}
    job = f"result = distkde.estimate(points, store={str(store)!r}, **{settings})"
    kernel, session = manager.start_new_kernel()

    def run(code):
        return session.execute_interactive(code, timeout=300)["content"]["status"]

    try:
        assert (
            run(
                "import distkde, distributed\nclient = distributed.Client(n_workers=2, "
                "threads_per_worker=1, dashboard_address='127.0.0.1:0')\npoints = "
                "distkde.datasets.disk(70_000).points"
            )
            == "ok"
        )
        session.execute(job)
        shown = ""
        while "estimate:" not in shown or len(list(store.glob(DONE))) < 4:
            content = session.get_iopub_msg(timeout=120)["content"]
            shown += str(content.get("text") or content.get("data"))
        kernel.interrupt_kernel()
        reply = session.get_shell_msg(timeout=60)["content"]
        uncoloured = re.sub("\x1b.*?m", "", "".join(reply["traceback"]))
        assert reply["ename"] == "KeyboardInterrupt" and len(uncoloured) < 1500
        time.sleep(1)  # the kernel discards requests that arrive right after an error
        assert run("assert client.submit(abs, -1).result() == 1") == "ok"
        assert run(job) == "ok"
        assert (
            run("assert 0 < result.encoding['blocks_computed'] < result.encoding['blocks_total']")
            == "ok"
        )
        assert run("client.close()") == "ok"
    finally:
        session.stop_channels()
        kernel.shutdown_kernel()
