"""Seeded problems that strain single precision, and their answers from dense NumPy in double precision."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

import dassim_jax as dassim
from tests.reference import cells, interpolation_matrix, kernel_matrix, random_covariance

HUBER = 1.345


class Geometry(NamedTuple):
    covariance: dassim.Covariance
    operator: object
    shape: tuple
    b: np.ndarray
    h: np.ndarray


class Case(NamedTuple):
    problem: dassim.Problem
    increment: np.ndarray
    variance: np.ndarray
    ratio: float
    label: str


def single(array):
    """The nearest numbers that single precision holds, so that both sides solve the same problem."""
    return np.asarray(array, "float32").astype(float)


def regression(rng, std, repeats):
    """30 unknowns, each seen by all of 300 observations."""
    b, h = single(std**2 * random_covariance(rng, 30)), single(rng.normal(size=(300, 30)) / 30**0.5)
    h[1 : 1 + repeats] = h[0]
    return Geometry(dassim.covariances.Dense(b), h, (30,), b, h)


def line(rng, std, repeats):
    """120 cells a minute apart in Unix time, and 40 observations between them."""
    grid = dassim.grids.Cartesian(120, 60.0, origin=1.7e9)
    places = rng.uniform(0, 119, (40, 1))
    places[1 : 1 + repeats] = places[0]
    length = rng.uniform(2, 8)
    covariance = dassim.covariances.Stationary(grid, dassim.kernels.SOAR(60 * length), std, padding=4)
    b = std**2 * kernel_matrix("SOAR", cells((120,)), cells((120,)), length)
    return Geometry(covariance, grid.interpolator(1.7e9 + 60 * places), (120,), b, interpolation_matrix((120,), places))


def plane(rng, std, repeats):
    """12 by 12 cells of 1 m in UTM coordinates, and 60 observations on the cells themselves."""
    origin = np.array([5.4e6 + 0.3, 6e5])
    grid = dassim.grids.Cartesian((12, 12), origin=origin)
    places = rng.permutation(cells((12, 12)))[:60]
    places[1 : 1 + repeats] = places[0]
    name, length = "Matern52", rng.uniform(1, 4)
    covariance = dassim.covariances.Pairwise(grid, dassim.kernels.Matern52(length), std)
    b = std**2 * kernel_matrix(name, cells((12, 12)), cells((12, 12)), length)
    return Geometry(covariance, grid.interpolator(origin + places), (12, 12), b, interpolation_matrix((12, 12), places))


@functools.cache
def draw(geometry, seed, is_robust=False):
    """A problem whose most precise observations have 1 to 1e-6 of the background's std."""
    rng = np.random.default_rng(seed)
    ratio, std = 10.0 ** (seed % 7), 10.0 ** rng.integers(-2, 5)
    repeats, precise = rng.choice([0, 0, 1, 2]), rng.choice([1, 2, 3, 3, 10, 1000])
    found = geometry(rng, std, repeats)
    count = len(found.h)
    errors = single(np.where(np.arange(count) < precise, std / ratio, std) * rng.uniform(0.5, 1.5, count))
    root = np.linalg.cholesky(found.b + 1e-13 * std**2 * np.eye(len(found.b)))
    kind = rng.choice(["drawn from B", "drawn from B", "as small as the errors", "in conflict"])
    size = 3 / ratio if kind == "as small as the errors" else 1
    noise = (std if kind == "in conflict" else errors) * rng.normal(size=count)
    values = single(size * found.h @ root @ rng.normal(size=len(root)) + noise)
    loss = dassim.losses.Huber(HUBER) if is_robust else None
    observations = dassim.Observations(values, found.operator, std=errors, loss=loss)
    problem = dassim.Problem(np.zeros(found.shape), found.covariance, observations)
    control, factor = minimum(found.h @ root / errors[:, None], values / errors, is_robust)
    variance = np.sum(scipy.linalg.solve_triangular(factor, root.T, trans="T") ** 2, axis=0)
    label = f"seed {seed}: {precise} of ratio {ratio:g}, {repeats} repeats, values {kind}"
    return Case(problem, root @ control, variance, ratio, label)


def minimum(g, d, is_robust):
    """The w that minimizes ½ wᵀw + Σ ρ(d − G w), and the triangular factor of the weighted Hessian there."""

    def weighted(weights, rhs):
        q, r = np.linalg.qr(np.vstack([np.sqrt(weights)[:, None] * g, np.eye(g.shape[1])]))
        return scipy.linalg.solve_triangular(r, q.T @ rhs), r

    control, factor = weighted(np.ones(len(d)), np.append(d, np.zeros(g.shape[1])))
    if not is_robust:
        return control, factor

    def gradient(w):
        return w - g.T @ np.clip(d - g @ w, -HUBER, HUBER)

    for _ in range(2000):  # Newton's method with an exact line search ends on a cost of quadratic pieces.
        r = weighted(1.0 * (np.abs(d - g @ control) <= HUBER), np.zeros(sum(g.shape)))[1]
        step = -scipy.linalg.cho_solve((r, False), gradient(control))
        if np.linalg.norm(step) <= 1e-4 * np.linalg.norm(control):
            break
        end = 1.0
        if gradient(control + step) @ step > 0:
            end = scipy.optimize.brentq(lambda t, w=control, s=step: gradient(w + t * s) @ s, 0, 1, xtol=1e-18)
        control = control + end * step
    else:
        raise AssertionError("The reference did not converge.")
    weights = HUBER / np.maximum(np.abs(d - g @ control), HUBER)
    return control, weighted(weights, np.zeros(sum(g.shape)))[1]
