"""The settings of fields on levels, alone or as the height and the wind together, completed from stored statistics."""

import dataclasses
from collections.abc import Callable
from typing import Any

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.gathering import Inputs, settings_for
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.models.levels.model import LevelsModel
from dassim_jax.fields.models.levels.statistics import Layered
from dassim_jax.fields.models.stored import Stored
from dassim_jax.fields.recognition.coordinates import field_names
from dassim_jax.fields.recognition.roles import roles_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.settings.request import Request, plain_number
from dassim_jax.fields.settings.variable import Settings

StoredFor = Callable[[Field], Stored | None]

_SETTINGS = {
    "kernel": "kernel",
    "length": "length_m",
    "vertical_length": "vertical_length",
    "background_std": "background_std",
    "observation_std": "observation_std",
}
"""Each setting, with its name in the statistics."""


def field_alone(inputs: Inputs, field: Field, request: Request, stored: Stored | None) -> LevelsModel:
    """The model of one field on levels."""
    rows = inputs.rows(field)
    settings = settings_for(request, field, rows)
    if stored is None:
        return LevelsModel([Observed(field, rows, _with_defaults(settings, field, settings.is_whole))], None)
    settings, statistics = _completed(settings, field, stored, None)
    return LevelsModel([Observed(field, rows, settings)], [statistics])


def height_and_wind_names(inputs: Inputs) -> list[str]:
    """The fields that are u, v and the height. Those that are observed are preferred."""
    every = {name: inputs.dataset[name] for name in field_names(inputs.dataset)}
    roles = roles_of(every) | roles_of({name: every[name] for name in inputs.observed_names})
    if not {"u", "v", "z"} <= set(roles) or not {roles[role] for role in "uvz"} & set(inputs.observed_names):
        raise InputError(
            f"--geostrophic needs a height and both winds in the background, which has {listed(every)}, and "
            "observations of one of them. Name them z, u and v, or give them their CF standard names."
        )
    return [roles[role] for role in "uvz"]


def height_and_wind(inputs: Inputs, request: Request, coupling: float, stored_for: StoredFor) -> LevelsModel:
    """The model of u, v and the height together. The height's settings describe B, and the winds' add their errors."""
    if not 0 <= plain_number(coupling, "geostrophic") <= 1:
        raise InputError(f"--geostrophic is {coupling}. Give the coupling from 0 to 1, such as 0.9.")
    names = height_and_wind_names(inputs)
    fields = [inputs.field(name) for name in names]
    if any((field.shape, field.levels) != (fields[0].shape, fields[0].levels) for field in fields):
        raise InputError(f"--geostrophic needs {listed(names)} on the same levels. Cut the background to those.")
    if fields[0].has_levels and fields[0].levels is None:
        raise InputError(f"--geostrophic does not work on levels of {fields[0].vertical.name}. Leave it out.")
    winds = [request.own(name, "background_std") for name in names[:2]]
    if (all(winds) and winds[0] != winds[1]) or set(names[:2]) & set(request.std_maps):
        raise InputError("With --geostrophic both winds have one background error. Give one number for either.")
    rows = [inputs.rows(field) for field in fields]
    height = settings_for(request, fields[-1], rows[-1])
    noises = []
    for name, own in zip(names, rows, strict=True):
        noise = request.settings(name, own.errors[own.used]).observation_std
        noises.append(noise if name in inputs.observed_names else noise or 1.0)  # With no rows, any error will do.
    is_whole = all([height.kernel, height.length, height.background_std, *noises])
    stds = [winds[0] or winds[1], winds[0] or winds[1], height.background_std]
    observed = []
    given = []
    for field, own, noise, std in zip(fields, rows, noises, stds, strict=True):
        settings = dataclasses.replace(height, observation_std=noise, background_std=std)
        stored = stored_for(field)
        if stored is None:
            settings = _with_defaults(settings, field, is_whole)
        else:
            stored = stored._replace(had_std_map=stored.had_std_map and field is fields[-1])
            settings, statistics = _completed(settings, field, stored, float(coupling))
            given.append(statistics)
        observed.append(Observed(field, own, settings))
    return LevelsModel(observed, given or None, float(coupling))


def _with_defaults(settings: Settings, field: Field, is_whole: bool) -> Settings:
    """`is_whole` says that the kernel, its length and all the stds are given. Each level then stands alone."""
    if len(field.vertical.nominal) == 1 or (is_whole and settings.vertical_length is None):
        settings = dataclasses.replace(settings, vertical_length=0.0)
    return settings.checking_by_default(not is_whole)


def _completed(settings: Settings, field: Field, stored: Stored, coupling: float | None) -> tuple[Settings, Layered]:
    """The stored statistics with what the user gave in their place, and the settings that say the same."""
    stored.require_same_kind_of_std(settings, field.name)
    statistics = LevelsModel.from_record(stored.statistics, type(field.vertical))
    changes: dict[str, Any] = {"coupling": coupling}
    for setting, key in _SETTINGS.items():
        if getattr(settings, setting) is not None:
            changes[key] = getattr(settings, setting)
    flat = [1.0] * len(statistics.levels)
    if settings.background_std:
        changes["background_profile"] = flat
    if settings.observation_std:
        changes |= {"observation_profile": flat, "sounding_std": None, "sounding_length": None}
    statistics = dataclasses.replace(statistics, **changes)
    if statistics.observation_std is None:
        raise InputError(
            f"The statistics come from a run with no {field.name} observed. Give --observation-std {field.name}=S."
        )
    whole: dict[str, Any] = {setting: getattr(statistics, key) for setting, key in _SETTINGS.items()}
    return dataclasses.replace(settings, **whole).checking_by_default(stored.was_checked), statistics
