import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import dassim_jax as dassim
from dassim_jax import estimators
from dassim_jax.covariances import Dense, Diagonal, Stationary
from tests.reference import blue, kernel_matrix, only_some, random_covariance

RNG = np.random.default_rng(0)
H, Y, WEIGHTS = RNG.normal(size=(8, 3)) * [1e-6, 1, 1e6], RNG.normal(size=8), RNG.uniform(0.5, 2, 8)
UNITS = np.array([1e-6, 1, 1e6])


def normal_equations(h, y, w):
    covariance = np.linalg.inv((h / UNITS).T @ w @ (h / UNITS))
    return covariance @ (h / UNITS).T @ w @ y / UNITS, covariance / np.outer(UNITS, UNITS)


def test_weighted_least_squares_marginalizes_a_missing_value():
    r = random_covariance(RNG, 8)
    fit = estimators.least_squares(H, np.append(Y[:7], np.nan), weights=np.linalg.inv(r))
    for found, expected in zip(fit, normal_equations(H[:7], Y[:7], np.linalg.inv(r[:7, :7])), strict=False):
        np.testing.assert_allclose(found, expected)


def test_sequential_least_squares_is_the_batch_at_every_step():
    fits = estimators.sequential_least_squares(H, Y, weights=WEIGHTS)
    assert fits.determined.tolist() == [False] * 2 + [True] * 6
    for k in range(3, 9):
        for found, expected in zip(fits, normal_equations(H[:k], Y[:k], np.diag(WEIGHTS[:k])), strict=False):
            np.testing.assert_allclose(found[k - 1], expected)
    later = estimators.sequential_least_squares(
        H[4:], Y[4:], weights=WEIGHTS[4:], start=jax.tree.map(lambda x: x[3], fits)
    )
    np.testing.assert_allclose(later.estimate, fits.estimate[4:])


def test_maximum_likelihood_of_a_decay():
    t = np.linspace(0, 4, 20)
    values = 3 * np.exp(-0.7 * t) + 0.05 * RNG.normal(size=20)
    observations = dassim.Observations(values, lambda p: p["a"] * jnp.exp(-p["k"] * t), std=0.05)
    fit = estimators.maximum_likelihood({"a": 1.0, "k": 1.0}, observations)
    best, covariance = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), t, values, sigma=np.full(20, 0.05), absolute_sigma=True
    )
    np.testing.assert_allclose(list(fit.estimate.values()), best, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


def test_an_undetermined_problem_is_reported():
    matrix = np.array([[1.0, 1, 0], [2, 2, 0], [0, 0, 1], [1, 1, 1]])
    with pytest.raises(dassim.InputError, match=r"only 2 combinations of its 3 unknowns.*\[0, 1\]"):
        estimators.maximum_likelihood(np.zeros(3), dassim.Observations(Y[:4], matrix, std=1.0))
    fit = jax.jit(estimators.least_squares)(matrix[:2], Y[:2])
    assert not fit.determined
    assert np.isnan(fit.estimate).all()


def test_regression():
    x = 1e4 + RNG.normal(size=30)
    y = 2 * x + RNG.normal(size=30)
    found, expected = estimators.regression(np.append(x, np.nan), np.append(y, 5)), scipy.stats.linregress(x, y)
    np.testing.assert_allclose(found.predict([0, 1]), [expected.intercept, expected.intercept + expected.slope])
    np.testing.assert_allclose([found.r_squared, found.covariance[0, 0]], [expected.rvalue**2, expected.stderr**2])
    with pytest.raises(dassim.InputError, match="undetermined"):
        estimators.regression(np.full(31, 0.1), np.append(y, 5))


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", only_some(["matrix", "method"], quick=[1]))
def test_the_analysis_error_for_any_gain(kind):
    grid, h = dassim.grids.Cartesian(6), np.eye(6)[[1, 4]]
    b, r = kernel_matrix("SOAR", grid.points(), grid.points(), 2.0), np.diag([0.25, 0.25])
    observations = dassim.Observations([1.0, 2.0], grid.interpolator([1.0, 4.0]), std=0.5)
    problem = dassim.Problem(np.ones(6), Stationary(grid, dassim.kernels.SOAR(2.0)), observations)
    gain = np.repeat(np.eye(2), 3, axis=0)
    found = estimators.analysis_error(problem, gain if kind == "matrix" else dassim.Cressman(1.5)).variance()
    left = np.eye(6) - gain @ h
    np.testing.assert_allclose(found, np.diag(left @ b @ left.T + gain @ r @ gain.T))
    assert np.all(found > np.diag(blue(np.ones(6), b, h, r, np.ones(2))[1]))


def test_a_lognormal_posterior_has_three_estimates():
    problem = dassim.Problem(0.0, Diagonal(1.0), dassim.Observations(1.0, jnp.log, std=1.0), transform=jnp.exp)
    exact = scipy.stats.lognorm(0.5**0.5, scale=np.exp(0.5))
    np.testing.assert_allclose(
        estimators.point_estimates(problem), [exact.mean(), exact.median(), 1, exact.std()], rtol=1e-3
    )


@pytest.mark.exhaustive
def test_a_narrow_ridge_far_out_in_the_prior():
    b, h, y = np.array([[1.0, 0.3], [0.3, 2.0]]), np.array([[1.0, 2.0]]), np.array([40.0])
    found = estimators.point_estimates(dassim.Problem(np.zeros(2), Dense(b), dassim.Observations(y, h, std=1e-3)))
    mean, covariance = blue(np.zeros(2), b, h, np.array([[1e-6]]), y)
    np.testing.assert_allclose(found, [mean, mean, mean, np.sqrt(np.diag(covariance))], atol=2e-3)
