import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax.covariances import Dense, Diagonal, Ensemble, Stationary
from dassim_jax.solvers.polar import polar
from dassim_jax.solvers.rotation import random_rotation
from tests.cycling.linear import MATRIX, START, VALUES, B, H, Q, R, kalman, model, series
from tests.reference import blue, kernel_matrix, only_some

KEY = jax.random.key(0)
CELLS = np.arange(12.0)[:, None]
TAPER = kernel_matrix("GaspariCohn", CELLS, CELLS, 2.5, period=12)
CIRCLE = dassim.grids.Cartesian(12, periodic=True)
MEMBERS = np.random.default_rng(1).normal(size=(5, 12))
SEEN, Y = np.array([0, 2, 3, 7, 11]), np.array([1.0, -1.0, np.nan, 0.5, 2.0])


def with_errors(step):
    return step.state, step.covariance.to_dense()


EXACT = [
    dassim.Kalman(),
    dassim.ETKF(5, rotate=True),
    dassim.MLEF(5, rtol=1e-12),
    dassim.IEnKF(5, window=2, rtol=1e-12),
    dassim.LETKF(5, localization=Dense(np.ones((4, 4)))),
    dassim.Hybrid(dassim.ETKF(5), Diagonal(1.0), weight=1.0),
]


@pytest.mark.parametrize("method", only_some(EXACT, quick=[0, 1, 3]), ids=lambda method: type(method).__name__)
def test_a_full_rank_filter_is_the_kalman_filter(method):
    run = dassim.cycle(model, START, Dense(B), series(), method, key=KEY, keep=with_errors)
    for found, expected in zip(run.kept, kalman(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert run.converged.all()


@pytest.mark.parametrize(
    ("method", "tolerance"),
    only_some(
        [(dassim.Kalman(), 1e-10), (dassim.EnKF(500), 0.12), (dassim.ParticleFilter(20_000, bandwidth=0.1), 0.08)],
        quick=[0, 2],
    ),
    ids=["Kalman", "EnKF", "particles"],
)
def test_model_error(method, tolerance):
    run = dassim.cycle(model, START, Dense(B), series(), method, key=KEY, model_error=Dense(Q), keep=with_errors)
    for found, expected, without in zip(run.kept, kalman(Q), kalman(), strict=True):
        np.testing.assert_allclose(found, expected, atol=tolerance)
        assert np.abs(without - expected).max() > 2 * tolerance


@pytest.mark.parametrize("method", only_some([dassim.Kalman(), dassim.ETKF(5, key=KEY)], quick=[0]))
@pytest.mark.filterwarnings("ignore::dassim_jax.ConvergenceWarning")
def test_float32_stays_positive_with_nearly_exact_observations(method):
    """The textbook's (I − KH) P has negative variances here. The ETKF warns that its mean is near the limit."""
    single, stds = START.astype("float32"), np.array([1e-4, 1.0, 1e-3])
    observations = dassim.Observations(np.zeros((200, 3)), H, std=stds)
    found = dassim.cycle(model, single, Dense(B), observations, method, keep=with_errors).kept[1]
    p = B
    for _ in range(3):
        analysis = np.linalg.inv(np.linalg.inv(p) + H.T @ np.diag(stds**-2.0) @ H)
        p = MATRIX @ analysis @ MATRIX.T
    assert found.dtype == "float32"
    # Anomalies of size 1 shrink to 1e-4, so each rounding of 1.2e-7 moves a variance by up to 0.24%.
    np.testing.assert_allclose(np.diag(found[2]), np.diag(analysis), rtol=5e-3)
    eigenvalues = np.linalg.eigvalsh(np.asarray(found, float))
    assert np.all(eigenvalues[:, 0] > -1e-6 * eigenvalues[:, -1])


def test_the_extended_filter_and_its_status():
    def bend(x):
        return x + 0.1 * jnp.sin(x[::-1])

    observations = dassim.Observations(np.array([[1.0], [1.5]]), lambda x: x[:1] * x[1:2], std=0.3)
    run = dassim.cycle(bend, START, Dense(B), observations, dassim.Kalman(inflation=1.1))
    x, p = START, B
    for y, found in zip([1.0, 1.5], run.kept, strict=True):
        h = np.array([[x[1], x[0], 0, 0]])
        x, p = blue(x, p, h, np.array([[0.09]]), y - x[0] * x[1] + h @ x)
        np.testing.assert_allclose(found, x)
        m = np.eye(4) + 0.1 * np.diag(np.cos(x[::-1]))[:, ::-1]
        x, p = x + 0.1 * np.sin(x[::-1]), 1.21 * m @ p @ m.T
    assert np.all(run.status == dassim.Status.LINEARIZED)


def local_transform(members, neighbors=5):
    """Hunt, Kostelich and Szunyogh's steps, for each cell."""
    mean, found = members.mean(axis=0), np.empty_like(members)
    anomalies, used = members - mean, ~np.isnan(Y)
    for i in range(12):
        precision = used * TAPER[i % 12, SEEN] / 0.25
        precision[np.argsort(-precision)[neighbors:]] = 0
        seen = anomalies[:, SEEN]
        inverse = np.linalg.inv(4 * np.eye(5) + seen * precision @ seen.T)
        weights = inverse @ (seen * precision) @ np.nan_to_num(Y - mean[SEEN])
        found[:, i] = mean[i] + (weights + scipy.linalg.sqrtm(4 * inverse)) @ anomalies[:, i]
    return found


@pytest.mark.parametrize(
    ("operator", "localization", "neighbors"),
    [
        (dassim.operators.Entries(SEEN), Stationary(CIRCLE, dassim.kernels.GaspariCohn(2.5)), 3),
        (lambda x: x[SEEN], Dense(TAPER), 3),
    ],
    ids=["positions", "any operator"],
)
def test_letkf(operator, localization, neighbors):
    ensemble = Ensemble(MEMBERS)
    problem = dassim.Problem(ensemble.mean, ensemble, dassim.Observations(Y, operator, std=0.5))
    analysis = dassim.analyze(problem, dassim.LETKF(localization=localization, neighbors=neighbors))
    np.testing.assert_allclose(analysis.covariance.members, local_transform(MEMBERS, neighbors), atol=1e-9)
    np.testing.assert_allclose(analysis.state, analysis.covariance.mean)


def test_one_localization_serves_every_level_and_variable():
    members = {"t": MEMBERS, "u": np.stack([2 * MEMBERS, -MEMBERS], axis=1)}
    ensemble = Ensemble(members, localization=Stationary(CIRCLE, dassim.kernels.GaspariCohn(2.5)))
    observations = dassim.Observations(Y, CIRCLE.interpolator(SEEN, variable="t"), std=0.5)
    found = dassim.analyze(dassim.Problem(ensemble.mean, ensemble, observations), dassim.ETKF()).covariance.members
    expected = local_transform(MEMBERS)
    np.testing.assert_allclose(found["u"], np.stack([2 * expected, -expected], axis=1), atol=1e-9)


def test_mlef_finds_the_minimum_of_a_nonlinear_cost():
    anomalies = (MEMBERS - MEMBERS.mean(axis=0)) / 2
    values = np.array([2.0, 0.5, 1.0, 3.0, 0.2])
    problem = dassim.Problem(
        np.zeros(12), Ensemble(MEMBERS), dassim.Observations(values, lambda x: jnp.exp(x[SEEN]), std=0.2)
    )
    analysis = dassim.analyze(problem, dassim.MLEF(rtol=1e-9))
    fit = scipy.optimize.least_squares(
        lambda w: np.append(w, (np.exp(w @ anomalies[:, SEEN]) - values) / 0.2), np.zeros(5), xtol=1e-14, ftol=1e-14
    )
    np.testing.assert_allclose(analysis.state, fit.x @ anomalies, atol=1e-6)
    expected = anomalies.T @ np.linalg.inv(fit.jac.T @ fit.jac) @ anomalies
    np.testing.assert_allclose(analysis.covariance.to_dense(), expected, atol=1e-6)


def test_hybrid_is_the_analysis_with_the_weighted_sum():
    ensemble, observations = (
        Ensemble(MEMBERS, localization=Dense(TAPER)),
        dassim.Observations(Y, np.eye(12)[SEEN], std=0.5),
    )
    analysis = dassim.analyze(
        dassim.Problem(np.ones(12), ensemble, observations), dassim.Hybrid(dassim.ETKF(), Diagonal(2.0), weight=0.7)
    )
    b = 0.3 * 4 * np.eye(12) + 0.7 * np.cov(MEMBERS.T) * TAPER
    np.testing.assert_allclose(analysis.state, blue(np.ones(12), b, np.eye(12)[SEEN], 0.25 * np.eye(5), Y)[0])
    np.testing.assert_allclose(np.cov(analysis.covariance.members.T), np.cov(local_transform(MEMBERS).T), atol=1e-9)


def test_a_robust_loss_keeps_an_outlier_out_of_a_filter():
    values, loss = np.array([1.0, 1.0, 1.0, 50.0]), dassim.losses.GaussianPlusFlat(probability=1e-6)
    problem = dassim.Problem(
        np.zeros(1), Diagonal(1.0), dassim.Observations(values, np.ones((4, 1)), std=1.0, loss=loss)
    )
    analysis = dassim.analyze(problem, dassim.ETKF(3, key=KEY))
    np.testing.assert_allclose(analysis.state, 0.75, atol=1e-5)
    assert analysis.reason == "linearized"


@pytest.mark.parametrize(
    "method", only_some([dassim.Kalman(), dassim.ETKF(6, rotate=True), *EXACT[2:], dassim.EnKF(6)], quick=[1])
)
def test_the_gradient_through_a_cycle_matches_finite_differences(method):
    @jax.jit
    def loss(p):
        observations = dassim.cycling.Series(lambda y: dassim.Observations(y, H, covariance=p[0] * Dense(R)), VALUES)
        run = dassim.cycle(
            lambda x: p[1] * jnp.tanh(model(x)), p[2] * START, p[3] * Dense(B), observations, method, key=KEY
        )
        return jnp.sum(run.kept**2)

    p, direction = np.array([1.2, 0.9, 1.1, 0.8]), np.array([0.3, 1.0, -0.5, 0.7])
    expected = (loss(p + 1e-4 * direction) - loss(p - 1e-4 * direction)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(p) @ direction, expected, rtol=1e-4)


_polar = jax.jit(polar, static_argnums=1)


@given(st.integers(0, 2**32 - 1), st.floats(0, 8))
def test_the_polar_factor(seed, decades):
    rng = np.random.default_rng(seed)
    matrix = np.vstack([rng.normal(size=(3, 5)) * 10 ** rng.uniform(0, decades, (3, 1)), np.eye(5)])
    np.testing.assert_allclose(_polar(matrix, 1.0), scipy.linalg.polar(matrix)[0], atol=1e-14 * 10**decades + 1e-13)


def test_the_polar_factor_has_second_derivatives_where_singular_values_repeat():
    matrix, change = np.vstack([np.ones((1, 4)), np.eye(4)]), np.random.default_rng(0).normal(size=(5, 4))
    values = [scipy.linalg.polar(matrix + t * change)[0].sum() for t in (-1e-4, 0, 1e-4)]
    found = jax.jit(jax.grad(jax.grad(lambda t: polar(matrix + t * change, 1.0).sum())))(0.0)
    np.testing.assert_allclose(found, np.diff(values, 2)[0] / 1e-8, rtol=1e-5)


def test_rotations_keep_the_mean_and_favor_no_member():
    rotations = jax.jit(jax.vmap(lambda key: random_rotation(key, 6, float)))(jax.random.split(KEY, 2000))
    np.testing.assert_allclose(rotations @ rotations.mT, np.broadcast_to(np.eye(6), rotations.shape), atol=1e-12)
    np.testing.assert_allclose(rotations.sum(axis=2), 1)
    np.testing.assert_allclose(rotations.mean(axis=0), 1 / 6, atol=0.03)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (dassim.ETKF(5), "key=jax.random.key"),
        (dassim.ETKF(key=KEY), "number of members"),
        (dassim.LETKF(5, key=KEY), "needs a localization"),
        (dassim.LETKF(5, key=KEY, localization=dassim.kernels.Gaussian(1.0)), "must be a Covariance"),
        (dassim.LETKF(5, key=KEY, localization=Dense(np.eye(3))), "localization describes shape"),
        (dassim.FourDVar(window=2), "cycling.Window"),
    ],
)
def test_mistakes(method, message):
    with pytest.raises(dassim.InputError, match=message):
        dassim.analyze(dassim.Problem(START, Dense(B), dassim.Observations(VALUES[0], H, std=1.0)), method)
