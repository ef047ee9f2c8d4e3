"""Robust losses in every method, against SciPy's minimum of the cost as the textbooks write it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax import losses
from tests.reference import NAMED_METHODS, cells, interpolation_matrix, kernel_matrix, only_some


def gaussian_plus_flat(r):
    return -np.log(0.99 * scipy.stats.norm.pdf(r) + 0.01 / 10)


COSTS = {
    "Huber": lambda r: scipy.special.huber(1.345, r),
    "StudentT": lambda r: -scipy.stats.t.logpdf(r, 4),
    "GaussianPlusFlat": gaussian_plus_flat,
}
every_loss = pytest.mark.parametrize("name", COSTS)

N, STD, BAD = 12, 0.3, [4, 17]
POINTS = np.linspace(0.2, 10.8, 24)
H, CLEAN = interpolation_matrix((N,), POINTS[:, None]), 2 + np.sin(POINTS / 2)
Y = CLEAN + STD * np.random.default_rng(0).normal(size=24) + 8 * np.isin(np.arange(24), BAD)


def reference(name, length):
    """Newton's method on central differences, from the truth."""
    root = 2 * np.linalg.cholesky(kernel_matrix("SOAR", cells((N,)), cells((N,)), length))

    def gradient(w):
        r = (Y - H @ root @ w) / STD
        return w - (H @ root).T @ (COSTS[name](r + 1e-5) - COSTS[name](r - 1e-5)) / (2e-5 * STD)

    start = np.linalg.solve(root, 2 + np.sin(np.arange(N) / 2))
    return root @ scipy.optimize.root(gradient, start, method="lm", tol=1e-13).x


def analysis_with(name, method, length=3.0, dtype="float64"):
    grid = dassim.grids.Cartesian(N)
    stations = dassim.Observations(Y, grid.interpolator(POINTS), std=STD, loss=getattr(losses, name)())
    covariance = dassim.covariances.Pairwise(grid, dassim.kernels.SOAR(length), std=2.0)
    return dassim.analyze(dassim.Problem(np.zeros(N, dtype), covariance, stations), method)


@every_loss
@given(st.floats(-30, 30))
def test_a_loss_is_a_log_density_and_its_weight_is_its_slope(name, r):
    loss, r = getattr(losses, name)(), jnp.asarray(r)
    assert loss(r) == pytest.approx(COSTS[name](float(r)) - COSTS[name](0.0), abs=1e-10)
    assert loss.weight(r) * r == pytest.approx(float(jax.grad(loss)(r)), abs=1e-10)


@pytest.mark.parametrize(
    ("name", "method"),
    only_some(
        [
            *(("StudentT", method) for method in NAMED_METHODS),
            ("GaussianPlusFlat", dassim.PSAS()),
            ("Huber", dassim.OI()),
        ],
        quick=[3, 5],
    ),
)
def test_the_analysis_its_weights_and_its_gradient(name, method):
    """The background is 7 observation errors off throughout, which must not pass for 24 outliers."""

    def score(length):
        analysis = analysis_with(name, type(method)(rtol=1e-9), length)
        return jnp.sum(analysis.state**2), analysis

    slope, analysis = jax.jit(jax.grad(score, has_aux=True))(3.0)
    assert analysis.converged
    np.testing.assert_allclose(analysis.state, reference(name, 3.0), atol=1e-6)
    assert np.flatnonzero(analysis.weights[0] < 0.1).tolist() == BAD
    above, below = (np.sum(reference(name, 3.0 + step) ** 2) for step in (1e-3, -1e-3))
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", NAMED_METHODS[1:3], ids=["ThreeDVar", "Incremental"])
def test_float32(method):
    name = "GaussianPlusFlat"
    np.testing.assert_allclose(analysis_with(name, method, dtype="float32").state, reference(name, 3.0), atol=5e-3)


@pytest.mark.parametrize("make", [lambda: losses.StudentT(0), lambda: losses.GaussianPlusFlat(probability=1.0)])
def test_bad_settings_are_refused(make):
    with pytest.raises(dassim.InputError, match="positive number"):
        make()
