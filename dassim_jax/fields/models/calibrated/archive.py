"""The statistics file: a calibrated B as NetCDF, and the check that it fits a background."""

import json
from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np
import xarray as xr

from dassim_jax.calibration.spectral import Calibrated
from dassim_jax.covariances import Covariance, RegressedBalance
from dassim_jax.errors import InputError
from dassim_jax.fields.conventions import conforming
from dassim_jax.fields.formats import require_known_format
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.coordinates import axes_of, field_names
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.grids import LatLon, Levels

_KIND = "background error statistics"
_REMEDY = "Calibrate with samples like the background, or cut the background to match."
_UNITS = {"psi": "m2 s-1", "chi": "m2 s-1", "log_q": "1"}


def is_archive(statistics: object) -> TypeGuard[xr.Dataset]:
    return isinstance(statistics, xr.Dataset) and statistics.attrs.get("dassim_kind") == _KIND


def to_dataset(found: Calibrated, fields: Mapping[str, Field], **record: Any) -> xr.Dataset:
    """`fields` holds a sample of each variable, under its key in the state."""
    for field in fields.values():
        _require_pressure_levels(field)
    levels = next((field.levels for field in fields.values() if field.levels), None)
    arrays: dict[str, Any] = {}
    for name, std in found.std.items():
        dims = ("level", "latitude", "longitude")[-std.ndim :]
        kept = [dim for dim, size in zip(dims, std.shape, strict=True) if size > 1 or dim == "level"]
        units = _UNITS[name] if name in _UNITS else fields[name].units
        attributes = {"long_name": f"std of the unbalanced error of {name}", "units": units}
        arrays[f"{name}_std"] = xr.DataArray(std, dims=dims, attrs=attributes).squeeze(
            [x for x in dims if x not in kept]
        )
    for i, (names, spectrum) in enumerate(found.spectra.items()):
        attributes = {"long_name": "covariance of each harmonic's coefficients", "variables": json.dumps(names)}
        arrays[f"spectrum_{i}"] = ("wavenumber", f"row_{i}", f"column_{i}"), spectrum, attributes
    for name, values in found.balance.coefficients.items() if found.balance else []:
        dims = ["band", *["level"] * (found.std[name].ndim - 2), *["psi_level"] * (found.std["psi"].ndim - 2)]
        arrays[f"{name}_balance"] = dims, np.asarray(values), {"long_name": f"regression of {name} on psi"}
    coordinates = axes_of(found.grid) | {"wavenumber": np.arange(len(next(iter(found.spectra.values()))))}
    if found.balance:
        coordinates["band"] = (
            "band",
            np.array(found.balance.bands),
            {"units": "degree", "long_name": "latitude of each band"},
        )
    if levels:
        coordinates["a"] = "level", np.array(levels.a), {"units": "Pa", "long_name": "pressure = a + b * ps"}
        coordinates["b"] = "level", np.array(levels.b), {"units": "1"}
    variables = {key: {"name": x.source.name, "units": x.units, "levels": bool(x.levels)} for key, x in fields.items()}
    record |= {"kind": _KIND, "variables": json.dumps(variables), "samples": found.samples}
    archive = xr.Dataset(arrays, coordinates, {f"dassim_{key}": value for key, value in record.items()})
    archive = conforming(archive, "Background error statistics")
    for name in found.std:
        archive[f"{name}_std"].attrs.setdefault("units", "1")  # The samples stated none.
    return archive


def variables_of(archive: xr.Dataset) -> dict[str, dict[str, Any]]:
    """By their keys in the state: each one's name in the files, its units, and whether it has levels."""
    require_known_format(archive)
    return json.loads(archive.attrs["dassim_variables"])


def fitted_to(archive: xr.Dataset, background: xr.Dataset) -> tuple[Calibrated, dict[str, Field]]:
    """B in the order of the background's axes, and the fields that it describes, by their keys in the state."""
    try:
        fields = {key: _matching_field(background, **about) for key, about in variables_of(archive).items()}
        return _read(archive, fields), fields
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise InputError(f"The statistics file is damaged ({error!r}). Run dassim calibrate again.") from error


def covariance_of(statistics: xr.Dataset, background: xr.Dataset) -> Covariance:
    """The B that `calibrate` found, for a `Problem` of your own on this background's grid and levels.

    The state is a dict of (levels, latitude, longitude) arrays. The wind, the height, the temperature, the humidity
    and the surface pressure are "u", "v", "z", "t", "q" and "ps", and other fields keep their names.
    """
    if not is_archive(statistics):
        raise InputError("These statistics are not a calibrated B. Give what calibrate returned or wrote.")
    return fitted_to(statistics, background)[0].covariance()


