"""Small cases with known answers. Unless one says otherwise, xb = 0, B = 1, H = 1 and R = 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze, posterior
from dassim_jax.covariances import Dense, Diagonal
from tests.reference import every_method, only_some


def scalar(values, *, background=0.0, background_std=1.0, std=1.0, **options):
    stations = Observations(values, np.ones((len(values), 1)), std=std, **options)
    return Problem(jnp.array([background]), Diagonal(background_std), stations)


def mean_and_variance(problem, method):
    analysis = analyze(problem, method)
    assert analysis.converged
    return float(analysis.state[0]), float(posterior(problem, analysis).variance()[0])


@every_method(quick=["auto", "ThreeDVar"])
def test_one_observation(method):
    assert mean_and_variance(scalar([1.0]), method) == pytest.approx((0.5, 0.5))
    assert jax.grad(lambda xb: analyze(scalar([1.0], background=xb), method).state[0])(0.0) == pytest.approx(0.5)


@every_method(quick=["auto", "Incremental", "PSAS"])
def test_nothing_observed(method):
    for problem in (
        Problem([3.0], Diagonal(2.0)),
        scalar([], background=3.0, background_std=2.0),
        scalar([np.nan], background=3.0, background_std=2.0),
        scalar([np.inf], background=3.0, background_std=2.0, std=np.nan, mask=False),
    ):
        assert mean_and_variance(problem, method) == (3, 4)


@every_method(quick=["OI", "PSAS"])
def test_two_observations_at_one_place(method):
    assert mean_and_variance(scalar([1.0, 3.0]), method) == pytest.approx((4 / 3, 1 / 3))


@every_method(quick=[])
def test_the_second_instrument_that_reaches_a_wanted_variance(method):
    def excess(s):
        return mean_and_variance(scalar([1.0, 3.0], background_std=np.sqrt(8), std=np.sqrt([1, s])), method)[1] - 0.5

    assert scipy.optimize.brentq(excess, 0.5, 2) == pytest.approx(8 / 7)


@every_method(quick=["OI", "PSAS"])
@pytest.mark.parametrize("dtype", only_some(["float32", "float64"], quick=[0]))
def test_perfect_observations_are_interpolated(method, dtype):
    b = 0.5 ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    problem = Problem(np.zeros(5, dtype), Dense(b), Observations([1.0, -2.0], lambda x: x[::4], std=1e-6))
    np.testing.assert_allclose(analyze(problem, method).state[::4], [1, -2], atol=1e-3 if dtype == "float32" else 1e-6)


@every_method(quick=["auto", "PSAS"])
def test_one_precise_observation_does_not_hide_the_others(method):
    problem = Problem(np.zeros(3), Diagonal([1.0, 1.0, 3.0]), Observations([1.0, 1.0, 1.0], 1.0, std=[1e-4, 1, 1]))
    np.testing.assert_allclose(analyze(problem, method).state, [1, 0.5, 0.9], atol=1e-5)


@every_method(quick=["OI", "Incremental"])
def test_a_missing_entry_of_a_correlated_r_is_marginalized(method):
    stations = Observations([1.0, np.nan], np.eye(2), covariance=Dense([[1, 0.8], [0.8, 1]]))
    np.testing.assert_allclose(
        analyze(Problem(np.zeros(2), Dense(np.eye(2)), stations), method).state, [0.5, 0], atol=1e-9
    )


@every_method(quick=["OI", "Incremental"])
def test_a_parameter_in_a_closure(method):
    def analysis(a):
        return analyze(Problem(0.0, Diagonal(1.0), Observations(2.0, lambda x: a * x, std=1.0)), method).state

    assert jax.grad(analysis)(2.0) == pytest.approx(-0.24)


@every_method(quick=["auto", "ThreeDVar"])
def test_a_first_step_that_leaves_the_domain(method):
    analysis = analyze(Problem([1.0], Diagonal(1.0), Observations([np.log(0.01)], jnp.log, std=0.01)), method)
    assert analysis.converged
    assert analysis.state[0] == pytest.approx(0.01000001, abs=1e-9)


@every_method(quick=["auto", "PSAS"])
def test_an_outlier(method):
    values = [1.0, 1.0, 1.0, 50.0]
    assert analyze(scalar(values), method).state[0] == pytest.approx(10.6)
    assert analyze(scalar(values, loss=dassim.losses.Huber(1.345)), method).state[0] == pytest.approx(1.08625, rel=1e-5)


@every_method(quick=["OI", "PSAS"])
def test_persistence(method):
    def cycle(carry, _):
        state, variance = carry
        problem = scalar([1.0], background=state, background_std=jnp.sqrt(variance))
        analysis = analyze(problem, method)
        return (analysis.state[0], posterior(problem, analysis).variance()[0]), analysis.state[0]

    fixed = jax.lax.scan(lambda state, _: (cycle((state, 1.0), None)[1],) * 2, 0.0, length=3)[1]
    np.testing.assert_allclose(fixed, [0.5, 0.75, 0.875])
    np.testing.assert_allclose(jax.lax.scan(cycle, (0.0, 1.0), length=3)[1], [1 / 2, 2 / 3, 3 / 4])
