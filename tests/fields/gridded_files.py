"""A known field, and GRIB messages that hold it in any scanning mode."""

import eccodes
import numpy as np
import pyproj

from dassim_jax.fields.inputs.field import Field

WEST, NORTH, BY_COLUMNS, ALTERNATING = 128, 64, 32, 16
"""The bits of the scanning mode."""

RADIUS = 6367470
"""That of GRIB 1, and of GRIB 2's shape 0."""

PROJECTIONS = {
    "lambert": (
        "+proj=lcc +lat_1=35 +lat_2=55 +lat_0=35 +lon_0=10",
        (-8, 42),
        {"gridType": "lambert", "Latin1InDegrees": 35, "Latin2InDegrees": 55, "LoVInDegrees": 10},
    ),
    "southern lambert": (
        "+proj=lcc +lat_1=-30 +lat_2=-40 +lat_0=-30 +lon_0=170",
        (177, -41),
        {"gridType": "lambert", "Latin1InDegrees": -30, "Latin2InDegrees": -40, "LoVInDegrees": 170},
    ),
    "polar": (
        "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=-105",
        (-60, 55),
        {"gridType": "polar_stereographic", "orientationOfTheGridInDegrees": 255, "projectionCentreFlag": 0},
    ),
    "southern polar": (
        "+proj=stere +lat_0=-90 +lat_ts=-60 +lon_0=100",
        (150, -65),
        {"gridType": "polar_stereographic", "orientationOfTheGridInDegrees": 100, "projectionCentreFlag": 128},
    ),
    "mercator": ("+proj=merc +lat_ts=20 +lon_0=180", (177, 15), {"gridType": "mercator", "LaDInDegrees": 20}),
    "equal area": (
        "+proj=laea +lat_0=55 +lon_0=3",
        (-6, 48),
        {"gridType": "lambert_azimuthal_equal_area", "standardParallelInDegrees": 55, "centralLongitudeInDegrees": 3},
    ),
    "albers": (
        "+proj=aea +lat_1=30 +lat_2=45 +lat_0=30 +lon_0=20",
        (25, 35),
        {"gridType": "albers", "Latin1InDegrees": 30, "Latin2InDegrees": 45, "LoVInDegrees": 20},
    ),
}
"""PROJ's text, the first corner's longitude and latitude, and GRIB's keys."""


def known(lat, lon):
    """A temperature that changes by about 1 K for each degree either way."""
    return 280 + lat + 60 * np.sin(np.radians(lon)) + 25 * np.cos(np.radians(lon))


def assert_known(dataset, name: str, atol: float = 0.01) -> Field:
    """Each cell has the known field's value at the place where it is taken to be."""
    field = Field.of(dataset, name)
    lat, lon = np.moveaxis(field.grid.points(), -1, 0)
    valid = np.isfinite(field.values)
    assert valid.any()
    np.testing.assert_allclose(field.values[valid], known(lat, lon)[valid], atol=atol, rtol=0)
    return field


def scanned(rows, mode):
    """Rows that run east, the southernmost first, in the order of a scanning mode."""
    lines = [list(row)[:: -1 if mode & WEST else 1] for row in list(rows)[:: 1 if mode & NORTH else -1]]
    if mode & BY_COLUMNS:
        lines = [list(column) for column in zip(*lines, strict=True)]
    if mode & ALTERNATING:
        lines = [line[:: -1 if number % 2 else 1] for number, line in enumerate(lines)]
    return np.concatenate(lines)


def message(edition, keys, values, sample="regular_ll_sfc"):
    """The bytes of a message of 2 m temperature, unless the keys say otherwise. NaN goes into a bitmap."""
    handle = eccodes.codes_grib_new_from_samples(f"{sample}_grib{edition}")
    for key, value in ({"paramId": 167} | keys).items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set(handle, "bitmapPresent", int(np.isnan(values).any()))
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def corners(edition, lat, lon, mode, *, last=True):
    """The keys of the first grid point, and of the one across from it. GRIB 1 has longitudes of either sign."""
    lat, lon = (scanned(array, mode & ~ALTERNATING) for array in (lat, lon))
    lon = (lon + 180) % 360 - 180 if edition == 1 else lon % 360
    keys = {}
    for name, index in [("First", 0), ("Last", -1)][: 1 + last]:
        keys[f"latitudeOf{name}GridPointInDegrees"] = float(lat[index])
        keys[f"longitudeOf{name}GridPointInDegrees"] = float(lon[index])
    return keys


def gaussian_latitudes(order):
    return np.degrees(np.arcsin(np.polynomial.legendre.leggauss(2 * order)[0]))


def grid(kind, edition, mode, shape=(4, 5), west=-3.0, step=1.5):
    """A grid's keys, and its true latitudes and longitudes from the south-west."""
    rows, columns = shape
    if kind in PROJECTIONS:
        text, corner, keys = PROJECTIONS[kind]
        projection = pyproj.Proj(f"{text} +R={RADIUS}")
        x, y = projection(*corner)
        lon, lat = projection(*np.meshgrid(x + 9e4 * np.arange(columns), y + 8e4 * np.arange(rows)), inverse=True)
        keys = keys | {"DxInMetres": 90_000, "DyInMetres": 80_000}
        if edition == 2 and kind != "equal area":
            keys["LaDInDegrees"] = {"polar": 60, "southern polar": -60, "mercator": 20}.get(kind, corner[1])
        keys |= corners(edition, lat, lon, mode, last=kind == "mercator")
    else:
        parallels = gaussian_latitudes(8)[5 : 5 + rows] if kind.endswith("gg") else 10 + 2.0 * np.arange(rows)
        lon, lat = np.meshgrid(west + step * np.arange(columns), parallels)
        keys = {"gridType": kind, "iDirectionIncrementInDegrees": step} | corners(edition, lat, lon, mode)
        keys |= {"N": 8} if kind.endswith("gg") else {"jDirectionIncrementInDegrees": 2.0}
    if kind.startswith("rotated"):
        keys |= {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}
        pole = pyproj.Proj("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=1")
        lon, lat = pole(np.radians(lon), np.radians(lat), inverse=True)
    keys |= {"Ni": columns, "Nj": rows, "scanningMode": mode}
    if edition == 2:
        keys["shapeOfTheEarth"] = 0
    return keys, lat, lon


def known_message(kind="regular_ll", edition=2, mode=0, changes=None, **options):
    """The known field on a grid, with some keys changed."""
    keys, lat, lon = grid(kind, edition, mode, **options)
    return message(edition, keys | (changes or {}), scanned(known(lat, lon), mode))
