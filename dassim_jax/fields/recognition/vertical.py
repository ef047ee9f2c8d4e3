"""The levels of a dataset in Pa, and the depth of a field that has only one."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from dassim_jax._constants import STANDARD_PRESSURE
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.recognition.parametric import Form, Formula, formula_along, formula_terms
from dassim_jax.fields.recognition.sea_pressure import depth_at
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.units import canonical, in_units
from dassim_jax.fields.recognition.validity import masked
from dassim_jax.fields.recognition.vocabulary import heading, rank
from dassim_jax.grids import Levels

_PASCALS = {"Pa": 1.0, "hPa": 100.0, "kPa": 1000.0}
_HIGHEST_HPA = 1100
_USUAL_P0 = 1e5
"""In Pa: the reference pressure of CAM and of most other climate models."""
_MIDDLE_LATITUDE = 45.0
"""The depth of a sea pressure is within 0.3% of its value here at any latitude."""
_SURFACE_PRESSURE_NAMES = ("ps", "sp", "psfc", "aps")


def levels_along(dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None) -> Levels | None:
    """The pressure levels that a dimension holds, if it does. With None, those of a scalar coordinate."""
    if "GRIB_pv" in source.attrs and source.attrs.get("GRIB_typeOfLevel") == dimension == "hybrid":
        whole = Levels.hybrid(*np.reshape(source.attrs["GRIB_pv"], (2, -1)), interfaces=True)
        chosen = np.asarray(dataset[dimension], int) - 1
        return Levels.hybrid(np.array(whole.a)[chosen], np.array(whole.b)[chosen])
    formula = formula_along(dataset, source, dimension)
    if formula is None:
        return _pressure_coordinate(dataset, dimension)
    if formula.form is not None:
        return _from_formula(formula)
    levels = _pressure_coordinate(dataset, dimension)
    if levels is not None:
        warn(
            f"The levels of {source.name} are taken as fixed pressures, which is wrong over high ground unless they "
            f"were interpolated to those. {formula.obstacle}"
        )
    return levels


def _pressure_coordinate(dataset: xr.Dataset, dimension: Hashable | None) -> Levels | None:
    """From a coordinate that has a unit of pressure, or the name of one. A formula's term, such as p0, is none."""
    along = () if dimension is None else (dimension,)
    terms = {term for name, x in dataset.variables.items() for term in formula_terms(x).values() if term != name}
    for name, variable in dataset.coords.items():
        if variable.dims != along or variable.dtype.kind not in "fiu" or name in terms or _is_sea_pressure(variable):
            continue
        values = np.atleast_1d(variable.values).astype(float)
        units = canonical(variable.attrs.get("units") or heading(str(name)).unit)
        standard_name = variable.attrs.get("standard_name")
        is_named = rank("pressure", plain(name)) is not None or standard_name == "air_pressure"
        is_other = standard_name in ("depth", "height", "altitude") or bool(formula_terms(variable))
        is_count = values.max() <= 200 and np.all(np.abs(np.diff(values)) == 1)
        if units in _PASCALS or (is_named and not (units or is_other or is_count) and values.max() > 1):
            with warnings.catch_warnings(action="ignore"):  # That they may be in hPa.
                return Levels(values * _PASCALS.get(units, guessed_pascals(values)))
    return None


def _from_formula(formula: Formula) -> Levels | None:
    """Each formula of pressure as p = a + b · ps. One of heights gives None."""
    values = {term: np.atleast_1d(x.values).astype(float) for term, x in formula.terms.items() if term != "ps"}
    with warnings.catch_warnings(action="ignore"):  # That levels near the top may be in hPa.
        if formula.form is Form.LN_PRESSURE:
            return Levels(_constant(formula.terms["p0"]) * np.exp(-values["lev"]))
        if formula.form is Form.SIGMA:
            top = _constant(formula.terms["ptop"], _unit_of_ps(formula)) if "ptop" in values else 0.0
            return Levels.hybrid(top * (1 - values["sigma"]), values["sigma"])
    if formula.form is Form.HYBRID_PRESSURE:
        term = "ap" if "ap" in values else "a"
        return Levels.hybrid(_unit_of_a(formula, term) * values[term], values["b"])
    return None


def _unit_of_a(formula: Formula, term: str) -> float:
    """In Pa, what the coefficient `a` or `ap` counts in: its own unit, or p0."""
    a = formula.terms[term]
    if (stated := _stated_pascals(a)) is not None:
        return stated
    if term == "ap" or float(a.max()) > 1:
        return _unit_of_ps(formula)
    if "p0" in formula.terms:
        return _constant(formula.terms["p0"])
    if a.name not in ("hyam", "hyai") and float(a.max()) > 0:
        warn(f"The background lacks p0, the reference pressure of its hybrid levels, so {_USUAL_P0:g} Pa stands in.")
    return _USUAL_P0


