"""In single precision, positions far from the origin keep their digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.covariances import Geostrophic, Pairwise, load, save
from dassim_jax.grids import Cartesian, Curvilinear, LatLon, Unstructured
from dassim_jax.kernels import SOAR
from tests.reference import cells, chord_matrix, interpolation_matrix, kernel_matrix

SHAPE = (9, 11)
RNG = np.random.default_rng(0)
PLACES = RNG.uniform(0.2, np.array(SHAPE) - 1.2, (25, 2))
FIELD = RNG.normal(size=SHAPE)
EXPECTED = interpolation_matrix(SHAPE, PLACES) @ FIELD.ravel()
UTM = np.array([5.4e6 + 0.3, 6e5 + 0.1])


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def degrees(places, corner=(52.1, 301.7), step=1e-5):
    return np.array(corner) + step * places


def fine_latlon(**where):
    points = degrees(cells(SHAPE), **where).reshape(*SHAPE, 2)
    return LatLon(points[:, 0, 0], points[0, :, 1])


GRIDS = {
    "UTM": lambda: (Cartesian(SHAPE, origin=UTM), UTM + PLACES),
    "Unix time": lambda: (Cartesian(SHAPE, (60.0, 1.0), origin=(1.7e9 + 7, 0)), [1.7e9 + 7, 0] + PLACES * [60, 1]),
    "many periods away": lambda: (Cartesian(SHAPE, 0.7, periodic=True), 0.7 * (PLACES + 1e8 * np.array(SHAPE))),
    "LatLon": lambda: (fine_latlon(), degrees(PLACES)),
    "the other longitudes": lambda: (fine_latlon(), degrees(PLACES) - [0, 360]),
    "across 0°": lambda: (fine_latlon(corner=(0, -5e-5)), degrees(PLACES, (0, -5e-5)) % 360),
    "Curvilinear": lambda: (Curvilinear(*np.moveaxis(fine_latlon().points(), -1, 0)), degrees(PLACES) - [0, 360]),
}


@pytest.mark.parametrize("name", GRIDS)
def test_interpolation_on_a_fine_grid_is_that_of_the_exact_positions(name):
    grid, points = GRIDS[name]()
    sample = grid.interpolator(points)
    np.testing.assert_allclose(sample(jnp.asarray(FIELD)), EXPECTED, atol=1e-4)
    np.testing.assert_allclose(jax.jit(lambda x: grid.interpolator(points)(x))(FIELD), EXPECTED, atol=1e-4)


def test_a_fine_mesh_interpolates_a_plane_exactly():
    mesh = degrees(cells(SHAPE) + RNG.uniform(-0.1, 0.1, (FIELD.size, 2)), step=1e-4)
    sample = Unstructured(*mesh.T).interpolator(degrees(PLACES, step=1e-4))
    plane = (mesh - degrees(0)) / 1e-4 @ [1.0, -2.0]
    np.testing.assert_allclose(sample(jnp.asarray(plane)), PLACES @ [1.0, -2.0], atol=1e-3)


def test_a_fine_grid_does_not_reach_cells_beyond_its_edge():
    assert fine_latlon().contains(degrees(np.array([[0.0, 0], [-2, 3], [3, 12]]))).tolist() == [True, False, False]


def test_the_derivative_in_the_points_is_the_slope_of_the_field():
    sample = Cartesian(SHAPE, origin=UTM).interpolator(UTM + PLACES)
    plane = jnp.asarray((cells(SHAPE) @ [2.0, -3.0]).reshape(SHAPE))
    slopes = jax.grad(lambda moved: moved(plane).sum(), allow_int=True)(sample)
    np.testing.assert_allclose(slopes.points, np.tile([2.0, -3.0], (25, 1)), rtol=1e-5)


def test_an_area_mean_finds_the_cells_around_the_exact_position():
    mean = dassim.operators.AreaMean.around(Cartesian(SHAPE, origin=UTM), UTM + PLACES, 1.3)
    within = np.linalg.norm(PLACES[:, None] - cells(SHAPE), axis=-1) <= 1.3
    np.testing.assert_allclose(mean(jnp.asarray(FIELD)), within @ FIELD.ravel() / within.sum(axis=1), atol=1e-5)


def test_pairwise_correlations_are_those_of_the_exact_positions(tmp_path):
    times = 1.7e9 + 60 * PLACES[:, :1]
    covariance = Pairwise(UTM + PLACES, SOAR(2.0), heights=times[:, 0], vertical=SOAR(200.0))
    expected = kernel_matrix("SOAR", PLACES, PLACES, 2.0) * kernel_matrix("SOAR", times, times, 200.0)
    np.testing.assert_allclose(covariance.to_dense(), expected, atol=1e-5)
    save(covariance, tmp_path / "b.npz")
    np.testing.assert_allclose(load(tmp_path / "b.npz").to_dense(), expected, atol=1e-5)


def test_so_are_those_on_the_sphere():
    r = chord_matrix(degrees(PLACES), degrees(PLACES)) / 3.0
    np.testing.assert_allclose(
        Pairwise(degrees(PLACES), SOAR(3.0), sphere=True).to_dense(), (1 + r) * np.exp(-r), atol=1e-5
    )
    heights = Geostrophic(degrees(PLACES), SOAR(3.0)).to_dense()[50:, 50:]
    np.testing.assert_allclose(heights, (1 + r) * np.exp(-r), atol=1e-5)


def test_a_state_in_single_precision_keeps_the_digits_of_positions_in_double():
    with jax.enable_x64(True):
        covariance = Pairwise(UTM + PLACES, SOAR(2.0)).bind(np.zeros(25, "float32"))
        np.testing.assert_allclose(covariance.to_dense(), kernel_matrix("SOAR", PLACES, PLACES, 2.0), atol=1e-5)


def test_positions_whose_digits_are_lost_draw_a_warning():
    rounded = (UTM + PLACES).astype("float32")
    with pytest.warns(UserWarning, match="NumPy array of float64"):
        Cartesian(SHAPE, origin=UTM).interpolator(rounded, allow_outside=True)
    with pytest.warns(UserWarning, match="NumPy array of float64"):
        Pairwise(rounded, SOAR(2.0))
    with pytest.warns(UserWarning, match="smaller region"):
        Pairwise(np.vstack([PLACES, UTM + PLACES]), SOAR(2.0))
