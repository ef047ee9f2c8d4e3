"""Which formula gives the place of a field's levels, as in Appendix D of the CF conventions, and its terms."""

import enum
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.units import canonical


class Form(enum.Enum):
    """The formulas that are understood, by their CF standard names."""

    HYBRID_PRESSURE = "atmosphere_hybrid_sigma_pressure_coordinate"
    """p = a · p0 + b · ps, or p = ap + b · ps."""
    SIGMA = "atmosphere_sigma_coordinate"
    """p = ptop + sigma · (ps − ptop)."""
    LN_PRESSURE = "atmosphere_ln_pressure_coordinate"
    """p = p0 · exp(−lev)."""
    HYBRID_HEIGHT = "atmosphere_hybrid_height_coordinate"
    """z = a + b · orog."""
    SLEVE = "atmosphere_sleve_coordinate"
    """z = a · ztop + b1 · zsurf1 + b2 · zsurf2."""


_ALL_TERMS = {
    Form.HYBRID_PRESSURE: {"a", "ap", "b", "p0", "ps"},
    Form.SIGMA: {"sigma", "ps", "ptop"},
    Form.LN_PRESSURE: {"p0", "lev"},
    Form.HYBRID_HEIGHT: {"a", "b", "orog"},
    Form.SLEVE: {"a", "b1", "b2", "ztop", "zsurf1", "zsurf2"},
}
_NEEDED_TERMS = _ALL_TERMS | {Form.HYBRID_PRESSURE: {"b"}, Form.SIGMA: {"sigma"}}
"""The others have a default, or are looked for under their usual names."""
_PER_LEVEL = {"a", "ap", "b", "b1", "b2", "sigma", "lev"}
PARAMETRIC_NAME = re.compile(r"(atmosphere|ocean)_\w+_coordinate(_g\d)?")


class Formula(NamedTuple):
    """A parametric vertical coordinate of one field."""

    form: Form | None
    """None if it cannot be worked out."""
    terms: dict[str, xr.DataArray]
    """Those that the dataset has. Each coefficient has one value for each of the field's levels."""
    names: dict[str, str]
    """The variable that the file names for each term, whether or not it is there."""
    obstacle: str = ""
    """Why it cannot be worked out, as a sentence."""


def formula_terms(variable: xr.Variable | xr.DataArray) -> dict[str, str]:
    """The name of the variable for each term. xarray may have moved the attribute to the encoding."""
    text = variable.attrs.get("formula_terms", variable.encoding.get("formula_terms", ""))
    return {term.lower(): name for term, name in re.findall(r"(\w+)\s*:\s*([^\s:,;]+)", str(text))}


def formula_along(dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None) -> Formula | None:
    """The formula of the levels along a dimension, or with None of a scalar coordinate, if there is one."""
    coordinate = _parametric_coordinate(dataset, source, dimension)
    if coordinate is None:
        names = _climate_model_names(dataset, dimension)
        return _with_terms(Form.HYBRID_PRESSURE, names, dataset, dimension) if names else None
    names = formula_terms(coordinate)
    standard_name = str(coordinate.attrs.get("standard_name", ""))
    form = _form_of(standard_name, names, dataset)
    if form is None:
        kind = standard_name or f"a formula of {listed(names)} with no standard_name"
        return Formula(None, {}, names, f"Its levels follow {kind}, which is not supported.")
    if form is Form.HYBRID_PRESSURE:
        names = _climate_model_names(dataset, dimension) | names
    return _with_terms(form, names, dataset, dimension)


def _parametric_coordinate(dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None) -> xr.Variable | None:
    """It need not be the dimension's own coordinate: the Unified Model has level_height beside the levels' numbers."""
    if dimension is None:
        along = [x.variable for x in source.coords.values() if not x.ndim]
    else:
        along = [x for x in dataset.variables.values() if x.dims == (dimension,)]
    with_terms = [x for x in along if formula_terms(x)]
    named = [x for x in along if PARAMETRIC_NAME.fullmatch(str(x.attrs.get("standard_name")))]
    return next(iter(with_terms + named), None)


