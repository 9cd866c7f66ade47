"""Volumes, and what lies inside."""

import numpy as np
import pytest
import shapes
from high_shapes import sheet

from distkde import InputError, estimate, fit

slow = pytest.mark.slow
FOUND = {"dim": 2, "support": "found", "neighbours": 200, "adaptivity": 1}
LIDAR = "data/als_14_pf8_large.laz"


def lattice(columns, rows):
    """On the unit square."""
    x, y = np.meshgrid(*((np.arange(count) + 0.5) / count for count in (columns, rows)))
    return np.c_[x.ravel(), y.ravel()]


def noisy_sheet(rng):
    """The noise is three spacings."""
    return np.c_[rng.random((40_000, 2)), rng.normal(0, 3 / 200, 40_000)]


def shape_area(shape):
    points, density, dim = shape()
    return points, dim, np.mean(1 / density)


CLOUDS = {
    "square": lambda rng: (rng.random((5000, 2)), 2, 1),
    "annulus": lambda rng: shape_area(shapes.annulus),
    "lattice": lambda rng: (lattice(50, 50), 2, 1),
    "scan lines": lambda rng: (lattice(900, 30), 2, 1),
    "duplicates": lambda rng: (np.repeat(rng.random((3000, 2)), 3, axis=0), 2, 1),
    "rounded": lambda rng: ((np.floor(rng.random((20_000, 2)) * 40) + 0.5) / 40, 2, 1),
}
SLOW_CLOUDS = {
    "sphere": lambda rng: shape_area(shapes.sphere),
    "helix": lambda rng: shape_area(shapes.helix),
    "ball": lambda rng: shape_area(shapes.ball),
    "cube": lambda rng: (rng.random((10_000, 3)), 3, 1),
    "sheet in R^7": lambda rng: (shapes.turned_into(rng.random((5000, 2)), 7), 2, 1),
    "noisy sheet": lambda rng: (noisy_sheet(rng), 2, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CLOUDS, *(pytest.param(n, marks=slow) for n in SLOW_CLOUDS)])
def test_volumes_sum_to_the_area(name, rng):
    points, dim, area = (CLOUDS | SLOW_CLOUDS)[name](rng)
    result = estimate(points, variables=["density", "stderr", "volume"], **FOUND | {"dim": dim})
    assert result.volume.sum() == pytest.approx(area, 0.02)
    assert np.median(abs(result.density * area - 1) / (result.stderr * area)) < 1


@pytest.mark.slow
@pytest.mark.parametrize(("d", "n"), [(1, 40), (2, 150)])
def test_the_padding_makes_up_for_what_a_small_hull_misses(d, n, rng):
    settings = FOUND | {"dim": d, "neighbours": 20, "estimator": "likelihood", "bandwidth": 0.3}
    areas = [estimate(rng.random((n, d)), **settings).volume.sum() for _ in range(20)]
    assert np.mean(areas) == pytest.approx(1, 0.025)


def test_the_outermost_scan_lines_are_as_dense_as_the_rest(rng):
    points = lattice(900, 30) + rng.normal(0, 1e-4, (27_000, 2))
    assert estimate(points, **FOUND).density[:900].median() == pytest.approx(1, 0.05)


@pytest.mark.slow
def test_copied_rows_add_no_precision():
    points, density, _ = shapes.triangle(2000)
    once, thrice = estimate(points), estimate(np.tile(points, (3, 1))).isel(point=slice(2000))
    assert (thrice.stderr / once.stderr).median() == pytest.approx(1, 0.2)
    assert abs(thrice.density / density - 1).mean() < 1.2 * abs(once.density / density - 1).mean()


def first_returns(path):
    import laspy

    las = laspy.read(path)
    points = np.c_[las.x, las.y][np.asarray(las.return_number) == 1] - [484850, 6632850]
    return points[((points > 0) & (points < 120)).all(axis=1)]


@slow
def test_volumes_of_lidar_in_plan_view_sum_to_the_tile(shared):
    assert estimate(first_returns(shared(LIDAR))).volume.sum() == pytest.approx(120**2, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=slow)])
