"""From datasets of samples to a statistics file."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.calibration import Ensembles, Pairs, spectral
from dassim_jax.calibration.samples import Fields, errors_of
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.formats import computed_with
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.models.calibrated.archive import to_dataset
from dassim_jax.fields.models.calibrated.samples import Sample, are_pairs, as_ensembles, as_pairs, samples_in
from dassim_jax.fields.recognition.coordinates import as_dataset, field_names
from dassim_jax.fields.recognition.roles import above_floor, roles_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.settings.request import in_precision
from dassim_jax.fields.settings.variable import Progress
from dassim_jax.grids import LatLon


def calibrate(
    samples: xr.Dataset | xr.DataArray | Sequence[xr.Dataset | xr.DataArray],
    *,
    variable: str | Sequence[str] | None = None,
    pairs: bool | None = None,
    scale: float = 1.0,
    truncation: int | None = None,
    std_pattern: spectral.Pattern = "zonal",
    coupled: bool | None = None,
    band: float = 10.0,
    precision: str = "float64",
    progress: Progress | None = None,
) -> xr.Dataset:
    """Estimate a global B. The result serves `analyze` as `statistics`, and can be saved as NetCDF.

    Args:
        samples: Datasets on one global grid, as from `read_background(path, lazy=True)`. Lazy ones are read a
            state at a time.
        variable: The fields to describe. The default is all that vary.
        pairs: Whether the samples are pairs of forecasts, or else ensembles. The default goes by their times.
        scale: See `calibration.from_samples`, as for `truncation`, `std_pattern`, `coupled` and `band`.
        precision: That of the arithmetic: float64 or float32.
        progress: Called with a few words as each stage starts.
    """
    progress = progress or (lambda _: None)
    datasets = [as_dataset(x) for x in (samples if isinstance(samples, Sequence) else [samples])]
    if not datasets:
        raise InputError("There are no samples. Give an ensemble of two or more members, or a pair of forecasts.")
    with in_precision(precision):
        source = _Source(datasets, [variable] if isinstance(variable, str) else variable)
        if pairs is None:
            pairs = are_pairs(source.samples)
        groups = (as_pairs if pairs else as_ensembles)(source.samples)
        kind, total = "pairs of forecasts" if pairs else "ensembles", sum(map(len, groups))
        progress(f"Reading {total:,} states of {', '.join(source.names.values())} as {kind}, {len(groups):,} in all")
        if pairs:
            states = Pairs(pair for group in groups if len(pair := tuple(source.states(group))) == 2)
        else:
            states = Ensembles(map(source.states, groups))
        options: dict[str, Any] = {
            "scale": scale,
            "truncation": truncation,
            "std_pattern": std_pattern,
            "coupled": coupled,
            "band": band,
        }
        found = spectral.calibrate(source.grid, errors_of(states, source.grid.shape, ["q"]), **options)
    return to_dataset(found, source.fields[0], source=kind, scale=scale).assign_attrs(computed_with(precision))


class _Source:
    """The datasets' variables, under their keys in the state."""

    def __init__(self, datasets: list[xr.Dataset], wanted: Sequence[str] | None):
        first, known = datasets[0], field_names(datasets[0])
        chosen = {name: Field.among_others(first, name, single_level=True) for name in wanted or known if name in known}
        dimensions = max((_other_dimensions(field) for field in chosen.values()), key=len, default=[])
        names = wanted or [name for name, field in chosen.items() if set(_other_dimensions(field)) == set(dimensions)]
        self.names = _keys({name: first[name] for name in names if name in known}) | {
            x: x for x in names if x not in known
        }
        self.fields = [self._fields_of(dataset, i) for i, dataset in enumerate(datasets)]
        self.samples = [
            sample
            for i, (dataset, fields) in enumerate(zip(datasets, self.fields, strict=True))
            for sample in samples_in(i, dataset, _other_dimensions(next(iter(fields.values()))))
        ]
        like = next(iter(self.fields[0].values()))
        if not isinstance(like.grid, LatLon):
            raise InputError("Calibration needs a global latitude-longitude grid. Interpolate the samples to one.")
        self.grid = like.grid
        if not wanted:
            self._drop_constants()
        self._require_alike()

    def states(self, samples: Sequence[Sample]) -> Iterator[Fields]:
        """Wholly empty ones are the gaps in a file's table of times."""
        for sample in samples:
            fields = self.fields[sample.file].items()
            state = {key: x.values_of(x.source.isel(sample.position, missing_dims="ignore")) for key, x in fields}
            if all(np.isnan(values).all() for values in state.values()):
                warn("Some states among the samples are empty, and are left out.")
            else:
                yield state | (
                    {"q": above_floor(state["q"], f"the samples' {self.names['q']}")} if "q" in state else {}
                )

    def _fields_of(self, dataset: xr.Dataset, number: int) -> dict[str, Field]:
        if missing := [name for name in self.names.values() if name not in field_names(dataset)]:
            raise InputError(
                f"File {number + 1} of the samples has no field {missing[0]!r}. Give --variable some of "
                f"{listed(field_names(dataset))}."
            )
        return {key: Field.among_others(dataset, name, single_level=True) for key, name in self.names.items()}

    def _require_alike(self) -> None:
        for field in self.fields[0].values():
            if field.has_levels and field.levels is None:
                raise InputError(
                    f"{field.name} is on levels of {field.vertical.name}, and a calibrated B needs pressure or hybrid "
                    "pressure levels. Interpolate the samples to those, or keep one level."
                )
        levels = [field.levels for field in self.fields[0].values() if field.levels]
        if any(other != levels[0] for other in levels):
            raise InputError(f"{listed(self.names.values())} are on different levels. Choose some with --variable.")
        for number, fields in enumerate(self.fields[1:], 2):
            for field, first in zip(fields.values(), self.fields[0].values(), strict=True):
                has_grid = field.grid.shape == self.grid.shape and np.allclose(
                    field.grid.points(), self.grid.points(), 0, 2e-3
                )
                same = {
                    "grid": has_grid,
                    "levels": field.levels == first.levels,
                    "units": canonical(field.units) == canonical(first.units),
                }
                if different := [what for what, is_same in same.items() if not is_same]:
                    raise InputError(
                        f"File {number} of the samples differs from the first in the {different[0]} of "
                        f"{field.source.name}. Make them the same, and in the same order."
                    )

    def _drop_constants(self) -> None:
        states = list(self.states([self.samples[0], self.samples[-1]]))
        same = [key for key in self.names if np.array_equal(states[0][key], states[-1][key], True)] if states else []
        for key in same if len(same) < len(self.names) else []:
            for mapping in (self.names, *self.fields):
                del mapping[key]


def _other_dimensions(field: Field) -> list[Any]:
    return [dim for dim in field.source.dims if dim not in field.axes]


def _keys(arrays: dict[str, xr.DataArray]) -> dict[str, str]:
    """The library knows the wind, the humidity and the mass by their keys. The others keep their names."""
    roles = roles_of(arrays)
    if not ("u" in roles and "v" in roles and arrays[roles["u"]].shape == arrays[roles["v"]].shape):
        roles = {key: name for key, name in roles.items() if key not in ("u", "v")}
    keys, taken = {name: key for key, name in roles.items()}, ("u", "v", "z", "t", "q", "ps", "psi", "chi")
    return {
        keys.get(name, f"other_{name}" if name in taken or name.startswith("log_") else name): name for name in arrays
    }
