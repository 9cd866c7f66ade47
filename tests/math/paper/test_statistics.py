"""The estimator does what the paper claims."""

import numpy as np
import pytest
import shapes
from scipy.integrate import quad

from distkde import datasets, estimate, read

pytestmark = pytest.mark.usefixtures("unaudited")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "biases"),
    [
        (datasets.disk, (-0.30, 0.13, 0.11)),
        (datasets.half_plane, (-0.38, -0.06, -0.01)),
        (datasets.hemisphere, (-0.43, -0.14, -0.03)),
    ],
)
def test_bias_at_the_edge(make, biases):
    measured = []
    for seed in range(10):
        sample = make(seed=seed)
        near = sample.boundary_distance < sample.bandwidth / 2
        result = estimate(
            sample.points, sample.points[near], bandwidth=sample.bandwidth, dim=2, method="exact"
        )
        names = ("density_standard", "density_cut", "density")
        measured.append(
            [result[name].values.mean() / sample.density[near].mean() - 1 for name in names]
        )
    # The expected values are also means of ten seeds, and are rounded to 0.01.
    allowed = 3 * np.sqrt(2 / 10) * np.std(measured, axis=0, ddof=1) + 0.005
    assert (np.abs(np.mean(measured, axis=0) - biases) < allowed).all()


def test_curvature_is_not_taken_for_a_boundary():
    points, density, _ = shapes.sphere(10_000)
    with_it, without = (
        estimate(points, bandwidth=0.3, dim=2, tangent=flag).density for flag in (True, False)
    )
    assert abs(np.mean(with_it / density) - 1) < 0.015
    assert np.mean(without / density) - 1 > 0.04


def test_halving_the_bandwidth_quarters_the_error_at_the_edge():
    radius, angle = np.meshgrid(
        (np.arange(300) + 0.5) / 300, (np.arange(1500) + 0.5) * 2 * np.pi / 1500
    )
    points = np.column_stack([(radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()])
    weights = (radius * (2 - radius**2)).ravel()
    # A point of no consequence on the edge itself puts the query on the support.
    points, weights = np.vstack([points, [1, 0]]), np.append(weights, 1e-12)
    errors = [
        estimate(
            points, [[1, 0]], weights=weights, bandwidth=h, dim=2, method="exact"
        ).density.item()
        - 2 / (3 * np.pi)
        for h in (0.2, 0.1, 0.05)
    ]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([4, 4], rel=0.2)


@pytest.mark.slow
def test_stderr_matches_the_spread_over_seeds():
    query = [[0.5, 0.5], [0.3, 0.6], [0.5, 0.1], [0.5, 0.05], [0.03, 0.5]]
    runs = [
        estimate(shapes.square(5000, seed)[0], query, bandwidth=0.1, dim=2) for seed in range(150)
    ]
    spread = np.std([run.density for run in runs], axis=0)
    assert (np.abs(spread / np.mean([run.stderr for run in runs], axis=0) - 1) < 0.25).all()


@pytest.mark.parametrize("method", ["exact", "fast"])
def test_a_grid_over_a_disk_with_a_hole(method):
    step, h = 0.025, 0.1
    grid = np.mgrid[-1.4:1.4:step, -1.4:1.4:step].reshape(2, -1).T
    result = estimate(shapes.annulus(40_000)[0], grid, bandwidth=h, dim=2, method=method)
    from_edge = 0.25 - np.abs(np.linalg.norm(grid, axis=1) - 0.75)
    assert result.inside[from_edge > h / 2].all()
    for name in ("inside", "density", "density_cut", "density_corrected"):
        assert not result[name][from_edge < -h / 2].any()
    assert result.density.sum() * step**2 == pytest.approx(1, abs=0.03)


def test_a_new_edge_cut_into_real_lidar(shared):
    points = read(shared("data/als_14_pf8_large.laz")).compute()
    depth = np.median(points[:, 0]) - points[:, 0]
    near = points[(depth >= 0) & (depth < 1)]
    whole, cut = (estimate(each, near, bandwidth=2, dim=2) for each in (points, points[depth >= 0]))

    def change(name):
        return (
            float(cut[name].mean() * cut.total_weight / (whole[name].mean() * whole.total_weight))
            - 1
        )

    assert change("density_standard") == pytest.approx(-0.37, abs=0.02)
    assert change("density") == pytest.approx(-0.02, abs=0.03)


@pytest.mark.parametrize(
    ("make", "area"),
    [
        (datasets.disk, np.pi),
        (
            datasets.hemisphere,
            quad(lambda a: 1 - np.sqrt(1 - (0.75 - np.cos(6 * a) / 8) ** 2), 0, 2 * np.pi)[0],
        ),
    ],
)
def test_the_examples_are_drawn_from_their_densities(make, area):
    sample = make(200_000)
    assert len(sample.points) == 200_000
    assert np.mean(1 / sample.density) == pytest.approx(area, rel=0.003)
