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
    "inHg against Pa": 3386.39,
    "inHg against hPa": 33.8639,
    "height against geopotential": GRAVITY,
    "geopotential against height, or tenths, whose unit is such as '0.1 degC' or '0.1 mm'": 1 / GRAVITY,
    "a unit 1,000 times too large, such as kPa": 1e3,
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


def require_same_unit(observed: np.ndarray, background: np.ndarray, field: Field, where: str, is_stated: bool) -> None:
    """Stop if a change of units would explain most of the innovations, or if they are far off throughout.

    A forecast's wind may be too weak or too strong by half. So where the rows' unit `is_stated`, that only warns.
    """
    is_temperature = canonical(field.units) in ("kelvin", "degC", "degF")
    if not len(observed) or not (background.any() or is_temperature):
        return
    name = field.source.name
    is_wind = quantity_of(name, field.source.attrs.get("standard_name")) in ("u", "v", "speed")
    misfits = _misfits_with_factors(observed, background, is_wind=is_wind)
    if is_temperature or not field.units:
        misfits = _misfits_as_temperatures(observed, background) | misfits
    mistake = min(misfits, key=lambda mistake: misfits[mistake], default=None)
    if mistake:
        cause = f"That looks like {mistake}"
    elif _is_far_off(observed - background, field):
        cause = "Their units seem to differ"
    else:
        return
    stated = f" {field.units}"
    remedy = f"Give their unit with --units {name}=UNIT"
    if not field.units:
        stated = ", with no stated unit"
        remedy += f", and the background's with --background-units {name}=UNIT"
    message = (
        f"The observations of {name} in {where} are about {np.median(observed):.5g}, and the background there "
        f"{np.median(background):.5g}{stated}. {cause}. {remedy}."
    )
    if not (is_stated and field.units and mistake in _SPEEDS):
        raise InputError(message)
    if not np.allclose(background, background[0]):  # Against a constant, a factor cannot be told from an offset.
        warn(message)


def _misfits_as_temperatures(observed: np.ndarray, background: np.ndarray) -> dict[str, float]:
    """For each mistake in a temperature's unit that would explain the innovations, their size once it is mended."""
    before = _typical(observed - background)
    can_show_small_ones = len(observed) >= _ENOUGH and before > 10 and background.std() > 1
    misfits = {}
    for mistake, (factor, offset) in _TEMPERATURES.items():
        after = _typical(factor * observed + offset - background)
        is_gross = before > 150 and after < 35  # No forecast is wrong by 150 degrees, and a poor one may be by 35.
        if is_gross or (can_show_small_ones and after < min(before / 4, 5)):
            misfits[mistake] = after
    return misfits


def _misfits_with_factors(observed: np.ndarray, background: np.ndarray, *, is_wind: bool) -> dict[str, float]:
    """For each wrong factor that would explain the innovations, their size once it is mended."""
    before = _typical(observed - background)
    size = _typical(background)
    is_many = len(observed) >= _ENOUGH
    factors = _FACTORS | _SPEEDS if is_wind and is_many else _FACTORS
    misfits = {}
    for mistake, factor in factors.items():
        after = _typical(factor * observed - background)
        least_gain = 2 if mistake in _SPEEDS else 5
        is_explained = after < before / least_gain and after < size / 2
        # A few rows show a factor only for a quantity that is far from zero, as a pressure is.
        if is_explained and (is_many or (size > 50 and after < size / 10)):
            misfits[mistake] = after
    return misfits


def _is_far_off(innovations: np.ndarray, field: Field) -> bool:
    """Whether several innovations share an offset that dwarfs both their scatter and the field's variation."""
    if len(innovations) < 5 or np.nanmin(field.values) == np.nanmax(field.values):
        return False  # A constant gives no scale.
    scale = max(robust_std(innovations), np.nanstd(field.values))
    return bool(abs(np.median(innovations)) > 15 * scale)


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
        share = 0.5 if other.sum() >= 3 * _ENOUGH else 0.3  # Few rows fit better by chance more often.
        rounding = 1e-6 * _typical(as_given[given])  # That of single precision, with some room.
        is_swapped = misfits[1] + rounding < share * misfits[0]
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
