"""What the innovations give away: observations in another unit, swapped coordinates, and bounded amounts."""

import numpy as np

from dassim_jax._constants import FREEZING, GRAVITY
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.recognition.vocabulary import quantity_of
from dassim_jax.quality.background import robust_std

_TEMPERATURES = {
    "°C against K": (1, FREEZING),
    "K against °C": (1, -FREEZING),
    "°F against K": (1 / 1.8, FREEZING - 32 / 1.8),
    "°F against °C": (1 / 1.8, -32 / 1.8),
    "°C against °F": (1.8, 32),
    "K against °F": (1.8, 32 - 1.8 * FREEZING),
    "tenths of °C, whose unit is '0.1 degC', against K": (0.1, FREEZING),
}
_FACTORS = {
    "hPa against Pa, or a fraction against percent": 100,
    "Pa against hPa, or percent against a fraction": 0.01,
    "height against geopotential": GRAVITY,
    "geopotential against height, or tenths, whose unit is such as '0.1 degC' or '0.1 mm'": 1 / GRAVITY,
    "a unit 1,000 times too large": 1e3,
    "a unit 1,000 times too small, such as g/kg or mm": 1e-3,
}
_SPEEDS = {
    "knots against m/s, or perhaps mph": 0.5144,
    "mph against m/s, or perhaps knots": 0.44704,
    "km/h against m/s": 1 / 3.6,
    "m/s against knots": 1 / 0.5144,
}
_ENOUGH = 10
"""Fewer rows show only the largest mistakes."""


def require_same_unit(observed: np.ndarray, background: np.ndarray, field: Field, where: str) -> None:
    """Stop if a change of units would explain most of the innovations, or if they are far off throughout."""
    name, quantity = field.source.name, quantity_of(field.source.name, field.source.attrs.get("standard_name"))
    is_temperature = canonical(field.units) in ("kelvin", "degC", "degF")
    if not len(observed) or not (background.any() or is_temperature):
        return
    before, size, is_many = _typical(observed - background), _typical(background), len(observed) >= _ENOUGH
    could_be_warm = is_temperature or not field.units
    suspects = {}
    for cause, (factor, offset) in _TEMPERATURES.items() if could_be_warm else []:
        after = _typical(factor * observed + offset - background)
        if (after < 35 and before > 150) or (
            is_many and after < min(before / 4, 5) and before > 10 and background.std() > 1
        ):
            suspects[cause] = after
    for cause, factor in (_FACTORS | (_SPEEDS if quantity in ("u", "v", "speed") and is_many else {})).items():
        after, is_speed = _typical(factor * observed - background), cause in _SPEEDS
        if (
            after < before / (2 if is_speed else 5)
            and after < size / 2
            and (is_many or (size > 50 and after < size / 10))
        ):
            suspects[cause] = after
    offset, variation = abs(np.median(observed - background)), np.nanstd(field.values)
    if suspects or (
        len(observed) >= 5 and variation > 0 and offset > 15 * max(robust_std(observed - background), variation)
    ):
        cause = (
            f"That looks like {min(suspects, key=lambda x: suspects[x])}" if suspects else "Their units seem to differ"
        )
        stated = f" {field.units}" if field.units else ", with no stated unit"
        raise InputError(
            f"The observations of {name} in {where} are about {np.median(observed):.5g}, and the background there "
            f"{np.median(background):.5g}{stated}. {cause}. Give their unit with --units {name}=UNIT"
            + ("." if field.units else f", and the background's with --background-units {name}=UNIT.")
        )


def require_unswapped(observed: np.ndarray, as_given: np.ndarray, swapped: np.ndarray, where: str) -> None:
    """From the background at the rows' positions, and with latitude and longitude swapped. It is NaN outside."""
    given, other = (np.isfinite(x) for x in (as_given, swapped))
    if other.sum() <= len(observed) / 2:
        return
    if given.sum() < _ENOUGH:
        is_swapped = given.sum() < other.sum() / 2
        evidence = f"{given.sum():,} of {len(observed):,} rows lie in the grid, and {other.sum():,} would"
    else:
        misfits = [robust_std((observed - x)[inside]) for x, inside in [(as_given, given), (swapped, other)]]
        is_swapped = misfits[1] < misfits[0] * (0.5 if other.sum() >= 3 * _ENOUGH else 0.3)
        evidence = f"the rows miss the background by {misfits[0]:.3g}, and would by {misfits[1]:.3g}"
    if is_swapped:
        raise InputError(
            f"Latitude and longitude look swapped in {where}: {evidence} the other way around. Say which is which "
            "with --column latitude=NAME --column longitude=NAME."
        )


def warn_if_negative(analysis: np.ndarray, observed: np.ndarray, name: str, units: str | None) -> None:
    """An amount such as rain is never below zero and often at it, which a Gaussian analysis does not know."""
    is_amount = len(observed) >= _ENOUGH and observed.min() == 0 and np.count_nonzero(observed == 0) > 1
    if is_amount and canonical(units) not in ("degC", "degF") and (count := np.count_nonzero(analysis < 0)):
        warn(
            f"No observation of {name} is negative, but the analysis is in {count:,} cells, down to "
            f"{np.nanmin(analysis):.3g}. If it is an amount such as rain, clip it at 0, or analyze its square root."
        )


def _typical(values: np.ndarray) -> float:
    return float(np.median(np.abs(values)))
