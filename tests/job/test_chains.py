"""Chains and tracks count for the draws that they are worth, and light basins keep their detail."""

import chain_shapes
import dimension_shapes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from chain_shapes import BASIN_WIDTH, BASINS, autoregressive
from numpy.testing import assert_allclose
from scipy import stats

from distkde import append, estimate, fit, plot
from distkde._math.measuring.chains import rows_per_draw

slow = pytest.mark.slow
DRAWS = autoregressive((4, 500, 2), 0.9, np.random.default_rng(0))  # 19 rows are worth a draw.
GIVEN = {"bandwidth": 1, "dim": 2, "variables": ["density", "stderr"]}
TURNS = np.linspace(0, 2 * np.pi, 3000)


def listed_by(*keys):
    def rows(rng):
        table = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["x", "y"])
        table["month"], table["ward"] = (
            rng.integers(12, size=3000),
            table.x // 1 * 50 + table.y // 1,
        )
        table["street"] = (table.x // 0.25 * 50 + table.y // 0.25) * 7919 % 1009
        return table.sort_values(list(keys))[["x", "y"]].to_numpy()

    return rows


NO_CHAINS = {
    "sorted": listed_by("x"),
    "by month and ward": listed_by("month", "ward"),
    "by ward and street": listed_by("ward", "street"),
    "by street": listed_by("street"),
    "by class": lambda rng: rng.normal(np.repeat(rng.normal(0, 5, (4, 3)), 700, axis=0)),
    "an ordered curve": dimension_shapes.drive,
    "a class that comes in runs": lambda rng: np.c_[
        rng.random(900), (rng.random(900) < 0.1) + np.repeat(rng.integers(3, size=18), 50)
    ],
    "copies": lambda rng: np.repeat(rng.random((500, 2)), 5, axis=0),
    "a circle, twice": lambda rng: np.c_[np.cos(2 * TURNS), np.sin(2 * TURNS)],
    "a turned raster": lambda rng: np.mgrid[:60, :60].reshape(2, -1).T @ [[1.0, 1], [-1, 1]],
}


@pytest.mark.parametrize("name", NO_CHAINS)
def test_sorted_rows_and_scans_are_no_chains(name):
    for rng in map(np.random.default_rng, range(5)):
        rows = NO_CHAINS[name](rng)
        assert rows_per_draw(rows, np.zeros(len(rows), int), False) == 1


def test_chains_that_take_turns_unmarked_are_found(rng):
    flat = autoregressive((32, 600, 2), 0.9, rng).transpose(1, 0, 2).reshape(-1, 2)
    assert rows_per_draw(flat, np.zeros(len(flat), int), False) == pytest.approx(19, rel=0.3)


@pytest.mark.usefixtures("unaudited")
@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
def test_many_short_chains_are_worth_few_draws(rng):
    assert estimate(autoregressive((100, 80, 2), 0.95, rng), **GIVEN).effective_points < 400
    assert estimate(autoregressive((16, 300, 2), 0.99, rng), **GIVEN).effective_points < 55


@pytest.mark.usefixtures("unaudited")
def test_chains_are_taken_as_they_come(tmp_path, store, cli):
    expected = estimate(DRAWS, **GIVEN)
    assert expected.chain and expected.effective_points == pytest.approx(2000 / 19, rel=0.4)
    posterior = xr.Dataset({"theta": (("chain", "draw", "school"), DRAWS)}, {"school": ["a", "b"]})
    frame = pd.DataFrame(DRAWS.reshape(-1, 2), columns=["a", "b"]).assign(
        run=np.repeat([*"wxyz"], 500)
    )
    in_turns = frame.iloc[np.arange(2000).reshape(4, -1).T.ravel()]
    for given, chain in (
        (posterior, "auto"),
        (xr.DataTree.from_dict({"posterior": posterior}), "auto"),
        (DRAWS.transpose(1, 0, 2), "auto"),
        (frame, "run"),
        (in_turns, "run"),
    ):
        result = estimate(given, chain=chain, **GIVEN)
        assert_allclose(np.sort(result.stderr), np.sort(expected.stderr), rtol=1e-6)
    result = estimate(posterior, **GIVEN)
    assert (result.columns, result.density.unstack().shape) == (["theta[a]", "theta[b]"], (4, 500))
    independent = estimate(DRAWS, chain=False, **GIVEN)
    assert independent.effective_points == 2000 and "chain" not in independent.attrs
    assert_allclose(
        expected.stderr / independent.stderr, (2000 / expected.effective_points) ** 0.5, 1e-3
    )
    in_turns.to_csv(path := tmp_path / "draws.csv", index=False)
    summary = cli("run", path, "-o", store, "--chain", "run", "--bandwidth", 1)[1]
    assert f"worth {expected.effective_points:.0f} draws" in summary


@slow
def test_slow_chains_are_smooth_and_their_errors_cover_the_truth(rng):
    errors, covered = [], []
    for _ in range(4):
        rows, fresh = (
            autoregressive((4, 2500, 2), 0.99, rng).reshape(-1, 2),
            rng.normal(size=(400, 2)),
        )
        found = estimate(rows, fresh, variables=["density", "log_density", "stderr"])
        truth = stats.norm.logpdf(fresh).sum(axis=1)
        errors.append(abs(found.log_density - truth).mean())
        covered.append((abs(found.density - np.exp(truth)) < 2 * found.stderr).mean())
    assert np.mean(errors) < 0.25 and np.mean(covered) > 0.85


@slow
@pytest.mark.filterwarnings("ignore:the estimated error")
def test_a_chain_of_many_parameters_keeps_them_all(rng):
    spreads = np.geomspace(1e-3, 30, 14)
    rows, fresh = autoregressive((1, 4000, 14), 0.97, rng)[0], rng.normal(size=(1000, 14))
    found = estimate(rows * spreads, fresh * spreads, variables="log_density")
    normal = stats.multivariate_normal(rows.mean(axis=0), np.cov(rows.T)).logpdf(fresh)
    assert found.dim == 14
    assert found.log_density.mean() + np.log(spreads).sum() > normal.mean() - 0.1


@slow
def test_the_home_range_holds_later_fixes(rng):
    seen, later = np.split(chain_shapes.track(40_000, rng), [10_000])
    model = fit(pd.DataFrame(seen, columns=["x", "y"]), variables="density")
    assert 0.88 < (model.at(later[::20]).density >= model.levels(0.95)).mean() < 0.995


@pytest.mark.full
def test_a_stored_chain_grows_on_a_cluster(store, client, rng):
    rows = autoregressive((1, 9000, 1), 0.9, rng)[0]
    first = estimate(rows[:6000], store=store, block_size=2500, variables="density")
    few = append(store, rows[6000:6020])
    assert few.effective_points == pytest.approx(first.effective_points, rel=0.01)
    grown = append(store, rows[6020:])
    assert grown.effective_points == pytest.approx(9000 / 19, rel=0.4) and grown.n_points == 9000
    assert abs(np.log(grown.density / stats.norm.pdf(rows[:, 0]))).mean() < 0.12
    assert len(list((store / "_distkde/index").iterdir())) == 3  # The thinned ones have gone.


@slow
def test_rows_where_a_sampler_stuck_are_no_heaps(store, rng):
    rows, fresh = chain_shapes.metropolis(12_000, 6, rng), rng.normal(size=(400, 2))
    estimate(rows[:11_000], store=store, variables="density", chain=True)
    assert append(store, rows[11_000:]).density.max() < 0.3
    found = estimate(rows, fresh, variables="log_density").log_density
    assert abs(found - stats.norm.logpdf(fresh).sum(axis=1)).mean() < 0.2


@slow
def test_a_light_basin_of_many_rows_is_known_well_and_is_drawn(rng):
    points, weights = chain_shapes.reweighted_basins(3000, rng)
    model, fresh = fit(points, weights=weights), rng.normal(BASINS[2], BASIN_WIDTH, (300, 2))
    assert abs(model.at(fresh).log_density - chain_shapes.log_of_basins(fresh)).mean() < 0.15
    ax = plot.density(model).axes[0]
    assert ax.get_ylim()[0] < BASINS[2, 1] - 2 * BASIN_WIDTH
    assert ax.images[0].norm.vmin < model.at(BASINS[2]).density.item() / 2
    assert_allclose(model.modes().mass, np.divide([1, 1e-2, 1e-4], 1.0101), rtol=0.1)
