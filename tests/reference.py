"""Dense NumPy answers that share no code with the package."""

import numpy as np
import pytest

import dassim_jax as dassim

METHODS = [None, dassim.ThreeDVar(), dassim.Incremental(), dassim.PSAS(), dassim.OI()]


def method_name(method):
    return "auto" if method is None else type(method).__name__


def only_some(cases, quick):
    """Parameters of which all but the `quick` positions run only in the exhaustive suite."""
    return [
        pytest.param(*(case if type(case) is tuple else [case]), marks=[pytest.mark.exhaustive] * (i not in quick))
        for i, case in enumerate(cases)
    ]


def _in_turn(methods):
    """The quick suite takes PSAS for every test, and ThreeDVar or Incremental as the test's name happens to fall."""

    def parametrize(test):
        quick = [methods.index(METHODS[3]), methods.index(METHODS[1 + len(test.__name__) % 2])]
        return pytest.mark.parametrize("method", only_some(methods, quick), ids=method_name)(test)

    return parametrize


every_method, named_methods = _in_turn(METHODS), _in_turn(METHODS[1:])


def gaspari_cohn(r):
    """Equation 4.10 of Gaspari and Cohn (1999), as printed."""
    far = np.maximum(r, 1)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = far**5 / 12 - far**4 / 2 + 5 * far**3 / 8 + 5 * far**2 / 3 - 5 * far + 4 - 2 / (3 * far)
    return np.where(r <= 1, inner, np.where(r < 2, outer, 0))


PROFILES = {
    "Gaussian": lambda r: np.exp(-(r**2) / 2),
    "Exponential": lambda r: np.exp(-r),
    "SOAR": lambda r: (1 + r) * np.exp(-r),
    "Matern52": lambda r: (1 + np.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-np.sqrt(5) * r),
    "GaspariCohn": gaspari_cohn,
}


def kernel_matrix(name, a, b, length, period=None):
    offset = np.abs(a[:, None] - b)
    if period is not None:
        offset = np.minimum(offset, np.asarray(period) - offset)
    return PROFILES[name](np.linalg.norm(offset / length, axis=-1))


def chord_matrix(a, b):
    """Chords in metres between (latitude, longitude) points, by the haversine formula."""
    (lat, lon), (other_lat, other_lon) = np.radians(a).T[..., None], np.radians(b).T
    haversine = (
        np.sin((lat - other_lat) / 2) ** 2 + np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    )
    return 2 * 6_371_000 * np.sqrt(haversine)


def cells(shape, spacing=1.0):
    return np.indices(shape).reshape(len(shape), -1).T * np.asarray(spacing)


def interpolation_matrix(shape, points):
    """Linear interpolation to positions in cells, as products of hat functions."""
    return np.prod(np.clip(1 - np.abs(points[:, None] - cells(shape)), 0, None), axis=-1)


def blue(xb, b, h, r, y):
    """The analysis and its error covariance, with missing observations left out."""
    keep = ~np.isnan(y)
    h, r, y = h[keep], r[np.ix_(keep, keep)], y[keep]
    gain = np.linalg.solve(h @ b @ h.T + r, h @ b).T
    return xb + gain @ (y - h @ xb), b - gain @ h @ b


def random_covariance(rng, n, floor=0.1):
    factor = rng.normal(size=(n, n))
    return factor @ factor.T / n + floor * np.eye(n)


def relative_error(actual, expected):
    return np.linalg.norm(np.ravel(actual) - np.ravel(expected)) / np.linalg.norm(expected)
