import numpy as np
import pytest
import shapes
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose

from distkde import InputError, datasets, estimate, fit, plot, tune
from distkde._plots.labels import Labels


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
    flat = np.pad(datasets.disk(100_000).points * [2, 1], [(0, 0), (0, 1)])
    estimate(flat, bandwidth=0.2, dim=2, store=store)
    ax = plot.density(store).axes[0]
    image = ax.images[0].get_array()
    assert not ax.collections and image.shape[1] > 1.8 * image.shape[0] and image.mask[0, 0]
    assert image[len(image) // 2, image.shape[1] // 2] == pytest.approx(2 / (3 * np.pi), rel=0.05)


def pixel(ax, x, y):
    image, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    return image[
        int((y - bottom) / (top - bottom) * len(image)),
        int((x - left) / (right - left) * image.shape[1]),
    ]


@pytest.mark.parametrize("kind", ["result", "store", "model"])
@pytest.mark.slow
def test_two_coordinates_get_a_heat_map_that_is_blank_off_the_support(kind, store):
    points = np.r_[shapes.annulus(3000)[0], [[500, 500]]]
    result = estimate(points, store=store if kind == "store" else None, variables="density")
    ax = plot.density(
        fit(points, variables="density")
        if kind == "model"
        else store
        if kind == "store"
        else result
    ).axes[0]
    assert pixel(ax, 0, 0) is np.ma.masked and max(ax.get_xlim()) < 1.5
    middle = np.argsort(np.hypot(*points.T))[1500]
    assert pixel(ax, *points[middle]) == pytest.approx(float(result.density[middle]), 0.02)
    assert not isinstance(ax.images[0].norm, LogNorm)


@pytest.mark.slow
def test_clusters_get_a_log_scale_and_contours_that_enclose_their_shares(rng):
    def draw(count):
        return np.r_[rng.normal(0, 1, (count, 2)), rng.normal(1, 0.1, (count, 2))]

    ax = plot.density(fit(draw(4000), variables="density"), contours=[0.68, 0.4]).axes[0]
    assert isinstance(ax.images[0].norm, LogNorm)
    assert [each.get_text() for each in ax.get_legend().texts] == [
        "40% of the mass",
        "68% of the mass",
    ]
    fresh, paths = draw(4000), ax.collections[0].get_paths()
    assert paths[1].contains_points(fresh).mean() == pytest.approx(0.4, abs=0.02)


def test_values_that_are_not_the_models_own_are_drawn_as_they_are(disk):
    for changed in (disk.isel(point=slice(99)), disk.assign(density=3 * disk.density)):
        assert_allclose(plot.density(changed).axes[0].collections[0].get_array(), changed.density)
        with pytest.raises(InputError, match="contours need"):
            plot.density(changed, contours=0.5)


def test_each_plot_draws_in_the_axes_that_it_is_given(disk):
    figure, axes = pyplot.subplots(1, 7)
    space, line = figure.add_subplot(projection="3d"), estimate(np.arange(50.0), bandwidth=5)
    drawn = [
        plot.density(disk, ax=axes[0]),
        plot.boundary(disk, ax=axes[1]),
        plot.curve(line, ax=axes[2]),
        plot.compare(disk, ax=axes[3:5]),
        plot.tuning(tune(disk.points.values, estimator="paper"), ax=axes[5:]),
        plot.density(estimate(shapes.sphere(200)[0], bandwidth=0.5, dim=2), view="3d", ax=space),
    ]
    assert set(drawn) == {figure} and pyplot.get_fignums() == [figure.number]
    assert all(ax.has_data() for ax in (*axes, space))
    with pytest.raises(InputError, match="a pair of"):
        plot.compare(disk, ax=axes[0])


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


def test_a_unit_in_a_columns_name_is_not_repeated():
    attrs = {"columns": ["x (km)", "y"], "length_unit": "km"}
    assert Labels(attrs, []).plane_names == ["x (km)", "y (km)"]


def test_tuning_displays():
    tuning = tune(datasets.disk(1000).points)
    assert [ax.get_title() for ax in tuning.plot().axes] == [
        "Dimension 2",
        f"The paper's bandwidth: {tuning.bandwidth:.3g}",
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
