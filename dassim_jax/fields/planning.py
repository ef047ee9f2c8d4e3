"""Which variables are analyzed together, and with which kind of statistics."""

import dataclasses
import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.archive import fitted_to, is_archive
from dassim_jax.fields.case import Case
from dassim_jax.fields.field import Field
from dassim_jax.fields.global_case import GlobalCase
from dassim_jax.fields.heights import Relief, grid_heights, row_heights, terrain_names
from dassim_jax.fields.layer_case import LayerCase
from dassim_jax.fields.layered import Layered
from dassim_jax.fields.observed import Observed
from dassim_jax.fields.recognition import Variables, field_names, fields_with_columns, match_variables
from dassim_jax.fields.records import stored_record
from dassim_jax.fields.roles import require_earth_relative, roles_of
from dassim_jax.fields.screening import Rows, screen
from dassim_jax.fields.settings import Request, Settings, as_number
from dassim_jax.fields.spelling import listed
from dassim_jax.fields.statistics import Statistics
from dassim_jax.fields.vertical import pressure_column
from dassim_jax.grids import Curvilinear


@dataclasses.dataclass
class Planner:
    dataset: xr.Dataset
    table: pd.DataFrame
    request: Request
    statistics: Any
    terrain: xr.Dataset | None
    height: str | None
    columns: Mapping[str, Hashable] = dataclasses.field(default_factory=dict)
    """The column that observes each variable."""

    def cases(
        self, wanted: Variables, coupling: float | None, scale: float | str | None
    ) -> list[Case | LayerCase | GlobalCase]:
        """All of the input is checked here, before any long work starts."""
        if is_archive(self.statistics):
            if coupling is not None or self.request.describes_background:
                raise InputError(
                    "Calibrated statistics are the whole of B, so --kernel, --length, --vertical-length, "
                    "--background-std and --geostrophic cannot change them. Use --scale for their size."
                )
            return [self._global(wanted, scale)]
        if scale is not None:
            raise InputError("--scale is a factor on the statistics from dassim calibrate. Give them as --statistics.")
        if not wanted:
            found = fields_with_columns(self.dataset, self.table)
            on_levels = pressure_column(self.table, found) is not None
            wanted = [
                x
                for x in found
                if coupling is not None or Field.among_others(self.dataset, x, single_level=on_levels).levels
            ]
        self.columns = match_variables(self.dataset, self.table, wanted, last_resort=terrain_names(self.dataset))
        fields = {name: self._field(name) for name in self.columns}
        coupling = self._stored_coupling(fields) if coupling is None else coupling
        coupled = [] if coupling is None else self._height_and_wind(fields)
        self.request.require_among([*fields, *coupled])
        alone = [name for name in fields if name not in coupled]
        self.request.warn_if_shared({name: fields[name].units for name in fields}, ignored=coupled[:2])
        cases: list[Case | LayerCase | GlobalCase] = [] if coupling is None else [self._geostrophic(coupled, coupling)]
        return cases + [self._layers(x, fields[x]) if fields[x].levels else self._surface(x, fields[x]) for x in alone]

    def _surface(self, name: str, field: Field) -> Case:
        settings, rows, terrain = self.request.settings(name), self._rows(name, field), self.terrain
        if self.statistics is not None:
            record, checked = stored_record(self.statistics, field)
            settings = settings.completed(Statistics.from_json(record), checked)
        own = row_heights(self.table, self.height, self.columns.values())[rows.located]
        needed = (settings.may_use_heights and np.isfinite(own).any()) or terrain is not None
        ground = grid_heights(self.dataset, terrain, field) if needed else None
        source = "background" if terrain is None else "terrain"
        relief = Relief.of(field.grid, ground, rows.points[rows.located], own if needed else own * np.nan, source)
        return Case(name, field, rows, relief, settings)

    def _layers(self, name: str, field: Field) -> LayerCase:
        observed = Observed(name, field, self._rows(name, field), self._on_levels(self.request.settings(name), field))
        return LayerCase(self.table, [observed], positive="q" in roles_of({name: field.source}))

    def _geostrophic(self, names: list[str], coupling: float) -> LayerCase:
        """The height's settings describe B. Those of the winds add their errors."""
        if not 0 <= as_number(coupling, "geostrophic") <= 1:
            raise InputError(f"--geostrophic is {coupling}. Give the coupling from 0 to 1, such as 0.9.")
        fields, height = [self._field(name) for name in names], self.request.settings(names[-1])
        if len({(field.shape, field.levels) for field in fields}) > 1:
            raise InputError(f"--geostrophic needs {listed(names)} on the same levels. Cut the background to those.")
        winds = [self.request.own(name, "background_std") for name in names[:2]]
        if all(winds) and winds[0] != winds[1]:
            raise InputError("With --geostrophic both winds have one background error. Give it for either.")
        group = []
        for name, field in zip(names, fields, strict=True):
            own = {
                "observation_std": self.request.settings(name).observation_std
                or (None if name in self.columns else 1.0)
            }
            own |= {} if name == names[-1] else {"background_std": winds[0] or winds[1]}
            group.append((name, field, self._on_levels(dataclasses.replace(height, **own), field)))
        checks = any(
            settings.quality_control and (name == names[-1] or not settings.observation_std or settings.checks)
            for name, _, settings in group
        )
        observed = [
            Observed(name, x, self._rows(name, x), dataclasses.replace(own, checks=checks)) for name, x, own in group
        ]
        return LayerCase(self.table, observed, float(coupling))

    def _global(self, wanted: Variables, scale: float | str | None) -> GlobalCase:
        found, fields = fitted_to(self.statistics, self.dataset)
        keys = {str(field.source.name): key for key, field in fields.items()}
        observable = fields_with_columns(self.dataset, self.table)
        self.columns = match_variables(self.dataset, self.table, wanted or [x for x in observable if x in keys])
        if foreign := [name for name in self.columns if name not in keys]:
            raise InputError(
                f"The statistics describe {listed(keys)}, and not {listed(foreign)}. Calibrate with it too."
            )
        if not wanted and (foreign := [name for name in observable if name not in keys]):
            warnings.warn(
                f"The statistics do not describe {listed(foreign)}, whose columns are not used.", stacklevel=4
            )
        self.request.require_among(self.columns)
        self.request.warn_if_shared({name: fields[keys[name]].units for name in self.columns})
        factor = None if str(scale).lower() == "fit" else as_number(1.0 if scale is None else scale, "scale")
        if factor is not None and not 0 < factor < math.inf:
            raise InputError(f"--scale is {scale}. Give a positive number, or fit.")
        settings = {name: self.request.settings(name) for name in self.columns}
        is_fitted = factor is None or not all(x.observation_std for x in settings.values())
        observed = {}
        for name, own in settings.items():
            own, field = (
                dataclasses.replace(own, checks=is_fitted if own.checks is None else own.checks),
                fields[keys[name]],
            )
            observed[keys[name]] = Observed(name, field, self._rows(name, field), own)
        return GlobalCase(found, fields, observed, factor)

    def _height_and_wind(self, fields: Mapping[str, Field]) -> list[str]:
        """Those that are observed come first. The others are analyzed from them."""
        every = {name: self.dataset[name] for name in field_names(self.dataset)}
        roles = roles_of(every) | roles_of({name: field.source for name, field in fields.items()})
        if not {"u", "v", "z"} <= set(roles) or not {roles[role] for role in "uvz"} & set(fields):
            raise InputError(
                f"--geostrophic needs a height and both winds in the background, which has {listed(every)}, and "
                "observations of one of them. Name them z, u and v, or give them their CF standard names."
            )
        if isinstance(next(iter(fields.values())).grid, Curvilinear):
            require_earth_relative({roles[role]: every[roles[role]] for role in "uv"})
        return [roles[role] for role in "uvz"]

    def _stored_coupling(self, fields: Mapping[str, Field]) -> float | None:
        records = [] if self.statistics is None else [stored_record(self.statistics, x)[0] for x in fields.values()]
        return next((x["coupling"] for x in records if isinstance(x, Mapping) and x.get("coupling") is not None), None)

    def _on_levels(self, settings: Settings, field: Field) -> Settings:
        if self.statistics is not None:
            record, checked = stored_record(self.statistics, field)
            return settings.completed_on_levels(Layered.from_json(record), checked)
        is_flat = field.levels is None or field.levels.size == 1
        if is_flat or (settings.statistics is not None and settings.vertical_length is None):
            return dataclasses.replace(settings, vertical_length=0.0)
        return settings

    def _field(self, name: str) -> Field:
        return Field.of(self.dataset, name, single_level=self._pressure is not None)

    def _rows(self, name: str, field: Field) -> Rows:
        return screen(self.table, self.columns.get(name), field, self._pressure)

    @property
    def _pressure(self) -> Hashable | None:
        return pressure_column(self.table, list(self.columns.values()))
