"""Values that a variable's attributes mark as missing, beyond those that xarray masks."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.errors import warn

_MOST_CODES = 10


def masked(values: np.ndarray, variable: xr.DataArray | xr.Variable, name: object) -> np.ndarray:
    """With NaN for a missing value that is given as text, and outside the valid range."""
    attributes, encoding = variable.attrs, variable.encoding
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    code = attributes.get("missing_value", encoding.get("missing_value"))
    if isinstance(code, str | bytes):
        for number in _numbers(code):
            values = np.where(np.isclose(values, number * scale + offset, rtol=1e-6, atol=0), np.nan, values)
    stated = attributes.get("valid_range", [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)])
    if len(ends := _numbers(stated)) != 2 or not np.isfinite(ends).any():
        return values
    if str(encoding.get("_Unsigned")).lower() == "true" and "dtype" in encoding:
        # GOES stores unsigned counts, and their range too, in a signed type.
        ends = np.where(np.isfinite(ends) & (ends < 0), ends + 256.0 ** np.dtype(encoding["dtype"]).itemsize, ends)
    # CF wants a packed variable's range in packed units. Many files give it unpacked, and then in floats.
    is_packed = any(np.asarray(attributes.get(f"valid_{x}")).dtype.kind in "iu" for x in ("range", "min", "max"))
    readings, is_partly_met = [np.sort(ends * scale + offset), ends], False
    for low, high in readings if is_packed else readings[::-1]:
        outside = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
        if not outside.any():
            return values
        # Codes are few. Many different values are real ones, and the range is stale.
        inside = len(np.unique(values[np.isfinite(values) & ~outside]))
        if inside and len(np.unique(values[outside])) <= max(_MOST_CODES, inside / 10):
            return np.where(outside, np.nan, values)
        is_partly_met |= inside > 0
    if is_partly_met:
        warn(
            f"Many values of {name} are outside its valid range, {ends[0]:g} to {ends[1]:g}, so that range is "
            "ignored. If they are not real, mask them in the file."
        )
    return values


def _numbers(attribute: Any) -> np.ndarray:
    text = attribute.decode(errors="replace") if isinstance(attribute, bytes) else attribute
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(text, str):
            return np.array([part.rstrip("fF") for part in text.replace(",", " ").split()], float)
        return np.array(text, float).ravel()
    return np.array([])
