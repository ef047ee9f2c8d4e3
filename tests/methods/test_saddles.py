"""A background at which the gradient vanishes by symmetry is not taken for the minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze
from dassim_jax.covariances import Diagonal
from tests.reference import METHODS, every_method


def squares(values, background=(0.0, 0.0, 0.0, 1.0)):
    return Problem(np.array(background), Diagonal(1.0), Observations(values, jnp.square, std=1.0))


@every_method(quick=["auto", "ThreeDVar"], methods=[*METHODS, dassim.Unrolled(max_iterations=60)])
def test_each_entry_leaves_a_maximum_and_stays_at_a_minimum(method):
    """½x² + ½(y − x²)² is least at x² = y − ½, or at 0 if y is below ½."""
    analysis = analyze(squares([4.0, 0.2, 9.0, 1.0]), method)
    assert analysis.converged
    np.testing.assert_allclose(analysis.state**2, [3.5, 0, 8.5, 1], atol=1e-4)


def test_a_background_that_is_the_minimum_stays():
    analysis = analyze(squares([0.4, 0.2, -3.0, 1.0]))
    assert analysis.converged
    np.testing.assert_array_equal(analysis.increment, 0)


def test_the_minimum_beside_a_saddle_has_its_derivative():
    gradient = jax.grad(lambda y: analyze(squares(y)).state[0] ** 2)(jnp.array([4.0, 0.2, 9.0, 1.0]))
    np.testing.assert_allclose(gradient, [1, 0, 0, 0], atol=1e-4)


@pytest.mark.exhaustive
def test_a_robust_loss_takes_a_side_between_two_observations_that_pull_alike():
    observations = Observations([-6.0, 6.0], np.ones((2, 1)), std=1.0, loss=dassim.losses.StudentT(4.0))

    def cost(x):
        return x**2 / 200 + 2.5 * (np.log1p((6 - x) ** 2 / 4) + np.log1p((6 + x) ** 2 / 4))

    analysis = analyze(Problem(np.zeros(1), Diagonal(10.0), observations))
    assert abs(analysis.state[0]) == pytest.approx(scipy.optimize.minimize_scalar(cost, bounds=(1, 7)).x, rel=1e-3)


def test_factors_that_gain_only_together_leave_their_saddle():
    """½a² + ½b² + ½(y − ab)² is least at |ab| = |y| − 1, for each of sixty pairs."""
    values = np.array([4.0, -3.0, 2.0] * 20)
    problem = Problem(np.zeros((2, 60)), Diagonal(1.0), Observations(values, lambda x: x[0] * x[1], std=1.0))
    np.testing.assert_allclose(np.prod(analyze(problem).state, axis=0), values - np.sign(values), atol=1e-3)


class ProductOnly(dassim.covariances.Covariance):
    """Independent errors, with no formula for the variance."""

    stds: dict

    def mv(self, state):
        return jax.tree.map(lambda std, x: std**2 * x, self.stds, state)


def test_a_saddle_is_left_in_any_units_with_no_formula_for_the_variance():
    """In units of each variable's std, ½x² + ½(y − x²)² is least at x² = y − ½."""
    stds = {"small": jnp.array(1e-7), "large": jnp.array(1e5)}

    def whitened_squares(state):
        return jnp.concatenate([state[name] / std for name, std in stds.items()]) ** 2

    values = np.array([4.0, 9.0, 2.0, 6.0])
    background = {name: np.zeros(2) for name in stds}
    analysis = analyze(Problem(background, ProductOnly(stds), Observations(values, whitened_squares, std=1.0)))
    assert analysis.converged
    np.testing.assert_allclose(whitened_squares(analysis.state), values - 0.5, atol=1e-4)
