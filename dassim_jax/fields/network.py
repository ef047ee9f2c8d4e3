"""The network of stations: which rows belong to each, how far apart they are, and their folds."""

from numbers import Integral

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dassim_jax.errors import InputError
from dassim_jax.grids.points import cartesian
from dassim_jax.neighbors.nearest import nearest


def station_numbers(points: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Rows are one station's if they share a position or, since a balloon drifts, a name."""
    own, (lat, lon) = np.arange(len(points)), np.where(np.isfinite(points), points, 0).round(5).T
    keys = [(lat + 1j * (lon % 360).round(5), np.isfinite(points).all(axis=1)), (names, names != "")]
    codes = [np.where(is_known, pd.factorize(key)[0], -1 - own) for key, is_known in keys]
    firsts = np.concatenate([first[inverse] for _, first, inverse in (np.unique(x, True, True) for x in codes)])
    links = scipy.sparse.coo_array((np.ones(len(firsts)), (np.tile(own, 2), firsts)), (len(own), len(own)))
    return connected_components(links, directed=False)[1]


def distinct_positions(points: np.ndarray) -> np.ndarray:
    """In space, to the metre."""
    return np.unique(cartesian(points, sphere=True).round(), axis=0)


def spacing(positions: np.ndarray, rank: int = 1) -> float:
    """The median distance to the nearest other position, or to the one of this rank."""
    return float(np.median(nearest(KDTree(positions), positions, rank + 1)[0][:, -1]))


def station_folds(stations: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
    """Each row's fold: the k-th station with a usable row is in fold k mod count. Other rows get −1.

    A station's rows stay together, or they would predict each other.
    """
    ranks, distinct = pd.factorize(stations[usable])
    if not isinstance(count, Integral) or not 2 <= count <= len(distinct):
        raise InputError(
            f"--cross-validate is {count}. Give from 2 folds to one for each of the {len(distinct)} stations."
        )
    folds = np.full(len(stations), -1)
    folds[usable] = ranks % count
    return folds
