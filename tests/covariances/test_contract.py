"""Every covariance, and every way to compose them, against its dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.linalg import block_diag

import dassim_jax as dassim
from dassim_jax.covariances import Blocks, Dense, Diagonal, Ensemble, LowRank, Mapped, Pairwise, Stationary
from dassim_jax.grids import Cartesian, LatLon
from dassim_jax.kernels import SOAR, Gaussian
from tests.reference import PROFILES, cells, chord_matrix, kernel_matrix, random_covariance

RNG = np.random.default_rng(0)
FULL, STD, MAP = random_covariance(RNG, 6), RNG.uniform(0.5, 2, 6), RNG.normal(size=(4, 6))
SINGULAR, POINTS = np.cov(RNG.normal(size=(6, 3)) * (np.arange(6) > 0)[:, None]), RNG.uniform(-80, 80, (6, 2))
GRID, GLOBE = Cartesian((2, 3)), LatLon([90, 60], [350, 0, 10])
ON_GRID = kernel_matrix("Gaussian", cells((2, 3)), cells((2, 3)), 1.0)
ON_GLOBE = PROFILES["SOAR"](chord_matrix(*[GLOBE.points().reshape(-1, 2)] * 2) / 2e6)
TO_MEAN = np.vstack([np.eye(6), np.full(6, ON_GRID.sum() ** -0.5)])


class ProductOnly(dassim.Covariance):
    def mv(self, state):
        return FULL.astype(state.dtype) @ state


class RootOnly(dassim.Covariance):
    def sqrt(self, control):
        return jnp.cumsum(control)


CASES = {
    "dense": (lambda: Dense(FULL), FULL),
    "singular": (lambda: Dense(SINGULAR), SINGULAR),
    "dense over a pytree": (lambda: Dense(FULL).bind({"a": np.zeros((2, 2)), "b": np.zeros(2)}), FULL),
    "diagonal": (lambda: Diagonal(STD), np.diag(STD**2)),
    "diagonal by variable": (
        lambda: Diagonal({"a": 2.0, "b": [1, 3]}).bind({"a": np.zeros(2), "b": np.zeros(2)}),
        np.diag([4.0, 4, 1, 9]),
    ),
    "stationary": (lambda: Stationary(GRID, Gaussian(1.0), 2.0), 4 * ON_GRID),
    "plane": (
        lambda: Pairwise(POINTS, SOAR([30.0, 50.0]), STD),
        np.outer(STD, STD) * kernel_matrix("SOAR", POINTS, POINTS, [30, 50]),
    ),
    "sphere": (lambda: Pairwise(POINTS, SOAR(2e6), sphere=True), PROFILES["SOAR"](chord_matrix(POINTS, POINTS) / 2e6)),
    "heights": (
        lambda: Pairwise(POINTS, SOAR(50.0), heights=STD, vertical=Gaussian(0.5)),
        kernel_matrix("SOAR", POINTS, POINTS, 50) * kernel_matrix("Gaussian", STD[:, None], STD[:, None], 0.5),
    ),
    "low rank": (lambda: LowRank(MAP, 2.0), 4 * MAP.T @ MAP),
    "ensemble": (lambda: Ensemble(list(MAP), weights=STD[:4]), np.cov(MAP.T, aweights=STD[:4])),
    "localized ensemble": (
        lambda: Ensemble(
            {"a": MAP.reshape(4, 2, 3), "b": MAP[:, 0] ** 2}, localization=Stationary(GRID, Gaussian(1.0))
        ),
        np.cov(MAP.T, MAP[:, 0] ** 2) * (TO_MEAN @ ON_GRID @ TO_MEAN.T),
    ),
    "globe": (lambda: Pairwise(GLOBE, SOAR(2e6)), ON_GLOBE),
    "hybrid": (
        lambda: np.float64(0.3) * Dense(SINGULAR) + Stationary(GRID, Gaussian(1.0)) * 0.7 + Diagonal(0.1),
        0.3 * SINGULAR + 0.7 * ON_GRID + 0.01 * np.eye(6),
    ),
    "blocks": (lambda: Blocks({"q": Stationary(GRID, Gaussian(1.0)), "a": Dense(FULL)}), block_diag(FULL, ON_GRID)),
    "blocks of a vector": (
        lambda: Blocks([Dense(FULL), Diagonal(STD)]).bind(np.zeros(12)),
        block_diag(FULL, np.diag(STD**2)),
    ),
    "mapped": (lambda: Mapped(Dense(FULL), lambda x: {"y": MAP.astype(x.dtype) @ x}), MAP @ FULL @ MAP.T),
    "a user's product": (lambda: ProductOnly().bind(np.zeros(6)), FULL),
    "a user's root": (lambda: RootOnly().bind(np.zeros(6)), np.minimum.outer(*[np.arange(1.0, 7)] * 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_view_agrees_with_the_matrix(name):
    build, matrix = CASES[name]

    @jax.jit
    def views(covariance):
        variance = covariance.variance()
        root = jax.vmap(lambda control: ravel_pytree(covariance.sqrt(control))[0])(jnp.eye(covariance.control_size))
        single = covariance.mv(jax.tree.map(lambda leaf: jnp.ones_like(leaf, "float32"), variance))
        return covariance.to_dense(), root.T @ root, ravel_pytree(variance)[0], ravel_pytree(single)[0]

    dense, factored, variance, single = views(build())
    np.testing.assert_allclose(dense, matrix, atol=1e-12)
    np.testing.assert_allclose(factored, matrix, atol=1e-10)
    np.testing.assert_allclose(variance, np.diag(matrix), atol=1e-12)
    np.testing.assert_allclose(single, matrix.sum(axis=1), atol=1e-4)
    assert single.dtype == "float32"


def test_samples_have_the_covariance():
    build, matrix = CASES["hybrid"]
    samples = jax.jit(jax.vmap(build().sample))(jax.random.split(jax.random.key(0), 20_000))
    np.testing.assert_allclose(np.cov(samples.reshape(-1, 6).T), matrix, atol=0.06)


@pytest.mark.parametrize("name", ["dense", "diagonal", "blocks of a vector", "plane", "scaled"])
def test_as_r_it_marginalizes_masked_entries(name):
    build, matrix = CASES.get(name, (lambda: 3 * Dense(FULL), 3 * FULL))
    keep = np.arange(len(matrix)) % 4 != 1
    residual, kept = np.where(keep, np.sin(np.arange(len(keep))), np.nan), matrix[np.ix_(keep, keep)]
    whitener = build()._whitener(jnp.asarray(keep))
    assert np.sum(whitener.apply(residual) ** 2) == pytest.approx(
        residual[keep] @ np.linalg.solve(kept, residual[keep])
    )
    assert whitener.log_det == pytest.approx(np.linalg.slogdet(kept)[1])


def test_a_singular_matrix_of_mixed_units_keeps_its_small_variables():
    units = np.logspace(-8, 5, 6)
    root = jax.vmap(Dense(SINGULAR * np.outer(units, units)).sqrt)(np.eye(6)) / units
    np.testing.assert_allclose(root.T @ root, SINGULAR, atol=1e-10)


def test_pairwise_stores_no_square_matrix_even_for_a_gradient():
    n = 20_000
    points, x = np.random.default_rng(0).uniform(size=(n, 2)), np.ones(n)
    gradient = jax.jit(jax.grad(lambda covariance, x: covariance.mv(x).sum()))
    assert (
        gradient.lower(Pairwise(points, SOAR(0.1)), x).compile().memory_analysis().temp_size_in_bytes < n * n * 8 / 20
    )


def test_pairwise_in_blocks_matches_the_matrix():
    points = np.random.default_rng(0).uniform(size=(1501, 2))
    np.testing.assert_allclose(
        Pairwise(points, SOAR(0.1)).mv(points[:, 0]), kernel_matrix("SOAR", points, points, 0.1) @ points[:, 0]
    )


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Pairwise(np.arange(5000.0), SOAR(1.0)).sample(jax.random.key(0)), r"PSAS\(\), OI\(\)"),
        (lambda: Stationary(Cartesian((2000, 2000)), SOAR(1.0)).to_dense(), "GB of memory"),
        (lambda: Dense([[1.0, 2.0], [2.0, 1.0]]).sample(jax.random.key(0)), "negative eigenvalue"),
        (lambda: Dense(np.ones((2, 3))), "square"),
        (lambda: Diagonal(1.0).variance(), "bind"),
        (lambda: -1 * Diagonal(1.0), "negative"),
        (lambda: Diagonal(1.0) + np.eye(2), "must be a Covariance"),
        (lambda: Pairwise([[120.0, 10.0]], SOAR(1.0), sphere=True), "latitude"),
    ],
)
def test_bad_input_names_its_cause(act, message):
    with pytest.raises(dassim.InputError, match=message):
        act()
