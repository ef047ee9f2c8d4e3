"""Local OI beside gridpp: 500 × 500 cells, 5,000 observations, 20 neighbors, and the regional case's kernel and errors.

Each side is timed from NumPy arrays to a NumPy field, search included, on all cores. gridpp works in float32.
"""

import os

import gridpp
import jax
import numpy as np
from measure import Contest
from regional import BACKGROUND_STD, LENGTH, OBSERVATION_STD, SPACING

import dassim_jax as dassim

SIZE, COUNT, NEIGHBORS = 500, 5000, 20


def describe() -> dassim.covariances.Stationary:
    grid = dassim.grids.Cartesian((SIZE, SIZE), SPACING)
    return dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(LENGTH), BACKGROUND_STD)


def make_case() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, which is drawn from B around a background of zero, and the observations' places and values."""
    covariance, rng = describe(), np.random.default_rng(0)
    truth, points = covariance.sample(jax.random.key(0)), rng.uniform(0, (SIZE - 1) * SPACING, (COUNT, 2))
    values = covariance.grid.interpolator(points)(truth) + OBSERVATION_STD * rng.normal(size=COUNT)
    return np.asarray(truth), points, np.asarray(values)


def with_gridpp(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    zeros, flat = np.zeros(COUNT), np.zeros((SIZE, SIZE))
    grid = gridpp.Grid(*(SPACING * np.indices(flat.shape)), flat, flat, gridpp.Cartesian)
    stations = gridpp.Points(*points.T, zeros, zeros, gridpp.Cartesian)
    ratios = zeros + (OBSERVATION_STD / BACKGROUND_STD) ** 2
    structure = gridpp.BarnesStructure(LENGTH)
    return gridpp.optimal_interpolation(grid, flat, stations, values, ratios, zeros, structure, NEIGHBORS)


def with_dassim(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    covariance = describe()
    stations = dassim.Observations(values, covariance.grid.interpolator(points), std=OBSERVATION_STD)
    problem = dassim.Problem(np.zeros((SIZE, SIZE)), covariance, stations)
    return np.asarray(dassim.analyze(problem, dassim.LocalOI(neighbors=NEIGHBORS)).state)


def contest() -> Contest:
    gridpp.set_omp_threads(os.cpu_count())
    truth, *case = make_case()

    def judge(*states: np.ndarray) -> tuple[str, bool]:
        ours, peer = (np.sqrt(np.mean((state - truth) ** 2)) for state in states)
        return f"RMS error {ours:.4f}, against {peer:.4f}", ours <= 1.01 * peer

    return Contest(lambda: with_dassim(*case), lambda: with_gridpp(*case), judge, repeats=3)
