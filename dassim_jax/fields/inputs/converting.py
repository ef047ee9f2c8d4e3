"""A column's values in the unit of the field that they observe."""

import dataclasses
import re
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.recognition.columns import Series
from dassim_jax.fields.recognition.constituents import bridge_in_air, is_amount, specific_unit
from dassim_jax.fields.recognition.units import Conversion, canonical, conversion, is_understood

_SALINITY = re.compile(r"(?i)sal|\b(s|so|sos|sss|s_an)\b")
_MOST_UNITS = 100
"""A column with more different units is no column of units, and Pint is slow."""


@dataclasses.dataclass(frozen=True)
class Target:
    """The field that values are converted for."""

    name: str
    unit: str
    description: str
    """Its names, divided by semicolons."""
    is_near_ground: Callable[[], bool]
    """Tells whether the rows are, so that the air's density is about known."""

    @classmethod
    def of(cls, array: xr.DataArray, is_near_ground: Callable[[], bool]) -> "Target":
        """From a field's name and attributes."""
        names = [array.name, array.attrs.get("standard_name", ""), array.attrs.get("long_name", "")]
        description = "; ".join(map(str, names))
        unit = specific_unit(str(array.attrs.get("units", "")), description)
        return cls(str(array.name), unit, description, is_near_ground)

    def conversion_from(self, unit: str, label: Hashable) -> tuple[Conversion | None, str]:
        """The function from a column's unit to the field's if there is one, and anything that it assumes."""
        description = f"{self.description}; {label}"
        if convert := conversion(unit, self.unit, is_salinity=_SALINITY.search(description) is not None):
            return convert, ""
        if bridge := bridge_in_air(unit, self.unit, description, is_near_ground=self.is_near_ground()):
            return (lambda values: bridge.factor * values), bridge.assumption
        return None, ""


def converted(series: Series, label: Hashable, target: Target, *, is_quiet: bool = False) -> np.ndarray:
    """The values in the field's unit, with a warning of what that assumes unless it `is_quiet`.

    A unit that does not fit stops the run, unless other rows' units do.
    """
    values = np.full(len(series.values), np.nan)
    codes, units = pd.factorize(np.where(series.own, series.units, ""))
    unfit = {}
    is_any_fit = False
    for code, unit in enumerate(units[:_MOST_UNITS]):
        rows = series.own & (codes == code)
        convert, assumption = target.conversion_from(unit, label)
        if convert is None:
            unfit[unit] = np.sum(rows & ~series.blank)
            continue
        values[rows] = convert(series.values[rows])
        is_any_fit |= bool(canonical(unit))
        if assumption and not is_quiet:
            warn(
                f"{label!r} is in {unit!r}, and was converted to the {target.unit!r} of {target.name} with "
                f"{assumption}. For another factor than {convert(np.ones(1))[0]:.4g}, give {_factor_flag(target)}."
            )
    for unit, count in unfit.items():
        # A table of several quantities may have more rows of another one, as AQS's has of the wind's direction.
        is_another_quantity = is_any_fit and is_understood(unit)
        if count > np.sum(series.own & ~series.blank) / 2 and not is_another_quantity:
            raise InputError(_refusal(unit, label, target))
    return values


def with_given_unit(series: Mapping[int, Series], given: str, target: Target) -> dict[int, Series]:
    """The series of several tables, with the unit that the user gave for all of them.

    It overrides a unit that all rows share. Where they differ, it fills in for rows that state none or one that is
    not understood, or else for the tables in the one unit that does not fit.
    """
    by_table = {i: list(pd.unique(own.units[own.own & ~own.blank]))[:_MOST_UNITS] for i, own in series.items()}
    stated = {unit for units in by_table.values() for unit in units}
    kept = set()
    if len(set(map(canonical, stated))) > 1:
        fitting = {unit for unit in stated if conversion(unit, given) or target.conversion_from(unit, "")[0]}
        kept = {unit for unit in stated if canonical(unit) and (unit in fitting or is_understood(unit))}
        unfit = list(kept - fitting)
        if kept == stated and len(unfit) == 1 and unfit in by_table.values():
            kept = fitting
    return {
        i: own._replace(units=np.where(pd.Series(own.units).isin(list(kept)), own.units, given))
        for i, own in series.items()
    }


def _refusal(unit: str, label: Hashable, target: Target) -> str:
    cause = f"{label!r} is in {unit!r}, which cannot be converted to the {target.unit!r} of {target.name}"
    if all(is_amount(own) or conversion(own, "1") or conversion(own, "mol/kg") for own in (unit, target.unit)):
        return (
            f"{cause} without the density of the air or the water, or a molar mass. Say how much one {unit} is in "
            f"the background's unit with {_factor_flag(target)}."
        )
    return (
        f"{cause}. If one of them is misspelled, give --units {target.name}=UNIT or --background-units "
        f"{target.name}=UNIT, in symbols such as degC, 'm s-1' or '0.1 mm'."
    )


def _factor_flag(target: Target) -> str:
    unit = "" if canonical(target.unit) == "dimensionless" and not is_amount(target.unit) else f" {target.unit}"
    return f"--units '{target.name}=FACTOR{unit}'"