def _require_pressure_levels(field: Field) -> None:
    if field.has_levels and field.levels is None:
        raise InputError(
            f"{field.name} is on levels of {field.vertical.name}, and a calibrated B needs pressure or hybrid "
            "pressure levels. Interpolate it to those, or keep one level."
        )


def _matching_field(background: xr.Dataset, name: str, units: str, levels: bool) -> Field:
    if name not in field_names(background):
        raise InputError(
            f"The statistics describe the variable {name!r}, but the background has only "
            f"{listed(field_names(background))}. Calibrate with --variable for those."
        )
    field = Field.of(background, name, single_level=levels)
    _require_pressure_levels(field)
    if units and field.units and canonical(units) != canonical(field.units):
        raise InputError(
            f"The statistics of {name} are in {units}, but the background is in {field.units}. Convert one."
        )
    if levels != bool(field.levels):
        has, lacks = ("statistics have", "background has") if levels else ("background has", "statistics have")
        raise InputError(f"The {has} {name} on levels, but the {lacks} it on none. {_REMEDY}")
    if not np.isfinite(field.values).all():
        raise InputError(
            f"The background's {name} has missing cells, and a calibrated B needs whole fields. Fill them."
        )
    return field


def _read(archive: xr.Dataset, fields: Mapping[str, Field]) -> Calibrated:
    grid, order = next(iter(fields.values())).grid, {}
    if not isinstance(grid, LatLon):
        raise InputError(
            f"The statistics are for a global latitude-longitude grid, and the background's is not. {_REMEDY}"
        )
    for axis, own in {"latitude": grid.lat, "longitude": grid.lon}.items():
        stored = archive[axis].values
        order[axis] = _pairing(np.abs((own[:, None] - stored + 180) % 360 - 180) < 2e-3)
        if order[axis] is None:
            raise InputError(
                f"The grids differ: the statistics have {len(stored)} {axis}s from {stored[0]:g} to {stored[-1]:g}, "
                f"and the background {len(own)} from {own[0]:g} to {own[-1]:g}. {_REMEDY}"
            )
    for levels in [field.levels for field in fields.values() if field.levels]:
        stored = Levels.hybrid(archive["a"].values, archive["b"].values)
        same = np.isclose(levels.nominal[:, None], stored.nominal, 1e-4) & np.isclose(
            np.c_[levels.b,], stored.b, 0, 1e-4
        )
        if (pairs := _pairing(same)) is None or np.any(order.setdefault("level", pairs) != pairs):
            raise InputError(
                f"The levels differ: the statistics have {_describe(stored)}, and the background {_describe(levels)}. "
                + _REMEDY
            )
    archive = archive.isel({**order, "psi_level": order.get("level")}, missing_dims="ignore")
    spectra, std = {}, {}
    for array in (array for name, array in archive.data_vars.items() if str(name).startswith("spectrum_")):
        names, rows = tuple(json.loads(array.attrs["variables"])), []
        for name in names:
            own = archive[f"{name}_std"]
            std[name] = own.expand_dims([x for x in ("latitude", "longitude") if x not in own.dims])
            std[name] = std[name].transpose(..., "latitude", "longitude").values
            rows += list(len(rows) + (order["level"] if "level" in own.dims else np.zeros(1, int)))
        spectra[names] = array.values[:, rows][:, :, rows]
    balanced = {name: archive[f"{name}_balance"].values for name in std if f"{name}_balance" in archive}
    balance = RegressedBalance(archive["band"].values, balanced) if balanced else None
    return Calibrated(grid, std, spectra, balance, int(archive.attrs["dassim_samples"]))


def _pairing(same: np.ndarray) -> Any:
    """For each row the column that is the same, if all rows and columns have one."""
    return same.argmax(axis=1) if same.any(axis=0).all() and same.any(axis=1).all() else None


def _describe(levels: Levels) -> str:
    hpa = [f"{p / 100:g}" for p in levels.nominal]
    where = f"at {', '.join(hpa)}" if len(hpa) <= 12 else f"from {hpa[0]} to {hpa[-1]}"
    return f"{levels.size} {'hybrid' if levels.is_hybrid else 'pressure'} level{'s' * (levels.size > 1)} {where} hPa"
