"""Chains, tracks and weighted draws of known laws, with no settings, and the modes of samples.

python benchmarks/chains.py [--seeds 10]
"""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import density_peers
import numpy as np
import pandas as pd
from common import print_table
from scipy import stats

import distkde

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import chain_shapes

FIRST_SEED = 500
Figures = tuple[float, float]  # distkde's, and the peer's


def slow_chains(rng: np.random.Generator) -> tuple[Figures, Figures]:
    """Return the errors, and the share of the truths within two standard errors."""
    rows = chain_shapes.autoregressive((4, 2500, 2), 0.99, rng).reshape(-1, 2)
    fresh = rng.normal(size=(1000, 2))
    truth, found = stats.norm.logpdf(fresh).sum(axis=1), distkde.estimate(rows, fresh)
    peer = density_peers.getdist(density_peers.Problem(rows, None, 2, np.arange(1), fresh))[1]
    errors = abs(found.log_density - truth).mean(), abs(np.log(peer) - truth)[peer > 0].mean()
    return errors, ((abs(found.density - np.exp(truth)) < 2 * found.stderr).mean(), np.nan)


def many_parameters(count: int, rng: np.random.Generator) -> tuple[Figures, Figures]:
    """Return the errors, and the dimension."""
    spreads = np.geomspace(1e-3, 30, count)
    rows = chain_shapes.autoregressive((4, 1500, count), 0.97, rng).reshape(-1, count)
    fresh = rng.normal(size=(1000, count))
    found = distkde.estimate(rows * spreads, fresh * spreads, variables="log_density")
    normal = stats.multivariate_normal(rows.mean(axis=0), np.cov(rows.T)).logpdf(fresh)
    truth, ours = stats.norm.logpdf(fresh).sum(axis=1), found.log_density + np.log(spreads).sum()
    return (abs(ours - truth).mean(), abs(normal - truth).mean()), (found.dim, np.nan)


def home_range(fixes: int, rng: np.random.Generator) -> tuple[Figures, Figures]:
    """Return the share of later fixes in the 95% region, and the draws that the track is worth."""
    seen, later = np.split(chain_shapes.track(fixes + 40_000, rng), [fixes])
    model, later = distkde.fit(pd.DataFrame(seen, columns=["x", "y"])), later[::20]
    peer = stats.gaussian_kde(seen.T)
    held = model.at(later).density >= model.levels(0.95)
    by_peer = peer(later.T) >= np.quantile(peer(seen[::5].T), 0.05)
    return (held.mean(), by_peer.mean()), (model.attrs["effective_points"], np.nan)


def light_basin(rng: np.random.Generator) -> tuple[Figures]:
    """The peer is a weighted KDE whose kernel is a quarter as wide as the basin."""
    points, weights = chain_shapes.reweighted_basins(4000, rng)
    fresh = rng.normal(chain_shapes.BASINS[2], width := chain_shapes.BASIN_WIDTH, (300, 2))
    ours = distkde.estimate(points, fresh, weights=weights, variables="log_density").log_density
    peer = stats.norm.pdf(fresh[:, None], points, width / 4).prod(axis=2) @ weights / weights.sum()
    truth = chain_shapes.log_of_basins(fresh)
    return ((abs(ours - truth).mean(), abs(np.log(peer) - truth).mean()),)


def one_mode(d: int, rng: np.random.Generator) -> tuple[Figures]:
    modes = distkde.fit(rng.normal(size=(2000, d)), variables="density").modes()
    return ((modes.sizes["mode"] == 1, np.nan),)


def three_wells(rng: np.random.Generator) -> tuple[Figures]:
    places = distkde.fit(chain_shapes.mueller_brown(20_000, rng), variables="density").modes().place
    return ((len(places) == 3 and abs(places - chain_shapes.WELLS).max() < 0.1, np.nan),)


WORK: list[tuple[str, str, list[str], Callable[..., tuple[Figures, ...]]]] = [
    ("four slow chains", "GetDist", ["error", "within two stderr"], slow_chains),
    *(
        (f"{count} parameters", "a normal law", ["error", "dim"], partial(many_parameters, count))
        for count in (14, 21)
    ),
    *(
        (
            f"a track of {count:,}",
            "SciPy",
            ["in the 95% region", "draws"],
            partial(home_range, count),
        )
        for count in (3000, 10_000)
    ),
    ("a basin of mass 1e-4", "weighted KDE", ["error"], light_basin),
    ("Müller-Brown", "", ["three wells"], three_wells),
    *((f"a normal law in {d}-D", "", ["one mode"], partial(one_mode, d)) for d in range(1, 7)),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)  # GetDist's
    rows = (
        (f"{name}: {figure}", f"{ours:.3g}", "" if np.isnan(theirs) else f"{peer} {theirs:.3g}")
        for name, peer, figures, work in WORK
        for figure, (ours, theirs) in zip(
            figures,
            np.array([work(np.random.default_rng(seed)) for seed in seeds], float).mean(axis=0),
            strict=True,
        )
    )
    print_table(("Mean over the seeds", "distkde", "Peer"), rows)
