"""In single precision an answer is right, or its status or a warning says that it is not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze, posterior
from dassim_jax.covariances import Dense, Diagonal, Stationary
from dassim_jax.operators import Entries
from tests import hard_problems
from tests.hard_problems import line, plane, regression
from tests.reference import blue, cells, kernel_matrix, method_name, only_some, random_covariance

SEEDS = range(70)
ITERATIVE = [None, dassim.OI(), dassim.PSAS(), dassim.Incremental(), dassim.ThreeDVar()]
ETKF = dassim.cycling.ETKF(200, key=jax.random.PRNGKey(0))  # With more members than unknowns it is exact.
SWEEPS = [
    (regression, None, True),
    (line, dassim.ThreeDVar(), False),
    (plane, dassim.Kalman(), False),
    (plane, dassim.Tiled(), False),
    *((geometry, method, True) for geometry in (line, plane) for method in ITERATIVE[1:]),
    *((geometry, method, False) for geometry in (regression, plane) for method in ITERATIVE[1:]),
    *((regression, method, True) for method in (dassim.PSAS(), dassim.ThreeDVar())),
    *((line, method, False) for method in (None, dassim.Incremental(), dassim.Kalman(), dassim.Tiled())),
    *((regression, method, False) for method in (dassim.Kalman(), ETKF, dassim.Unrolled(max_iterations=100))),
]


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def sweep_name(value):
    if isinstance(value, bool):
        return "Huber" if value else "Gaussian"
    return getattr(value, "__name__", None) or method_name(value)


@pytest.mark.parametrize(("geometry", "method", "is_robust"), only_some(SWEEPS, [0]), ids=sweep_name)
def test_no_converged_answer_is_a_hundredth_off_and_the_easy_ones_converge(geometry, method, is_robust):
    for seed in SEEDS:
        case = hard_problems.draw(geometry, seed, is_robust)
        analysis = analyze(case.problem, method, check=False)
        assert analysis.increment.dtype == "float32"
        assert analysis.converged or case.ratio > 10, case.label
        if not analysis.converged:
            continue
        error = np.abs(np.ravel(analysis.increment) - case.increment).max()
        assert error < 0.01 * np.abs(case.increment).max(), case.label
        carried = analysis.covariance and analysis.covariance.variance()
        for variance in (analysis.variance, carried):
            if variance is not None:
                np.testing.assert_allclose(np.ravel(variance), case.variance, rtol=0.02, err_msg=case.label)


@pytest.mark.parametrize(
    ("geometry", "estimator"),
    only_some([(plane, "exact"), (plane, "local"), (regression, "exact"), (line, "exact"), (line, "local")], []),
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_variance_is_right_or_draws_a_warning(geometry, estimator):
    for seed in SEEDS:
        case = hard_problems.draw(geometry, seed)
        analysis = analyze(case.problem, dassim.OI(), check=False)
        if not analysis.converged:
            continue
        with warnings.catch_warnings(record=True) as drawn:
            warnings.simplefilter("always")
            try:
                variance = np.ravel(posterior(case.problem, analysis, variance=estimator).variance())
            except dassim.AnalysisError:
                assert case.ratio >= 1e3, case.label
                continue
        assert not drawn or case.ratio > 10, case.label
        if not drawn:
            np.testing.assert_allclose(variance, case.variance, rtol=0.02, err_msg=case.label)
            assert estimator != "local" or np.all(variance >= 0.999 * case.variance), case.label


GRID = dassim.grids.Cartesian(40)
CORRELATION = kernel_matrix("SOAR", cells((40,)), cells((40,)), 3.0)
PLACES, VALUES = np.array([5, 17, 17, 30]), np.array([2.0, 1.0, 3.0, -1.0])


def nearly_exact(values=VALUES):
    """Errors of 1 beside a background's of 1e4, with two observations of one cell that disagree."""
    covariance = Stationary(GRID, dassim.kernels.SOAR(3.0), 1e4)
    return Problem(np.zeros(40), covariance, Observations(values, Entries(PLACES), std=1.0))


