"""`Tiled` against dense NumPy, and what its status says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import Observations, Problem, Status, Tiled, analyze
from dassim_jax.covariances import Dense, Stationary
from dassim_jax.grids import Cartesian
from dassim_jax.kernels import SOAR, Gaussian
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix, relative_error

RNG = np.random.default_rng(0)
GRID = Cartesian((24, 30))
POINTS = RNG.uniform(0, (23, 29), (300, 2))
VALUES = np.sin(POINTS[:, 0] / 3) + 0.3 * RNG.normal(size=300)
VALUES[7] = np.nan
B = kernel_matrix("SOAR", cells(GRID.shape), cells(GRID.shape), 2.0)
H = interpolation_matrix(GRID.shape, POINTS)
STATE, ERROR = blue(np.zeros(720), B, H, 0.09 * np.eye(300), VALUES)


def make(values=VALUES, length=2.0, loss=None, **more):
    stations = Observations(values, GRID.interpolator(POINTS), std=0.3, loss=loss)
    return Problem(np.zeros(GRID.shape), Stationary(GRID, SOAR(length), padding=2), stations, **more)


def test_one_tile_is_exact_and_carries_no_covariance_on():
    analysis = analyze(make(), Tiled())
    assert analysis.converged
    assert analysis.covariance is None
    assert relative_error(analysis.state, STATE) < 1e-10
    assert relative_error(analysis.variance, np.diag(ERROR)) < 1e-10


def test_many_tiles_come_close_and_never_understate_the_error():
    analysis = analyze(make(), Tiled(neighbors=150))
    ratio = analysis.variance.ravel() / np.diag(ERROR)
    assert 1e-8 < relative_error(analysis.state, STATE) < 0.02
    assert 1 - 1e-9 < ratio.min() < ratio.max() < 1.05


@pytest.mark.exhaustive
def test_under_jit_it_takes_tiles_that_were_planned_outside_and_has_their_gradient():
    method = Tiled(neighbors=100).prepared(make())
    loss = jax.jit(lambda length: jnp.sum(analyze(make(length=length), method).state ** 2))
    assert jax.grad(loss)(2.0) == pytest.approx(float(loss(2.0001) - loss(1.9999)) / 2e-4, rel=1e-5)
    with pytest.raises(dassim.InputError, match=r"prepared\(problem\)"):
        jax.jit(lambda length: analyze(make(length=length), Tiled(neighbors=100)))(2.0)


@pytest.mark.exhaustive
def test_a_robust_loss_reaches_the_exact_minimum_or_says_that_it_did_not():
    problem = make(VALUES + 8 * (np.arange(300) % 30 == 0), loss=dassim.losses.StudentT())
    exact = analyze(problem, dassim.OI())
    analysis = analyze(problem, Tiled(rtol=1e-7))
    assert relative_error(analysis.state, exact.state) < 1e-4
    np.testing.assert_allclose(analysis.weights[0], exact.weights[0], atol=1e-3)
    with pytest.warns(dassim.ConvergenceWarning, match="iteration limit"):
        assert analyze(problem, Tiled(max_iterations=4)).status == Status.ITERATION_LIMIT


@pytest.mark.exhaustive
def test_a_transform_is_iterated_to_the_exact_minimum_with_its_posterior():
    problem = make(np.exp(VALUES), transform=jnp.exp)
    exact = analyze(problem, dassim.Incremental(rtol=1e-9))
    analysis = analyze(problem, Tiled(rtol=1e-7))
    assert relative_error(analysis.state, exact.state) < 1e-5
    assert relative_error(analysis.variance, dassim.posterior(problem, exact, variance="exact").variance()) < 1e-4


@pytest.mark.parametrize(("std", "status"), [(5e-3, Status.STALLED), (1e-5, Status.NOT_POSITIVE_DEFINITE)])
def test_rounding_shows_in_the_status(std, status):
    """Noise that a smooth B cannot explain makes the coefficients huge, and single precision loses the residual."""
    stations = Observations(VALUES, GRID.interpolator(POINTS), std=std)
    problem = Problem(np.zeros(GRID.shape, "float32"), Stationary(GRID, Gaussian(8.0)), stations)
    assert analyze(problem, Tiled(), check=False).status == status


def test_a_covariance_with_no_places_is_refused():
    with pytest.raises(dassim.InputError, match="Pointwise"):
        analyze(Problem(np.zeros(GRID.shape), Dense(B), make().observations), Tiled())


def test_a_plan_for_other_observations_is_never_used_in_silence():
    method = Tiled(neighbors=100).prepared(make())

    @jax.jit
    def status(points, values):
        stations = Observations(values, GRID.interpolator(points), std=0.3)
        return analyze(Problem(np.zeros(GRID.shape), make().covariance, stations), method).status

    assert status(POINTS, np.where(np.arange(300) < 50, np.nan, 2 * VALUES)) == Status.CONVERGED
    assert status(POINTS, np.nan_to_num(VALUES)) == Status.OUTDATED_PLAN
    assert status(POINTS[::-1], VALUES) == Status.OUTDATED_PLAN
    with pytest.raises(dassim.InputError, match="prepared for 720 unknowns and 300 observations"):
        status(POINTS[:200], VALUES[:200])
