"""Simulated stations on a square, with known statistics."""

import functools
from typing import NamedTuple

import numpy as np

import dassim_jax as dassim
from tests.reference import kernel_matrix

LENGTH, BACKGROUND_STD, OBSERVATION_STD = 6.0, 2.0, 0.5


class Network(NamedTuple):
    points: np.ndarray
    signal: np.ndarray
    """HBHᵀ."""
    total: np.ndarray
    values: np.ndarray

    def problem(self, values=None, length=LENGTH, std=BACKGROUND_STD, noise=OBSERVATION_STD, **options):
        """The state is at the stations."""
        values, m = self.values if values is None else values, len(self.points)
        stations = dassim.Observations(values, dassim.operators.Entries(np.arange(m)), std=noise, **options)
        covariance = dassim.covariances.Pairwise(self.points, dassim.kernels.SOAR(length), std)
        return dassim.Problem(np.zeros(m), covariance, stations)

    def draw(self, trials, seed=1):
        return np.random.default_rng(seed).normal(size=(trials, len(self.points))) @ np.linalg.cholesky(self.total).T


@functools.cache
def network(count):
    points = np.random.default_rng(0).uniform(0, 4 * np.sqrt(count), (count, 2))
    signal = BACKGROUND_STD**2 * kernel_matrix("SOAR", points, points, LENGTH)
    blank = Network(points, signal, signal + OBSERVATION_STD**2 * np.eye(count), np.zeros(count))
    return blank._replace(values=blank.draw(1)[0])
