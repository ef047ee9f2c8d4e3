"""The balance, as regressions on the streamfunction by latitude band."""

from collections.abc import Iterable

import numpy as np

from dassim_jax.calibration.samples import Fields
from dassim_jax.covariances import RegressedBalance
from dassim_jax.covariances.balance import band_shares
from dassim_jax.grids import LatLon

_FOLDS = 4
_RIDGES = np.append(np.inf, np.logspace(1, -10, 23))


def regress(grid: LatLon, samples: Iterable[Fields], targets: list[str], band: float) -> RegressedBalance:
    """Least squares for coefficients that are linear between the bands' centers, weighted by area.

    The levels of ψ are nearly collinear and have few independent patterns, so plain least squares would fit noise.
    Each variable gets the ridge that predicts withheld samples best. With no skill, that leaves it no balance.
    """
    count = max(round(180 / max(band, 2 * np.abs(np.diff(grid.lat)).max())), 1)
    bands, weights = (np.arange(count) + 0.5) * 180 / count - 90, grid.areas() / grid.areas().sum()
    moments, squares, shapes = [], 0.0, {}
    for i, sample in enumerate(samples):
        shapes = {name: sample[name].shape[:-2] for name in ["psi", *targets]}
        rows = np.concatenate([sample[name].reshape(-1, *grid.shape) for name in shapes]).transpose(1, 0, 2)
        weighted = rows * weights[:, None]
        squares = squares + np.einsum("jkl,jkl->k", weighted, rows)
        moments += [0.0] * (i < _FOLDS)
        moments[i % _FOLDS] = moments[i % _FOLDS] + weighted @ rows[:, : int(np.prod(shapes["psi"]))].mT
    scales = np.sqrt(np.where(squares, squares, 1))
    levels, cuts = moments[0].shape[-1], np.cumsum([int(np.prod(shape)) for shape in shapes.values()])
    folds = [_normal_equations(x / np.outer(scales, scales[:levels]), band_shares(bands, grid.lat)) for x in moments]
    gram, cross = (np.sum(parts, axis=0) for parts in zip(*folds, strict=True))
    errors = np.add.reduceat(sum(_withheld_errors(gram, cross, *fold) for fold in folds), cuts[:-1] - levels, axis=1)
    ridges = np.repeat(_RIDGES[np.argmin(errors, axis=0)], np.diff(cuts))
    values, vectors = np.linalg.eigh(gram)
    found = vectors @ (vectors.T @ cross / (values.clip(0)[:, None] + ridges * (np.mean(np.diag(gram)) or 1)))
    found = found.reshape(count, levels, -1).mT * np.outer(scales[levels:], 1 / scales[:levels])
    parts = zip(targets, np.split(found, cuts[1:-1] - levels, axis=1), strict=True)
    return RegressedBalance(bands, {name: x.reshape(count, *shapes[name], *shapes["psi"]) for name, x in parts})


def _normal_equations(moments: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each row's products with ψ, the two sides for the unknowns (band, level of ψ)."""
    own, others = np.split(moments, [moments.shape[-1]], axis=1)
    gram = np.tensordot(shares[:, :, None] * shares[:, None], own, (0, 0)).transpose(0, 2, 1, 3)
    size = gram.shape[0] * gram.shape[1]
    return gram.reshape(size, size), np.tensordot(shares, others, (0, 0)).mT.reshape(size, -1)


def _withheld_errors(gram: np.ndarray, cross: np.ndarray, own_gram: np.ndarray, own_cross: np.ndarray) -> np.ndarray:
    """For each ridge and target row, by how much the other folds' fit raises this one's squared error."""
    values, vectors = np.linalg.eigh(gram - own_gram)
    projected, own_gram, own_cross = (
        vectors.T @ (cross - own_cross),
        vectors.T @ own_gram @ vectors,
        vectors.T @ own_cross,
    )
    fits = (projected / (values.clip(0)[:, None] + ridge * (np.mean(np.diag(gram)) or 1)) for ridge in _RIDGES)
    return np.array([np.sum(fit * (own_gram @ fit - 2 * own_cross), axis=0) for fit in fits])
