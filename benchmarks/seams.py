"""How far the tiled analysis is from the exact one, beyond the size at which the command mends it.

Each case is a draw from its own statistics, observed in some cells of a square that has a gap. The reference is dense
NumPy. Figures are shares of the stated analysis error. A step is the change of the departure from one cell to the next.
"""

from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg
from measure import publish
from scipy.spatial.distance import cdist

import dassim_jax as dassim

jax.config.update("jax_enable_x64", True)

SIDE = 150
COUNT = 9000
HEADER = "kernel | length, in cells | σo / σb | RMS departure | largest step | largest excess of the std"

CASES: list[tuple[type[dassim.kernels.Kernel], Callable[[np.ndarray], np.ndarray], float, float]] = [
    (dassim.kernels.Exponential, lambda r: np.exp(-r), 10, 0.3),
    (dassim.kernels.SOAR, lambda r: (1 + r) * np.exp(-r), 4, 0.2),
    (dassim.kernels.SOAR, lambda r: (1 + r) * np.exp(-r), 8, 0.5),
    (dassim.kernels.Gaussian, lambda r: np.exp(-(r**2) / 2), 10, 1.0),
]


def measure(
    kernel: type[dassim.kernels.Kernel], profile: Callable[[np.ndarray], np.ndarray], length: float, noise: float
) -> str:
    rng = np.random.default_rng(0)
    cells = np.indices((SIDE, SIDE), float).reshape(2, -1).T
    is_clear = np.linalg.norm(cells - 0.4 * SIDE, axis=1) > 0.12 * SIDE
    observed = rng.choice(np.flatnonzero(is_clear), COUNT, replace=False)
    points = cells[observed]
    root = np.linalg.cholesky(profile(cdist(points, points) / length) + noise**2 * np.eye(COUNT))
    whitened = rng.normal(size=COUNT)
    coefficients = scipy.linalg.solve_triangular(root.T, whitened)
    exact = np.concatenate([profile(cdist(part, points) / length) @ coefficients for part in np.split(cells, SIDE)])

    stations = dassim.Observations(root @ whitened, dassim.operators.Entries(observed), std=noise)
    problem = dassim.Problem(np.zeros(len(cells)), dassim.covariances.Pairwise(cells, kernel(length)), stations)
    tiled = dassim.analyze(problem, dassim.Tiled())
    assert tiled.variance is not None

    # The exact error is costly, and so is found in every eleventh cell.
    half = scipy.linalg.solve_triangular(root, profile(cdist(points, cells[::11]) / length), lower=True)
    std = np.sqrt(tiled.variance)
    excess = std[::11] / np.sqrt(1 - np.sum(half**2, axis=0)) - 1
    departure = np.reshape((np.asarray(tiled.state) - exact) / std, (SIDE, SIDE))
    step = max(np.abs(np.diff(departure, axis=axis)).max() for axis in (0, 1))
    rms = np.sqrt(np.mean(departure**2))
    return f"`{kernel.__name__}` | {length} | {noise} | {rms:.1%} | {step:.1%} | {excess.max():.1%}"


if __name__ == "__main__":
    rows = []
    for case in CASES:
        rows.append(measure(*case))
        print(rows[-1], flush=True)
    publish("seams", HEADER, rows)
