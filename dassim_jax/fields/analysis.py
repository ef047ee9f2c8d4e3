"""From a dataset and a table to an analysis, its error, and the feedback."""

import importlib.metadata
import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax import methods
from dassim_jax.analysis import Analysis
from dassim_jax.covariances import Pairwise
from dassim_jax.diagnostics import posterior
from dassim_jax.errors import AnalysisError, ConvergenceWarning, InputError
from dassim_jax.fields.recognition import Field, Variables, match_variables
from dassim_jax.fields.screening import Rows, screen
from dassim_jax.fields.settings import KERNELS, LOSSES, Settings
from dassim_jax.grids.latlon import EARTH_RADIUS
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem

FORMAT_VERSION = 1

ERROR_MAP_LIMIT = 10_000
"""The most observations for which the exact analysis error is computed. Its cost grows with their square."""

_ADDED_COLUMNS = ["variable", "observed", "background", "analysis", "status", "fold", "withheld_analysis"]
_STALE_ATTRIBUTES = {"_FillValue", "missing_value", "actual_range", "valid_range", "valid_min", "valid_max"}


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
    loss: str = "gaussian",
    method: str | methods.Method | None = None,
    cross_validate: int | None = None,
    progress: Callable[[str], object] = lambda _: None,
) -> Result:
    """Merge a forecast on a latitude-longitude grid with point observations, in float64.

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
        loss: gaussian or huber.
        method: psas, oi, incremental or 3dvar, or a `Method`. The default chooses.
        cross_validate: A number of folds. The k-th used row is in fold k mod that number, and the feedback
            gains the analysis at each row from the other folds.
        progress: Called with a few words as each stage starts.

    Raises:
        InputError: The input cannot be analyzed as given.
        AnalysisError: The minimization failed or did not converge.
    """
    settings = Settings.parse(
        kernel=kernel,
        length=length,
        background_std=background_std,
        observation_std=observation_std,
        loss=loss,
        method=method,
    )
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "field")
    if not isinstance(dataset, xr.Dataset) or not isinstance(table, pd.DataFrame):
        raise InputError(
            "Give an xarray Dataset and a pandas DataFrame, as from read_background and read_observations."
        )
    arrays, feedback = {}, []
    with jax.enable_x64(True):
        for name, column in match_variables(dataset, table, variable).items():
            field = Field.of(dataset, name)
            case = _Case(name, field, screen(table, column, field), settings)
            folds = None if cross_validate is None else case.folds(cross_validate)
            progress(f"Analyzing {name} with {case.rows.used.sum():,} observations")
            problem, analysis = case.solve()
            columns = case.feedback(analysis)
            progress(f"Computing the error of {name}")
            arrays |= case.arrays(problem, analysis)
            if folds is not None:
                progress(f"Cross-validating {name} in {cross_validate} folds")
                columns |= case.cross_validate(folds)
            feedback.append(_echo(table).assign(**columns))
    return Result(_assemble(arrays, dataset), pd.concat(feedback).sort_index(kind="stable").reset_index(drop=True))


