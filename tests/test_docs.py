"""The manual's `python` and `bash` examples run. Its `sh` blocks install or deploy, and do not."""

import doctest
import importlib
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import write_las
from matplotlib import pyplot

import distkde

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(
        r"^```(python|bash)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def sample_files(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    Path("tiles").mkdir()
    for index, name in enumerate(("survey.laz", "tiles/a.laz", "tiles/b.laz", "tiles/c.laz")):
        points = (rng.random((1500, 3)) + np.array([index, 0, 0])) * [100, 100, 0.1]
        write_las(name, points, epsg=32632, classification=rng.choice([1, 2], 1500).astype("u1"))
    places = pd.DataFrame(rng.uniform(1, 9, (500, 3)), columns=["lon", "lat", "population"])
    places.to_csv("places.csv", index=False)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_examples(page, sample_files, cli):
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
            continue
        for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
            status, _, err = cli(*words)
            assert (program, status) == ("distkde", 0), err
    pyplot.close("all")


@pytest.mark.parametrize("module", ["datasets", "_api.density", "_api.estimate", "_api.sklearn"])
def test_docstrings(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"distkde.{module}"))
    assert attempted and not failed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_names_all_that_is_public():
    names = {*dir(distkde), *distkde.plot.__all__, *distkde.datasets.__all__} - {"__version__"}
    names |= set(inspect.signature(distkde.estimate).parameters)
    assert names <= set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text("utf-8")))
