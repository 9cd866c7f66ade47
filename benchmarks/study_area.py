"""Events in a known study area: against spatstat, and the cost of an outline with many corners.

    python benchmarks/study_area.py [--rscript PATH]

The first table needs R with spatstat, as from `conda create -c conda-forge r-spatstat`. A score is
the mean log density at held-out events, after dividing by the mass; higher is better.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from common import best_time, print_machine, print_table

import distkde

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from clustered_shapes import CLUSTERED, coast

PATTERNS = ("clmfires", "gorillas", "chorley", "murchison", "nbfires")
SAVE_PATTERN = """
suppressMessages(library(spatstat))
words <- commandArgs(TRUE)
X <- get(words[1])
if (words[1] == "murchison") X <- X$gold[X$greenstone]
X <- unique(unmark(X))
write.table(coords(X), words[2], row.names = FALSE, col.names = FALSE)
write.table(as.data.frame(as.polygonal(Window(X)))[, 1:2], words[3], row.names = FALSE,
            col.names = FALSE)
cat(sapply(as.polygonal(Window(X))$bdry, function(ring) length(ring$x)))
"""
# Abramson's kernels with Diggle's edge correction, at several global bandwidths.
ADAPTIVE = """
suppressMessages(library(spatstat))
words <- commandArgs(TRUE)
corners <- read.table(words[1])
W <- owin(poly = lapply(split(corners, corners$V3), function(r) list(x = r$V1, y = r$V2)),
          check = FALSE)
pattern <- function(path) {
  table <- read.table(path)
  ppp(table$V1, table$V2, window = W, check = FALSE)
}
X <- pattern(words[2])
held <- pattern(words[3])
chosen <- as.numeric(bw.ppl(X, ns = 10))
for (h0 in chosen * c(1, 0.7, 1.4, 2)) {
  widths <- bw.abram(X, h0 = h0, hp = h0, at = "points", dimyx = 256)
  Z <- densityAdaptiveKernel(X, bw = widths, edge = TRUE, diggle = TRUE, ngroups = 20, dimyx = 256)
  values <- interp.im(Z, held$x, held$y)
  values[is.na(values)] <- safelookup(Z, held, warn = FALSE)[is.na(values)]
  cat(log(pmax(values / integral(Z), 1e-3 / area(W))), "\\n")
}
"""


def run_r(rscript: str, code: str, *words: object) -> str:
    with tempfile.NamedTemporaryFile("w", suffix=".R") as script:
        script.write(code)
        script.flush()
        command = [rscript, script.name, *map(str, words)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def patterns(rscript: str, folder: Path) -> Iterator[tuple[str, np.ndarray, shapely.Geometry]]:
    for name, draw in CLUSTERED.items():
        yield name, draw(seed=5)[0], shapely.Polygon(coast())
    for name in PATTERNS:
        lengths = run_r(rscript, SAVE_PATTERN, name, folder / "points", folder / "rings").split()
        rings = np.split(np.loadtxt(folder / "rings"), np.cumsum(np.array(lengths, int))[:-1])
        area = shapely.make_valid(shapely.MultiPolygon([(ring, []) for ring in rings]))
        points = np.loadtxt(folder / "points")
        yield name, points[shapely.contains_xy(area, *points.T)], area


def against_spatstat(rscript: str, folder: Path) -> Iterator[tuple[str, ...]]:
    for name, points, area in patterns(rscript, folder):
        held, rest = np.split(np.random.default_rng(0).permutation(points), [len(points) // 4])
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
        corners = [shapely.get_coordinates(ring)[:-1] for ring in rings]
        numbered = np.vstack([np.c_[each, [at] * len(each)] for at, each in enumerate(corners)])
        for file, rows in (("rings", numbered), ("rest", rest), ("held", held)):
            np.savetxt(folder / file, rows)
        printed = run_r(rscript, ADAPTIVE, folder / "rings", folder / "rest", folder / "held")
        theirs = np.array([line.split() for line in printed.splitlines()], float)
        model = distkde.fit(rest, within=area, variables="log_density")
        ours = model.at(held).log_density.to_numpy() - np.log(model.attrs["mass"])
        leads = (ours - each for each in (theirs[0], theirs[theirs.mean(axis=1).argmax()]))
        shown = (f"{each.mean():+.3f} ± {each.std() / len(each) ** 0.5:.3f}" for each in leads)
        yield name, f"{len(points):,}", model.attrs["support"], f"{ours.mean():.3f}", *shown


def rough_coast(corners: int) -> shapely.Geometry:
    """It has detail at every scale, and holds the island."""
    rng, waves = np.random.default_rng(0), np.arange(50_001)
    spectrum = (waves > 40) * np.exp(2j * np.pi * rng.random(len(waves))) / (waves + 1) ** 1.3
    ripple = np.fft.irfft(spectrum)[:: 100_000 // corners]
    return shapely.Polygon(
        coast(corners) * (1.04 + 0.01 * ripple / ripple.std()).clip(1.02)[:, None]
    )


def cost_of_corners() -> Iterator[tuple[str, ...]]:
    areas = None, rough_coast(200), rough_coast(100_000)
    even = np.random.default_rng(0).uniform(-1.1, 1.1, (700_000, 2))
    even = even[shapely.contains_xy(areas[-1], *even.T)]
    clustered = CLUSTERED["Cox, rough"]()[0]
    for name, points in (
        ("clustered", clustered),
        ("even", even[:20_000]),
        ("even", even[:200_000]),
    ):
        run = partial(distkde.estimate, points, drop_invalid=True)
        none, few, many = (best_time(partial(run, within=area), 2) for area in areas)
        times = (f"{each:.1f} s" for each in (none, few, many))
        yield f"{len(points):,}, {name}", *times, f"{many / none:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", help="R's Rscript; without it, only the times are measured")
    warnings.simplefilter("ignore", distkde.DistKDEWarning)
    print_machine()
    if rscript := parser.parse_args().rscript:
        with tempfile.TemporaryDirectory() as scratch:
            header = ("Pattern", "Events", "Support", "Score", "Lead", "Lead over its best")
            print_table(header, against_spatstat(rscript, Path(scratch)))
    else:
        header = ("Points", "No area", "200 corners", "100,000 corners", "Over no area")
        print_table(header, cost_of_corners())
