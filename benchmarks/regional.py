"""The regional case beside SciPy: 1000 × 1000 cells, 20,000 observations, a length of 10 cells, in float64.

Each side is timed from building its grid and covariance to a NumPy field, and solves to a relative
residual of 1e-6 on all cores.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.fft
import scipy.sparse
from measure import Contest, solved_alike

import dassim_jax as dassim

jax.config.update("jax_enable_x64", True)

SIZE, COUNT, SPACING, LENGTH, BACKGROUND_STD, OBSERVATION_STD = 1000, 20_000, 2.5e3, 25e3, 1.0, 0.5

# For SciPy: the formula, and the number of lengths after which it is below 1e-6, which is all the padding needed.
PROFILES = {"Gaussian": (lambda r: np.exp(-(r**2) / 2), 5.3), "SOAR": (lambda r: (1 + r) * np.exp(-r), 16.7)}


class Case(NamedTuple):
    kernel: str
    truth: np.ndarray
    background: np.ndarray
    points: np.ndarray
    values: np.ndarray


def make_case(kernel: str) -> Case:
    """A background error drawn from B, and observations of the truth at uniformly random places."""
    rng = np.random.default_rng(0)
    size, spectrum = scipy_spectrum(kernel)
    noise = scipy.fft.rfft2(rng.normal(size=(size, size)))
    background = np.full((SIZE, SIZE), 280.0)
    truth = background + scipy.fft.irfft2(noise * np.sqrt(spectrum.clip(0)), (size, size))[:SIZE, :SIZE]
    points = rng.uniform(0, (SIZE - 1) * SPACING, (COUNT, 2))
    values = scipy_interpolation(points) @ truth.ravel() + OBSERVATION_STD * rng.normal(size=COUNT)
    return Case(kernel, truth, background, points, values)


def scipy_spectrum(kernel: str) -> tuple[int, np.ndarray]:
    profile, reach = PROFILES[kernel]
    size = scipy.fft.next_fast_len(SIZE + int(reach * LENGTH / SPACING), real=True)
    lag = np.minimum(np.arange(size), size - np.arange(size)) * SPACING / LENGTH
    return size, BACKGROUND_STD**2 * scipy.fft.rfft2(profile(np.hypot(lag[:, None], lag)), workers=-1).real


def scipy_interpolation(points: np.ndarray, width: int = SIZE) -> scipy.sparse.csr_array:
    """Bilinear interpolation from a square array of this width."""
    low = np.minimum(points // SPACING, SIZE - 2).astype(int)
    a, b = (points / SPACING - low).T
    weights = np.column_stack([(1 - a) * (1 - b), (1 - a) * b, a * (1 - b), a * b])
    columns = (low @ [width, 1])[:, None] + [0, 1, width, width + 1]
    starts = np.arange(0, weights.size + 1, 4)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(points), width**2))


def with_scipy(case: Case) -> tuple[np.ndarray, int]:
    """CG in observation space, with the least padding, and with H on the padded grid to save copies."""
    size, spectrum = scipy_spectrum(case.kernel)
    sample = scipy_interpolation(case.points, size)

    def spread(coefficients: np.ndarray) -> np.ndarray:
        waves = scipy.fft.rfft2((sample.T @ coefficients).reshape(size, size), workers=-1)
        waves *= spectrum
        return scipy.fft.irfft2(waves, (size, size), workers=-1, overwrite_x=True)

    innovation = case.values - scipy_interpolation(case.points) @ case.background.ravel()
    coefficients, iterations = plain_cg(lambda b: sample @ spread(b).ravel(), innovation)
    return case.background + spread(coefficients)[:SIZE, :SIZE], iterations


def plain_cg(signal: Callable[[np.ndarray], np.ndarray], residual: np.ndarray) -> tuple[np.ndarray, int]:
    """Solves (HBHᵀ + R) b = d to 1e-6, given the product with HBHᵀ.

    It is written out, because the BLAS threads behind scipy.sparse.linalg.cg's dot products slow an FFT by half.
    """
    coefficients, direction, square = np.zeros_like(residual), residual, np.sum(residual**2)
    target, iterations = 1e-12 * square, 0
    while square > target:
        product = signal(direction) + OBSERVATION_STD**2 * direction
        step = square / np.sum(direction * product)
        coefficients, residual = coefficients + step * direction, residual - step * product
        square, previous = np.sum(residual**2), square
        direction, iterations = residual + square / previous * direction, iterations + 1
    return coefficients, iterations


def make_problem(case: Case, length: float = LENGTH) -> dassim.Problem:
    grid = dassim.grids.Cartesian(shape=(SIZE, SIZE), spacing=SPACING)
    kernel = getattr(dassim.kernels, case.kernel)(length=length)
    covariance = dassim.covariances.Stationary(grid, kernel, std=BACKGROUND_STD)
    stations = dassim.Observations(case.values, grid.interpolator(case.points), std=OBSERVATION_STD)
    return dassim.Problem(case.background, covariance, stations)


def with_dassim(case: Case) -> tuple[np.ndarray, int]:
    analysis = dassim.analyze(make_problem(case))
    return np.asarray(analysis.state), int(analysis.iterations)


def contest(kernel: str) -> Contest:
    case = make_case(kernel)
    return Contest(lambda: with_dassim(case), lambda: with_scipy(case), solved_alike, repeats=11)
