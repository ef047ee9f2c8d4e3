"""Low-resolution increments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.covariances import Blocks, Diagonal, Spherical, Stationary
from dassim_jax.grids import Cartesian, LatLon
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix, relative_error

RNG = np.random.default_rng(0)


def test_a_coarser_regional_grid_gives_nearly_the_exact_analysis():
    grid, points, y = Cartesian((31, 40)), RNG.uniform(0, 30, (50, 2)), RNG.normal(size=50)
    covariance = Stationary(grid, dassim.kernels.Gaussian(6.0), padding=2)
    problem = dassim.Problem(
        np.zeros(grid.shape), covariance, dassim.Observations(y, grid.interpolator(points), std=0.5)
    )
    b = kernel_matrix("Gaussian", cells(grid.shape), cells(grid.shape), 6.0)
    exact, _ = blue(np.zeros(len(b)), b, interpolation_matrix(grid.shape, points), np.eye(50) / 4, y)
    assert covariance.coarsened(3).control_size < covariance.control_size / 7
    assert 1e-5 < relative_error(dassim.analyze(problem, dassim.Incremental(coarsening=3)).state, exact) < 5e-3


def test_a_control_vector_keeps_its_increment_as_the_resolution_rises():
    grid, globe = Cartesian((30, 32), periodic=[False, True]), LatLon.gaussian(8)
    parts = {"a": Stationary(grid, dassim.kernels.Gaussian(4.0), padding=2), "b": Diagonal(np.ones(2))}
    fine = 2 * Blocks(parts | {"c": Spherical(globe, spectrum=np.ones(8), vertical=np.eye(2) + 1)})

    @jax.jit
    def both(fine):
        coarse = fine.coarsened(2.5)
        control = jax.random.normal(jax.random.key(0), (coarse.control_size,))
        return coarse.sqrt(control), fine.sqrt(coarse._refine(fine, control))

    coarse, refined = both(fine)
    assert all(relative_error(coarse[name], refined[name]) < 0.02 for name in "abc")


@pytest.mark.exhaustive
def test_rising_truncations_end_at_the_minimum_of_the_last_and_so_does_the_gradient():
    globe, spectrum = LatLon.gaussian(12), 1 / (1 + np.arange(12.0)) ** 3
    sample, y = globe.interpolator(RNG.uniform([-80, 0], [80, 360], (40, 2))), RNG.uniform(0.5, 2, 40)

    def error(std, spectrum, method):
        observations = dassim.Observations(y, lambda x: jnp.exp(sample(x)), std=0.3)
        problem = dassim.Problem(np.zeros(globe.shape), Spherical(globe, spectrum=spectrum, std=std), observations)
        return jnp.sum(dassim.analyze(problem, method).state ** 2)

    both = jax.jit(jax.value_and_grad(error), static_argnums=2)
    direct = both(0.5, spectrum[:6], dassim.ThreeDVar(rtol=1e-9))
    np.testing.assert_allclose(both(0.5, spectrum, dassim.Incremental(coarsening=(4, 2), rtol=1e-9)), direct, rtol=1e-6)


def test_bad_input_names_its_cause():
    with pytest.raises(dassim.InputError, match="falling"):
        dassim.Incremental(coarsening=(1, 2))
    with pytest.raises(dassim.InputError, match="no form at a lower resolution"):
        dassim.analyze(dassim.Problem(np.zeros(3), Diagonal(1.0)), dassim.Incremental(coarsening=2))
