"""The linear global case beside ducc0 and SciPy: T127, 136 levels of 192 × 384 cells, 100,000 observations, float64.

B is a Gaussian of 300 km times one of 4 levels, σb is 1 and σo 0.5. The observations lie uniformly over the sphere and
the levels. The peer transforms all levels in one call on all cores, and holds H as a sparse matrix.
"""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import ducc0
import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from measure import Contest, agreement, clusters, solved_alike
from regional import OBSERVATION_STD, plain_cg

import dassim_jax as dassim
from dassim_jax.innovations.stencils import joint_stencil

LENGTH, DEPTH, RADIUS = 300e3, 4.0, 6.371e6


class Case(NamedTuple):
    rows: int
    levels: int
    points: np.ndarray
    heights: np.ndarray
    """In levels."""
    values: np.ndarray

    @property
    def truncation(self) -> int:
        return 2 * self.rows // 3 - 1

    @property
    def length(self) -> float:
        """The same in cells on any grid."""
        return LENGTH * 192 / self.rows

    @property
    def vertical(self) -> np.ndarray:
        return np.exp(-(np.subtract.outer(*[np.arange(self.levels)] * 2) ** 2) / (2 * DEPTH**2))


def make_case(rows: int = 192, levels: int = 136, count: int = 100_000, clustered: bool = False) -> Case:
    """The background is zero, and the truth is drawn from B. No point lies beyond the last row."""
    rng, edge = np.random.default_rng(0), np.polynomial.legendre.leggauss(rows)[0][-1]
    unit = clusters(rng, count) if clustered else rng.uniform(size=(count, 2))
    points = np.column_stack([np.degrees(np.arcsin(edge * (2 * unit[:, 0] - 1))), 360 * unit[:, 1]])
    case = Case(rows, levels, points, rng.uniform(0, levels - 1, count), np.zeros(count))
    peer, (values, vectors) = Peer(case), np.linalg.eigh(case.vertical)
    noise = rng.normal(size=(levels, 2 * len(peer.spectrum)))
    waves = (vectors * np.sqrt(values.clip(0)) @ noise).view(complex) * np.sqrt(peer.spectrum / 2)
    waves[:, : case.truncation + 1] *= np.sqrt(2)  # The zonal ones use their real part alone.
    return case._replace(values=peer.sample @ peer.synthesize(waves) + OBSERVATION_STD * rng.normal(size=count))


class Peer:
    def __init__(self, case: Case):
        top, columns = case.truncation, 2 * case.rows
        sines, weights = np.polynomial.legendre.leggauss(2 * top + 2)
        kernel = np.exp(-(1 - sines) * (RADIUS / case.length) ** 2)
        spectrum = (weights * kernel @ np.polynomial.legendre.legvander(sines, top)).clip(0)
        spectrum *= 4 * np.pi / np.sum((2 * np.arange(top + 1) + 1) * spectrum)
        self.spectrum, self.vertical = np.concatenate([spectrum[m:] for m in range(top + 1)]), case.vertical
        theta = ducc0.misc.GL_thetas(case.rows)
        self.rings = {
            "theta": theta,
            "nphi": np.full(case.rows, columns, np.uint64),
            "phi0": np.zeros(case.rows),
            "ringstart": columns * np.arange(case.rows, dtype=np.uint64),
            "lmax": top,
            "spin": 0,
            "nthreads": os.cpu_count(),
        }
        self.field = np.empty((case.levels, 1, case.rows * columns))
        row = np.interp(np.radians(90 - case.points[:, 0]), theta, np.arange(case.rows))
        indices, shares = np.zeros((len(row), 1), int), np.ones((len(row), 1))
        for place, size in [
            (case.heights, case.levels),
            (row, case.rows),
            (case.points[:, 1] * columns / 360, columns),
        ]:
            low, share = np.divmod(place[:, None, None], 1)
            indices = (indices[..., None] * size + (low.astype(int) + np.arange(2)) % size).reshape(len(row), -1)
            shares = (shares[..., None] * np.concatenate([1 - share, share], -1)).reshape(len(row), -1)
        parts = shares.ravel(), indices.ravel(), np.arange(0, shares.size + 1, 8)
        self.sample = scipy.sparse.csr_array(parts, shape=(len(row), self.field.size))

    def synthesize(self, waves: np.ndarray) -> np.ndarray:
        return ducc0.sht.synthesis(alm=waves[:, None], map=self.field, **self.rings).ravel()

    def spread(self, coefficients: np.ndarray) -> np.ndarray:
        field = (self.sample.T @ coefficients).reshape(self.field.shape)
        waves = ducc0.sht.adjoint_synthesis(map=field, **self.rings)[:, 0] * self.spectrum
        return self.synthesize((self.vertical @ waves.view(float)).view(complex))

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        return self.sample @ self.spread(coefficients)


def with_ducc(case: Case) -> tuple[np.ndarray, int]:
    peer = Peer(case)
    coefficients, iterations = plain_cg(peer.product, case.values)
    return peer.spread(coefficients), iterations


def make_problem(case: Case) -> dassim.Problem:
    grid, step = dassim.grids.LatLon.gaussian(case.rows), 4 / case.levels
    levels = dassim.grids.Levels(2e3 * np.exp(step * np.arange(case.levels)))
    kernel = dassim.kernels.Gaussian(case.length)
    covariance = dassim.covariances.Spherical(
        grid, kernel, vertical=case.vertical, variables={"t": case.levels}, truncation=case.truncation
    )
    probe = dassim.operators.Probe(grid, case.points, levels, pressure=2e3 * np.exp(step * case.heights))
    soundings = dassim.Observations(case.values, probe.observe("t"), std=OBSERVATION_STD)
    return dassim.Problem({"t": np.zeros((case.levels, *grid.shape))}, covariance, soundings)


def with_dassim(case: Case) -> tuple[np.ndarray, int]:
    analysis = dassim.analyze(make_problem(case))
    return np.asarray(analysis.state["t"]).ravel(), int(analysis.iterations)


@jax.jit
def through_fields(covariance: dassim.Covariance, operator: Callable, coefficients: jax.Array) -> jax.Array:
    adjoint = jax.linear_transpose(lambda state: operator(state), covariance._layout.abstract)
    return operator(covariance.mv(*adjoint(coefficients)))


def one_product(by_rings: bool) -> Contest:
    """As CG takes it, ring by ring, or as a script would compose it. Each side has set its H up beforehand."""
    case = make_case()
    problem, peer = make_problem(case), Peer(case)
    if by_rings:
        rings = eqx.filter_jit(lambda x: x.covariance._interpolated(joint_stencil(x)).product)(problem)
        product = functools.partial(eqx.filter_jit(type(rings).__call__), rings)
    else:
        product = functools.partial(through_fields, problem.covariance, problem.observations[0].operator)
    return Contest(
        lambda: np.asarray(product(case.values)),
        lambda: peer.product(case.values),
        lambda ours, peer: agreement(ours, peer, 1e-9),
        repeats=31,
    )


def whole_analysis() -> Contest:
    case = make_case()
    return Contest(lambda: with_dassim(case), lambda: with_ducc(case), solved_alike, repeats=3)
