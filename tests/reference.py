"""Dense NumPy answers that share no code with the package."""

import numpy as np
import pytest

import dassim_jax as dassim

NAMED_METHODS = [dassim.ThreeDVar(), dassim.Incremental(), dassim.PSAS(), dassim.OI()]
METHODS = [None, *NAMED_METHODS]


def method_name(method):
    return "auto" if method is None else type(method).__name__


def only_some(cases, quick):
    """Parameters of which all but the `quick` positions run only in the exhaustive suite."""
    cases = list(cases)
    if not set(quick) <= set(range(len(cases))):
        raise ValueError(f"The quick positions {quick} are not all among the {len(cases)} cases.")
    parameters = []
    for position, case in enumerate(cases):
        values = case if type(case) is tuple else [case]
        marks = [] if position in quick else [pytest.mark.exhaustive]
        parameters.append(pytest.param(*values, marks=marks))
    return parameters


def every_method(*, quick, methods=METHODS):
    """Run a test once for each method, which it takes as its argument `method`.

    Args:
        quick: The names of the methods that the quick suite runs, with "auto" for the automatic choice.
            The others are marked exhaustive.
        methods: All the methods that the test applies to.
    """
    names = [method_name(method) for method in methods]
    positions = [names.index(name) for name in quick]
    return pytest.mark.parametrize("method", only_some(methods, positions), ids=names)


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
