"""A nonlinear analysis beside ADAO: 2,000 temperatures on a line, and 500 irradiances σT⁴, in float64.

B is a dense SOAR of 10 cells with a σb of 2 K, and σo is 2 W/m². Each side is timed from that matrix to the state.
ADAO gets H's tangent and adjoint, and a tolerance that brings it within 1e-3 K of the minimum. Its other
variants are slower, or linearize once and stay 0.2 K away.
"""

import jax
import numpy as np
from adao import adaoBuilder
from measure import Contest

import dassim_jax as dassim

jax.config.update("jax_enable_x64", True)

SIZE, COUNT, LENGTH, BACKGROUND_STD, OBSERVATION_STD, SIGMA = 2000, 500, 10.0, 2.0, 2.0, 5.670374419e-8


def make_case() -> tuple[np.ndarray, ...]:
    """The background, B, the observed cells and their values."""
    rng, r = np.random.default_rng(0), np.abs(np.subtract.outer(*[np.arange(SIZE)] * 2)) / LENGTH
    background, matrix = 280 + 10 * np.sin(np.arange(SIZE) / 100), BACKGROUND_STD**2 * (1 + r) * np.exp(-r)
    truth = background + np.linalg.cholesky(matrix) @ rng.normal(size=SIZE)
    cells = np.sort(rng.choice(SIZE, COUNT, replace=False))
    return background, matrix, cells, SIGMA * truth[cells] ** 4 + OBSERVATION_STD * rng.normal(size=COUNT)


def with_adao(background, matrix, cells, values) -> np.ndarray:
    def slopes(state: np.ndarray) -> np.ndarray:
        return 4 * SIGMA * np.ravel(state)[cells] ** 3

    def jacobian(state: np.ndarray) -> np.ndarray:
        return slopes(state)[:, None] * (cells[:, None] == np.arange(SIZE))

    def tangent(pair: tuple) -> np.ndarray:
        return jacobian(pair[0]) if pair[1] is None else slopes(pair[0]) * np.ravel(pair[1])[cells]

    def adjoint(pair: tuple) -> np.ndarray:
        if pair[1] is None:
            return jacobian(pair[0]).T
        return np.bincount(cells, slopes(pair[0]) * np.ravel(pair[1]), SIZE)[:, None]

    study = adaoBuilder.New()
    study.setAlgorithmParameters(Algorithm="3DVAR", Parameters={"CostDecrementTolerance": 1e-9})
    study.setBackground(Vector=background)
    study.setBackgroundError(Matrix=matrix)
    study.setObservation(Vector=values)
    study.setObservationError(ScalarSparseMatrix=OBSERVATION_STD**2)
    study.setObservationOperator(
        ThreeFunctions={"Direct": lambda x: SIGMA * np.ravel(x)[cells] ** 4, "Tangent": tangent, "Adjoint": adjoint}
    )
    study.execute()
    return np.ravel(study.get("Analysis")[-1])


def with_dassim(background, matrix, cells, values) -> np.ndarray:
    irradiances = dassim.Observations(values, lambda t: SIGMA * t[cells] ** 4, std=OBSERVATION_STD)
    return np.asarray(dassim.analyze(dassim.Problem(background, dassim.covariances.Dense(matrix), irradiances)).state)


def minimum(background, matrix, cells, values) -> np.ndarray:
    """By Gauss-Newton in dense NumPy."""
    state = background
    for _ in range(20):
        slopes = 4 * SIGMA * state[cells] ** 3
        system = slopes[:, None] * matrix[np.ix_(cells, cells)] * slopes + OBSERVATION_STD**2 * np.eye(COUNT)
        innovation = values - SIGMA * state[cells] ** 4 + slopes * (state - background)[cells]
        state = background + matrix[:, cells] @ (slopes * np.linalg.solve(system, innovation))
    return state


def contest() -> Contest:
    case = make_case()

    def judge(*states: np.ndarray) -> tuple[str, bool]:
        ours, peer = (np.abs(state - minimum(*case)).max() for state in states)
        return f"{ours:.0e} K from the minimum, against {peer:.0e}", ours <= peer

    return Contest(lambda: with_dassim(*case), lambda: with_adao(*case), judge, repeats=3)
