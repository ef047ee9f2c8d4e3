"""Folds for cross-validation. A station's rows stay together, or they would predict each other."""

from numbers import Integral

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dassim_jax.errors import InputError
from dassim_jax.fields.screening import positions
from dassim_jax.fields.spelling import is_blank, plain

_STATION_COLUMNS = ("station", "stationid", "stationname", "stid", "stn", "site", "siteid", "wmo", "wmoid", "id")


def station_folds(table: pd.DataFrame, usable: np.ndarray, count: int) -> np.ndarray:
    """Each row's fold: the k-th station with a usable row is in fold k mod count. Other rows get −1."""
    stations = station_numbers(table, usable)
    if not isinstance(count, Integral) or not 2 <= count <= stations.max() + 1:
        raise InputError(
            f"--cross-validate is {count}. Give from 2 folds to one for each of the {stations.max() + 1} stations."
        )
    folds = np.full(len(table), -1)
    folds[usable] = stations % count
    return folds


def station_numbers(table: pd.DataFrame, usable: np.ndarray) -> np.ndarray:
    """For the usable rows, in order of appearance.

    Rows are one station's if they share a position or, since a balloon drifts, a name.
    """
    rows = table.loc[usable]
    lat, lon = positions(rows).T
    keys = [pd.factorize(lat.round(5) + 1j * (lon.round(5) % 360).round(5))[0]]
    for name in [name for name in table.columns if plain(name) in _STATION_COLUMNS][:1]:
        column = rows.iloc[:, list(table.columns).index(name)]
        keys.append(np.where(is_blank(column), -1 - np.arange(len(rows)), pd.factorize(column.astype(str))[0]))
    firsts = [first[inverse] for _, first, inverse in (np.unique(key, True, True) for key in keys)]
    own = np.tile(np.arange(len(rows)), len(keys))
    links = scipy.sparse.coo_array((np.ones(len(own)), (own, np.concatenate(firsts))), (len(rows), len(rows)))
    return pd.factorize(connected_components(links, directed=False)[1])[0]
