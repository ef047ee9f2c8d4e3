"""Derivatives where they are easily lost: tiny scales, degenerate geometry, failures, networks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dassim_jax as dassim
from dassim_jax.covariances import Dense, Diagonal, Pairwise, Stationary
from tests.reference import (
    NAMED_METHODS,
    PROFILES,
    blue,
    cells,
    every_method,
    interpolation_matrix,
    kernel_matrix,
    only_some,
    relative_error,
)

GRID = dassim.grids.Cartesian(48)
rng = np.random.default_rng(0)
POINTS, VALUES = np.append(rng.uniform(0, 47, 18), [20.5, 20.5]), np.append(np.nan, rng.normal(size=19))


def smooth_problem(length, std=0.5):
    """Its spectrum underflows, one value is missing, and two points coincide."""
    covariance = Stationary(GRID, dassim.kernels.Gaussian(length), padding=4)
    stations = dassim.Observations(VALUES, GRID.interpolator(POINTS), std=std)
    return dassim.Problem(jnp.zeros(48, jnp.result_type(length)), covariance, stations)


def dense_slope(length):
    h = interpolation_matrix((48,), POINTS[:, None])
    ahead, behind = (
        blue(np.zeros(48), kernel_matrix("Gaussian", cells((48,)), cells((48,)), x), h, np.eye(20) / 4, VALUES)[0]
        for x in (length + 1e-5, length - 1e-5)
    )
    return (ahead - behind) / 2e-5


@pytest.mark.parametrize(
    ("method", "dtype"), only_some([*((method, "float32") for method in NAMED_METHODS), (None, "float64")], quick=[2])
)
def test_underflowing_spectrum_and_tiny_cotangent(method, dtype):
    @jax.jit
    def pulled(scale):
        state, pullback = jax.vjp(lambda x: dassim.analyze(smooth_problem(x), method).state, jnp.asarray(8, dtype))
        return pullback(scale * jnp.cos(jnp.arange(48, dtype=state.dtype) / 5))[0]

    expected = dense_slope(8) @ np.cos(np.arange(48) / 5)
    for scale in [1, 1e-25, 1e20, 0]:
        assert float(pulled(jnp.asarray(scale, dtype))) == pytest.approx(scale * expected, rel=5e-3, abs=0)


@pytest.mark.parametrize("name", only_some(PROFILES, quick=[1]))
def test_coincident_points_of_a_kernel(name):
    """The state is two points a gap apart, and the first is observed: the second's analysis is k(gap) / 2."""

    def second(gap):
        covariance = Pairwise(jnp.stack([0.0, gap]), getattr(dassim.kernels, name)(1.0))
        problem = dassim.Problem(jnp.zeros(2), covariance, dassim.Observations(1.0, lambda x: x[0], std=1.0))
        return dassim.analyze(problem).state[1]

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(second)))(0.0)
    assert slope == 0
    assert curvature == pytest.approx(0 if name == "Exponential" else (PROFILES[name](1e-4) - 1) / 1e-8, rel=1e-3)


@pytest.mark.parametrize("kind", only_some([dassim.ThreeDVar, dassim.Incremental, dassim.PSAS], quick=[2]))
@pytest.mark.parametrize("failing", ["forward", "backward"])
def test_a_failed_solve_gives_nan(kind, failing):
    forward, backward = (1, 1000) if failing == "forward" else (1000, 1)

    def loss(length):
        derivative = dassim.Implicit(max_iterations=backward)
        analysis = dassim.analyze(smooth_problem(length), kind(max_iterations=forward), derivative=derivative)
        return jnp.sum(analysis.state**2), analysis.converged

    (value, converged), gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))(8.0)
    assert np.isfinite(value)
    assert converged == (failing == "backward")
    assert np.isnan(gradient)


@pytest.mark.exhaustive
def test_a_failed_member_spoils_only_itself_and_can_be_left_out():
    def one(std, limit):
        analysis = dassim.analyze(smooth_problem(8.0, std), dassim.Incremental(max_iterations=limit))
        return jnp.sum(analysis.state**2), analysis.converged

    def kept(scale):
        losses, converged = jax.vmap(lambda std: one(scale * std, 20))(jnp.array([2.0, 1e-4]))
        return jnp.sum(jnp.where(converged, losses, 0)), converged

    gradient, converged = jax.jit(jax.grad(kept, has_aux=True))(1.0)
    assert converged.tolist() == [True, False]
    np.testing.assert_allclose(gradient, (one(2.0002, 99)[0] - one(1.9998, 99)[0]) / 2e-4, rtol=1e-3)


