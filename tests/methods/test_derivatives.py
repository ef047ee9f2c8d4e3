"""Every method's derivatives with respect to everything, against differences of a dense NumPy analysis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import dassim_jax as dassim
from dassim_jax.covariances import Dense, Stationary
from tests.reference import (
    NAMED_METHODS,
    cells,
    interpolation_matrix,
    kernel_matrix,
    method_name,
    only_some,
    relative_error,
)

N = 12
rng = np.random.default_rng(1)
XB, SHAPE, WEIGHTS = rng.normal(size=(3, N))
POINTS, DRIFT = np.array([0.3, 2.6, 2.6, 5.5, 7.4, 9.7]), rng.normal(size=6) / 4
Y, MIXING, Z = 2 * rng.normal(size=6), rng.normal(size=(3, N)) / 3, np.array([3.0, np.nan, -2.5])
Y[4] = np.nan
NAMES = ["background", "values", "std of R", "correlation of R", "length", "std map", "positions", "gain of H"]
THETA = np.array([1.0, 1.0, 0.6, 0.4, 1.5, 0.3, 0.1, 0.8])
TANGENT = rng.normal(size=len(THETA))


def correlated(xp, correlation):
    return 0.5 * ((1 - correlation) * xp.eye(3) + correlation)


def score(theta, method, bend):
    """A scalar of the state and of the cost. With a bend, H is nonlinear and the residuals stay large."""
    level, values, std, correlation, length, slope, shift, gain = theta
    grid = dassim.grids.Cartesian(N)

    def operator(x):
        linear = gain * (MIXING @ x)
        return linear + bend * jnp.sin(linear) if bend else linear

    problem = dassim.Problem(
        level * XB,
        Stationary(grid, dassim.kernels.SOAR(length), std=jnp.exp(slope * SHAPE), padding=6),
        [
            dassim.Observations(
                values * np.nan_to_num(Y), grid.interpolator(POINTS + shift * DRIFT), std=std, mask=~np.isnan(Y)
            ),
            dassim.Observations(Z, operator, covariance=Dense(correlated(jnp, correlation))),
        ],
    )
    analysis = dassim.analyze(problem, type(method)(rtol=1e-10))
    return WEIGHTS @ analysis.state**2 + analysis.cost.background + 2 * analysis.cost.observations[1]


def dense_score(theta, bend):
    level, values, std, correlation, length, slope, shift, gain = theta
    sigma = np.exp(slope * SHAPE)
    b = sigma[:, None] * kernel_matrix("SOAR", cells((N,)), cells((N,)), length) * sigma
    sample, y = interpolation_matrix((N,), (POINTS + shift * DRIFT)[:, None]), np.append(values * Y, Z)
    keep = ~np.isnan(y)
    r = block_diag(std**2 * np.eye(6), correlated(np, correlation))[np.ix_(keep, keep)]
    x = xb = level * XB
    for _ in range(200 if bend else 2):
        linear = gain * MIXING @ x
        misfit = (y - np.append(sample @ x, linear + bend * np.sin(linear)))[keep]
        h = np.vstack([sample, gain * (1 + bend * np.cos(linear))[:, None] * MIXING])[keep]
        x = xb + b @ h.T @ np.linalg.solve(h @ b @ h.T + r, misfit + h @ (x - xb))
    jb, jo = (x - xb) @ np.linalg.solve(b, x - xb) / 2, misfit[-2:] @ np.linalg.solve(r[-2:, -2:], misfit[-2:]) / 2
    return WEIGHTS @ x**2 + jb + 2 * jo


def differences(function, theta, step):
    return np.array([function(theta + e) - function(theta - e) for e in step * np.eye(len(theta))]) / (2 * step)


def dense_gradient(theta, bend, step=1e-5):
    return differences(lambda theta: dense_score(theta, bend), theta, step)


@functools.cache
def dense_hessian(bend):
    return differences(lambda theta: dense_gradient(theta, bend, 2e-4), THETA, 2e-4)


def every_problem(*quick):
    """Derivatives take three paths, which the quick cases of the tests below cover between them."""
    cases = [(method, bend) for method in NAMED_METHODS for bend in (0, 0.4)]
    names = [f"{method_name(method)}-{'nonlinear' if bend else 'linear'}" for method, bend in cases]
    return pytest.mark.parametrize(("method", "bend"), only_some(cases, quick), ids=names)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "bend"), [(dassim.PSAS(), 0), (dassim.Incremental(), 0.4)], ids=["linear", "bent"])
def test_grad_inside_scan(method, bend):
    def total(theta):
        return jax.lax.scan(lambda total, k: (total + score(k * theta, method, bend), None), 0.0, jnp.array([1, 1.1]))[
            0
        ]

    expected = dense_gradient(THETA, bend) + 1.1 * dense_gradient(1.1 * THETA, bend)
    assert np.abs(expected).min() > 1e-2
    actual = jax.jit(jax.grad(total))(THETA)
    assert dict(zip(NAMES, actual.tolist(), strict=True)) == pytest.approx(
        dict(zip(NAMES, expected, strict=True)), 1e-5
    )


@every_problem(1)
def test_jvp(method, bend):
    value, change = jax.jit(lambda t: jax.jvp(lambda theta: score(theta, method, bend), (t,), (TANGENT,)))(THETA)
    np.testing.assert_allclose([value, change], [dense_score(THETA, bend), dense_gradient(THETA, bend) @ TANGENT], 1e-5)


@every_problem(7)
def test_vmap_of_grad(method, bend):
    thetas = np.outer([1, 0.9], THETA)
    actual = jax.jit(jax.vmap(jax.grad(lambda theta: score(theta, method, bend))))(thetas)
    np.testing.assert_allclose(actual, [dense_gradient(theta, bend) for theta in thetas], rtol=1e-5)


@every_problem(4)
def test_grad_and_jacfwd_of_grad(method, bend):
    def twice(theta):
        return (jax.grad(score)(theta, method, bend),) * 2

    hessian, gradient = jax.jit(jax.jacfwd(twice, has_aux=True))(THETA)
    np.testing.assert_allclose(gradient, dense_gradient(THETA, bend), rtol=1e-5)
    assert relative_error(hessian, dense_hessian(bend)) < 1e-4
