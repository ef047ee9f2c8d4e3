import equinox as eqx
import jax
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.covariances import Stationary
from dassim_jax.grids import Cartesian
from tests.reference import PROFILES, cells, kernel_matrix, only_some


@eqx.filter_jit
def both_products(covariance, field):
    """B x, directly and as L Lᵀ x."""
    (control,) = jax.linear_transpose(covariance.as_sqrt(), np.zeros(covariance.control_size))(field)
    return covariance.mv(field), covariance.sqrt(control)


def impulse(shape, index):
    field = np.zeros(shape)
    field.flat[index] = 1
    return field


def assert_columns(covariance, name, length, *, product=1e-12, root=1e-3):
    grid = covariance.grid
    points = cells(grid.shape, grid.spacing)
    period = np.where(grid.periodic, np.multiply(grid.shape, grid.spacing), np.inf)
    std = np.broadcast_to(covariance.std, grid.shape).ravel()
    for index in (0, len(points) // 2 + 3):
        expected = std * std[index] * kernel_matrix(name, points[[index]], points, length, period)[0]
        direct, factored = both_products(covariance, impulse(grid.shape, index))
        np.testing.assert_allclose(direct.ravel(), expected, rtol=0, atol=product * std.max() ** 2)
        np.testing.assert_allclose(factored.ravel(), expected, rtol=0, atol=root * std.max() ** 2)


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("shape", only_some([[45], [60, 63], [9, 12, 11]], quick=[1]))
def test_nothing_wraps_at_a_third_of_the_domain(name, shape):
    spacing = np.array([2.0, 3.0, 50.0][: len(shape)])
    length = spacing * shape / 3
    assert_columns(Stationary(Cartesian(shape, spacing), getattr(dassim.kernels, name)(length), 1.5), name, length)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("shape", "periodic"), [((41,), True), ((40, 33), True), ((40, 9), (True, False)), ((24, 25, 26), True)]
)
def test_periodic_axes_and_a_std_map(shape, periodic):
    std = np.random.default_rng(0).uniform(0.5, 2, shape)
    covariance = Stationary(Cartesian(shape, periodic=periodic), dassim.kernels.Gaussian(2.0), std)
    assert_columns(covariance, "Gaussian", 2.0, product=1e-6, root=1e-6)
    np.testing.assert_allclose(covariance.variance(), std**2)


def test_a_kernel_too_long_for_its_ring_becomes_the_nearest_covariance():
    with pytest.warns(UserWarning, match="too long"):
        matrix = np.asarray(Stationary(Cartesian(30, periodic=True), dassim.kernels.Gaussian(10.0)).to_dense())
    assert np.linalg.eigvalsh(matrix).min() > -1e-12
    np.testing.assert_allclose(np.diag(matrix), 1)
    np.testing.assert_allclose(matrix, kernel_matrix("Gaussian", cells((30,)), cells((30,)), 10, 30), atol=0.1)


@pytest.mark.parametrize("name", only_some(["Gaussian", "SOAR"], quick=[0]))
def test_a_large_grid_stays_exact_for_any_length_without_compiling_again(name, compilations):
    """These lengths cross every shortcut, as in training. Precise observations would notice any error."""
    shape = (640, 600)
    start = Stationary(Cartesian(shape), getattr(dassim.kernels, name)(3.0), 2.0)
    product = jax.jit(lambda covariance: covariance.mv(impulse(shape, 0)))
    product(start)
    for length in (0.7, 3.0, 8.0, 13.0, 25.0, 50.0, 400.0, *np.geomspace(2, 60, 60)):
        trained = eqx.tree_at(lambda c: c.kernel.length, start, np.array(length))
        with compilations() as compiled:
            column = np.asarray(product(trained))
        assert not compiled
        np.testing.assert_allclose(
            column.ravel(), 4 * PROFILES[name](np.hypot(*cells(shape).T) / length), atol=4 * 3e-13, rtol=0
        )


