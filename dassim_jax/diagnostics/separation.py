"""Hollingsworth and Lönnberg's split of the innovations' variance, from their covariance by separation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from scipy.spatial import KDTree

from dassim_jax.errors import InputError
from dassim_jax.grids.points import cartesian
from dassim_jax.kernels import Gaussian, Kernel

_MAX_PAIRS = 4e6


class HollingsworthLonnberg(NamedTuple):
    """The statistics that the innovations imply, and the bins that they were fitted to."""

    background_std: float
    observation_std: float
    length: float
    """Of the kernel that was fitted to the bins."""
    distance: np.ndarray
    """The mean separation in each bin that has pairs."""
    covariance: np.ndarray
    pairs: np.ndarray


def hollingsworth_lonnberg(
    points: ArrayLike,
    innovations: ArrayLike,
    *,
    max_distance: float,
    bins: int = 20,
    kernel: type[Kernel] = Gaussian,
    sphere: bool = False,
) -> HollingsworthLonnberg:
    """Bin products of innovations by separation, and extend a kernel through the bins to zero separation.

    What is correlated there is background error, and the rest of the variance is observation error. It needs no
    analysis and no prior statistics. The overall mean is removed, and it runs on the host.

    Args:
        points: The stations' positions, (m, dimensions).
        innovations: y − H(xb) with shape (m,), or (times, m). NaN means missing.
        max_distance: The largest separation to use: a few times the length that you expect.
        bins: The number of equally wide bins.
        kernel: The class of kernel to fit.
        sphere: The points are (latitude, longitude), and distances are chords in metres.
    """
    positions, d = cartesian(points, sphere), np.atleast_2d(np.asarray(innovations, float))
    if d.ndim != 2 or d.shape[1] != len(positions) or not max_distance > 0:
        raise InputError(f"Give innovations of shape ({len(positions)},) or (times, that), and a positive distance.")
    present = np.isfinite(d)
    d = np.where(present, d - np.sum(d, where=present) / max(present.sum(), 1), 0)
    first, second, gaps = _pairs(positions, max_distance)
    products, pairs = np.zeros(len(gaps)), np.zeros(len(gaps))
    for values, known in zip(d, present, strict=True):
        products += values[first] * values[second]
        pairs += known[first] & known[second]
    which = np.minimum(gaps * (bins / max_distance), bins - 1).astype(int)
    sums = np.array([np.bincount(which, terms, bins) for terms in (pairs, pairs * gaps, products)])
    pairs, *sums = sums[:, sums[0] > 0]
    if len(pairs) < 3:
        raise InputError("Fewer than three bins hold a pair of stations. Raise max_distance, and check its unit.")
    distance, covariance = np.array(sums) / pairs
    # For each length, the best amplitude is a weighted projection.
    lengths = np.geomspace(max_distance / (2 * bins), 2 * max_distance, 500)
    shapes, weights = np.asarray(kernel(1.0)(distance / lengths[:, None]), float), np.sqrt(pairs)
    total = np.sum(d**2) / present.sum()
    amplitudes = np.clip(shapes @ (weights * covariance) / np.maximum(shapes**2 @ weights, 1e-300), 0, total)
    best = np.argmin((amplitudes[:, None] * shapes - covariance) ** 2 @ weights)
    stds = np.sqrt([amplitudes[best], total - amplitudes[best]]).tolist()
    return HollingsworthLonnberg(stds[0], stds[1], float(lengths[best]), distance, covariance, pairs.astype(int))


def _pairs(positions: np.ndarray, max_distance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of stations and their separations. Where there are too many, those of a random subset."""
    tree = KDTree(positions)
    share = min(np.sqrt(2 * _MAX_PAIRS / max(tree.count_neighbors(tree, max_distance), 1)), 1)
    subset = np.flatnonzero(np.random.default_rng(0).random(len(positions)) < share)
    first, second = subset[KDTree(positions[subset]).query_pairs(max_distance, output_type="ndarray")].T
    return first, second, np.linalg.norm(positions[first] - positions[second], axis=1)
