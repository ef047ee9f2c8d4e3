"""A small linear system, and its Kalman filter in dense NumPy."""

import jax.numpy as jnp
import numpy as np

import dassim_jax as dassim
from tests.reference import blue, random_covariance

_rng = np.random.default_rng(0)
N, M, TIMES = 4, 3, 6
MATRIX = np.linalg.qr(_rng.normal(size=(N, N)))[0] * [1.1, 1.0, 0.9, 0.7]
H, START = _rng.normal(size=(M, N)), _rng.normal(size=N)
B, Q, R = random_covariance(_rng, N), 0.1 * random_covariance(_rng, N), random_covariance(_rng, M)
VALUES = _rng.normal(size=(TIMES, M))
VALUES[1, 0] = VALUES[3] = np.nan


def model(x):
    return jnp.asarray(MATRIX, x.dtype) @ x


def series(values=VALUES):
    return dassim.cycling.Series(lambda y: dassim.Observations(y, H, covariance=dassim.covariances.Dense(R)), values)


def kalman(q=0 * Q, values=VALUES):
    """The analyses and their covariances."""
    x, p, found = START, B, []
    for y in values:
        found.append(blue(x, p, H, R, y))
        x, p = MATRIX @ found[-1][0], MATRIX @ found[-1][1] @ MATRIX.T + q
    return tuple(map(np.array, zip(*found, strict=True)))
