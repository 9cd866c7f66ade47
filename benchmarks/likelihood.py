"""The default estimator's accuracy with no settings, beside other tools in the same run.

    python benchmarks/likelihood.py [--dadapy PYTHON] [--real FILE ...] [--unseen] [--only GROUP]

An error is |log estimate − log truth|, with no cap. DADApy needs an environment of its own, and
PYTHON is its interpreter. A real file is taken on the globe if it has degrees, or else from above.
"""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import density_peers as peers
import numpy as np
from common import print_table
from held_out import novel_digits, real_points
from scipy.stats import gmean
from unseen_shapes import NO_MIXTURES, UNSEEN

import distkde

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import samplings
import yardstick
from clustered_shapes import CLUSTERED
from hard_shapes import HARD
from high_shapes import CURVED, FLAT
from usual_shapes import PLANAR_MIXTURES, USUAL

FIRST_SEED = 500  # no constant of the estimator was set on these
QUERIES = 2000
NORMAL, SQUARE = USUAL["normal, 2-D"], USUAL["square"]
OWN = ("99th percentile", "Mass", "Fresh at 0", "Estimated / true", "Within 2 stderr")


class Case(NamedTuple):
    shape: Callable[..., tuple]
    sampling: Callable[..., samplings.Sample] = samplings.independent


class Outcome(NamedTuple):
    errors: dict[str, np.ndarray]  # by estimator: the mean at the points and at fresh draws
    own: np.ndarray  # the default's: two 99th percentiles, and then the rest of OWN


def cases(shapes: dict[str, Callable[..., tuple]]) -> dict[str, Case]:
    return {name: Case(shape) for name, shape in shapes.items()}


GROUPS = {
    "usual": cases(USUAL),
    "hard": cases({each.__name__.replace("_", " "): each for each in HARD}),
    "mixtures": cases(PLANAR_MIXTURES),
    "flat": cases(FLAT),
    "other": cases(NO_MIXTURES),
    "curved": cases(CURVED),
    "small": {
        f"{name}, {count} points": Case(USUAL[name], partial(samplings.few, count))
        for name in ("normal, 1-D", "normal, 2-D", "square")
        for count in (30, 100, 300)
    },
    "weighted": {
        "normal, importance weights": Case(NORMAL, samplings.importance_weights),
        "normal, noisy weights": Case(NORMAL, partial(samplings.noisy_weights, 1.5)),
        "square, noisy weights": Case(SQUARE, partial(samplings.noisy_weights, 1.5)),
    },
    "repeated": {
        "normal, each row 20 times": Case(NORMAL, partial(samplings.repeated, 1000, 20)),
        "square, each row 3 times": Case(SQUARE, partial(samplings.repeated, 2000, 3)),
        "normal, Metropolis chain": Case(NORMAL, samplings.chain),
    },
    "clustered": cases(CLUSTERED)
    | {
        f"{name}, snapped": Case(CLUSTERED[name], samplings.snapped)
        for name in ("Thomas, loose", "Cox, smooth")
    },
}


def mean_error(estimate: np.ndarray, truth: np.ndarray | None) -> float:
    """A peer is let off its zeros, which would make its mean infinite."""
    if truth is None:
        return np.nan
    errors = yardstick.log_errors(estimate, truth)
    return errors[np.isfinite(errors)].mean()


def best_kde(problem: peers.Problem, truth: np.ndarray) -> peers.Densities:
    """Ordinary KDE, told the dimension, at the bandwidth that the truth at fresh draws favours."""
    at_points, at_fresh = (peers.gaussian_kdes(problem, each) for each in problem.queries)
    # A far draw, at which every kernel underflows, must not decide.
    best = yardstick.log_errors(at_fresh, truth).clip(max=10).mean(axis=1).argmin()
    return at_points[best], at_fresh[best]


