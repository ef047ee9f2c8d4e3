"""Every method, in both precisions, under every transformation and at every scale, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import dassim_jax as dassim
from dassim_jax.covariances import Blocks, Dense, Stationary
from tests.reference import (
    blue,
    cells,
    every_method,
    interpolation_matrix,
    kernel_matrix,
    only_some,
    random_covariance,
    relative_error,
)

SCALES = np.array([1e-8, 1e-3, 1.0, 1e5])
SHAPE, LENGTH = (8, 9), 1.5

rng = np.random.default_rng(0)
B_BIAS, R_MIXED, H_MIXED = random_covariance(rng, 3), random_covariance(rng, 4), rng.normal(size=(4, 75)) / 5
POINTS, XB, Y = rng.uniform(0, 7, (15, 2)), 10 + rng.normal(size=75), 10 + rng.normal(size=19)
Y[15:] += H_MIXED @ XB - 10
Y[[2, 16]] = np.nan

B = block_diag(B_BIAS, kernel_matrix("SOAR", cells(SHAPE), cells(SHAPE), LENGTH))
H = np.vstack([np.hstack([np.zeros((15, 3)), interpolation_matrix(SHAPE, POINTS)]), H_MIXED])
R = block_diag(0.25 * np.eye(15), R_MIXED)
INCREMENT = blue(XB, B, H, R, Y)[0] - XB


def problem_at(scale):
    """A pytree state, and two types of observation with a value missing in each."""
    grid = dassim.grids.Cartesian(SHAPE)
    background = scale * XB.astype(scale.dtype)
    return dassim.Problem(
        {"bias": background[:3], "field": background[3:].reshape(SHAPE)},
        Blocks({"bias": Dense(scale**2 * B_BIAS), "field": Stationary(grid, dassim.kernels.SOAR(LENGTH), scale)}),
        [
            dassim.Observations(
                scale * Y[:15], grid.interpolator(POINTS, variable="field"), std=0.5 * scale, name="stations"
            ),
            dassim.Observations(scale * Y[15:], H_MIXED, covariance=Dense(scale**2 * R_MIXED)),
        ],
    )


def under_jit(run, scales):
    compiled = jax.jit(run)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(compiled, scales))


TRANSFORMS = {
    "jit": under_jit,
    "vmap": lambda run, scales: jax.jit(jax.vmap(run))(scales),
    "scan": lambda run, scales: jax.lax.scan(lambda _, scale: (None, run(scale)), None, scales)[1],
}


PAIRS = [(dtype, transform) for dtype in ("float32", "float64") for transform in TRANSFORMS]


@every_method(quick=["auto", "ThreeDVar", "PSAS"])
@pytest.mark.parametrize(("dtype", "transform"), only_some(PAIRS, quick=[1, 5]))
def test_matches_dense_numpy(method, dtype, transform):
    analyses = TRANSFORMS[transform](
        lambda scale: dassim.analyze(problem_at(scale), method), jnp.asarray(SCALES, dtype)
    )
    assert analyses.converged.all()
    assert {leaf.dtype for leaf in jax.tree.leaves(analyses) if leaf.dtype.kind == "f"} == {np.dtype(dtype)}
    assert np.ptp(analyses.iterations) <= 2

    tolerance = 1e-3 if dtype == "float32" else 1e-5
    states = np.hstack([analyses.state["bias"], analyses.state["field"].reshape(len(SCALES), -1)]) / SCALES[:, None]
    for state in states:
        assert relative_error(state - XB, INCREMENT) < tolerance

    residual = np.nan_to_num(Y - H @ (XB + INCREMENT))
    mixed = residual[[15, 17, 18]]
    jo = [np.sum(residual[:15] ** 2) / 0.5, mixed @ np.linalg.solve(R_MIXED[np.ix_([0, 2, 3], [0, 2, 3])], mixed) / 2]
    np.testing.assert_allclose(analyses.cost.observations, np.tile(jo, (len(SCALES), 1)), rtol=10 * tolerance)
    np.testing.assert_allclose(
        analyses.cost.background, INCREMENT @ np.linalg.solve(B, INCREMENT) / 2, rtol=10 * tolerance
    )
    np.testing.assert_allclose(analyses.history.cost[:, -1], analyses.cost.total, rtol=10 * tolerance)
    assert analyses.cost.names == ("stations", "observations[1]")
