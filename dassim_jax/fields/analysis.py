"""From a dataset and a table to an analysis, its error, and the feedback."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax import methods
from dassim_jax.covariances.length_checks import LengthWarning
from dassim_jax.errors import InputError
from dassim_jax.fields.calibrated.archive import is_archive, variables_of
from dassim_jax.fields.matching import Variables, match_variables
from dassim_jax.fields.mistakes import warn_if_negative
from dassim_jax.fields.observed import Progress
from dassim_jax.fields.planning import Planner
from dassim_jax.fields.recognition.columns import Hints
from dassim_jax.fields.recognition.coordinates import as_dataset, described
from dassim_jax.fields.records import assemble
from dassim_jax.fields.region import constant_background, region_grid
from dassim_jax.fields.reports import Reports
from dassim_jax.fields.request import ByVariable, Request, in_precision
from dassim_jax.fields.screening import FOREIGN, USED
from dassim_jax.fields.selection import at_time, selected
from dassim_jax.fields.winds import turns_for


class Result(NamedTuple):
    """What `analyze` returns: the contents of the analysis file and of the feedback table."""

    dataset: xr.Dataset
    """NAME, NAME_increment and NAME_std for each variable, on the background's grid."""
    feedback: pd.DataFrame
    """One row for each input row and observed variable, in input order."""


def analyze(
    dataset: xr.Dataset | xr.DataArray | None,
    table: pd.DataFrame | Sequence[pd.DataFrame],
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
    radius: str | float | Sequence[str | float] | None = None,
    neighbors: int | None = None,
    passes: int | None = None,
    cross_validate: int | None = None,
    region: str | Sequence[float] | None = None,
    resolution: str | float | None = None,
    time: object = None,
    window: object = None,
    select: Mapping[str, object] | None = None,
    coordinates: str | None = None,
    winds: str | None = None,
    column: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    background_units: Mapping[str, str] | None = None,
    missing: Sequence[float] = (),
    decimal: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    precision: str = "float64",
    progress: Progress | None = None,
) -> Result:
    """Merge a forecast with point observations.

    Statistics that are left out are fitted by maximum likelihood. For a surface with neither `length` nor
    `background_std`, the model has two scales, an offset, and terms in height. Otherwise it is one kernel.
    Each length and std is one value for all variables, a mapping from their names, or texts such as "z=15".

    Args:
        dataset: The background: fields on a surface, or on pressure or hybrid levels. With None, give `region`.
        table: One row for each report, with columns for latitude, longitude, the pressure if there are levels,
            and the values; or with a column that names each row's variable. Or several such tables.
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
        method: psas, oi, incremental, 3dvar, local-oi, cressman or barnes, or a `Method`. The default is exact for
            thousands of observations, and with kernels works tile by tile for more.
        radius: Local OI's radius of influence, or Cressman's for each pass.
        neighbors: The most observations that local OI uses for one cell. The default is 20.
        passes: Barnes's. The default is 2.
        cross_validate: A number of folds. The k-th station is in fold k mod that number, and the feedback
            gains the analysis at each row from the other folds, with the fit and the checks repeated.
        region: With no background: south, north, west and east, in degrees.
        resolution: The step of that map, in degrees or as text such as "25km".
        time: The time of the analysis, in UTC. The default is the background's, or the one the rows agree on.
        window: How far from it a row may be, such as "90min". The default is 3 h, or half the background's step.
        select: For each further dimension of the background, a coordinate's value, or "#" and an index.
        coordinates: The background's "LATITUDE,LONGITUDE", where their names and attributes do not tell.
        winds: "grid" if the background's winds follow a projected grid's axes, or "earth".
        column: The column for each role such as "latitude", "time" and "error", where their names do not tell.
        units: The observations' units, by field or by column.
        background_units: The background's, by field.
        missing: Further codes for a missing value.
        decimal: The decimal mark, where no cell tells it.
        day_first: Whether 03/04/2020 is in April, where nothing tells.
        time_zone: That of times which state none. The default is UTC.
        precision: That of the arithmetic: float64 or float32.
        progress: Called with a few words as each stage starts.

    Raises:
        InputError: The input cannot be analyzed as given.
        AnalysisError: The minimization failed or did not converge.
    """
    progress = progress or (lambda _: None)
    sizes = {"length": length, "vertical_length": vertical_length}
    sizes |= {"background_std": background_std, "observation_std": observation_std}
    local = {"radius": radius, "neighbors": neighbors, "passes": passes}
    request = Request.parse(kernel, sizes, quality_control, thin, loss, method, local)
    roles = {**({"height": height} if height else {}), **(column or {})}
    hints = Hints(roles, units or {}, missing, decimal, day_first, time_zone)
    reports = Reports(table if isinstance(table, Sequence) else [table], hints)
    if (dataset is None) == (region is None and resolution is None):
        raise InputError(
            "Give either a background, or a --region and a --resolution for a map from the stations alone."
        )
    with in_precision(precision), warnings.catch_warnings(action="ignore", category=LengthWarning):
        if dataset is None:
            timing = at_time(xr.Dataset(), reports, time, window)[1]
            dataset = constant_background(region_grid(region or (), resolution), reports, variable, ~timing.outside)
        else:
            dataset = described(as_dataset(dataset), coordinates, background_units or {})
            dataset, timing = at_time(selected(dataset, select or {}), reports, time, window)
            among = [x["name"] for x in variables_of(statistics).values()] if is_archive(statistics) else None
            reports.sources = match_variables(dataset, reports, variable, among=among, coupled=geostrophic is not None)
        if timing.time is not None and not np.isnat(timing.times).all():
            progress(f"Taking the rows around {timing.time.astype('M8[m]')} UTC")
        turns = turns_for(dataset, reports.sources, winds, coupled=geostrophic is not None)
        turned = functools.reduce(lambda dataset, turn: turn.applied(dataset, 1), turns, dataset)
        planner = Planner(
            turned, reports, timing, request, statistics, None if terrain is None else as_dataset(terrain)
        )
        outcomes = {}
        for case in planner.cases(geostrophic, scale):
            outcomes |= case.analyze(cross_validate, progress)
    result = functools.reduce(lambda result, turn: turn.undone(result), turns, assemble(outcomes, dataset))
    feedback = _feedback(reports, [x.columns for x in outcomes.values() if x.columns])
    for name, rows in feedback.loc[feedback["status"] == USED].groupby("variable"):
        warn_if_negative(result[name].values, np.asarray(rows["observed"]), str(name), result[name].attrs.get("units"))
    return Result(result, feedback)


def _feedback(reports: Reports, columns: list[dict[str, Any]]) -> pd.DataFrame:
    """A row of a long table appears once: with its own variable, or else as one that was not analyzed."""
    echo = reports.echo([*["file"] * (len(reports.tables) > 1), *(name for own in columns for name in own)])
    is_own = [own["status"] != FOREIGN for own in columns]
    is_own[0] |= ~np.any(is_own, axis=0)
    parts = [echo.assign(**own).loc[rows] for own, rows in zip(columns, is_own, strict=True)]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
