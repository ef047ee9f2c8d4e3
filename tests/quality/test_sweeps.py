"""Predictions of each observation from the others, as some enter and leave, against dense NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dassim_jax.innovations.left_out import Predictor
from tests.networks import network

STATIONS = network(48)


def from_the_others(total, kept):
    found = []
    for i in range(48):
        others = kept & (np.arange(48) != i)
        weights = np.linalg.solve(total[np.ix_(others, others)], total[others, i])
        residual = STATIONS.values[i] - weights @ STATIONS.values[others]
        found.append([residual, np.sqrt(total[i, i] - weights @ total[others, i])])
    return np.transpose(found)


@given(st.integers(0, 999), st.integers(0, 12))
def test_one_factor_serves_while_few_observations_move(seed, moved):
    rng = np.random.default_rng(seed)
    predictor = Predictor(STATIONS.problem())
    kept = rng.uniform(size=48) < 0.7
    np.testing.assert_allclose(predictor(kept), from_the_others(STATIONS.total, kept), atol=1e-9)
    factored = predictor.factored
    kept[rng.choice(48, moved, replace=False)] ^= True
    np.testing.assert_allclose(predictor(kept), from_the_others(STATIONS.total, kept), atol=1e-9)
    assert (predictor.factored is factored) == (moved <= 6)


def test_digits_that_would_cancel_take_a_new_factor():
    """Observation 1 repeats the place of observation 0, and both are nearly exact."""
    points = STATIONS.points.copy()
    points[1] = points[0]
    rows = np.r_[0, 0, 2:48]
    total = STATIONS.signal[np.ix_(rows, rows)] + 1e-8 * np.eye(48)
    predictor = Predictor(STATIONS._replace(points=points).problem(noise=1e-4))
    predictor(np.ones(48))
    factored = predictor.factored
    kept = np.arange(48) != 1
    np.testing.assert_allclose(predictor(kept), from_the_others(total, kept), rtol=1e-5)
    assert predictor.factored is not factored