def test_voids_of_three_metres_in_eight_points_a_square_metre_are_outside(is_real, shared, rng):
    points = first_returns(shared(LIDAR)) if is_real else rng.uniform(0, 50, (20_000, 2))
    centres = np.array([[10, 10], [30, 10], [10, 35], [35, 35.0]])
    for centre, side in zip(centres, (3, 5, 8, 12), strict=True):
        points = points[np.abs(points - centre).max(axis=1) > side / 2]
    result = estimate(points, np.r_[centres, [[20, 20], [45, 20]]])
    assert result.inside.values.tolist() == [False] * 4 + [True] * 2
    assert (result.density[:4] == 0).all()


def test_random_gaps_are_no_holes(rng):
    result = estimate(rng.random((5000, 2)), 0.03 + 0.94 * lattice(100, 100), **FOUND)
    assert result.inside.mean() > 0.9995


def test_the_edge_and_isolated_points_are_flagged(rng):
    points = np.r_[rng.random((5000, 2)), [[3, 3], [0.5, 1.3], [-1e4, 0]]]
    result = estimate(points, **FOUND)
    depth = np.minimum(points, 1 - points).min(axis=1)
    assert result.on_edge[-3:].all()
    assert result.on_edge[depth > 0.03].mean() < 0.001
    assert result.on_edge[(depth > 0) & (depth < 0.003)].mean() > 0.8


def test_a_point_alone_in_a_void_is_flagged(rng):
    points = rng.uniform(-1, 1, (8000, 2))
    points = np.r_[points[np.linalg.norm(points, axis=1) > 0.3], [[0, 0]]]
    assert estimate(points, **FOUND).on_edge[-1]


@pytest.mark.slow
@pytest.mark.parametrize("support", ["found", "everywhere"])
def test_the_log_density_keeps_falling_and_its_tail_is_light(support):
    model = fit(shapes.gaussian(3000)[0], support=support)
    distances = np.geomspace(6, 1e60, 80)
    assert (np.diff(model.at(distances[:, None] * [0.6, 0.8]).log_density) < 0).all()
    radii, angles = np.meshgrid(np.geomspace(0.02, 1e4, 200), np.linspace(0, 2 * np.pi, 61)[1:])
    places = (radii * [np.cos(angles), np.sin(angles)]).reshape(2, -1).T
    areas = radii.ravel() ** 2 * np.log(1e4 / 0.02) / 199 * 2 * np.pi / 60
    result = model.at(places)
    assert areas @ result.density.values == pytest.approx(1, 0.03)
    assert areas @ (np.exp(result.log_density) - result.density).values < 0.02


@slow
@pytest.mark.parametrize("support", ["found", "everywhere"])
def test_the_log_density_falls_away_from_a_surface(support):
    model = fit(shapes.sphere(4000)[0], support=support, dim=2)
    result = model.at(np.array([1, 1.2, 1.5, 2, 3, 10, 1e3, 1e9])[:, None] * [0.6, 0, 0.8])
    assert (np.diff(result.log_density) < 0).all()
    assert result.inside[0]
    assert support == "everywhere" or not result.inside[1:].any()


def test_above_three_dimensions_only_a_mixture_finds_a_support(rng):
    settings = {"dim": 4, "support": "found", "variables": "density"}
    assert estimate(rng.random((300, 4)), **settings).support == "found"
    with pytest.raises(InputError, match=r"dim is 4.*only by a mixture"):
        estimate(rng.random((100, 4)), mixture=0, **settings)
    with pytest.raises(InputError, match="for enough points"):
        estimate(rng.random((8, 4)), mixture=1, **settings)


@pytest.mark.slow
def test_a_sheet_with_uneven_noise_in_many_directions_has_its_area():
    points = sheet((0.005, 0.04))[0][:2000]
    settings = {"dim": 2, "neighbours": 20, "adaptivity": 1, "support": "found"}
    assert estimate(points, variables="volume", **settings).volume.sum() == pytest.approx(12, 0.15)
