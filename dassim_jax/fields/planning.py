"""Which variables are analyzed together, and with which kind of statistics."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.calibrated.archive import fitted_to, is_archive
from dassim_jax.fields.calibrated.case import CalibratedCase
from dassim_jax.fields.field import Field
from dassim_jax.fields.layers.case import LayerCase
from dassim_jax.fields.layers.statistics import Layered
from dassim_jax.fields.observed import Observed
from dassim_jax.fields.recognition.coordinates import field_names
from dassim_jax.fields.recognition.roles import roles_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.records import stored_record
from dassim_jax.fields.reports import Reports
from dassim_jax.fields.request import Request, plain_number
from dassim_jax.fields.screening import Rows, screen
from dassim_jax.fields.selection import Timing
from dassim_jax.fields.settings import Settings
from dassim_jax.fields.surface.case import SurfaceCase
from dassim_jax.fields.surface.heights import Relief, grid_heights
from dassim_jax.fields.surface.statistics import Statistics


@dataclasses.dataclass
class Planner:
    dataset: xr.Dataset
    reports: Reports
    timing: Timing
    request: Request
    statistics: Any
    terrain: xr.Dataset | None

    def cases(
        self, coupling: float | None, scale: float | str | None
    ) -> list[SurfaceCase | LayerCase | CalibratedCase]:
        """All of the input is checked here, before any long work starts."""
        approximation = self.request.shared.approximation
        if is_archive(self.statistics):
            if approximation is not None:
                raise InputError("That --method works with kernels, not calibrated statistics. Leave one of them out.")
            if coupling is not None or self.request.describes_background:
                raise InputError(
                    "Calibrated statistics are the whole of B, so --kernel, --length, --vertical-length, "
                    "--background-std and --geostrophic cannot change them. Use --scale for their size."
                )
            return [self._global(scale)]
        if scale is not None:
            raise InputError("--scale is a factor on the statistics from dassim calibrate. Give them as --statistics.")
        fields = {name: self._field(name) for name in self.reports.sources}
        coupling = self._stored_coupling(fields) if coupling is None else coupling
        if coupling is not None and approximation is not None and not approximation.is_statistical:
            raise InputError("That --method treats each variable alone. For --geostrophic, use --method local-oi.")
        coupled = [] if coupling is None else self._height_and_wind(fields)
        self.request.require_among([*fields, *coupled])
        alone = [name for name in fields if name not in coupled]
        self.request.warn_if_shared({name: fields[name].units for name in fields}, ignored=coupled[:2])
        cases: list[SurfaceCase | LayerCase | CalibratedCase] = (
            [] if coupling is None else [self._geostrophic(coupled, coupling)]
        )
        return cases + [self._layers(x, fields[x]) if fields[x].levels else self._surface(x, fields[x]) for x in alone]

    def _surface(self, name: str, field: Field) -> SurfaceCase:
        (rows, settings), terrain = self._screened(name, field), self.terrain
        if self.statistics is not None:
            record, checked = stored_record(self.statistics, field)
            settings = settings.completed(Statistics.from_json(record), checked)
        own = self.reports.heights()[rows.located]
        needed = (settings.may_use_heights and np.isfinite(own).any()) or terrain is not None
        ground = grid_heights(self.dataset, terrain, field) if needed else None
        source = "background" if terrain is None else "terrain"
        relief = Relief.of(field.grid, ground, rows.points[rows.located], own if needed else own * np.nan, source)
        return SurfaceCase(name, field, rows, relief, settings)

    def _layers(self, name: str, field: Field) -> LayerCase:
        rows, settings = self._screened(name, field)
        observed = Observed(name, field, rows, self._on_levels(settings, field, settings.statistics is not None))
        return LayerCase([observed], positive="q" in roles_of({name: field.source}))

    def _geostrophic(self, names: list[str], coupling: float) -> LayerCase:
        """The height's settings describe B. Those of the winds add their errors."""
        if not 0 <= plain_number(coupling, "geostrophic") <= 1:
            raise InputError(f"--geostrophic is {coupling}. Give the coupling from 0 to 1, such as 0.9.")
        fields = [self._field(name) for name in names]
        if any((field.shape, field.levels) != (fields[0].shape, fields[0].levels) for field in fields):
            raise InputError(f"--geostrophic needs {listed(names)} on the same levels. Cut the background to those.")
        winds = [self.request.own(name, "background_std") for name in names[:2]]
        if all(winds) and winds[0] != winds[1]:
            raise InputError("With --geostrophic both winds have one background error. Give it for either.")
        rows, given = zip(*map(self._screened, names, fields), strict=True)
        height, group = given[-1], []
        noises = [
            x.observation_std or (None if name in self.reports.sources else 1.0)
            for name, x in zip(names, given, strict=True)
        ]
        is_whole = all([height.kernel, height.length, height.background_std, *noises])
        for field, noise, std in zip(fields, noises, [winds[0] or winds[1]] * 2 + [height.background_std], strict=True):
            group.append(
                self._on_levels(dataclasses.replace(height, observation_std=noise, background_std=std), field, is_whole)
            )
        return LayerCase(list(map(Observed, names, fields, rows, group)), float(coupling))

    def _global(self, scale: float | str | None) -> CalibratedCase:
        (found, fields), names = fitted_to(self.statistics, self.dataset), list(self.reports.sources)
        keys = {str(field.source.name): key for key, field in fields.items()}
        if foreign := [name for name in names if name not in keys]:
            raise InputError(
                f"The statistics describe {listed(keys)}, and not {listed(foreign)}. Calibrate with it too."
            )
        self.request.require_among(names)
        self.request.warn_if_shared({name: fields[keys[name]].units for name in names})
        factor = None if str(scale).lower() == "fit" else plain_number(1.0 if scale is None else scale, "scale")
        if factor is not None and not 0 < factor < math.inf:
            raise InputError(f"--scale is {scale}. Give a positive number, or fit.")
        screened, observed = {name: self._screened(name, fields[keys[name]]) for name in names}, {}
        is_fitted = factor is None or not all(settings.observation_std for _, settings in screened.values())
        for name, (rows, settings) in screened.items():
            observed[keys[name]] = Observed(name, fields[keys[name]], rows, settings.checking_by_default(is_fitted))
        return CalibratedCase(found, fields, observed, factor)

    def _height_and_wind(self, fields: Mapping[str, Field]) -> list[str]:
        """Those that are observed come first. The others are analyzed from them."""
        every = {name: self.dataset[name] for name in field_names(self.dataset)}
        roles = roles_of(every) | roles_of({name: field.source for name, field in fields.items()})
        if not {"u", "v", "z"} <= set(roles) or not {roles[role] for role in "uvz"} & set(fields):
            raise InputError(
                f"--geostrophic needs a height and both winds in the background, which has {listed(every)}, and "
                "observations of one of them. Name them z, u and v, or give them their CF standard names."
            )
        return [roles[role] for role in "uvz"]

    def _stored_coupling(self, fields: Mapping[str, Field]) -> float | None:
        records = [] if self.statistics is None else [stored_record(self.statistics, x)[0] for x in fields.values()]
        return next((x["coupling"] for x in records if isinstance(x, Mapping) and x.get("coupling") is not None), None)

    def _on_levels(self, settings: Settings, field: Field, is_whole: bool) -> Settings:
        """`is_whole` if the kernel, its length and all the stds are given."""
        if self.statistics is not None:
            record, checked = stored_record(self.statistics, field)
            settings = settings.completed_on_levels(Layered.from_json(record), checked)
            if settings.observation_std is None:
                name = field.source.name
                raise InputError(
                    f"The statistics come from a run with no {name} observed. Give --observation-std {name}=S."
                )
            return settings
        if field.levels is None or field.levels.size == 1 or (is_whole and settings.vertical_length is None):
            settings = dataclasses.replace(settings, vertical_length=0.0)
        return settings.checking_by_default(not is_whole)

    def _field(self, name: str) -> Field:
        return Field.of(self.dataset, name, single_level=self.reports.pressures is not None)

    def _screened(self, name: str, field: Field) -> tuple[Rows, Settings]:
        rows = screen(self.reports, self.timing, field)
        return rows, self.request.settings(name, rows.errors[rows.used])
