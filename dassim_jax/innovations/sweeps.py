"""Predictions of each observation from the others when a few enter or leave, with no new factorization. On the host.

Sweeping T = HBHᵀ + R on the kept observations (Goodnight, 1979) gives a matrix M. Among the kept it is −T⁻¹, among
the others it is their covariance given the kept, and between the two it holds the kriging weights. The innovations
are swept along, into v. Sweeping once more on some observations moves each of them to the other side.
"""

from typing import Any, NamedTuple

import numpy as np

_MOST_MOVED = 1 / 8
"""Moving a greater share of the observations costs about as much as a new factor."""

_LEAST_LEFT = 1e-6
"""An entry that cancels to less than this share has lost too many of double precision's digits."""


class Swept(NamedTuple):
    """T and the innovations d, swept on the kept observations. Its arrays are JAX's or NumPy's."""

    total: Any
    """T."""
    kept: Any
    half: Any
    """L⁻¹ times the identity's column for each kept observation and T's for any other, with LLᵀ = T among the kept."""
    diagonal: Any
    """That of M."""
    innovations: Any
    """v: T⁻¹d for the kept, and the departure from their prediction for any other."""


def after_moving(swept: Swept, moved: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The diagonal of M and v after the observations with these numbers have entered or left.

    It is None where a new factorization would be quicker, or more accurate for any of those that are `present`.
    """
    if not len(moved):
        return swept.diagonal, swept.innovations
    if len(moved) > _MOST_MOVED * len(swept.kept) or swept.half.dtype != np.float64:
        return None
    signs = np.where(swept.kept, -1.0, 1.0)
    are_both_out = ~swept.kept[:, None] & ~swept.kept[moved]
    products = signs[:, None] * (swept.half.T @ swept.half[:, moved]) * signs[moved]
    columns = np.where(are_both_out, swept.total[:, moved], 0) - products
    try:
        inverse = np.linalg.inv(columns[moved])
    except np.linalg.LinAlgError:
        return None
    shares = columns @ inverse
    diagonal = swept.diagonal - np.sum(shares * columns, axis=1)
    innovations = swept.innovations - shares @ swept.innovations[moved]
    diagonal[moved] = -np.diag(inverse)
    innovations[moved] = signs[moved] * (inverse @ swept.innovations[moved])

    signs[moved] *= -1
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.where(signs < 0, -1 / diagonal, diagonal)
        before = np.where(swept.kept, -1 / swept.diagonal, swept.diagonal)
    prior = np.diag(swept.total)
    is_sound = (np.minimum(variance, before) > _LEAST_LEFT * prior) & (variance < prior * (1 + _LEAST_LEFT))
    return (diagonal, innovations) if is_sound[present].all() else None
