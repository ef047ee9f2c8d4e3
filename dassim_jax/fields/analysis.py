"""From a dataset and a table to an analysis, its error, and the feedback."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax import methods
from dassim_jax.errors import InputError
from dassim_jax.fields.case import Case
from dassim_jax.fields.heights import Relief, grid_heights, row_heights, terrain_names
from dassim_jax.fields.recognition import Field, Variables, match_variables
from dassim_jax.fields.records import as_arrays, assemble, stored_statistics
from dassim_jax.fields.screening import screen
from dassim_jax.fields.settings import Settings


class Result(NamedTuple):
    dataset: xr.Dataset
    """NAME, NAME_increment and NAME_std for each variable, on the background's grid."""
    feedback: pd.DataFrame
    """One row for each input row and variable, in input order."""


def analyze(
    dataset: xr.Dataset | xr.DataArray,
    table: pd.DataFrame,
    *,
    variable: Variables = None,
    kernel: str | None = None,
    length: str | float | None = None,
    background_std: float | None = None,
    observation_std: float | None = None,
    statistics: xr.Dataset | Mapping[str, Any] | None = None,
    terrain: xr.Dataset | xr.DataArray | None = None,
    height: str | None = None,
    quality_control: bool | None = None,
    thin: str | float | None = None,
    loss: str = "gaussian",
    method: str | methods.Method | None = None,
    cross_validate: int | None = None,
    progress: Callable[[str], object] = lambda _: None,
) -> Result:
    """Merge a forecast on a latitude-longitude grid with point observations, in float64.

    Statistics that are left out are fitted by maximum likelihood. With neither `length` nor `background_std`,
    the model has two scales, an offset, and terms in height. With either, it is one kernel.

    Args:
        dataset: The background.
        table: One row for each observation, with columns for latitude, longitude and the values, which are
            in the background's units.
        variable: "NAME" or "NAME=COLUMN", a list of those, or a mapping from names to columns. Each is
            analyzed alone. The default is the only field that has a column of its name.
        kernel: gaussian, exponential, soar, matern52 or gaspari-cohn.
        length: The kernel's length, as text such as "150km" or as a number of metres.
        background_std: The background's error, in its units.
        observation_std: The observations' error, in the same units.
        statistics: Those of an earlier analysis: its dataset, its summary, or the summary's "statistics".
        terrain: The ground's height, on a grid that covers the background's. The default is the background's
            own, or else the rows' heights interpolated.
        height: The column with the rows' heights in metres, or "none". The default goes by name.
        quality_control: Whether to set duplicates and gross errors aside. The default is to do so if anything
            is fitted, or if the analysis that gave `statistics` did.
        thin: Keep no two observations closer than this distance.
        loss: gaussian, huber, student-t or gaussian-plus-flat.
        method: psas, oi, incremental or 3dvar, or a `Method`. The default is exact for thousands of
            observations, and works tile by tile for more.
        cross_validate: A number of folds. The k-th usable row is in fold k mod that number, and the feedback
            gains the analysis at each row from the other folds, with the fit and the checks repeated.
        progress: Called with a few words as each stage starts.

    Raises:
        InputError: The input cannot be analyzed as given.
        AnalysisError: The minimization failed or did not converge.
    """
    given = Settings.parse(kernel, length, background_std, observation_std, quality_control, thin, loss, method)
    dataset, terrain = _as_dataset(dataset), None if terrain is None else _as_dataset(terrain)
    if not isinstance(table, pd.DataFrame):
        raise InputError("Give the observations as a pandas DataFrame, as from read_observations.")
    pairs = match_variables(dataset, table, variable, last_resort=terrain_names(dataset))
    heights, arrays, feedback = row_heights(table, height, pairs.values()), {}, []
    with jax.enable_x64(True):
        for name, column in pairs.items():
            field = Field.of(dataset, name)
            settings = given if statistics is None else given.completed(*stored_statistics(statistics, field))
            rows = screen(table, column, field)
            own = heights[rows.located]
            needed = (settings.may_use_heights and np.isfinite(own).any()) or terrain is not None
            ground = grid_heights(dataset, terrain, field) if needed else None
            source = "background" if terrain is None else "terrain"
            relief = Relief.of(field.grid, ground, rows.points[rows.located], own if needed else own * np.nan, source)
            case = Case(name, field, rows, relief, settings)
            folds = None if cross_validate is None else case.folds(cross_validate)
            fitted, solved, columns = case.analyze(progress)
            if folds is not None:
                columns |= case.cross_validate(folds, progress)
            record = {**settings.record(), "grid_heights": relief.source if fitted.uses_heights else "none"}
            arrays |= as_arrays(name, field, solved, fitted, **record)
            feedback.append(_echo(table, columns).assign(**columns))
    return Result(assemble(arrays, dataset), pd.concat(feedback).sort_index(kind="stable").reset_index(drop=True))


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"Give gridded data as an xarray Dataset, as from read_background, not {type(data).__name__}.")
    return data.to_dataset(name=data.name or "field") if isinstance(data, xr.DataArray) else data


def _echo(table: pd.DataFrame, added: Mapping[str, Any]) -> pd.DataFrame:
    """The input's own columns, renamed where the feedback needs their names."""

    def free(name: Any) -> Any:
        new = name
        while name in [*added, "fold"] and (new == name or new in table.columns):
            new = f"input_{new}"
        return new

    return table.rename(columns=free).reset_index(drop=True)
