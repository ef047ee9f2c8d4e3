import jax
import numpy as np
import pytest

from dassim_jax.solvers.rotation import random_rotation


@pytest.mark.parametrize("size", [4, 7])
def test_rotations_keep_the_mean_and_prefer_no_direction(size):
    keys = jax.random.split(jax.random.key(0), 4000)
    turns = np.asarray(jax.jit(jax.vmap(lambda key: random_rotation(key, size, float)))(keys))
    np.testing.assert_allclose(turns @ turns.mT - np.eye(size), 0, atol=1e-10)
    np.testing.assert_allclose(turns.sum(axis=1), 1)
    np.testing.assert_allclose(turns.mean(axis=0), 1 / size, atol=0.03)
    # The trace of a uniformly random orthogonal matrix has a variance of 1.
    assert np.trace(turns, axis1=1, axis2=2).var() == pytest.approx(1, abs=0.1)
