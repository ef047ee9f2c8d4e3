"""The ways to tell how much of something is in the air: by its mass or its moles, in a volume or as a share."""

import re
from typing import NamedTuple

from dassim_jax._constants import DRY_AIR, FREEZING, STANDARD_PRESSURE
from dassim_jax.fields.recognition.unit_names import parse_unit
from dassim_jax.fields.recognition.units import in_units, ratio_kind

_AIR_MOLAR_MASS = 28.9647
"""In g/mol, of dry air."""

_GASES = {
    "ozone": (47.997, "ozone|g?o3"),
    "nitrogen dioxide": (46.005, "nitrogen dioxide|no2"),
    "nitrogen monoxide": (30.006, "nitrogen monoxide|nitric oxide|^no(?= conc| *;)"),
    "nitrous oxide": (44.013, "nitrous oxide|n2o"),
    "sulfur dioxide": (64.06, "sul(f|ph)ur dioxide|so2"),
    "carbon monoxide": (28.010, "carbon monoxide|co"),
    "carbon dioxide": (44.009, "carbon dioxide|x?co2"),
    "methane": (16.043, "methane|x?ch4"),
    "ammonia": (17.031, "ammonia|nh3"),
    "formaldehyde": (30.026, "formaldehyde|hcho"),
}
"""Each one's molar mass in g/mol, from the standard atomic weights, and the pattern of its names."""

_IN_AIR = re.compile(r"\b(in air|pm ?\d+(p5)?|aerosol|particulate|dust)\b")
_OTHERWISE = re.compile(r"water|dissolved|ocean|soil|expressed as")

_CONCENTRATION = "kg/m**3"
_MOLAR_CONCENTRATION = "mol/m**3"
_MASS_FRACTION = "kg/kg"
_MOLE_FRACTION = "mol/mol"


class Bridge(NamedTuple):
    """From one way of telling an amount to another."""

    factor: float
    assumption: str
    """What the factor rests on, in words that follow "with"."""


def specific_unit(unit: str, description: str) -> str:
    """CF's unit 1 serves for shares of both mass and moles. A field's description may say which it is."""
    if parse_unit(unit) != (1, "dimensionless", False):
        return unit
    words = _words(description)
    if re.search("mole fraction|volume mixing ratio", words):
        return _MOLE_FRACTION
    if re.search("mass fraction|mass mixing ratio|specific humidity", words):
        return _MASS_FRACTION
    return unit


def is_amount(unit: str) -> bool:
    """Whether a unit is a concentration, or a share of mass or of moles."""
    return _measure(unit) is not None


def bridge_in_air(source: str, target: str, description: str, *, is_near_ground: bool) -> Bridge | None:
    """The factor between two units of an amount in the air, or None if it takes something that is not known.

    Args:
        source: The values' unit.
        target: The unit that is wanted.
        description: The names of the field and of its column, divided by semicolons. They tell the gas.
        is_near_ground: Whether the air has about the density to which networks refer their concentrations.
    """
    measures = [_measure(source), _measure(target)]
    words = _words(description)
    gases = [gas for gas, (_, names) in _GASES.items() if re.search(rf"\b({names})\b", words)]
    if measures[0] is None or measures[1] is None or _OTHERWISE.search(words):
        return None
    assumptions = []
    molar_mass = _AIR_MOLAR_MASS
    counts_moles = [measure in (_MOLE_FRACTION, _MOLAR_CONCENTRATION) for measure in measures]
    if counts_moles[0] != counts_moles[1]:
        if len(gases) != 1:
            return None
        molar_mass = _GASES[gases[0]][0]
        assumptions.append(f"the molar mass of {gases[0]}, {molar_mass:g} g/mol")
    # European networks refer a concentration to 20 °C. Those of the US refer it to 25 °C, and say so in the unit.
    stated_temperature = re.search(r"(\d+) ?°?C\)?$", source)
    celsius = int(stated_temperature[1]) if stated_temperature else 20
    density = STANDARD_PRESSURE / (DRY_AIR * (FREEZING + celsius))
    is_by_volume = [measure in (_CONCENTRATION, _MOLAR_CONCENTRATION) for measure in measures]
    if is_by_volume[0] != is_by_volume[1]:
        if not is_near_ground or not (gases or _IN_AIR.search(words)):
            return None
        assumptions.append(f"the density of air at {celsius} °C and 1,013 hPa, {density:.3f} kg/m³")
    mass_fractions = {
        _MASS_FRACTION: 1.0,
        _MOLE_FRACTION: molar_mass / _AIR_MOLAR_MASS,
        _CONCENTRATION: 1 / density,
        _MOLAR_CONCENTRATION: molar_mass / 1000 / density,
    }
    one_source = in_units(1.0, source, measures[0]) * mass_fractions[measures[0]]
    one_target = in_units(1.0, target, measures[1]) * mass_fractions[measures[1]]
    return Bridge(one_source / one_target, " and ".join(assumptions))


def _measure(unit: str) -> str | None:
    """The SI unit of the way in which a unit tells an amount."""
    if kind := ratio_kind(unit):
        return {"mass": _MASS_FRACTION, "moles": _MOLE_FRACTION}[kind]
    for measure in (_CONCENTRATION, _MOLAR_CONCENTRATION):
        if parse_unit(unit).symbols and in_units(1.0, unit, measure) is not None:
            return measure
    return None


def _words(description: str) -> str:
    return description.lower().replace("_", " ")
