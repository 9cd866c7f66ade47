"""`variables` and `dtype`: the same values, less work, and stores that keep the choice."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import UNTUNED, contents, open_plain, report, tile
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, append, estimate, export, fit
from distkde._job.rows import NUMBER, RowLayout
from distkde._math.choosing.estimator import Likelihood
from distkde._math.paper import passes
from distkde._math.paper.estimator import Paper
from distkde._variables import BY_ESTIMATOR

PAPER = {"bandwidth": 0.15, "dim": 2}
POINTS = tile(0)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [PAPER, PAPER | {"method": "fast"}, UNTUNED])
def test_each_variable_alone_is_as_among_all(settings):
    whole = estimate(POINTS, **settings)
    for name in set(whole) - {"points"}:
        alone = estimate(POINTS, variables=[name], **settings)
        # The paper's bandwidth is tuned only for its own variables.
        untuned = {"bandwidth": whole.bandwidth} if "neighbours" in settings else {}
        assert set(alone) == {name, "points"} and alone.attrs | untuned == whole.attrs
        assert_array_equal(alone[name], whole[name])


@pytest.mark.parametrize(
    ("settings", "owner", "unneeded"),
    [
        ({"variables": "density", **UNTUNED}, Paper, "evaluate"),
        ({"variables": "density_cut", **UNTUNED}, Likelihood, "evaluate"),
        ({"variables": "density_standard,boundary_distance", **PAPER}, passes, "add_cut_sums"),
    ],
)
@pytest.mark.usefixtures("unaudited")  # the check needs the density at a few places
def test_what_no_variable_needs_is_not_computed(settings, owner, unneeded, monkeypatch):
    monkeypatch.setattr(owner, unneeded, lambda *_: pytest.fail("it was computed"))
    assert len(estimate(POINTS, **settings)) == settings["variables"].count(",") + 2


@pytest.mark.parametrize(("method", "rms"), [("exact", 1e-5), ("fast", 2e-3)])
@pytest.mark.usefixtures("unaudited")
def test_beside_the_default_the_papers_variables_are_as_alone(method, rms):
    names, points = ["density_standard", "density_corrected", "density_cut"], tile(0, 8000)
    alone = estimate(points, method="exact", **PAPER)
    settings = UNTUNED | PAPER | {"estimator": "likelihood", "method": method}
    beside = estimate(points, variables=names, **settings)
    for name in names:
        assert np.sqrt(np.square(beside[name] / alone[name] - 1).mean()) < rms


@pytest.mark.parametrize("count", [1, 127, 128, 2**15, 2**31, 2**40])
def test_the_smallest_row_still_holds_every_number(count):
    rows = RowLayout((BY_ESTIMATOR["paper"][0],), 2, count).blank(2)
    rows[NUMBER] = np.array([-1, count - 1])
    assert rows[NUMBER].tolist() == [-1, count - 1]


def test_float32_leaves_the_input_and_the_flags_as_they_are(store):
    settings = PAPER | {"weights": np.linspace(1, 2, 600)}
    whole = estimate(POINTS, **settings)
    estimate(POINTS, dtype="float32", store=store, **settings)
    for result in estimate(POINTS, dtype=np.float32, **settings), open_plain(store):
        for name, values in result.items():
            own = whole[name].dtype if name in ("points", "weight", "inside") else np.float32
            assert values.dtype == own
            assert_array_equal(values, whole[name].astype(own))


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_values_beyond_float32_are_refused(unit):
    with pytest.raises(InputError, match="beyond the range of float32"):
        estimate(POINTS * unit, bandwidth=0.15 * unit, dim=2, dtype="float32")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"variables": ["densty"]}, "'densty', but there is no such variable. Choose from density"),
        ({"variables": "log_density", **PAPER}, "needs the likelihood estimator"),
        ({"variables": "volume", "support": "everywhere"}, "only at the points themselves"),
        ({"variables": []}, "at least one name"),
        ({"variables": [1]}, "variables must be names"),
        ({"dtype": "float16"}, "dtype must be float64 or float32"),
        ({"dtype": "nonsense"}, "dtype must be"),
    ],
)
def test_bad_choices(settings, message, store):
    with pytest.raises(InputError, match=message):
        estimate(POINTS, store=store, **settings)
    assert not store.exists()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [PAPER, UNTUNED])
def test_a_store_keeps_its_choice(settings, store, tmp_path):
    slim = {"variables": ["stderr", "density"], "dtype": "float32", **settings}
    estimate(POINTS, store=store, **slim)
    estimate(POINTS, store=tmp_path / "whole.zarr", **settings)
    before = contents(store)
    with pytest.raises(InputError, match=r"variables is .* and all now"):
        estimate(POINTS, store=store, **settings)
    assert estimate(store, store=store).encoding["blocks_computed"] == 0
    assert contents(store) == before

    result, whole = append(store, tile(1)), append(tmp_path / "whole.zarr", tile(1))
    assert set(open_plain(store)) == {"density", "stderr", "points"}
    assert result.density.dtype == np.float32
    assert_allclose(result.density, whole.density, rtol=1e-6)
    widened = estimate(store, store=store, overwrite=True, **settings)
    assert set(widened) == set(whole) and open_plain(store).density.dtype == np.float64
    assert (widened.density != widened.density.astype(np.float32)).any()
    estimate(store, store=store, overwrite=True, variables="inside", **settings)
    assert set(open_plain(store)) == {"inside", "points"} and not (store / "density").exists()


def test_a_model_gives_what_fit_was_asked_for(store):
    estimate(POINTS, store=store, variables="stderr", **PAPER)
    assert "boundary_distance" in fit(store).at(POINTS)
    for points, settings in ((store, {}), (POINTS, PAPER), (POINTS, PAPER | {"store": store})):
        model = pickle.loads(pickle.dumps(fit(points, variables="density", dtype="f4", **settings)))
        for result in model.at(POINTS), model.at(da.from_array(POINTS)).compute():
            assert set(result) == {"density", "points"} and result.density.dtype == np.float32
    grid = model.grid(0.1)
    assert set(grid) == {"density"} and grid.density.compute().dtype == np.float32
    assert model.footprint().area == pytest.approx(1, 0.1)
    assert set(open_plain(store)) == {"stderr", "points"}


@pytest.mark.parametrize("name", ["density", "boundary_distance"])
def test_the_command_line_and_exports(name, cli, store, tmp_path):
    np.save(tmp_path / "in.npy", POINTS)
    flags = ("--bandwidth", 0.15, "--variables", name, "--dtype", "float32", "--json")
    assert report(cli("run", tmp_path / "in.npy", "-o", store, *flags))["rows"] == 600
    for extension in ("csv", "parquet", "ply", "las"):
        export(store, tmp_path / f"out.{extension}")
    assert_allclose(pd.read_csv(tmp_path / "out.csv")[name], open_plain(store)[name], rtol=1e-6)
    status, _, err = cli("plot", store, "-o", tmp_path / "a.png", "--kind", "compare")
    assert status == 2 and "density_standard" in err
