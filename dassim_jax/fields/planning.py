"""Which variables are analyzed together, and with which error model. All input is checked here, before long work."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from dassim_jax.covariances import Covariance
from dassim_jax.covariances.covariance import require_covariance
from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.gathering import Inputs, gather
from dassim_jax.fields.models.calibrated.archive import is_archive, variables_of
from dassim_jax.fields.models.calibrated.model import CalibratedModel
from dassim_jax.fields.models.given.matching import described_names
from dassim_jax.fields.models.given.model import GivenModel
from dassim_jax.fields.models.interface import ErrorModel
from dassim_jax.fields.models.levels.groups import StoredFor, field_alone, height_and_wind, height_and_wind_names
from dassim_jax.fields.models.levels.model import LevelsModel
from dassim_jax.fields.models.stored import Stored, stored_for
from dassim_jax.fields.models.surface.model import SurfaceModel
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.settings.request import Request

MODELS: dict[str, type[ErrorModel]] = {
    model.name: model for model in (SurfaceModel, LevelsModel, CalibratedModel, GivenModel)
}
"""Each error model, under the name that an analysis file records."""


def plan(options: Mapping[str, Any]) -> tuple[Inputs, list[ErrorModel]]:
    """From the arguments of `analyze`: the inputs at one time, and a model for each group of variables."""
    request = Request.parse(options)
    statistics = _statistics(options["statistics"], options["covariance"])
    inputs = gather(options, functools.partial(_described_fields, statistics))
    if isinstance(statistics, Covariance):
        return inputs, _with_given_covariance(inputs, request, statistics)
    if is_archive(statistics):
        model = CalibratedModel(inputs, request, statistics)
        _check_names(request, {observed.name: observed.field for observed in model.observed})
        return inputs, [model]
    return inputs, _with_kernels(inputs, request, statistics)


def _statistics(statistics: Any, covariance: Any) -> Any:
    """The one source of statistics. A saved covariance arrives as `statistics` from the command."""
    if covariance is None:
        return statistics
    if statistics is not None:
        raise InputError("A covariance and statistics both describe the background's error. Give only one of them.")
    return require_covariance(covariance, "covariance")


def _described_fields(statistics: Any, background: xr.Dataset) -> list[str] | None:
    """The fields that the statistics analyze together, if they name any."""
    if isinstance(statistics, Covariance):
        names = described_names(statistics, background)
        return None if names is None else list(names.values())
    if is_archive(statistics):
        return [variable["name"] for variable in variables_of(statistics).values()]
    return None


def _with_given_covariance(inputs: Inputs, request: Request, covariance: Covariance) -> list[ErrorModel]:
    """A B of one array serves each observed field by itself. One of a dict serves its fields together."""
    observed = {name: inputs.field(name) for name in inputs.observed_names}
    _check_names(request, observed)
    names = described_names(covariance, inputs.dataset)
    if names is None:
        if len({canonical(field.units) for field in observed.values() if field.units}) > 1:
            raise InputError(
                f"The covariance describes one field, but {listed(observed)} are observed, in different units. Choose "
                "one with --variable, or give covariances.Blocks with one for each."
            )
        return [GivenModel(inputs, request, covariance, {(): field}) for field in observed.values()]
    if foreign := [name for name in observed if name not in names.values()]:
        raise InputError(
            f"The covariance describes {listed(names.values())}, and not {listed(foreign)}. Give it a block for that "
            "too, or leave it out of --variable."
        )
    return [GivenModel(inputs, request, covariance, {key: inputs.field(name) for key, name in names.items()})]


def _with_kernels(inputs: Inputs, request: Request, statistics: Any) -> list[ErrorModel]:
    """The height and the wind together if they are coupled, and then each other field by itself."""
    if request.scale is not None:
        raise InputError(
            "--scale is a factor on what dassim calibrate or covariances.save wrote. Give that as --statistics."
        )
    fields = {name: inputs.field(name) for name in inputs.observed_names}
    stored = functools.partial(_stored, statistics)
    coupling = _stored_coupling(fields.values(), stored) if request.coupling is None else request.coupling
    models: list[ErrorModel] = []
    coupled = []
    if coupling is not None:
        approximation = request.shared.approximation
        if approximation is not None and not approximation.is_statistical:
            raise InputError("That --method treats each variable alone. For --geostrophic, use --method local-oi.")
        coupled = height_and_wind_names(inputs)
    _check_names(request, fields, coupled)
    if coupling is not None:
        models.append(height_and_wind(inputs, request, coupling, stored))
    for name, field in fields.items():
        if name not in coupled:
            make = field_alone if field.has_levels else SurfaceModel
            models.append(make(inputs, field, request, stored(field)))
    return models


def _check_names(request: Request, observed: Mapping[str, Field], coupled: Sequence[str] = ()) -> None:
    """That the settings name only what is analyzed. The `coupled` are u, v and the height."""
    request.require_among([*observed, *coupled])
    request.warn_if_shared({name: field.units for name, field in observed.items()}, ignored=coupled[:2])


def _stored(statistics: Any, field: Field) -> Stored | None:
    """What an earlier analysis recorded for a field, with the name of its model wherever that can be told."""
    if statistics is None:
        return None
    stored = stored_for(statistics, field)
    name = stored.model or _model_that_reads(stored.statistics)
    if name is None:
        return stored  # The field's own model will say what is wrong with it.
    if name not in MODELS:
        raise InputError(f"The statistics are of the error model {name!r}. Upgrade dassim-jax, or fit them again.")
    if refusal := MODELS[name].not_reusable:
        raise InputError(refusal)
    return stored._replace(model=name)


def _model_that_reads(statistics: Any) -> str | None:
    """For a record that names no model, the first that accepts it whole."""
    for name, model in MODELS.items():
        with contextlib.suppress(InputError):
            model.from_record(statistics)
            return name
    return None


def _stored_coupling(fields: Iterable[Field], stored: StoredFor) -> float | None:
    """The geostrophic coupling of an earlier analysis of any of these fields."""
    for field in fields:
        own = stored(field)
        if own is not None and own.model == LevelsModel.name:
            coupling = LevelsModel.from_record(own.statistics, type(field.vertical)).coupling
            if coupling is not None:
                return coupling
    return None
