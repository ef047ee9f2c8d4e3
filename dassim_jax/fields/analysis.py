"""From a dataset and a table to an analysis, its error, and the feedback."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import pandas as pd
import xarray as xr

from dassim_jax import methods
from dassim_jax.errors import InputError
from dassim_jax.fields.observed import Progress
from dassim_jax.fields.planning import Planner
from dassim_jax.fields.recognition import Variables, as_dataset
from dassim_jax.fields.records import as_arrays, assemble
from dassim_jax.fields.settings import ByVariable, Request


class Result(NamedTuple):
    dataset: xr.Dataset
    """NAME, NAME_increment and NAME_std for each variable, on the background's grid."""
    feedback: pd.DataFrame
    """One row for each input row and observed variable, in input order."""


def analyze(
    dataset: xr.Dataset | xr.DataArray,
    table: pd.DataFrame,
    *,
    variable: Variables = None,
    kernel: str | None = None,
    length: ByVariable = None,
    vertical_length: ByVariable = None,
    background_std: ByVariable = None,
    observation_std: ByVariable = None,
    geostrophic: float | None = None,
    statistics: xr.Dataset | Mapping[str, Any] | None = None,
    scale: float | str | None = None,
    terrain: xr.Dataset | xr.DataArray | None = None,
    height: str | None = None,
    quality_control: bool | None = None,
    thin: str | float | None = None,
    loss: str = "gaussian",
    method: str | methods.Method | None = None,
    cross_validate: int | None = None,
    progress: Progress = lambda _: None,
) -> Result:
    """Merge a forecast with point observations, in float64.

    Statistics that are left out are fitted by maximum likelihood. For a surface with neither `length` nor
    `background_std`, the model has two scales, an offset, and terms in height. Otherwise it is one kernel.
    Each length and std is one value for all variables, a mapping from their names, or texts such as "z=15".

    Args:
        dataset: The background: fields on a surface, or on pressure or hybrid levels.
        table: One row for each observation, with columns for latitude, longitude, the pressure if there are
            levels, and the values, which are in the background's units.
        variable: "NAME" or "NAME=COLUMN", a list of those, or a mapping from names to columns. The default is the
            only field that has a column of its name or, if there are levels, all that do.
        kernel: gaussian, exponential, soar, matern52 or gaspari-cohn.
        length: The kernel's length, as text such as "150km" or as a number of metres.
        vertical_length: Its length in ln p. With 0, each level is analyzed alone, as it is by default if the
            kernel, its length and both stds are given.
        background_std: The background's error, in its units.
        observation_std: The observations' error, in the same units.
        geostrophic: Analyze the height and the wind together, with this coupling from 0 to 1.
        statistics: What `calibrate` returned, whose variables are all analyzed together. Or those of an earlier
            analysis: its dataset, its summary, or the summary's "statistics".
        scale: A factor on the variances of calibrated statistics, or "fit".
        terrain: The ground's height, on a grid that covers the background's. The default is the background's
            own, or else the rows' heights interpolated.
        height: The column with the rows' heights in metres, or "none". The default goes by name.
        quality_control: Whether to set duplicates and gross errors aside. The default is to do so if anything
            is fitted, or if the analysis that gave `statistics` did.
        thin: Keep no two observations on a level closer than this distance.
        loss: gaussian, huber, student-t or gaussian-plus-flat.
        method: psas, oi, incremental or 3dvar, or a `Method`. The default is exact for thousands of
            observations, and with kernels works tile by tile for more.
        cross_validate: A number of folds. The k-th station is in fold k mod that number, and the feedback
            gains the analysis at each row from the other folds, with the fit and the checks repeated.
        progress: Called with a few words as each stage starts.

    Raises:
        InputError: The input cannot be analyzed as given.
        AnalysisError: The minimization failed or did not converge.
    """
    sizes = {"length": length, "vertical_length": vertical_length}
    sizes |= {"background_std": background_std, "observation_std": observation_std}
    request = Request.parse(kernel, sizes, quality_control, thin, loss, method)
    dataset, terrain = as_dataset(dataset), None if terrain is None else as_dataset(terrain)
    if not isinstance(table, pd.DataFrame):
        raise InputError("Give the observations as a pandas DataFrame, as from read_observations.")
    arrays, feedback = {}, []
    with jax.enable_x64(True):
        planner = Planner(dataset, table, request, statistics, terrain, height)
        for case in planner.cases(variable, geostrophic, scale):
            for name, outcome in case.analyze(table, cross_validate, progress).items():
                arrays |= as_arrays(name, outcome.field, outcome.grid, outcome.record)
                feedback += [_echo(table, outcome.columns).assign(**outcome.columns)] if outcome.columns else []
    return Result(assemble(arrays, dataset), pd.concat(feedback).sort_index(kind="stable").reset_index(drop=True))


def _echo(table: pd.DataFrame, added: Mapping[str, Any]) -> pd.DataFrame:
    """The input's own columns, renamed where the feedback needs their names."""

    def free(name: Any) -> Any:
        new = name
        while name in [*added, "fold"] and (new == name or new in table.columns):
            new = f"input_{new}"
        return new

    return table.rename(columns=free).reset_index(drop=True)
