"""GeoTIFF as a dataset with a variable for each band, through rioxarray."""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax._memory import require_host_memory
from dassim_jax.errors import InputError
from dassim_jax.fields.reading.files import InputFile, from_extra
from dassim_jax.fields.recognition.coordinates import position_attributes
from dassim_jax.fields.recognition.projections import to_latitude_and_longitude

_KEPT_TAGS = ("standard_name", "long_name", "cell_methods")
_UNIT_TAGS = ("units", "unit", "grib_unit")
_RESERVED_NAMES = ("x", "y", "latitude", "longitude", "crs")


def open_geotiff(file: InputFile, *, needs_positions: bool = True) -> xr.Dataset:
    """Open it lazily, unpacked and with NaN for missing values. The coordinates are those of the pixels' centers.

    A band is named by its description, or else as band_1, band_2 and so on.
    """
    rioxarray = from_extra("rioxarray", "geotiff", file, "GeoTIFF")
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)  # It gets a message of its own.
        warnings.simplefilter("ignore", PendingDeprecationWarning)  # rasterio's own use of affine.
        with rasterio.open(file.path) as raster:
            is_placed = raster.crs is not None and not raster.transform.is_identity
            if needs_positions and not is_placed:
                raise _unplaced(file, has_transform=not raster.transform.is_identity)
            coordinates = _coordinates(raster, file) if is_placed else {}
            names = _band_names(raster)
            attributes = {index: _band_attributes(raster, index) for index in names}
        opened = rioxarray.open_rasterio(
            file.path, band_as_variable=True, mask_and_scale=True, parse_coordinates=False, cache=False
        )
    is_regular = "latitude" in coordinates and "x" not in coordinates["latitude"][0]
    bands = {}
    for index, name in names.items():
        band = opened.variables[f"band_{index}"].copy(deep=False)
        band.dims = ("latitude", "longitude") if is_regular else ("y", "x")
        band.attrs = attributes[index] | ({"grid_mapping": "crs"} if "crs" in coordinates else {})
        band.encoding = {}
        bands[name] = band
    dataset = xr.Dataset(bands, coordinates)
    dataset.set_close(opened.close)
    return dataset


def _unplaced(file: InputFile, has_transform: bool) -> InputError:
    if has_transform:
        return InputError(
            f"{file} is a TIFF that does not say which coordinate system it is in. State it, as for latitude and "
            "longitude with: rio edit-info FILE --crs EPSG:4326"
        )
    return InputError(
        f"{file} is a TIFF that does not say where its pixels lie. For a background, give a file with their "
        "latitudes and longitudes by --grid-file FILE. If it has control points, warp it first, as with gdalwarp."
    )


def _coordinates(raster: Any, file: InputFile) -> dict[str, Any]:
    """GDAL's transform starts at the first pixel's corner, whether the file describes areas or points."""
    import pyproj

    crs = pyproj.CRS.from_wkt(raster.crs.to_wkt())
    if not (crs.is_geographic or crs.is_projected):
        raise _unplaced(file, has_transform=True)
    transform = raster.transform
    columns = np.arange(raster.width) + 0.5
    rows = np.arange(raster.height) + 0.5
    x = transform.c + transform.a * columns
    y = transform.f + transform.e * rows
    is_sheared = bool(transform.b or transform.d)
    if crs.is_projected and not is_sheared:
        unit = crs.axis_info[0].unit_conversion_factor
        return {
            "y": (("y",), unit * y, {"standard_name": "projection_y_coordinate", "units": "m"}),
            "x": (("x",), unit * x, {"standard_name": "projection_x_coordinate", "units": "m"}),
            "crs": ((), np.int32(0), _grid_mapping(crs)),
        }
    if _is_in_plain_degrees(crs) and not is_sheared:
        return {
            "latitude": (("latitude",), y, position_attributes("latitude")),
            "longitude": (("longitude",), x, position_attributes("longitude")),
        }
    # Four arrays in double precision.
    require_host_memory(32 * raster.width * raster.height, f"Placing {file}", "Cut it to a region.")
    lat, lon = to_latitude_and_longitude(crs, x + transform.b * rows[:, None], y[:, None] + transform.d * columns)
    return {
        "latitude": (("y", "x"), lat, position_attributes("latitude")),
        "longitude": (("y", "x"), lon, position_attributes("longitude")),
    }


def _is_in_plain_degrees(crs: Any) -> bool:
    """Whether x and y are longitude and latitude: not about a rotated pole, nor from Paris, nor in grads."""
    if not crs.is_geographic or crs.is_derived:
        return False
    return crs.prime_meridian.longitude == 0 and np.isclose(crs.axis_info[0].unit_conversion_factor, np.radians(1))


def _grid_mapping(crs: Any) -> dict[str, Any]:
    """CF's attributes, for axes in metres."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # What CF cannot say is in the WKT.
        attributes = crs.to_cf()
    for name in {"false_easting", "false_northing"} & set(attributes):
        attributes[name] *= crs.axis_info[0].unit_conversion_factor
    return attributes


def _band_names(raster: Any) -> dict[int, str]:
    """By the bands' numbers. An alpha band only masks the others."""
    stated = {}
    for index, description, color in zip(raster.indexes, raster.descriptions, raster.colorinterp, strict=True):
        if color.name != "alpha":
            name = description or raster.tags(index).get("NETCDF_VARNAME", "")
            stated[index] = re.sub(r"\W+", "_", name).strip("_")
    names = {}
    for index, name in stated.items():
        is_usable = name and name not in _RESERVED_NAMES and list(stated.values()).count(name) == 1
        names[index] = name if is_usable else f"band_{index}"
    return names


def _band_attributes(raster: Any, index: int) -> dict[str, str]:
    """A band's own tags hold against the file's."""
    tags = {key.lower(): value for key, value in (raster.tags() | raster.tags(index)).items()}
    attributes = {key: tags[key] for key in _KEPT_TAGS if key in tags}
    if description := raster.descriptions[index - 1]:
        attributes.setdefault("long_name", description)
    units = [raster.units[index - 1], *(tags.get(key) for key in _UNIT_TAGS)]
    if unit := next(filter(None, units), "").strip("[]"):
        attributes["units"] = unit
    return attributes
