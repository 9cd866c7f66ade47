import re
import sys
import traceback

import pytest
from helpers import UNTUNED, tile

from distkde import estimate, tune
from distkde._job import driver
from distkde._runtime import progress


def test_a_job_has_one_bar_with_its_stage_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True, raising=False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    estimate(tile(0, 3000), **UNTUNED)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert re.search(r"\r(volumes|check|estimate): +\d+%.*about \d+:\d\d left", shown)
    assert re.match(r"done: +100%", shown.rpartition("\r")[2])
    shares = [int(each) for each in re.findall(r"(\d+)%\|", shown)]
    assert shares == sorted(shares)


def test_an_interrupt_says_how_to_resume_and_little_else(monkeypatch, store):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(driver, "evaluate_at", interrupt)
    with pytest.raises(KeyboardInterrupt, match="the same call resumes") as caught:
        estimate(tile(0), store=store, **UNTUNED)
    assert (
        len(caught.traceback) == 2 and len("".join(traceback.format_exception(caught.value))) < 700
    )


@pytest.mark.slow
def test_a_tuning_leads_with_the_estimator_that_is_used():
    default, paper = (tune(tile(0), estimator=name) for name in ("auto", "paper"))
    assert "<th>estimator</th><td>likelihood" in default._repr_html_()
    assert f"<th>estimated error</th><td>{default.estimated_error:.1%}" in default._repr_html_()
    assert "<th>estimator</th><td>paper" in paper._repr_html_()
