"""Jobs leave the warnings and the BLAS threads of the user's process as they were."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pytest
from threadpoolctl import threadpool_info

from distkde import estimate, read
from distkde._job import driver
from distkde._process import ignoring_warnings


def test_workbooks_that_are_read_on_threads(tmp_path, rng, monkeypatch):
    book = openpyxl.Workbook()
    for row in rng.random((20, 2)).tolist():
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    load, both = openpyxl.load_workbook, threading.Barrier(2, timeout=60)

    def together(*arguments, **options):
        both.wait()
        return load(*arguments, **options)

    read(path).compute()  # imports add filters of their own
    before = list(warnings.filters)
    monkeypatch.setattr(openpyxl, "load_workbook", together)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: read(path).compute(scheduler="sync"), range(2)))
    assert warnings.filters == before


def test_only_one_thread_is_silenced():
    with pytest.warns(UserWarning) as caught, ignoring_warnings(), ThreadPoolExecutor(1) as pool:
        warnings.warn("ours", stacklevel=1)
        pool.submit(warnings.warn, "theirs").result()
    assert [str(each.message) for each in caught] == ["theirs"]


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_the_first_of_two_jobs_ends_first(rng, monkeypatch):
    points, settings = rng.random((200, 5)), {"bandwidth": 0.9, "dim": 5}
    estimate(points, **settings)
    has_begun, may_end = ([threading.Event(), threading.Event()] for _ in range(2))
    read_points, turns = driver.read_points, iter(range(2))

    def held(workspace):
        has_begun[turn := next(turns)].set()
        assert may_end[turn].wait(60)
        return read_points(workspace)

    monkeypatch.setattr(driver, "read_points", held)
    with ThreadPoolExecutor(2) as pool:
        before, jobs = blas_threads(), []
        for each in has_begun:
            jobs.append(pool.submit(estimate, points, **settings))
            assert each.wait(60)
        for job, each in zip(jobs, may_end, strict=True):
            during = blas_threads()
            each.set()
            job.result()
            assert 1 in during
        assert blas_threads() == before