def test_nearly_exact_observations_give_the_right_state_and_error_with_no_warning():
    state, error = blue(np.zeros(40), 1e8 * CORRELATION, np.eye(40)[PLACES], np.eye(4), VALUES)
    problem = nearly_exact()
    analysis, filtered = analyze(problem), analyze(problem, dassim.Kalman())
    exact = posterior(problem, analysis, variance="exact")
    local = posterior(problem, analysis, variance="local")
    for found in (analysis, filtered):
        np.testing.assert_allclose(found.state, state, atol=1e-3)
    for variance in (exact.variance(), np.diag(exact.to_dense()), local.variance(), filtered.covariance.variance()):
        np.testing.assert_allclose(variance, np.diag(error), rtol=2e-3)
    assert analysis.cost.total == pytest.approx(1.0, rel=1e-3)
    np.testing.assert_array_equal(analysis.weights[0], np.ones(4))


def test_each_of_two_precise_observations_of_one_place_has_its_derivative():
    gradient = jax.grad(lambda values: analyze(nearly_exact(values)).state[17])(jnp.asarray(VALUES))
    np.testing.assert_allclose(gradient, [0, 0.5, 0.5, 0], atol=1e-4)


def test_precise_repeats_of_different_types_are_weighted_by_their_errors():
    groups = [Observations([1.0], Entries([2]), std=1e-5), Observations([7.0, 2.0], np.eye(4)[[0, 2]], std=[1, 2e-5])]
    np.testing.assert_allclose(analyze(Problem(np.zeros(4), Diagonal(1.0), groups)).state, [3.5, 0, 1.2, 0], rtol=1e-4)


def test_rows_that_differ_only_in_a_variable_of_another_unit_are_no_repeats():
    observations = Observations([1.0, 2.0], np.array([[1, 0], [1, 1e-10]]), std=1e-3)
    analysis = analyze(Problem(np.zeros(2), Diagonal(np.array([1, 1e10])), observations))
    np.testing.assert_allclose(analysis.state, [1, 1e10], rtol=1e-3)


@pytest.mark.parametrize("method", only_some([dassim.Incremental(), dassim.ThreeDVar()], [0]), ids=method_name)
def test_precise_rows_hide_nothing_with_no_background_term(method):
    rng = np.random.default_rng(0)
    h, values = hard_problems.single(rng.normal(size=(60, 8))), hard_problems.single(rng.normal(size=60))
    for precise in (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
        stds = np.append([precise] * 2, np.ones(58))
        expected = np.linalg.lstsq(h / stds[:, None], values / stds)[0]
        analysis = analyze(Problem(np.zeros(8), None, Observations(values, h, std=stds)), method, check=False)
        assert analysis.converged or precise < 0.1
        assert not analysis.converged or np.abs(analysis.state - expected).max() < 0.01 * np.abs(expected).max()


def test_a_precise_observation_that_fits_the_background_excuses_no_other():
    rng = np.random.default_rng(1)
    b, values = random_covariance(rng, 6), np.append(280.0, 280 + rng.normal(size=5))
    stds = np.append(1e-6, np.ones(5))
    problem = Problem(np.full(6, 280.0), Dense(b), Observations(values, jnp.abs, std=stds))
    analysis = analyze(problem, dassim.ThreeDVar(), check=False)
    expected = blue(np.zeros(6), b, np.eye(6), np.diag(stds**2), values - 280)[0]
    assert not analysis.converged or np.abs(analysis.increment - expected).max() < 0.01 * np.abs(expected).max()


@pytest.mark.parametrize(("background_std", "cause"), [(1.0, "raise the smallest std"), (1e-19, "smaller unit")])
def test_a_std_whose_square_is_lost_draws_a_warning(background_std, cause):
    covariance = Stationary(GRID, dassim.kernels.SOAR(3.0), background_std)
    problem = Problem(np.zeros(40), covariance, Observations([background_std], Entries([3]), std=1e-19))
    with pytest.warns(dassim.ConvergenceWarning, match=cause):
        assert not analyze(problem).converged
