"""The background and the tables of one analysis: at one time, with their variables matched."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.matching import match_variables
from dassim_jax.fields.inputs.region import constant_background, region_grid
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.screening import Rows, screen
from dassim_jax.fields.inputs.selection import Timing, at_time, selected
from dassim_jax.fields.inputs.std_maps import std_on_grid
from dassim_jax.fields.inputs.winds import Turn, turns_for
from dassim_jax.fields.recognition.coordinates import as_dataset, described
from dassim_jax.fields.recognition.hints import Hints
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.settings.request import Request
from dassim_jax.fields.settings.variable import Settings


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What the error models are made from."""

    background: xr.Dataset
    """As it was given, at the time of the analysis."""
    dataset: xr.Dataset
    """The same with its winds turned to east and north."""
    turns: list[Turn]
    reports: Reports
    timing: Timing
    terrain: xr.Dataset | None

    @property
    def observed_names(self) -> list[str]:
        """The fields that have a column."""
        return list(self.reports.sources)

    def field(self, name: str) -> Field:
        """One variable of the background."""
        return Field.for_rows(self.dataset, name, self.reports)

    def rows(self, field: Field) -> Rows:
        """The tables' rows with their values of this field, and the status of each."""
        return screen(self.reports, self.timing, field)


def gather(options: Mapping[str, Any], described_fields: Callable[[xr.Dataset], list[str] | None]) -> Inputs:
    """Choose the time and the variables.

    Args:
        options: The arguments of `analyze`.
        described_fields: For a background, the fields that a given B analyzes together, or None if it names none.
    """
    reports = _reports(options)
    time = options["time"]
    window = options["window"]
    is_coupled = options["geostrophic"] is not None
    has_region = options["region"] is not None or options["resolution"] is not None
    if (options["dataset"] is None) != has_region:
        raise InputError(
            "Give either a background, or a --region and a --resolution for a map from the stations alone."
        )
    together = None
    if has_region:
        _, timing = at_time(xr.Dataset(), reports, time, window)
        grid = region_grid(options["region"] or (), options["resolution"])
        background = constant_background(grid, reports, options["variable"], ~timing.outside)
    else:
        background = described(
            as_dataset(options["dataset"]), options["coordinates"], options["background_units"] or {}
        )
        background, timing = at_time(selected(background, options["select"] or {}), reports, time, window)
        together = described_fields(background)
        reports.sources = match_variables(background, reports, options["variable"], among=together, coupled=is_coupled)
    _warn_of_unused_units(reports, background)
    analyzed = [*reports.sources, *(name for name in together or [] if name in background)]
    turns = turns_for(background, analyzed, options["winds"], coupled=is_coupled)
    turned = background
    for turn in turns:
        turned = turn.applied(turned, 1)
    terrain = None if options["terrain"] is None else as_dataset(options["terrain"])
    return Inputs(background, turned, turns, reports, timing, terrain)


def _reports(options: Mapping[str, Any]) -> Reports:
    roles = dict(options["column"] or {})
    if options["height"]:
        roles.setdefault("height", options["height"])
    hints = Hints(
        roles,
        options["units"] or {},
        options["missing"],
        options["decimal"],
        options["day_first"],
        options["time_zone"],
    )
    tables = options["table"]
    return Reports(tables if isinstance(tables, Sequence) else [tables], hints)


def _warn_of_unused_units(reports: Reports, background: xr.Dataset) -> None:
    """Of any unit that the user gave under a name that nothing has."""
    columns = [column for table in reports.tables for column in table.table.columns]
    known = {str(name) for name in (*background.data_vars, *reports.labels, *columns)}
    if unknown := [name for name in reports.hints.units if name not in known]:
        warn(
            f"--units names {listed(unknown)}, which is neither a field nor a column, so that unit is not used. Give "
            f"a name as it is written: {listed(dict.fromkeys([*reports.sources, *columns]))}."
        )


def settings_for(request: Request, field: Field, rows: Rows) -> Settings:
    """What the user asked for one field, with the rows' own errors and any map of the background's error."""
    settings = request.settings(field.name, rows.errors[rows.used])
    std_map = request.std_map(field.name)
    if std_map is None:
        return settings
    std = std_on_grid(std_map, field)
    rms = float(np.sqrt(np.mean(std[np.isfinite(field.values)] ** 2)))
    return dataclasses.replace(settings, background_std=rms, std_factor=std / rms)
