"""Maps: the time beside plain counting, a huge raster in little memory, and their accuracy.

python benchmarks/maps.py [SURVEY.laz]
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import shapely
from common import print_machine, print_table, watch, write_cloud

import distkde

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from usual_shapes import USUAL

SHARES = [0.5, 0.68, 0.9, 0.95]
COUNTING = """
import sys, laspy, numpy as np, rasterio
las = laspy.read(sys.argv[1])
x, y = np.c_[las.x, las.y][np.asarray(las.return_number) == 1].T
edges = [np.arange(np.floor(each.min()), each.max() + 1) for each in (y, x)]
counts = np.histogram2d(y, x, edges)[0][::-1]
where = rasterio.transform.from_origin(edges[1][0], edges[0][-1], 1, 1)
size = counts.shape[::-1]
with rasterio.open(sys.argv[2], "w", "GTiff", *size, 1, None, where, "float32") as file:
    file.write(counts, 1)
"""


def make_map(source: Path | str, folder: Path, flags: str) -> tuple[dict, float, int, int]:
    words = ["map", str(source), "-o", str(folder / "map.tif"), "--overwrite", "--json"]
    command = [sys.executable, "-m", "distkde", *words, *flags.split()]
    printed, seconds, workers, client = watch(command, folder / "log")
    return json.loads(printed), seconds, max(workers.values(), default=0), client


def survey(path: str, folder: Path) -> list[str]:
    flags = f"--spacing 1 --returns first --footprint {folder}/footprint.geojson"
    counting = [sys.executable, "-c", COUNTING, path, str(folder / "n.tif")]
    turns = [
        (make_map(path, folder, flags)[1], watch(counting, folder / "log")[1]) for _ in range(2)
    ]
    ours, peer = np.min(turns, axis=0)
    return [Path(path).name, f"{ours:.1f} s", f"{peer:.1f} s", f"{ours / peer:.1f}× its time"]


def events(folder: Path) -> list[str]:
    """Return the time for clustered events of two years, many of them at repeated addresses."""
    rng, count, places = np.random.default_rng(0), 150_000, 30_000
    centres = rng.normal(0, 4000, (12, 2))[rng.integers(12, size=places)]
    centres += rng.normal(size=(places, 2)) * rng.choice([300, 900, 2500], (places, 1))
    shares = rng.lognormal(0, 1.3, places)
    which = rng.choice(places, count, p=shares / shares.sum())
    points = (
        centres[which] + rng.normal(size=(count, 2)) * rng.choice([0, 15, 60], places)[which, None]
    )
    rows = np.c_[points / [78_000, 111_000] + [-87.7, 41.8], rng.integers(2020, 2022, count)]
    np.savetxt(folder / "events.csv", rows, "%.6f,%.6f,%d", header="lon,lat,year", comments="")
    report, seconds, *_ = make_map(folder / "events.csv", folder, "--by year")
    return [f"{count:,}", " by ".join(map(str, report["shape"])), f"{seconds:.0f} s"]


def huge(folder: Path) -> list[str]:
    write_cloud(cloud := folder / "disk.npy", 10**6)
    flags = "--spacing 0.0001 --workers 2 --memory-limit 1GB"
    report, seconds, worker, client = make_map(cloud, folder, flags)
    with rasterio.open(folder / "map.tif") as file:
        blocks = (file.read(1, window=window) for _, window in file.block_windows(1))
        total = sum(np.nansum(each, dtype=float) for each in blocks) * 1e-8
    return [
        " by ".join(f"{count:,}" for count in report["shape"]),
        f"{seconds:.0f} s",
        *(f"{size / 1e6:.0f} MB" for size in (worker, client, (folder / "map.tif").stat().st_size)),
        f"{total:,.0f}",
    ]


def footprints() -> Iterator[list[str]]:
    disk, square = shapely.Point(0, 0).buffer(1, 64), shapely.box(-1, -1, 1, 1)
    named = {
        "disk": disk,
        "square": square,
        "ring": disk - shapely.Point(0, 0).buffer(0.5, 64),
        "ell": square - shapely.box(0, 0, 1, 1),
    }
    for name, shape in named.items():
        errors = []
        for count in (2000, 20_000):
            places = np.random.default_rng(count).uniform(-1, 1, (2 * count, 2))
            points = places[shapely.contains_xy(shape, *places.T)][:count]
            errors.append(distkde.fit(points).footprint().area / shape.area - 1)
        yield [name, *(f"{each:+.1%}" for each in errors)]


def contours() -> Iterator[list[str]]:
    misses = []
    for shape in USUAL.values():
        model = distkde.fit(shape(seed=500)[0])
        fresh = np.concatenate([model.at(shape(seed=seed)[0]).density for seed in (501, 502)])
        misses.append(100 * ((fresh[:, None] >= model.levels(SHARES)).mean(axis=0) - SHARES))
    for share, own in zip(SHARES, np.abs(misses).T, strict=True):
        yield [f"{share:.0%}", f"{own.mean():.1f}", f"{own.max():.1f}"]


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore")
    print_table(("Footprint's area", "2,000 points", "20,000 points"), footprints())
    print_table(("Contour", "Mean miss, in points", "Worst cloud"), contours())
    with tempfile.TemporaryDirectory() as scratch:
        rows = (survey(path, Path(scratch)) for path in sys.argv[1:])
        print_table(("Survey", "distkde map", "Counting", "Ratio"), rows)
        print_table(("Events", "Cells", "Time with --by"), [events(Path(scratch))])
        header = ("Cells", "Time", "Worker peak", "Client peak", "File", "Sum of the cells")
        print_table(header, [huge(Path(scratch))])