def test_a_users_method_inherits_derivatives_of_both_orders():
    class Newton(dassim.Method):
        def solve(self, problem):
            start = jnp.zeros(problem.control_size)
            hessian, gradient = jax.hessian(problem.cost)(start), jax.grad(problem.cost)(start)
            solution = dassim.solvers.solve(hessian.dot, -gradient, rtol=1e-10, max_iterations=5)
            return dassim.Estimate.from_control(problem, solution)

    def state(a):
        problem = dassim.Problem(0.0, Diagonal(1.0), dassim.Observations(2.0, lambda x: a * x, std=1.0))
        return dassim.analyze(problem, Newton()).state

    # xa = 2a / (1 + a²)
    np.testing.assert_allclose(jax.value_and_grad(jax.grad(state))(2.0), [-0.24, 0.064])


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", only_some([dassim.ThreeDVar(), dassim.PSAS()], quick=[1]), ids=["ThreeDVar", "PSAS"])
def test_a_network_as_operator_and_a_decoder_as_transform(method):
    keys = jax.random.split(jax.random.key(0))
    networks = [eqx.nn.MLP(a, b, 6, 1, jnp.tanh, key=key) for (a, b), key in zip([(2, 5), (5, 3)], keys, strict=True)]
    values = np.array([1.0, -2.0, 0.5])

    def loss(networks):
        decoder, operator = networks
        stations = dassim.Observations(values, operator, std=0.2)
        problem = dassim.Problem(jnp.zeros(2), Diagonal(1.0), stations, transform=decoder)
        return jnp.sum(dassim.analyze(problem, type(method)(rtol=1e-10)).state ** 2)

    def scipy_loss(networks):
        decode, observe = (
            lambda x, a=net.layers[0], b=net.layers[1]: (
                np.array(b.weight) @ np.tanh(np.array(a.weight) @ x + np.array(a.bias)) + np.array(b.bias)
            )
            for net in networks
        )

        def residual(z):
            return np.append(z, (values - observe(decode(z))) / 0.2)

        def gradient(z):
            return np.array([np.sum(residual(z + 1e-20j * e) ** 2).imag for e in np.eye(2)]) * 1e20

        start = scipy.optimize.least_squares(residual, np.zeros(2)).x
        return np.sum(decode(scipy.optimize.fsolve(gradient, start, xtol=1e-11)) ** 2)

    gradient = eqx.filter_jit(eqx.filter_grad(loss))(networks)
    ahead, behind = (
        scipy_loss(eqx.apply_updates(networks, jax.tree.map(lambda g, step=step: step * g, gradient)))
        for step in (1e-6, -1e-6)
    )
    assert all(np.any(leaf != 0) for leaf in jax.tree.leaves(gradient))
    assert sum(np.sum(g**2) for g in jax.tree.leaves(gradient)) == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)


@every_method(quick=[])
def test_a_singular_background_covariance(method):
    members = np.random.default_rng(0).normal(size=(5, 2))

    def state(members):
        problem = dassim.Problem(jnp.zeros(5), Dense(members @ members.T), dassim.Observations(jnp.ones(5), 1.0, std=1))
        return dassim.analyze(problem, method).state

    def closed_form(members):
        return members @ jnp.linalg.solve(members.T @ members + jnp.eye(2), members.sum(axis=0))

    assert relative_error(jax.jit(jax.jacrev(state))(members), jax.jacrev(closed_form)(members)) < 1e-5


@pytest.mark.parametrize(
    "activation", only_some([jnp.tanh, jax.nn.relu, jax.nn.softplus], quick=[1]), ids=["tanh", "relu", "softplus"]
)
def test_a_second_gradient_compiles_nothing_even_without_jit(activation, compilations):
    def loss(weight):
        stations = dassim.Observations(jnp.ones(3), lambda x: activation(weight * x), std=1.0)
        return jnp.sum(dassim.analyze(dassim.Problem(jnp.ones(3), Diagonal(1.0), stations)).state)

    first, second = jnp.full(3, 0.5), jnp.full(3, 0.7)
    before = jax.grad(loss)(first)
    with compilations() as names:
        after = jax.grad(loss)(second)
    assert not names
    assert np.all(before != after)
