import numpy as np
import pytest
import shapes
from matplotlib import pyplot
from numpy.testing import assert_allclose

from distkde import InputError, datasets, estimate, plot, tune


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def disk():
    return estimate(datasets.disk(3000).points, bandwidth=0.2, dim=2)


def test_compared_maps_share_one_scale(disk):
    left, right, bar = plot.compare(disk).axes
    assert left.collections[0].norm is right.collections[0].norm
    assert_allclose(left.collections[0].get_array(), disk.density_standard)
    assert_allclose(right.collections[0].get_array(), disk.density)
    assert (left.get_xlabel(), bar.get_ylabel()) == ("x", "density (per unit area)")


def test_arrows_point_outward(disk):
    arrows = plot.boundary(disk).axes[0].collections[1]
    assert len(arrows.X) > 30 and (arrows.X * arrows.U + arrows.Y * arrows.V > 0.7).all()


def test_a_large_store_is_drawn_as_means_in_pixels(store):
    estimate(datasets.disk(100_000).points * [2, 1], bandwidth=0.2, dim=2, store=store)
    ax = plot.density(store).axes[0]
    image = ax.images[0].get_array()
    assert not ax.collections and image.shape[1] > 1.8 * image.shape[0] and image.mask[0, 0]
    assert image[len(image) // 2, image.shape[1] // 2] == pytest.approx(2 / (3 * np.pi), rel=0.05)


def test_a_line_gets_a_curve_with_a_band():
    result = estimate(shapes.exponential(500)[0], bandwidth=0.3)
    ax = plot.density(result).axes[0]
    assert_allclose(ax.lines[0].get_ydata(), result.density[np.argsort(result.points.values[:, 0])])
    assert len(ax.collections) == 1


def test_the_globe_is_labelled_with_units():
    result = estimate(datasets.disk(500).points, lonlat=True, bandwidth=30)
    ax, bar = plot.density(result).axes
    assert (ax.get_xlabel(), bar.get_ylabel()) == ("longitude (°)", "points per km²")
    assert plot.density(result, view="3d").axes[0].get_zlabel() == "z (km)"


def test_tuning_displays():
    tuning = tune(datasets.disk(1000).points)
    assert [ax.get_title() for ax in tuning.plot().axes] == [
        "Dimension 2",
        f"Bandwidth {tuning.bandwidth:.3g}",
    ]
    assert "<img" in tuning._repr_html_() and repr(tuning).startswith("Tuning(dim=2, bandwidth=")


def test_pictures_that_do_not_apply(disk):
    for draw in (
        plot.curve,
        lambda result: plot.density(result, view="3d"),
        lambda _: plot.density(3),
    ):
        with pytest.raises(InputError):
            draw(disk)
