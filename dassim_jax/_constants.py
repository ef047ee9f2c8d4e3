"""Physical constants, in SI units."""

EARTH_RADIUS = 6_371_000.0
"""The mean radius."""

EARTH_ROTATION = 7.292115e-5
GRAVITY = 9.80665

DRY_AIR = 287.05
"""Its gas constant, Rd."""

VAPOR_RATIO = 0.622
"""Rd / Rv."""

STANDARD_PRESSURE = 101_325.0
FREEZING = 273.15
