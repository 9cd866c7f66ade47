"""The manual's `python` and `bash` examples run. Its `sh` blocks install or deploy, and do not."""

import doctest
import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import write_las, write_layer
from matplotlib import pyplot

import distkde

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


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
    places.to_csv("quakes.csv", index=False)
    places.assign(year=rng.choice([2023, 2024], 500)).to_csv("events.csv", index=False)
    write_layer("contract.gpkg", [shapely.box(10, 10, 110, 90)], 32632)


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


@pytest.mark.full
@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("docs/gallery/*.py")), ids=lambda each: each.stem
)
def test_the_gallery_draws_the_pictures_that_the_manual_has(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", sys.path.copy())
    runpy.run_path(str(script))
    pyplot.close("all")
    drawn = [path.relative_to(tmp_path) for path in tmp_path.rglob("*.png")]
    assert drawn and all((ROOT / "docs/images" / path).exists() for path in drawn)


def public_objects():
    objects = [getattr(distkde, name) for name in dir(distkde)]
    modules = filter(inspect.ismodule, objects)
    objects += [getattr(module, name) for module in list(modules) for name in module.__all__]
    for each in filter(callable, objects):
        if not (inspect.isclass(each) and issubclass(each, Exception)):
            yield each
            members = vars(each).items() if inspect.isclass(each) else ()
            yield from (
                member
                for name, member in members
                if inspect.isfunction(member) and not name.startswith("_")
            )


for_all_that_is_public = pytest.mark.parametrize(
    "public", list(public_objects()), ids=lambda each: each.__qualname__
)


@for_all_that_is_public
def test_parameters_are_documented(public):
    text = inspect.getdoc(public)
    section = re.search(r"Parameters\n-+\n(.*?)\n\n", text, re.DOTALL)
    headings = re.findall(r"^\S.*", section[1] if section else "", re.MULTILINE)
    is_only_returned = public in (distkde.Density, distkde.Tuning, distkde.datasets.Sample)
    expected = set() if is_only_returned else set(inspect.signature(public).parameters) - {"self"}
    assert set(re.findall(r"\w+", " ".join(headings))) == expected
    assert ">>>" in text


@pytest.mark.slow
@for_all_that_is_public
def test_docstring_examples(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted and not failed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_generated_reference_has_all_that_is_public():
    listed = re.findall(r"^::: distkde\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert set(listed) == set(dir(distkde)) - {"__version__"}


def test_the_reference_names_all_that_is_public():
    names = {*dir(distkde), *distkde.plot.__all__, *distkde.datasets.__all__} - {"__version__"}
    names |= set(inspect.signature(distkde.estimate).parameters)
    assert names <= set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text("utf-8")))
