import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import dassim_jax as dassim
from dassim_jax.calibration import fit
from dassim_jax.calibration.maximizer import maximize
from dassim_jax.calibration.search import Point
from tests.networks import network
from tests.reference import cells, interpolation_matrix, kernel_matrix, only_some

pytestmark = pytest.mark.usefixtures("optimized")

NAMES = ["covariance.kernel.length", "covariance.std", "observations.0.covariance.std"]
POOR = {"length": 30.0, "std": 0.5, "noise": 2.0}


def found(result):
    return [float(result.parameters[name]) for name in NAMES]


@pytest.mark.parametrize("neighbors", only_some([None, 20], quick=[1]))
def test_it_recovers_known_parameters(neighbors):
    result = fit(network(900).problem(**POOR), neighbors=neighbors)
    np.testing.assert_allclose(found(result), [6, 2, 0.5], rtol=0.15)
    assert result.converged
    assert result.problem.covariance.std == result.parameters["covariance.std"]


def test_a_start_that_is_far_too_small_finds_the_same_maximum():
    large = network(900)
    result = fit(large.problem(1000 * large.values, **POOR), neighbors=20, robust=False)
    np.testing.assert_allclose(found(result), [6, 2000, 500], rtol=0.15)


def test_gross_errors_do_not_spoil_the_fit():
    large, bad = network(900), np.arange(900) % 20 == 0
    values = large.values + bad * np.random.default_rng(0).choice([-1, 1], 900) * np.linspace(6, 30, 900)
    result = fit(large.problem(values, **POOR), neighbors=20)
    np.testing.assert_allclose(found(result), [6, 2, 0.5], rtol=0.15)
    assert np.sum(result.rejected[0] != bad) <= 1
    assert found(fit(large.problem(values, **POOR), neighbors=20, robust=False))[2] > 3


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", [1e-8, 1e5])
def test_it_reaches_scipys_maximum_on_a_grid_with_one_parameter_fixed(unit):
    rng, grid = np.random.default_rng(0), dassim.grids.Cartesian(80)
    points = rng.uniform(0, 79, (70, 1))
    h, y = interpolation_matrix((80,), points), np.sin(points[:, 0] / 4) + 0.3 * rng.normal(size=70)

    def cost(logs):
        total = h @ kernel_matrix("Gaussian", cells((80,)), cells((80,)), np.exp(logs[0])) @ h.T
        return -scipy.stats.multivariate_normal(cov=total + np.exp(2 * logs[1]) * np.eye(70)).logpdf(y)

    best = scipy.optimize.minimize(cost, [1.0, 0.0], method="Nelder-Mead")
    covariance = dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(2.0), std=unit)
    problem = dassim.Problem(
        np.zeros(80), covariance, dassim.Observations(unit * y, grid.interpolator(points), std=unit)
    )
    result = fit(problem, fixed=lambda problem: problem.covariance.std)
    assert result.problem.covariance.std == unit
    np.testing.assert_allclose(list(result.parameters.values()), np.exp(best.x) * [1, unit], rtol=0.01)
    assert result.log_likelihood == pytest.approx(-best.fun - 70 * np.log(unit), abs=0.01)


@jax.custom_vjp
def decay(r):
    return jax.numpy.exp(-r)


decay.defvjp(lambda r: (decay(r), r), lambda r, pull: (-pull * decay(r),))


class ReverseOnly(dassim.kernels.Kernel):
    def profile(self, r):
        return (1 + r) * decay(r)


@pytest.mark.parametrize(
    ("kernel", "dtype"), only_some([(ReverseOnly, "float64"), (dassim.kernels.SOAR, "float32")], quick=[])
)
def test_a_kernel_with_no_forward_derivative_and_a_state_in_single_precision(kernel, dtype):
    small = network(100)
    problem = small.problem()
    covariance = dassim.covariances.Pairwise(small.points, kernel(6.0), 2.0)
    own = dassim.Problem(np.zeros(100, dtype), covariance, problem.observations)
    expected = fit(problem, neighbors=8, robust=False)
    np.testing.assert_allclose(found(fit(own, neighbors=8, robust=False)), found(expected), rtol=0.02)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::dassim_jax.ConvergenceWarning")
def test_many_values_with_no_noise_are_fitted_as_far_as_rounding_allows():
    points = np.random.default_rng(0).uniform(0, 10, (1010, 2))
    stations = dassim.Observations(np.sin(points[:, 0]), dassim.operators.Entries(np.arange(1010)), std=0.3)
    covariance = dassim.covariances.Pairwise(points, dassim.kernels.Gaussian(1.0))
    result = fit(dassim.Problem(np.zeros(1010), covariance, stations), robust=False, max_iterations=30)
    assert found(result)[2] < 1e-3
    assert np.isfinite(result.log_likelihood)


def test_it_says_when_it_cannot_fit():
    with pytest.raises(dassim.InputError, match="cannot determine 3 parameters"):
        fit(network(3).problem())
    with pytest.raises(dassim.InputError, match="outside jit"):
        jax.jit(lambda values: fit(network(60).problem(values)))(network(60).values)
    with pytest.warns(dassim.ConvergenceWarning, match="Raise max_iterations"):
        assert not fit(network(900).problem(**POOR), robust=False, neighbors=20, max_iterations=1).converged


def test_a_search_from_a_steep_start_takes_no_leap():
    """The log likelihood of a std, from 200 values that are 1e6 times the first guess."""
    tried = []

    def objective(parameters):
        x = parameters["std"]
        tried.append(float(x))
        x = np.atleast_1d(x)
        return Point(x, float(-200 * x[0] - 1e14 * np.exp(-2 * x[0])), -200 + 2e14 * np.exp(-2 * x), None)

    start = {"std": np.zeros(())}
    optimum = maximize(objective, start, tolerance=1e-6, max_iterations=100, inverse_hessian=np.eye(1))
    assert np.exp(optimum.parameters["std"]) == pytest.approx(1e6, rel=1e-3)
    assert max(tried) < np.log(1e6) + 5