def _form_of(standard_name: str, names: dict[str, str], dataset: xr.Dataset) -> Form | None:
    """By the standard name if that is CF's, and else by the one formula that has all these terms."""
    if PARAMETRIC_NAME.fullmatch(standard_name):
        return next((form for form in Form if form.value == standard_name), None)
    fitting = [form for form in Form if _NEEDED_TERMS[form] & set(names) and set(names) <= _ALL_TERMS[form]]
    if len(fitting) == 1:
        return fitting[0]
    if set(names) == {"a", "b"} and names["a"] in dataset.variables:
        is_pressure = canonical(dataset[names["a"]].attrs.get("units")) in ("Pa", "hPa")
        if is_pressure or plain(standard_name) == "hybridsigmapressure" or names["a"] == "hyam":
            return Form.HYBRID_PRESSURE
    return None


def _climate_model_names(dataset: xr.Dataset, dimension: Hashable | None) -> dict[str, str]:
    """The terms under the names that CAM, ECHAM and CDO give them, if they are those of this dimension."""
    if dimension is None:
        return {}
    attributes = dataset[dimension].attrs
    words = f"{attributes.get('standard_name')} {attributes.get('long_name')}".lower()
    is_numbered = plain(dimension) in ("lev", "mlev", "level", "ilev") and plain(attributes.get("units", "")) in (
        "",
        "1",
        "level",
    )
    is_hybrid = is_numbered or "hybrid" in words
    is_interface = "interface" in words or dimension == "ilev"
    for a, b, is_meant in (("hyam", "hybm", not is_interface), ("hyai", "hybi", is_interface)):
        if a not in dataset.variables or b not in dataset.variables:
            continue
        is_table = not set(dataset[b].dims) & set(dataset.coords)
        if dataset[b].dims == (dimension,) or (is_table and is_hybrid and is_meant):
            return {"a": a, "b": b, "p0": "P0"}
    return {}


def _with_terms(form: Form, names: dict[str, str], dataset: xr.Dataset, dimension: Hashable | None) -> Formula:
    """Look the terms up, and cut the coefficients to the field's levels."""
    terms = {term: dataset[name] for term, name in names.items() if name in dataset.variables}
    needed = _NEEDED_TERMS[form] | ({"ptop"} & set(names))
    if form is Form.HYBRID_PRESSURE:
        needed |= {"ap" if "ap" in names else "a"}
        if "ap" in names:
            terms.pop("a", None)
    if missing := sorted(names.get(term, term) for term in needed if term not in terms):
        obstacle = f"Its levels follow {form.value}, but the file lacks {listed(missing)} for the formula_terms."
        return Formula(None, {}, names, obstacle)
    coefficients = {term: _without_copies(terms[term]) for term in _PER_LEVEL & set(terms)}
    for term, values in coefficients.items():
        own = _of_levels(values, coefficients.get("b"), dataset, dimension)
        if own is None:
            return Formula(None, {}, names, f"The values of {names[term]!r} cannot be matched with its levels.")
        terms[term] = own
    return Formula(form, terms, names)


def _without_copies(coefficient: xr.DataArray) -> xr.DataArray:
    """Joining files along time repeats a coefficient for each time."""
    if coefficient.ndim == 2 and np.all(coefficient.values == coefficient.values[0]):
        return coefficient[0]
    return coefficient


def _of_levels(
    coefficient: xr.DataArray, b: xr.DataArray | None, dataset: xr.Dataset, dimension: Hashable | None
) -> xr.DataArray | None:
    """One value for each of the field's levels.

    CDO keeps the coefficients of all the model's levels along a dimension of their own, however few levels the
    file has, and numbers the levels from 1 at the top.
    """
    if dimension is None:
        return coefficient if coefficient.size == 1 else None
    if coefficient.dims == (dimension,):
        return coefficient
    if coefficient.ndim != 1:
        return None
    numbers = dataset[dimension].values
    is_numbered = dimension in dataset.coords and np.isin(numbers, np.arange(1, coefficient.size + 1)).all()
    if not is_numbered:
        return coefficient if coefficient.size == len(numbers) else None
    starts_at_ground = b is not None and b.values[0] > b.values[-1]
    if starts_at_ground and numbers[0] > numbers[-1]:
        coefficient = coefficient[::-1]  # cdo invertlev turns the table over, and leaves each level its number.
    return coefficient[numbers.astype(int) - 1]