def _unit_of_ps(formula: Formula) -> float:
    """In Pa. A term that states no unit shares that of the surface pressure, to which it is added."""
    if "ps" not in formula.terms:
        return 1.0
    return _stated_pascals(formula.terms["ps"]) or 1.0


def _constant(term: xr.DataArray, usual_unit: float | None = None) -> float:
    """One pressure such as p0, in Pa."""
    unit = _stated_pascals(term) or usual_unit or guessed_pascals(term.values)
    return unit * float(term.values.flat[0])


def _stated_pascals(array: xr.DataArray) -> float | None:
    """The size of an array's unit in Pa, or None if it states no unit of pressure."""
    units = array.attrs.get("units")
    return in_units(1.0, units, "Pa") if canonical(units) else None


def surface_pressure(dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None) -> xr.DataArray:
    """In Pa, for hybrid levels: the variable that their formula names, or else one that is known as that."""
    formula = formula_along(dataset, source, dimension)
    named = formula.names.get("ps") if formula else None
    marked = [x for x in dataset.variables if dataset.variables[x].attrs.get("standard_name") == "surface_air_pressure"]
    usual = [x for x in dataset.variables if plain(x) in _SURFACE_PRESSURE_NAMES]
    name = next((x for x in (named, *marked, *usual, "lnsp") if x in dataset.variables), None)
    if name is None:
        raise InputError(
            f"The background is on hybrid levels, but has no surface pressure. Add it as {named or 'ps, sp or lnsp'}, "
            f"or choose one level with --select {dimension}=#0 and give that level's rows alone."
        )
    array = dataset[name]
    values = masked(array.values.astype(float), array, name)
    if plain(name) in ("lnsp", "lsp", "lnps") or "logarithm" in str(array.attrs.get("long_name")).lower():
        pascals = np.exp(values)
    else:
        pascals = values * (_stated_pascals(array) or guessed_pascals(values))
    known = pascals[np.isfinite(pascals)]
    # Everest's summit has a third of the standard pressure, and a wrong unit is off by ten times or more.
    if known.size and not 0.25 < np.median(known) / STANDARD_PRESSURE < 2:
        warn(
            f"The surface pressure {name!r} is read as about {np.median(known):.4g} Pa. If that is wrong, give "
            f"--background-units {name}=UNIT."
        )
    return xr.DataArray(pascals, dims=array.dims)


def guessed_pascals(values: np.ndarray) -> float:
    """The size in Pa of the unit of pressures that state none: hPa, unless most are too large for that."""
    return 1.0 if np.sum(values > _HIGHEST_HPA) > np.sum((values > 0) & (values <= _HIGHEST_HPA)) else 100.0


def depth_range(source: xr.DataArray) -> tuple[float, float] | None:
    """In metres, the depths that count as a field's only one: within a tenth and 5 m, or in soil 2 cm."""
    for name, coordinate in source.coords.items():
        if coordinate.size != 1 or coordinate.dtype.kind not in "fiu":
            continue
        if (depth := _depth_of(coordinate, source)) is not None:
            words = f"{name} {source.name} {source.attrs.get('standard_name')} {source.attrs.get('long_name')}"
            reach = depth / 10 + (0.02 if re.search("(?i)soil|land", words) else 5)
            return depth - reach, depth + reach
    return None


def _depth_of(coordinate: xr.DataArray, source: xr.DataArray) -> float | None:
    """The one value of a coordinate as metres below the surface, if it is a depth or a sea pressure."""
    attributes = coordinate.attrs
    value = float(coordinate.item())
    units = attributes.get("units")
    if _is_sea_pressure(coordinate):
        decibars = in_units(value, units, "dbar")
        return None if decibars is None else float(depth_at(np.array(decibars), np.array(_MIDDLE_LATITUDE)))
    if formula_terms(coordinate) or _is_number_of_level(coordinate):
        return None
    positive = str(attributes.get("positive", "")).strip().lower()
    is_vertical = bool(positive) or str(attributes.get("axis")).upper() == "Z"
    is_in_sea = str(source.attrs.get("standard_name")).startswith("sea_water")
    is_named = "depth" in plain(coordinate.name) + plain(attributes.get("standard_name"))
    is_below = (positive == "down" and value >= 0) or (is_vertical and value < 0) or (is_vertical and is_in_sea)
    if not (is_named or is_below):
        return None
    if not is_named and not canonical(units) and not is_in_sea:
        return None  # With no unit, it may be a pressure or a sigma.
    if canonical(units) in _PASCALS:
        return None
    return in_units(abs(value), units, "m")


def _is_number_of_level(coordinate: xr.DataArray) -> bool:
    attributes = coordinate.attrs
    return attributes.get("standard_name") == "model_level_number" or plain(attributes.get("units")) == "level"


def _is_sea_pressure(coordinate: xr.DataArray) -> bool:
    """Only oceanographers count in decibars."""
    attributes = coordinate.attrs
    is_marked = str(attributes.get("standard_name")).startswith("sea_water_pressure")
    return is_marked or canonical(attributes.get("units")) == "dbar"