class _Case:
    """The analysis of one variable."""

    def __init__(self, name: str, field: Field, rows: Rows, settings: Settings):
        self.name, self.field, self.rows, self.settings = name, field, rows, settings
        self.valid = np.isfinite(field.values)
        self.background = np.where(self.valid, field.values, np.mean(field.values, where=self.valid))
        self.covariance = Pairwise(field.grid, KERNELS[settings.kernel](settings.length), settings.background_std)
        self.observe = field.grid.interpolator(rows.points[rows.used])
        self.sample = field.grid.interpolator(rows.points[rows.located], neighbors=0)
        self._warn_of_mistakes()

    def solve(self, withheld: np.ndarray | None = None) -> tuple[Problem, Analysis]:
        """Withheld rows become missing values, so that every fold runs the same compiled program."""
        values = self.rows.values if withheld is None else np.where(withheld, np.nan, self.rows.values)
        settings = self.settings
        stations = Observations(
            values[self.rows.used],
            self.observe,
            std=settings.observation_std,
            loss=LOSSES[settings.loss](),
            name=self.name,
        )
        problem = Problem(self.background, self.covariance, stations)
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            try:
                return problem, methods.analyze(problem, settings.method)
            except ConvergenceWarning as warning:
                raise AnalysisError(f"{warning} A larger --observation-std, or --method oi, makes it easier.") from None

    def at_rows(self, values: Any) -> np.ndarray:
        result = np.full(len(self.rows.values), np.nan)
        result[self.rows.located] = self.sample(values)
        return result

    def feedback(self, analysis: Analysis) -> dict[str, Any]:
        return {
            "variable": self.name,
            "observed": self.rows.values,
            "background": self.at_rows(self.background),
            "analysis": self.at_rows(analysis.state),
            "status": self.rows.status,
        }

    def folds(self, count: int) -> np.ndarray:
        """Each row's fold, or −1."""
        used = self.rows.used
        if not isinstance(count, numbers.Integral) or not 2 <= count <= used.sum():
            raise InputError(
                f"--cross-validate is {count}. Give from 2 folds to one for each of the {used.sum()} used rows."
            )
        return np.where(used, (np.cumsum(used) - 1) % count, -1)

    def cross_validate(self, folds: np.ndarray) -> dict[str, Any]:
        predicted = np.full(len(folds), np.nan)
        for fold in range(folds.max() + 1):
            predicted = np.where(folds == fold, self.at_rows(self.solve(folds == fold)[1].state), predicted)
        return {"fold": pd.arrays.IntegerArray(folds, folds < 0), "withheld_analysis": predicted}

    def arrays(self, problem: Problem, analysis: Analysis) -> dict[str, xr.DataArray]:
        name, source, count = self.name, self.field.source.attrs, int(self.rows.used.sum())
        shared = {key: source[key] for key in ("units", "grid_mapping") if key in source}

        def array(values: Any, **attributes: Any) -> xr.DataArray:
            return self.field.like_source(np.where(self.valid, values, np.nan)).assign_attrs(**attributes)

        ancillary = {
            f"{name}_increment": array(analysis.increment, long_name=f"{name}, analysis minus background", **shared)
        }
        if count <= ERROR_MAP_LIMIT:
            if "standard_name" in source:
                shared["standard_name"] = f"{source['standard_name']} standard_error"
            std = np.sqrt(posterior(problem, analysis).variance())
            ancillary[f"{name}_std"] = array(
                std, long_name=f"{name}, standard deviation of the analysis error", **shared
            )
        else:
            warnings.warn(
                f"{name}_std is left out: it is computed for up to {ERROR_MAP_LIMIT:,} observations, and there are "
                f"{count:,}. Thin them to get it.",
                stacklevel=3,
            )
        record = {
            **self.settings.attributes(),
            "method": analysis.method,
            "iterations": int(analysis.iterations),
            "status": analysis.reason,
            "observations_used": count,
        }
        attributes = {
            **{key: value for key, value in source.items() if key not in _STALE_ATTRIBUTES},
            "long_name": f"{name}, analysis",
            "ancillary_variables": " ".join(ancillary),
            **{f"dassim_{key}": value for key, value in record.items()},
        }
        return {name: array(analysis.state, **attributes), **ancillary}

    def _warn_of_mistakes(self) -> None:
        settings, used = self.settings, self.rows.used
        spacing = EARTH_RADIUS * np.radians(np.abs(np.diff(self.field.grid.lat)).mean())
        if settings.length < spacing / 4:
            warnings.warn(
                f"The length, {settings.length / 1e3:g} km, is far below the grid's spacing, "
                f"{spacing / 1e3:.3g} km, so each observation changes only the cells beside it. Check its unit.",
                stacklevel=4,
            )
        distance = np.abs(self.rows.values - self.at_rows(self.background))[used]
        if far := int(np.sum(distance > 15 * np.hypot(settings.background_std, settings.observation_std))):
            warnings.warn(
                f"{far:,} of {used.sum():,} observations of {self.name} are over 15 standard deviations from the "
                f"background, by up to {distance.max():.4g}, and are used as they are. Check their units and "
                "missing-value codes, or try --loss huber.",
                stacklevel=4,
            )


def _echo(table: pd.DataFrame) -> pd.DataFrame:
    """The input's own columns, renamed where the feedback needs their names."""

    def free(name: Any) -> Any:
        new = name
        while name in _ADDED_COLUMNS and (new == name or new in table.columns):
            new = f"input_{new}"
        return new

    return table.rename(columns=free).reset_index(drop=True)


def _assemble(arrays: dict[str, xr.DataArray], background: xr.Dataset) -> xr.Dataset:
    """Join the results with the variables that describe their grid, and record what made them."""
    dataset = xr.Dataset(arrays).copy()
    axes = set(dataset.dims)
    named = {v.attrs.get(key) for v in dataset.variables.values() for key in ("bounds", "grid_mapping")}
    for name, variable in background.data_vars.items():
        if name not in dataset and (name in named or (variable.ndim == 1 and set(variable.dims) <= axes)):
            dataset[name] = variable
    for axis in axes & set(dataset.coords):
        dataset[axis].encoding["_FillValue"] = None  # CF allows no missing value on an axis.
    return dataset.assign_attrs(
        {
            **background.attrs,
            "Conventions": "CF-1.8",
            "dassim_version": importlib.metadata.version("dassim-jax"),
            "dassim_format_version": FORMAT_VERSION,
        }
    )