def judge(case: Case, seed: int, others: dict[str, Callable[..., peers.Densities]]) -> Outcome:
    points, density, weights = case.sampling(case.shape, seed)
    draws = [case.shape(seed=seed + 1000 * each) for each in range(1, 11)]
    fresh, fresh_truth = (np.concatenate([each[at] for each in draws]) for at in (0, 1))
    # Points count by their weight, as fresh draws do by their law.
    shares = None if weights is None else weights / weights.sum()
    rows = np.random.default_rng(0).choice(len(points), QUERIES, p=shares)
    problem = peers.Problem(points, weights, draws[0][2], rows, fresh[:QUERIES])
    truths = None if density is None else density[rows], fresh_truth[:QUERIES]
    errors = {}
    for name, peer in (others | {"Best KDE": partial(best_kde, truth=truths[1])}).items():
        found = peer(problem)
        errors[name] = np.array(list(map(mean_error, found, truths)) if found else [np.nan] * 2)

    model = distkde.fit(points, weights=weights)
    at_points, at_fresh = map(model.at, problem.queries)
    truth = np.nan if density is None else truths[0]
    own = np.abs([at_points.log_density - np.log(truth), at_fresh.log_density - np.log(truths[1])])
    errors["Default"] = own.mean(axis=1)
    if problem.fills_its_space:
        mass = yardstick.mass(lambda places: model.at(places).density.values, points)[0]
    else:  # what lies on the true manifold
        mass = np.mean(model.at(fresh[:8000]).density.values / fresh_truth[:8000])
    at_zero = np.mean(at_fresh.density.values == 0)
    is_covered = abs(at_fresh.density - truths[1]) < 2 * at_fresh.stderr
    honesty = model.attrs.get("estimated_error", np.nan) / own[1].mean()
    percentiles = np.percentile(own, 99, axis=1)
    return Outcome(errors, np.r_[percentiles, mass, at_zero, honesty, is_covered.values.mean()])


def pair(values: np.ndarray, digits: int = 3) -> str:
    shown = ["–" if np.isnan(each) else f"{each:.{digits}f}" for each in values]
    return "" if np.isnan(values).all() else " / ".join(shown)


def rows_of(group: dict[str, Case], seeds: range, others: dict[str, Any]) -> Iterator[list[str]]:
    table = []
    for name, case in group.items():
        outcomes = [judge(case, seed, others) for seed in seeds]
        table.append(np.mean([list(each.errors.values()) for each in outcomes], axis=0))
        *percentiles, mass, at_zero, honesty, covered = np.mean([o.own for o in outcomes], axis=0)
        own = pair(np.array(percentiles), 2), f"{mass:.3g}", f"{at_zero:.1%}", f"{honesty:.2f}"
        yield [name, *map(pair, table[-1]), *own, f"{covered:.0%}"]
    errors = np.array(table)
    means = gmean(errors, nan_policy="omit")
    # A peer takes only some of the clouds, so it is set against the default on those alone.
    ratios = gmean(errors / errors[:, -1:], nan_policy="omit")
    yield ["geometric mean", *map(pair, means), *[""] * len(OWN)]
    yield ["over the default's", *(pair(each, 2) for each in ratios), *[""] * len(OWN)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dadapy", metavar="PYTHON")
    parser.add_argument("--real", nargs="+", default=[], metavar="FILE")
    parser.add_argument("--unseen", action="store_true", help="add the shapes never tuned on")
    parser.add_argument("--only", nargs="*", choices=GROUPS, default=[*GROUPS], metavar="GROUP")
    parser.add_argument("--seeds", type=int, default=1)
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)  # GetDist's
    others = {
        "SciPy": peers.scipy,
        "GetDist": peers.getdist,
        "Mixture": peers.gaussian_mixture,
        "DADApy": partial(peers.dadapy, flags.dadapy),
        "Paper's": peers.paper,
    }
    groups = {name: GROUPS[name] for name in flags.only}
    print("Pairs are at the points / at fresh draws.\n")
    for name, group in (groups | ({"unseen": cases(UNSEEN)} if flags.unseen else {})).items():
        seeds = range(FIRST_SEED, FIRST_SEED + flags.seeds)
        print_table((name, *others, "Best KDE", "Default", *OWN), rows_of(group, seeds, others))
    if flags.real:
        header = ("Points", "Support", "Default", "Mass", "At 0", "Fixed KDE", "Adaptive KDE")
        print_table(header, map(real_points, flags.real))
        print_table(("Score", "Mean AUC", "Worst digit"), novel_digits())
