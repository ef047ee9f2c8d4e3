"""Legendre functions and quadrature in latitude. All of it runs on the host, in float64."""

import functools
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

_SAME_LATITUDE = 2e-3
"""Files round Gaussian latitudes, some to a thousandth of a degree."""


def epsilon(n: Any, m: Any) -> Any:
    """The coefficient in sin φ Pₙ = εₙ₊₁ Pₙ₊₁ + εₙ Pₙ₋₁. It is zero for n ≤ |m|."""
    return ((n > abs(m)) * (n * n - m * m) / (4 * n * n - 1) + 0.0) ** 0.5


def legendre_table(lat: np.ndarray, orders: int, degrees: int) -> np.ndarray:
    """Pₙᵐ for m = 0, and Pₙᵐ / cos φ for the others, with shape (m, latitude, n).

    Divided so, they serve the winds too, even at a pole. Pₙᵐ cos mλ has a mean square of 1 over the sphere.
    """
    sine, cosine, m = np.sin(np.radians(lat)), cosines(lat), np.arange(orders)[:, None]
    growth = np.sqrt((2 * m + 1) / np.maximum(2 * m, 1) * np.where(m == 1, 2, 1))
    table = np.zeros((degrees + 1, orders, len(lat)))  # The spare row stands for n = −1.
    with np.errstate(under="ignore"):
        sectoral = np.cumprod(growth * np.where(m > 1, cosine, 1), axis=0)
        for n in range(degrees):
            low = m[:n]
            table[n, :n] = (sine * table[n - 1, :n] - epsilon(n - 1, low) * table[n - 2, :n]) / epsilon(n, low)
            table[n, n : n + 1] = sectoral[n : n + 1]
    table[np.abs(table) < 1e-30] = 0  # Subnormal numbers would slow a product in float32.
    return table[:-1].transpose(1, 2, 0)


def cosines(lat: np.ndarray) -> np.ndarray:
    """cos φ, and exactly zero at a pole."""
    return np.where(np.abs(lat) > 90 - 1e-4, 0, np.cos(np.radians(lat)))


@functools.cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian latitudes in degrees from south to north, and weights that sum to 1."""
    sines, weights = leggauss(count)
    return np.degrees(np.arcsin(sines)), weights / 2


def exact_latitudes(lat: np.ndarray) -> np.ndarray:
    """The Gaussian latitudes, if these are those after rounding."""
    gaussian = gauss_rule(len(lat))[0] * np.sign(lat[-1] - lat[0])
    return gaussian if np.abs(lat - gaussian).max() < _SAME_LATITUDE else lat


@functools.lru_cache(8)
def quadrature(latitudes: tuple[float, ...]) -> np.ndarray | None:
    """W such that fᵀW g is the mean of f g over the sphere, or None if the rows do not cover it.

    On Gaussian rows it is one weight for each. Otherwise it is two matrices: along a meridian a zonal wave is a
    series of cosines of the colatitude, or one of sines. Each matrix interpolates its series to Gaussian rows and
    sums there, which is exact for twice the wavenumbers that plain weights allow.
    """
    lat = np.array(latitudes)
    nodes, weights = gauss_rule(len(lat))
    if np.abs(np.sort(lat) - nodes).max() < _SAME_LATITUDE:
        return weights
    matrices, inner = np.zeros((2, len(lat), len(lat))), cosines(lat) > 0
    for matrix, wave, rows, first in [(matrices[0], np.cos, inner | True, 0), (matrices[1], np.sin, inner, 1)]:
        waves = first + np.arange(rows.sum())
        given, wanted = (wave(np.radians(90 - at)[:, None] * waves) for at in (lat[rows], nodes))
        if not len(given) or np.linalg.cond(given) > 4 * len(lat):
            return None
        resampling = np.linalg.solve(given.T, wanted.T)
        matrix[np.ix_(rows, rows)] = resampling * weights @ resampling.T
    return matrices
