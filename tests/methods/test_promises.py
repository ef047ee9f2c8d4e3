"""No second compilation, no false status, no large matrix, and no tie to one backend."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import Observations, Problem, Status, analyze
from dassim_jax.covariances import Dense, Diagonal, Mapped, Stationary
from dassim_jax.grids import Cartesian
from dassim_jax.problem import penalty_of
from tests.reference import (
    NAMED_METHODS,
    blue,
    every_method,
    method_name,
    random_covariance,
    relative_error,
)

iterative = pytest.mark.parametrize(
    "method", [dassim.ThreeDVar(), dassim.Incremental(), dassim.PSAS()], ids=method_name
)


def fresh_problem(seed, shape=(12, 12), m=20):
    """New values everywhere, and new closures."""
    rng, grid = np.random.default_rng(seed), Cartesian(shape)
    interpolate, gain, taper = (
        grid.interpolator(rng.uniform(0, 11, (m, 2))),
        rng.uniform(1, 2, m),
        rng.uniform(1, 2, shape),
    )
    covariance = Mapped(Stationary(grid, dassim.kernels.Gaussian(1.0 + seed), 1.0 + seed), lambda x: taper * x)
    groups = [
        Observations(rng.normal(size=m), interpolate, std=1.0 + seed),
        Observations(rng.normal(size=m), lambda x: gain * jnp.tanh(interpolate(x) / 9), std=2.0),
    ]
    return Problem(rng.normal(size=shape), covariance, groups)


@every_method(quick=["auto", "PSAS"])
def test_new_values_do_not_compile_again(method, compilations):
    with compilations() as first:
        analyze(fresh_problem(0), method)
    with compilations() as second:
        analysis = analyze(fresh_problem(1), method)
    assert first
    assert not second
    cost = penalty_of(fresh_problem(1)).observation_costs(analysis.increment)
    np.testing.assert_allclose(analysis.cost.observations, cost)


@pytest.mark.exhaustive
@iterative
def test_a_million_unknowns_need_memory_in_proportion(method):
    grid, m = Cartesian((1000, 1000)), 20_000
    stations = Observations(np.ones(m), grid.interpolator(np.random.default_rng(0).uniform(0, 999, (m, 2))), std=0.5)
    problem = Problem(np.zeros(grid.shape), Stationary(grid, dassim.kernels.Gaussian(10.0)), stations)
    compiled = jax.jit(lambda problem: analyze(problem, method)).lower(problem).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e9


def test_oi_refuses_a_matrix_that_cannot_fit():
    problem = Problem(np.zeros(10**6), Diagonal(1.0), Observations(np.ones(10**6), lambda x: x, std=1.0))
    with pytest.raises(dassim.InputError, match=r"GB of memory.*PSAS"):
        analyze(problem, dassim.OI())


GOOD = {"xb": np.ones(2), "b": np.eye(2), "y": np.ones(2), "r": 4 * np.eye(2), "std": 1.0, "points": np.array([0.5])}
FAULTS = [
    ({"xb": np.array([1, np.nan])}, Status.NON_FINITE_INPUT, "background is not finite: 1 of 2"),
    ({"y": np.array([1, np.inf])}, Status.NON_FINITE_INPUT, "value or std of sondes"),
    ({"std": np.nan}, Status.NON_FINITE_INPUT, r"value or std of observations\[1\]"),
    ({"b": np.diag([1, np.nan])}, Status.NON_FINITE_INPUT, "background covariance is not finite"),
    ({"b": np.array([[1.0, 2], [2, 1]])}, Status.NOT_POSITIVE_DEFINITE, "negative eigenvalue"),
    ({"b": 1e-16 * np.array([[1.0, 2], [2, 1]])}, Status.NOT_POSITIVE_DEFINITE, "negative eigenvalue"),
    ({"b": np.array([[1.0, 0.5], [0, 1]])}, Status.NOT_POSITIVE_DEFINITE, "symmetric"),
    ({"r": np.array([[1.0, 2], [2, 1]])}, Status.NOT_POSITIVE_DEFINITE, "error covariance of sondes"),
    ({"r": np.array([[1.0, 0.5], [0, 1]])}, Status.NOT_POSITIVE_DEFINITE, "error covariance of sondes"),
    ({"std": -1.0}, Status.NOT_POSITIVE_DEFINITE, "negative"),
    ({"xb": np.array([1.0, -1.0])}, Status.NON_FINITE_COST, "operator of sondes is not finite.*number 1"),
    ({"points": np.array([1.5])}, Status.NON_FINITE_COST, "outside the grid"),
]


@every_method(quick=["auto", "ThreeDVar"])
def test_a_fault_is_a_status_inside_a_trace_and_an_error_outside(method):
    def run(xb, b, y, r, std, points):
        sondes = Observations(y, jnp.log, covariance=Dense(r), name="sondes")
        return analyze(
            Problem(xb, Dense(b), [sondes, Observations([1.0], Cartesian(2).interpolator(points), std=std)]), method
        )

    compiled = jax.jit(run)
    assert compiled(**GOOD).converged
    for fault, status, message in FAULTS:
        assert compiled(**GOOD | fault).status == status, fault
        with pytest.raises(dassim.InputError, match=message):
            run(**GOOD | fault)


@every_method(quick=["auto", "Incremental", "PSAS"])
def test_a_breakdown_raises_unless_asked_not_to(method):
    problem = Problem([0.0], Diagonal(1.0), Observations([1.0], lambda x: jnp.where(x == 0, x, jnp.nan), std=1.0))
    with pytest.raises(dassim.AnalysisError, match="line search"):
        analyze(problem, method)
    assert analyze(problem, method, check=False).reason == "line search failed"


def stiff_problem(dtype):
    rng = np.random.default_rng(0)
    stations = Observations(rng.normal(size=30), rng.normal(size=(30, 30)), std=1.0)
    return Problem(np.zeros(30, dtype), Dense(random_covariance(rng, 30)), stations)


@iterative
def test_the_iteration_limit_warns(method):
    with pytest.warns(dassim.ConvergenceWarning, match="raise max_iterations"):
        analysis = analyze(stiff_problem("float64"), dataclasses.replace(method, max_iterations=3))
    assert (analysis.converged, analysis.status, analysis.iterations) == (False, Status.ITERATION_LIMIT, 3)


@every_method(quick=["OI", "Incremental", "PSAS"], methods=NAMED_METHODS)
def test_float32_does_not_claim_a_tolerance_beyond_it(method):
    with pytest.warns(dassim.ConvergenceWarning, match="float64"):
        analysis = analyze(stiff_problem("float32"), dataclasses.replace(method, rtol=1e-10))
    assert analysis.status == Status.STALLED
    np.testing.assert_allclose(analysis.state, analyze(stiff_problem("float64")).state, atol=1e-4)


@every_method(quick=["OI", "ThreeDVar"])
def test_a_background_that_fits_but_for_rounding_has_converged(method):
    background = np.linspace(270, 290, 7)
    stations = Observations(np.nextafter(background**4, np.inf), lambda x: x**4, std=1e6)
    analysis = analyze(Problem(background, Diagonal(1.0), stations), method)
    assert analysis.converged
    np.testing.assert_allclose(analysis.state, background, rtol=1e-14)


@every_method(quick=["auto", "PSAS"])
def test_float32_keeps_a_small_increment_on_a_large_background(method):
    problem = Problem(
        np.full(3, 1e5, "float32"), Diagonal([1.0, 2.0, 3.0]), Observations(np.full(3, 1e5 + 1), 1.0, std=1.0)
    )
    np.testing.assert_allclose(analyze(problem, method).increment, [0.5, 0.8, 0.9], rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [dassim.Incremental(), dassim.PSAS()], ids=method_name)
def test_padding_with_no_position_costs_nothing(method):
    grid = Cartesian((6, 6))

    def state(length, points, values, std):
        stations = Observations(values, grid.interpolator(points, allow_outside=True), std=std)
        return analyze(
            Problem(np.zeros(grid.shape), Stationary(grid, dassim.kernels.SOAR(length)), stations), method
        ).state[2, 2]

    real = np.array([[1.5, 2.5], [3.0, 3.2]]), np.array([1.0, 2.0]), np.array([0.5, 1.0])
    padded = [np.concatenate([array, np.full_like(array, np.nan)]) for array in real]
    run = jax.jit(jax.value_and_grad(state, (0, 1, 2, 3)))
    (value, gradients), (expected, references) = run(1.0, *padded), run(1.0, *real)
    np.testing.assert_allclose([value, gradients[0]], [expected, references[0]])
    for gradient, reference in zip(gradients[1:], references[1:], strict=True):
        np.testing.assert_allclose(gradient, np.concatenate([reference, np.zeros_like(reference)]), atol=1e-7)


@pytest.mark.parametrize("method", [dassim.Incremental(), dassim.ThreeDVar()], ids=["Incremental", "ThreeDVar"])
def test_maximum_likelihood_is_free_of_each_variables_units(method):
    stations = dassim.Observations([1e5, 0.01], 1.0, std=np.array([100.0, 1e-5]))
    np.testing.assert_allclose(dassim.analyze(dassim.Problem(np.zeros(2), None, stations), method).state, [1e5, 0.01])


@every_method(quick=["auto"], methods=[None, dassim.Incremental(), dassim.PSAS(), dassim.OI()])
def test_a_few_precise_observations_do_not_hide_the_rest_in_float32(method):
    """ThreeDVar is left out: it stops early here, as the manual warns."""
    rng = np.random.default_rng(0)
    b, h, y = random_covariance(rng, 40), rng.normal(size=(300, 40)) / 6, rng.normal(size=300)
    std = np.where(np.arange(300) < 3, 1e-4, 1)
    problem = dassim.Problem(np.zeros(40, "float32"), dassim.covariances.Dense(b), dassim.Observations(y, h, std=std))
    analysis = dassim.analyze(problem, method, check=False)
    error = relative_error(analysis.state, blue(np.zeros(40), b, h, np.diag(std**2), y)[0])
    assert analysis.converged
    assert error < 0.005  # PSAS is the furthest off, by 0.0012.


@every_method(quick=["auto", "ThreeDVar"])
def test_a_nearly_perfect_background_converges_to_the_rounding_of_h_in_float32(method):
    truth = 280 + 0.03 * np.random.default_rng(0).normal(size=20)
    stations = dassim.Observations(5.67e-8 * truth**4, lambda x: 5.67e-8 * x**4, std=2.0)
    analysis = dassim.analyze(
        dassim.Problem(np.full(20, 280, "float32"), dassim.covariances.Diagonal(1.0), stations), method
    )
    gain = 1 / (1 + (2 / (4 * 5.67e-8 * 280**3)) ** 2)
    np.testing.assert_allclose(analysis.increment, gain * (truth - 280), atol=1e-4)
