"""The likelihood, its gradient and its information from distinct pairs, against dense NumPy; and the scoring steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax.calibration.maximizer import Objective
from dassim_jax.calibration.search import Point, by_scoring
from dassim_jax.innovations.neighbor_sets import paired_sets
from dassim_jax.neighbors.pairs import paired
from tests.networks import network
from tests.reference import kernel_matrix

SMALL = network(14)
POSITION = np.array([0.4, np.log(5.0), np.log(0.7), np.log(1.5)])
"""The bias, and the logarithms of the length, the noise and the std: in the order of their names."""


def biased_problem(stations, parameters):
    length, noise, std = (jnp.exp(parameters[name]) for name in ("length", "noise", "std"))
    return stations.problem(stations.values - parameters["bias"], length, std, noise)


def evaluate(stations, used, neighbors, position=POSITION):
    sets = paired_sets(stations.problem(), neighbors)
    build = jax.tree_util.Partial(lambda parameters: biased_problem(stations, parameters))
    parameters = dict(zip(["bias", "length", "noise", "std"], map(np.asarray, position), strict=True))
    return Objective(build, used, sets)(parameters), sets


def dense_total(stations, position):
    length, noise, std = np.exp(position[1:])
    correlation = kernel_matrix("SOAR", stations.points, stations.points, length)
    return std**2 * correlation + noise**2 * np.eye(len(correlation))


def conditionals(stations, sets, used, position):
    """For each set that counts: the residual of its last observation given the others, and the variance of that."""
    total = dense_total(stations, position)
    d = stations.values - position[0]
    found = []
    for *others, last in sets.members.reshape(-1, sets.members.shape[-1]):
        if last >= 0 and used[last]:
            others = [i for i in others if i >= 0 and used[i]]
            weights = np.linalg.solve(total[np.ix_(others, others)], total[others, last])
            found.append([d[last] - weights @ d[others], total[last, last] - weights @ total[others, last]])
    return np.array(found).T


def slopes(function):
    """Central differences at `POSITION`, with the parameters along the last axis."""
    steps = 1e-5 * np.eye(len(POSITION))
    return np.stack([(function(POSITION + step) - function(POSITION - step)) / 2e-5 for step in steps], axis=-1)


def test_with_all_earlier_neighbors_it_is_the_exact_likelihood():
    used = np.arange(14) != 5

    def exact(position):
        total = dense_total(SMALL, position)[np.ix_(used, used)]
        return scipy.stats.multivariate_normal(cov=total).logpdf(SMALL.values[used] - position[0])

    point, _ = evaluate(SMALL, used, neighbors=13)
    assert point.value == pytest.approx(exact(POSITION), rel=1e-10)
    np.testing.assert_allclose(point.gradient, slopes(exact), rtol=1e-6)


@pytest.mark.parametrize(("kind", "count"), [("cpu", 2300), ("accelerator", 600)])
def test_the_score_is_that_of_the_conditional_densities(kind, count):
    """On the CPU, this many sets are worked in parts."""
    stations = network(count)
    used = np.arange(count) % 17 != 0
    with dassim.shaped_for(kind, memory=2e7):
        point, sets = evaluate(stations, used, neighbors=4)
    assert len(sets.members) > 2
    residual, variance = conditionals(stations, sets, used, POSITION)
    d_residual, d_variance = slopes(lambda position: conditionals(stations, sets, used, position))
    gradient = (residual**2 / variance - 1) / (2 * variance) @ d_variance - residual / variance @ d_residual
    information = (d_residual.T / variance) @ d_residual + (d_variance.T / (2 * variance**2)) @ d_variance
    assert len(residual) == used.sum()
    assert point.value == pytest.approx(scipy.stats.norm(scale=np.sqrt(variance)).logpdf(residual).sum(), rel=1e-10)
    np.testing.assert_allclose(point.gradient, gradient, rtol=1e-6)
    np.testing.assert_allclose(point.information, information, rtol=1e-6, atol=1e-6)


@given(st.integers(1, 700), st.integers(1, 6), st.integers(0, 99))
def test_every_set_is_kept_and_its_slots_name_its_pairs(count, size, seed):
    rng = np.random.default_rng(seed)
    sets = rng.integers(-1, count, (count, size))
    sets[:, -1] = np.arange(count)
    found = paired(sets, rng.uniform(size=(count, 2)))
    members = found.members.reshape(-1, size)
    np.testing.assert_array_equal(members[np.argsort(members[:, -1])][-count:], sets)
    for members, pairs, slots in zip(*found, strict=True):
        rows = np.maximum(members, 0)[:, :, None]
        columns = rows.transpose(0, 2, 1)
        np.testing.assert_array_equal(pairs[:, slots], [np.maximum(rows, columns), np.minimum(rows, columns)])


@pytest.mark.parametrize("start", [[0.0, 0.0, 0.0], [-500.0, 6.0, 3.0]])
def test_scoring_finds_a_samples_mean_and_std_and_leaves_what_the_data_do_not_tell(start):
    sample = np.random.default_rng(0).normal(3, 2, 400)
    evaluations = []

    def likelihood(position):
        evaluations.append(position)
        mean, std = position[0], np.exp(position[1])
        z = (sample - mean) / std
        gradient = np.array([z.sum() / std, np.sum(z**2 - 1), 0])
        return Point(
            position, scipy.stats.norm(mean, std).logpdf(sample).sum(), gradient, np.diag([400 / std**2, 800, 0])
        )

    is_logarithm = np.array([False, True, True])
    found = by_scoring(likelihood, likelihood(np.array(start)), is_logarithm, tolerance=1e-8, max_iterations=50)
    assert found.converged
    np.testing.assert_allclose(found.position, [sample.mean(), np.log(sample.std()), start[2]], atol=1e-4)
    assert len(evaluations) < 20
    assert not by_scoring(
        likelihood, likelihood(np.array(start)), is_logarithm, tolerance=1e-8, max_iterations=1
    ).converged