def test_a_short_length_needs_little_padding():
    covariance = Stationary(Cartesian((400, 300)), dassim.kernels.Gaussian(5.0))
    assert covariance.control_size < 1.7 * 400 * 300
    assert_columns(covariance, "Gaussian", 5.0, root=1e-6)


def test_a_traced_length_has_a_safe_default():
    grid = Cartesian((48, 48))
    column = jax.jit(
        lambda length: both_products(Stationary(grid, dassim.kernels.SOAR(length)), impulse(grid.shape, 0))
    )(16.0)[1]
    np.testing.assert_allclose(column.ravel(), PROFILES["SOAR"](np.hypot(*cells(grid.shape).T) / 16), atol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("padding", "length"), only_some([(2, 10.0), (1, 1.0)], quick=[0]))
def test_too_little_padding_is_reported_and_spares_the_product(padding, length):
    grid = Cartesian((30, 30))
    covariance = Stationary(grid, dassim.kernels.SOAR(length), padding=padding)
    problem = dassim.Problem(
        np.zeros(grid.shape), covariance, dassim.Observations([1.0], grid.interpolator([[0, 0]]), std=1.0)
    )
    with pytest.raises(dassim.InputError, match="padding"):
        dassim.analyze(problem, dassim.Incremental())
    with pytest.raises(dassim.InputError, match="padding"):
        covariance.sample(jax.random.key(0))
    assert dassim.analyze(problem).state[29, 0] == pytest.approx(PROFILES["SOAR"](29 / length) / 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Stationary(dassim.grids.LatLon([0, 1], [0, 1]), dassim.kernels.SOAR(1.0)), "Pairwise"),
        (lambda: Stationary(Cartesian((4, 5)), dassim.kernels.SOAR([1.0, 2.0, 3.0])), "3 lengths"),
        (lambda: Stationary(Cartesian((4, 5)), dassim.kernels.SOAR), "kernel must be"),
        (lambda: Stationary(Cartesian((4, 5)), dassim.kernels.SOAR(1.0), np.ones((5, 4))), "std has shape"),
        (lambda: Stationary(Cartesian((4, 5)), dassim.kernels.SOAR(1.0), -1.0), "negative"),
        (lambda: Stationary(Cartesian((4, 5)), dassim.kernels.SOAR(1.0), padding=0.5), "at least 1"),
        (lambda: Stationary(Cartesian((900, 900)), dassim.kernels.SOAR(1e6)).as_sqrt(), "units of the kernel"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*all its cells move as one")
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(dassim.InputError, match=message):
        build()


class Mixture(dassim.kernels.Kernel):
    """Gaussians of the widths 1 to 1/4, with more numbers than have their slopes found one by one."""

    shares: jax.Array

    def profile(self, r):
        return jax.numpy.exp(-((r[..., None] * np.arange(1, 5)) ** 2) / 2) @ self.shares


def test_the_gradient_by_each_length_is_exact_on_a_shortcut_and_on_the_full_torus():
    shape = (300, 260)
    weights = np.random.default_rng(0).normal(size=shape)

    def weighted_column(lengths):
        return (weights * Stationary(Cartesian(shape), dassim.kernels.Gaussian(lengths)).mv(impulse(shape, 0))).sum()

    gradient = jax.jit(jax.grad(weighted_column))
    for lengths in np.array([[2.0, 3.0], [90.0, 60.0]]):
        squares = (cells(shape) / lengths) ** 2
        expected = (weights.ravel() * np.exp(-squares.sum(axis=1) / 2)) @ squares / lengths
        np.testing.assert_allclose(gradient(lengths), expected, rtol=1e-8)


def test_the_gradient_by_a_kernel_of_many_numbers_is_exact():
    weights = np.random.default_rng(0).normal(size=20)

    def weighted_column(shares):
        return weights @ Stationary(Cartesian(20), Mixture(4.0, shares)).mv(impulse(20, 0))

    expected = weights @ np.exp(-((np.arange(20)[:, None] / 4 * np.arange(1, 5)) ** 2) / 2)
    np.testing.assert_allclose(jax.jit(jax.grad(weighted_column))(np.full(4, 0.25)), expected, rtol=1e-10)
