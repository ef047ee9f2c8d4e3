"""The public functions: from a dataset and a table to an analysis and its feedback, or to a `Problem`."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax import methods
from dassim_jax._arrays import is_traced
from dassim_jax._derivatives import stop_gradient
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.length_checks import LengthWarning
from dassim_jax.errors import InputError
from dassim_jax.fields import pipeline
from dassim_jax.fields.formats import computed_with
from dassim_jax.fields.inputs.gathering import Inputs
from dassim_jax.fields.inputs.matching import Variables
from dassim_jax.fields.models.interface import ErrorModel
from dassim_jax.fields.outputs.assembly import result_of
from dassim_jax.fields.outputs.result import Result
from dassim_jax.fields.planning import plan
from dassim_jax.fields.prepared import Part, Prepared
from dassim_jax.fields.settings.request import ByVariable, StdMap, working_in
from dassim_jax.fields.settings.variable import Progress


def analyze(
    dataset: xr.Dataset | xr.DataArray | None,
    table: pd.DataFrame | Sequence[pd.DataFrame],
    covariance: Covariance | None = None,
    *,
    variable: Variables = None,
    kernel: str | None = None,
    length: ByVariable = None,
    vertical_length: ByVariable = None,
    background_std: ByVariable | StdMap | Mapping[str, float | StdMap] = None,
    observation_std: ByVariable = None,
    geostrophic: float | None = None,
    statistics: xr.Dataset | Mapping[str, Any] | Covariance | None = None,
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
        dataset: The background: fields on a surface, or on levels. With None, give `region`.
        table: One row for each report, with columns for latitude, longitude, the level if there are any,
            and the values; or with a column that names each row's variable. Or several such tables.
        covariance: Your own B, in the fields' units, in place of the kernel and its settings. It describes one field
            on the grid of `prepare`, with its levels where the background has them, or a dict of fields by name.
            A geostrophic part or an analytic balance is in its own units, to which the fields are converted.
        variable: "NAME" or "NAME=COLUMN", a list of those, or a mapping from names to columns. The default is the
            only field that has a column of its name or, if there are levels, all that do.
        kernel: gaussian, exponential, soar, matern52 or gaspari-cohn.
        length: The kernel's length, as text such as "150km" or as a number of metres.
        vertical_length: Its length in ln p. With 0, each level is analyzed alone, as it is by default if the
            kernel, its length and both stds are given.
        background_std: The background's error, in its units: a number, or a map on its grid.
        observation_std: The observations' error, in the same units.
        geostrophic: Analyze the height and the wind together, with this coupling from 0 to 1.
        statistics: What `calibrate` returned, whose variables are all analyzed together. Or those of an earlier
            analysis: its dataset, its summary, or the summary's "statistics". Or a covariance.
        scale: A factor on the variances of calibrated statistics or of a `covariance`, or "fit".
        terrain: The ground's height, on a grid that covers the background's. The default is the background's
            own, or else the rows' heights interpolated.
        height: The column with the rows' heights in metres, or "none". The default goes by name.
        quality_control: Whether to set duplicates and gross errors aside. The default is to do so if anything
            is fitted, or if the analysis that gave `statistics` did.
        thin: Keep no two observations on a level closer than this distance.
        loss: gaussian, huber, student-t or gaussian-plus-flat.
        method: psas, oi, incremental, 3dvar, tiles, local-oi, cressman or barnes, or a `Method`. The default is exact
            for thousands of observations, and with kernels works tile by tile for more.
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
            That for "quality" may end with the flags that are good, as in "temp_qc:1,2".
        units: The observations' units, by field or by column. One may have a factor, as "0.1 degC" has.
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
    options = dict(locals())
    if is_traced(covariance):
        raise InputError(
            "fields.analyze makes files, and has no derivative. Use fields.prepare, and analyze its problem."
        )
    progress = progress or _quiet
    outcomes = {}
    with working_in(precision):
        inputs, models = _planned(options, progress)
        for model in models:
            outcomes |= pipeline.run(model, cross_validate, progress)
    return result_of(inputs, outcomes, computed_with(precision))


def prepare(
    dataset: xr.Dataset | xr.DataArray | None,
    table: pd.DataFrame | Sequence[pd.DataFrame],
    covariance: Covariance | None = None,
    **settings: Any,
) -> Prepared:
    """Read, screen, fit and check as `analyze` does, and stop before the solve, with an ordinary `Problem`.

    The problem can be solved by any method, differentiated, and trained on. It is in single precision unless JAX is
    set to double. Call this outside `jit`. Under `grad` alone, a `covariance` may depend on what is differentiated.

    A state on the grid cannot hold a station's own height, or detail between the cells. With statistics that have
    terms for those, and on levels, the variance that the grid misses is added to each observation's error.

    Args:
        dataset: The background, as for `analyze`.
        table: The observations, as for `analyze`.
        covariance: Your own B, as for `analyze`.
        settings: Any other arguments of `analyze`. Their `method` serves only a cross-validation.

    Returns:
        The `grid`, the `problem`, and `result`, which turns an analysis of that problem into what `analyze` returns.
    """
    try:
        arguments = inspect.signature(analyze).bind(dataset, table, covariance, **settings)
    except TypeError as error:
        raise TypeError(f"prepare() {error}. It takes the arguments of fields.analyze.") from None
    arguments.apply_defaults()
    options = arguments.arguments
    progress = options["progress"] or _quiet
    parts = []
    with working_in(options["precision"]):
        inputs, models = _planned(options, progress)
        for model in models:
            folds = pipeline.folds_of(model, options["cross_validate"])
            screened = pipeline.screen_all(model, progress)
            parts.append(Part(model, screened, model.on_grid(screened.statistics, screened.used), folds))
    with warnings.catch_warnings(action="ignore", category=LengthWarning):
        return Prepared(inputs, parts, options["precision"], progress)


def _planned(options: Mapping[str, Any], progress: Progress) -> tuple[Inputs, list[ErrorModel]]:
    # Under jit even a constant is traced. Under grad alone, values are known once their derivatives are dropped.
    if is_traced((jax.lax.iota(int, 1), stop_gradient(options["covariance"]))):
        raise InputError(
            "Files are read and checked outside jit and vmap. Call fields.prepare once outside, and inside change its "
            "problem, as with equinox.tree_at or training.trainable."
        )
    inputs, models = plan(options)
    time = inputs.timing.time
    if time is not None and not np.isnat(inputs.timing.times).all():
        progress(f"Taking the rows around {time.astype('M8[m]')} UTC")
    return inputs, models


def _quiet(_: str) -> None:
    """Report no progress."""
