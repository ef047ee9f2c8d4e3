"""The likelihood, and the tests of whether statistics fit."""

import jax
import numpy as np
import pytest
import scipy.stats

import dassim_jax as dassim
from dassim_jax import diagnostics
from dassim_jax.innovations import limits
from tests.networks import network
from tests.reference import kernel_matrix

SMALL = network(60)
USED = np.arange(60) % 7 > 0


def dense_likelihood(length):
    total = 4 * kernel_matrix("SOAR", SMALL.points, SMALL.points, length) + 0.25 * np.eye(60)
    return scipy.stats.multivariate_normal(cov=total[np.ix_(USED, USED)]).logpdf(SMALL.values[USED])


@pytest.mark.parametrize("neighbors", [None, 59])
def test_the_likelihood_and_its_gradient(neighbors):
    def likelihood(length):
        return diagnostics.log_likelihood(SMALL.problem(length=length, mask=USED), neighbors=neighbors)

    slope = (dense_likelihood(5.0001) - dense_likelihood(4.9999)) / 2e-4
    np.testing.assert_allclose(jax.value_and_grad(likelihood)(5.0), [dense_likelihood(5.0), slope], rtol=1e-6)


def test_twenty_neighbors_come_close_to_the_exact_likelihood():
    large = network(900)
    exact = scipy.stats.multivariate_normal(cov=large.total).logpdf(large.values)
    assert diagnostics.log_likelihood(large.problem(), neighbors=20) == pytest.approx(exact, abs=0.005 * 900)


def test_the_posterior_penalty_has_mean_m_and_variance_2m():
    def trial(values):
        problem = SMALL.problem(values, mask=USED)
        analysis = dassim.analyze(problem)
        return diagnostics.chi_squared(problem, analysis), diagnostics.desroziers(problem, analysis)

    draws, m = SMALL.draw(2000), USED.sum()
    test, estimates = jax.jit(jax.vmap(trial))(draws)
    assert np.mean(test.posterior_penalty) == pytest.approx(m, rel=0.015)
    assert np.var(test.posterior_penalty) == pytest.approx(2 * m, rel=0.1)
    assert np.mean(test.p_value < 0.1) == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose(test.prior_penalty, np.sum(draws[:, USED] ** 2, axis=1) / 0.25)
    np.testing.assert_allclose(np.mean(estimates, axis=(1, 2)), [0.25, 4], rtol=0.04)


def test_the_chi_squared_test_rejects_errors_that_are_too_small():
    problem = SMALL.problem(std=1.0, noise=0.25)
    assert diagnostics.chi_squared(problem, dassim.analyze(problem)).p_value < 1e-6


def test_leave_one_out_is_m_analyses():
    values = np.where(np.arange(60) == 3, np.nan, SMALL.values)
    (residual,), (std,) = diagnostics.leave_one_out(SMALL.problem(values, mask=USED))
    for i in range(60):
        others = USED & ~np.isin(np.arange(60), [3, i])
        gain = np.linalg.solve(SMALL.total[np.ix_(others, others)], SMALL.total[others, i])
        expected = [values[i] - gain @ values[others], np.sqrt(4.25 - gain @ SMALL.total[others, i]) + 0 * values[i]]
        np.testing.assert_allclose([residual[i], std[i]], expected, atol=1e-9)


def test_leave_one_out_by_tiles_is_close_to_exact(monkeypatch):
    monkeypatch.setattr(limits, "EXACT_LIMIT", 100)
    large = network(900)
    (residual,), (std,) = diagnostics.leave_one_out(large.problem())
    inverse = np.linalg.inv(large.total)
    np.testing.assert_allclose(std, np.diag(inverse) ** -0.5, rtol=0.01)
    assert 0 < np.std((residual - inverse @ large.values / np.diag(inverse)) / std) < 0.02


@pytest.mark.parametrize("diagnostic", [diagnostics.leave_one_out, diagnostics.log_likelihood, diagnostics.information])
@pytest.mark.filterwarnings("ignore:.*the points span under")
def test_rounding_gives_an_error_and_not_nan(diagnostic):
    with pytest.raises(dassim.InputError, match="too small beside"):
        diagnostic(SMALL.problem(length=1e7, noise=1e-12))


def test_hollingsworth_lonnberg_splits_the_variance():
    large = network(900)
    draws = np.where(np.random.default_rng(0).random((200, 900)) < 0.2, np.nan, large.draw(200))
    found = diagnostics.hollingsworth_lonnberg(large.points, draws, max_distance=20, kernel=dassim.kernels.SOAR)
    np.testing.assert_allclose([found.background_std, found.observation_std, found.length], [2, 0.5, 6], rtol=0.06)
    with pytest.raises(dassim.InputError, match="Raise max_distance"):
        diagnostics.hollingsworth_lonnberg(large.points, draws, max_distance=1e-3)
