import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import dassim_jax as dassim
from dassim_jax.grids import Cartesian, LatLon
from dassim_jax.neighbors.earlier import earlier_neighbors, earlier_on_curves


def smooth(points):
    lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1])
    return np.sin(lat) + np.cos(lat) * (np.cos(lon) + 2 * np.sin(lon))


@pytest.mark.parametrize("shape", [(7,), (5, 6), (3, 4, 5)])
@given(seed=st.integers(0, 2**32 - 1))
def test_cartesian_matches_scipy(shape, seed):
    rng = np.random.default_rng(seed)
    spacing = [0.1, 2.0, 30.0][: len(shape)]
    axes = [-3 + step * np.arange(n) for n, step in zip(shape, spacing, strict=True)]
    first, last = [axis[0] for axis in axes], [axis[-1] for axis in axes]
    points, field = np.vstack([first, last, rng.uniform(first, last, (10, len(shape)))]), rng.normal(size=shape)
    interpolate = Cartesian(shape, spacing, origin=-3).interpolator(points)
    np.testing.assert_allclose(interpolate(field), RegularGridInterpolator(axes, field)(points), atol=1e-12)


def test_a_periodic_axis_wraps():
    interpolate = Cartesian(4, 2.0, periodic=True).interpolator([7.0, -1.0, 8.0, 19.0, -1e-20])
    np.testing.assert_allclose(interpolate(np.array([10.0, 0, 2, 4])), [7, 7, 10, 1, 10])


def test_leading_axes_and_named_variables():
    grid, field = Cartesian((1, 3)), np.arange(6.0).reshape(2, 1, 3)
    np.testing.assert_allclose(grid.interpolator([[0, 0.5]], variable="t")({"t": field}), [[0.5], [3.5]])


@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("lon", [np.arange(-20.0, 21, 5), np.arange(-20.0, 21, 5) % 360, np.arange(380.0, 339, -5)])
def test_regional_latlon_matches_scipy_in_any_convention(flip, lon):
    lat, rng = np.array([30.0, 32, 37, 45, 50]), np.random.default_rng(0)
    grid, plain = LatLon(lat[::flip], lon), LatLon(lat, np.arange(-20.0, 21, 5))
    points = np.vstack([[30, -20], [50, 20], rng.uniform([30, -20], [50, 20], (30, 2))])
    expected = RegularGridInterpolator((plain.lat, plain.lon), smooth(plain.points()))(points)
    for turns in (0, 1, -1):
        np.testing.assert_allclose(
            grid.interpolator(points + np.array([0, 360 * turns]))(smooth(grid.points())), expected
        )
    assert not grid.contains([[40, 21], [40, 180], [29, 0], [51, 0], [np.nan, 0], [40, np.inf]]).any()


@pytest.mark.parametrize(
    "lat",
    [np.linspace(90, -90, 91), np.arange(-89.0, 90, 2), np.degrees(np.arcsin(np.polynomial.legendre.leggauss(90)[0]))],
)
@pytest.mark.parametrize("lon", [np.arange(0.0, 360, 2), np.arange(-180.0, 180, 2), np.arange(30.0, 391, 2)])
def test_a_global_grid_covers_the_seam_and_the_poles(lat, lon):
    grid = LatLon(lat, lon)
    points = np.array(
        [
            [90, 0],
            [90, 77],
            [-90, 200],
            [89.7, 10],
            [-89.5, 300],
            [10, 355],
            [10, -5],
            [0, 359.5],
            [5, 179.5],
            [5, 29.5],
        ]
    )
    values = np.asarray(grid.interpolator(points)(smooth(grid.points())))
    np.testing.assert_allclose(values, smooth(points), atol=1e-3)
    assert values[0] == pytest.approx(values[1], abs=1e-12)
    assert values[5] == pytest.approx(values[6], abs=1e-12)  # 355° and −5° are one place.
    assert not grid.contains([[90.1, 0]])[0]


def test_a_band_around_the_globe_does_not_reach_the_poles():
    assert LatLon([-60, 0, 20], np.arange(0, 360, 30)).contains([[10, 350], [25, 0]]).tolist() == [True, False]


def test_an_edge_stored_in_float32_is_still_inside():
    assert LatLon(np.float32([30.1, 30.3]), np.float32([0.1, 100.7])).contains([[30.1, 100.7], [30.3, 0.1]]).all()


def test_a_point_outside_is_reported_and_never_clamped():
    grid, points = Cartesian((3, 3)), np.array([[1.0, 1.0], [2.001, 0.0]])
    with pytest.raises(dassim.InputError, match=r"1 of 2 points lie outside.*point 1, at \[2.001, 0.0\]"):
        grid.interpolator(points)
    np.testing.assert_equal(np.asarray(grid.interpolator(points, allow_outside=True)(np.ones((3, 3)))), [1, np.nan])
    np.testing.assert_equal(np.asarray(jax.jit(lambda p: grid.interpolator(p)(np.ones((3, 3))))(points)), [1, np.nan])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Cartesian((0, 3)), "positive whole"),
        (lambda: Cartesian((3, 3), (1, 2, 3)), "2 axes"),
        (lambda: Cartesian(3, -1), "spacing must be positive"),
        (lambda: Cartesian((3, 3)).interpolator(np.zeros((2, 5))), r"needs \(m, 2\)"),
        (lambda: LatLon([0, 120], [0, 10]), "swapped"),
        (lambda: LatLon([0, 20, 10], [0, 10]), "rise or fall"),
        (lambda: LatLon(np.zeros((2, 2)), [0, 10]), "a vector"),
    ],
)
def test_bad_geometry_names_its_cause(build, message):
    with pytest.raises(dassim.InputError, match=message):
        build()


@pytest.mark.parametrize("search", [earlier_neighbors, earlier_on_curves])
@given(seed=st.integers(0, 2**32 - 1), m=st.sampled_from([1, 2, 7, 200]))
def test_neighbors_are_distinct_and_admit_one_order(search, seed, m):
    rng = np.random.default_rng(seed)
    neighbors = np.asarray(search(rng.integers(0, 9, (m, 2)).astype(float), rng.uniform(size=m) < 0.9, 4))
    waiting = {i: [j for j in row if j != i] for i, row in enumerate(neighbors)}
    assert len(waiting) == m
    if m == 200:  # Rows with no neighbor would pass all that follows.
        assert np.median([len(row) for row in waiting.values()]) >= 3
    assert all(len(set(row)) == len(row) for row in waiting.values())
    while waiting:
        ready = [i for i, row in waiting.items() if not waiting.keys() & set(row)]
        assert ready, "the neighbors form a cycle"
        for i in ready:
            del waiting[i]
