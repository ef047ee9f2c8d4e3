"""The kinds of problem that methods accept, each against an independent solution."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze
from dassim_jax.covariances import Blocks, Dense, Diagonal, Pairwise, Stationary
from dassim_jax.grids import Cartesian
from dassim_jax.innovations import limits
from tests.reference import (
    blue,
    cells,
    every_method,
    interpolation_matrix,
    kernel_matrix,
    method_name,
    only_some,
    random_covariance,
    relative_error,
)

in_control_space = pytest.mark.parametrize("method", [None, dassim.ThreeDVar(), dassim.Incremental()], ids=method_name)


@every_method(quick=["auto", "Incremental", "PSAS"])
@given(seed=st.integers(0, 2**32 - 1), members=st.integers(2, 12), missing=st.floats(0, 0.8))
def test_any_linear_problem_with_a_sample_covariance(method, seed, members, missing):
    rng = np.random.default_rng(seed)
    xb, b, h, r = (
        rng.normal(size=8),
        np.cov(rng.normal(size=(8, members))),
        rng.normal(size=(6, 8)),
        random_covariance(rng, 6),
    )
    y = np.where(rng.uniform(size=6) < missing, np.nan, rng.normal(size=6))
    analysis = analyze(Problem(xb, Dense(b), Observations(y, h, covariance=Dense(r))), method)
    np.testing.assert_allclose(analysis.state, blue(xb, b, h, r, y)[0], atol=1e-4)


@every_method(quick=["OI", "ThreeDVar"])
@pytest.mark.parametrize(("dtype", "tolerance"), only_some([("float32", 2e-3), ("float64", 1e-5)], quick=[0]))
def test_irradiance_matches_scipy_in_any_units(method, dtype, tolerance):
    rng, sigma = np.random.default_rng(1), 5.67e-8
    root = np.linalg.cholesky(100 * kernel_matrix("SOAR", cells((40,)), cells((40,)), 3.0))
    y = sigma * (280 + root @ rng.normal(size=40))[::3] ** 4 + 2 * rng.normal(size=14)
    best = scipy.optimize.least_squares(
        lambda w: np.concatenate([w, (y - sigma * (280 + root @ w)[::3] ** 4) / 2]),
        np.zeros(40),
        xtol=1e-14,
        ftol=1e-14,
    )
    for unit in np.array([1e-8, 1, 1e5], dtype):
        scale = jnp.asarray(unit)
        stations = Observations(y, lambda x, scale=scale: sigma * (x[::3] / scale) ** 4, std=2.0)
        analysis = analyze(Problem(np.full(40, 280 * unit, dtype), Dense(unit**2 * root @ root.T), stations), method)
        assert relative_error(analysis.increment / unit, root @ best.x) < tolerance
        assert analysis.cost.total == pytest.approx(best.cost, rel=tolerance)


@every_method(quick=["auto", "PSAS"])
def test_a_transform_keeps_humidity_positive(method):
    problem = Problem([0.0], Diagonal(2.0), Observations([-0.5], 1.0, std=0.2), transform=jnp.exp)
    best = scipy.optimize.minimize_scalar(lambda z: z**2 / 8 + (np.exp(z) + 0.5) ** 2 / 0.08, tol=1e-12).x
    analysis = analyze(problem, method)
    assert (analysis.increment[0], analysis.state[0]) == pytest.approx((best, np.exp(best)), rel=1e-5)


@in_control_space
def test_a_constraint_has_its_own_cost(method):
    problem = Problem(
        np.zeros(2),
        Diagonal(1.0),
        Observations([3.0], [1.0, 0.0], std=1.0),
        constraints=lambda x: (x[0] - x[1]) ** 2 / 2,
    )
    analysis = analyze(problem, method)
    np.testing.assert_allclose(analysis.state, [1.2, 0.6], rtol=1e-5)
    assert analysis.cost.constraints == pytest.approx(0.18, rel=1e-4)
    with pytest.raises(dassim.InputError, match="Incremental"):
        analyze(problem, dassim.PSAS())


@in_control_space
def test_no_background_term_is_least_squares(method):
    rng = np.random.default_rng(0)
    h, y = rng.normal(size=(9, 3)), rng.normal(size=9)
    for unit in (1e-8, 1e5):
        analysis = analyze(Problem(np.zeros(3), None, Observations(unit * y, h, std=unit)), method)
        np.testing.assert_allclose(analysis.state / unit, np.linalg.lstsq(h, y)[0], atol=1e-5)


def test_a_models_own_state_class():
    class Weather(eqx.Module):
        wind: jax.Array
        pressure: jax.Array

    background = Weather(jnp.zeros(2), jnp.array(1e5))
    stations = Observations(
        {"u": 2.0, "p": 1.001e5}, lambda s: {"u": s.wind[0], "p": s.pressure}, std={"u": 1.0, "p": 100.0}
    )
    state = analyze(Problem(background, Diagonal(Weather(1.0, 100.0)), stations)).state
    assert (*state.wind, state.pressure) == pytest.approx((1, 0, 100_050))


def test_an_operator_from_outside_jax_with_its_own_adjoint():
    def outside(function, *arguments):
        return jax.pure_callback(function, arguments[0], *arguments)

    cube = jax.custom_vjp(lambda x: outside(lambda x: np.asarray(x) ** 3, x))
    cube.defvjp(
        lambda x: (cube(x), x), lambda x, g: (outside(lambda x, g: 3 * np.asarray(x) ** 2 * np.asarray(g), x, g),)
    )
    analysis = analyze(Problem([1.0], Diagonal(1.0), Observations([8.0], cube, std=1e-3)))
    assert (analysis.method, analysis.state[0]) == ("ThreeDVar", pytest.approx(2))


def test_a_users_method_needs_only_solve():
    class Newton(dassim.Method):
        def solve(self, problem):
            start = jnp.zeros(problem.control_size)
            gradient, hessian = jax.linearize(jax.grad(problem.cost), start)
            solution = dassim.solvers.solve(hessian, -gradient, rtol=1e-9, max_iterations=self.max_iterations)
            return dassim.Estimate.from_control(problem, solution)

    def state(std):
        return analyze(Problem(0.0, Diagonal(std), Observations(1.0, 1.0, std=1.0)), Newton()).state

    assert jax.value_and_grad(state)(2.0) == pytest.approx((0.8, 0.16))


def scattered(shape, m, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, np.array(shape) - 1, (m, len(shape))), rng.normal(size=m)


@pytest.mark.parametrize(
    ("method", "m", "stored"),
    only_some(
        [(dassim.PSAS(), 30, True), (dassim.PSAS(), 30, False), (dassim.PSAS(), 200, False), (dassim.OI(), 200, False)],
        quick=[0, 3],
    ),
)
def test_pairwise_shortcuts_are_exact(method, m, stored, monkeypatch):
    """Two variables, two scales, and a correlated R, with S stored or not and with few or many observations."""
    monkeypatch.setattr(limits, "STORED_LIMIT", 4096 * stored)
    method = dataclasses.replace(method, max_iterations=500 + stored)  # A new program for the new limit.
    grid, (points, y), r = Cartesian((12, 13)), scattered((12, 13), m), 0.1 + 0.2 * np.eye(10)
    soar, gaussian = (
        kernel_matrix(name, *[cells(grid.shape)] * 2, length) for name, length in [("SOAR", 2), ("Gaussian", 5)]
    )
    first = Pairwise(grid, dassim.kernels.SOAR(2.0))
    covariance = Blocks({"a": first, "b": first + 2 * Pairwise(grid, dassim.kernels.Gaussian(5.0))})
    groups = [
        Observations(y[:10], grid.interpolator(points[:10], variable="a"), covariance=Dense(r)),
        Observations(y[10:], grid.interpolator(points[10:], variable="b"), std=0.5),
    ]
    state = analyze(Problem(dict.fromkeys("ab", np.zeros(grid.shape)), covariance, groups), method).state
    h = interpolation_matrix(grid.shape, points)
    assert relative_error(state["a"], blue(np.zeros(156), soar, h[:10], r, y[:10])[0]) < 1e-5
    assert (
        relative_error(state["b"], blue(np.zeros(156), soar + 2 * gaussian, h[10:], np.eye(m - 10) / 4, y[10:])[0])
        < 1e-5
    )


@pytest.mark.parametrize("periodic", only_some([False, True], quick=[0]))
def test_the_preconditioner_cuts_iterations_and_keeps_the_answer(periodic):
    grid, (points, y) = Cartesian((150, 150), periodic=periodic), scattered((150, 150), 1500)
    points[1], y[5] = points[0], np.nan

    def run(points, **options):
        stations = Observations(y, grid.interpolator(points, **options), std=0.3)
        return analyze(Problem(np.zeros(grid.shape), Stationary(grid, dassim.kernels.SOAR(5.0)), stations))

    plain, searched, traced = run(points, neighbors=0), run(points), jax.jit(run)(points)
    assert searched.iterations < plain.iterations / (3 if periodic else 6)
    assert traced.iterations < plain.iterations / 3
    assert max(relative_error(analysis.state, plain.state) for analysis in (searched, traced)) < 1e-4


def test_the_automatic_choice_follows_the_structure():
    grid, (points, y) = Cartesian((80, 80)), scattered((80, 80), 300)
    stationary, pairwise = (kind(grid, dassim.kernels.Gaussian(3.0)) for kind in (Stationary, Pairwise))
    interpolate, zero = grid.interpolator(points), np.zeros(grid.shape)
    expected = [
        ("PSAS", Problem(zero, stationary, Observations(y, interpolate, std=1.0))),
        ("PSAS", Problem(zero, pairwise, Observations(y, lambda x: jnp.exp(interpolate(x)), std=1.0))),
        ("OI", Problem(zero, stationary, Observations(y[:3], grid.interpolator(points[:3]), std=1.0))),
        ("Incremental", Problem(zero, Diagonal(1.0), Observations(y, lambda x: jnp.exp(interpolate(x)), std=1.0))),
        ("Incremental", Problem(np.zeros(2), Diagonal(1.0), Observations(y, points, std=1.0))),
        ("OI", Problem(np.zeros(600), Dense(np.eye(600)), Observations(y, lambda x: x[::2] ** 4, std=1.0))),
        ("PSAS", Problem(zero, pairwise, Observations(np.ones(6400), grid.interpolator(cells(grid.shape)), std=1.0))),
    ]
    assert [jax.eval_shape(lambda p=p: analyze(p)).method for _, p in expected] == [name for name, _ in expected]
