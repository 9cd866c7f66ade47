"""The distance to the edge against graphlearning's, and what it adds to a large job.

    python benchmarks/edges.py [--seeds 3] [--points 20000000]

The peer is the boundary statistic of Calder, Park and Slepčev (2022), carried inward by its
Dijkstra. It gets the best of nine settings, as judged by the truth.
"""

import argparse
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import graphlearning
import numpy as np
from common import best_time, print_machine, print_table, write_cloud

import distkde

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from edge_shapes import WITH_EDGE, WITHOUT_EDGE, angle_of, error_of

FIRST_SEED = 500
BOTH = ["boundary_distance", "boundary_direction"]


def peer_errors(points: np.ndarray, depths: np.ndarray) -> Iterator[float]:
    for count in (20, 50, 100):
        found = graphlearning.weightmatrix.knnsearch(points, count, method="kdtree")
        statistic = graphlearning.utils.boundary_statistic(points, count, True, knn_data=found)
        lengths = graphlearning.weightmatrix.knn(None, count, "distance", knn_data=found)
        for share in (0.02, 0.05, 0.15):
            rim = np.flatnonzero(statistic <= np.quantile(statistic, share))
            start = statistic[rim].clip(0)
            yield error_of(graphlearning.graph(lengths).dijkstra(rim, start), depths)


def accuracy(seeds: range) -> Iterator[tuple[str, ...]]:
    means = []
    for name, draw in WITH_EDGE.items():
        runs = []
        for points, depths, outward in (draw(seed=seed) for seed in seeds):
            ours = distkde.estimate(points, variables=BOTH)
            paper = distkde.estimate(points, variables=BOTH, estimator="paper")
            errors = [error_of(each.boundary_distance, depths) for each in (ours, paper)]
            angle = angle_of(ours.boundary_direction, depths, outward)
            runs.append([*errors, min(peer_errors(points, depths)), angle])
        *errors, angle = np.mean(runs, axis=0)
        means.append(errors)
        yield name, *(f"{each:.1%}" for each in errors), "" if np.isnan(angle) else f"{angle:.0f}°"
    yield "Geometric mean", *(f"{each:.1%}" for each in np.exp(np.log(means).mean(axis=0))), ""


def false_edges(seeds: range) -> Iterator[tuple[str, str]]:
    for name, draw in WITHOUT_EDGE.items():
        results = (distkde.estimate(draw(seed=seed), variables=BOTH) for seed in seeds)
        yield (
            name,
            f"{np.mean([np.isfinite(each.boundary_distance).mean() for each in results]):.0%}",
        )


def added_time(count: int, folder: Path) -> Iterator[tuple[str, ...]]:
    def run(variables: list[str] | None) -> None:
        distkde.estimate(folder / "disk.npy", store=folder / "out.zarr", variables=variables)
        shutil.rmtree(folder / "out.zarr")

    write_cloud(folder / "disk.npy", count)
    others = sorted(set(distkde.estimate(distkde.datasets.disk(500).points)) - {"points", *BOTH})
    whole, without = (best_time(partial(run, each), 2) for each in (None, others))
    yield f"{count:,}", f"{whole:.1f} s", f"{without:.1f} s", f"{whole / without - 1:+.0%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--points", type=int, default=20_000_000)
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    if seeds := range(FIRST_SEED, FIRST_SEED + flags.seeds):
        header = ("Cloud", "distkde", "The paper's", "graphlearning", "Direction")
        print_table(header, accuracy(seeds))
        print_table(("Cloud without an edge", "Points that report one"), false_edges(seeds))
    if flags.points:
        with tempfile.TemporaryDirectory() as scratch:
            header = ("Points", "All variables", "Without the edge's", "Added")
            print_table(header, added_time(flags.points, Path(scratch)))
