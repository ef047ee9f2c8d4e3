"""JEDI's IODA observation files, whose groups hold the positions, the values, their errors and their flags."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from dassim_jax.fields.reading.stored_text import clean_text
from dassim_jax.fields.recognition.spelling import plain

Groups = dict[str, dict[str, xr.Variable]]

_CHANNELS = ("Channel", "nchans")
_EPOCH = "seconds since 1970-01-01T00:00:00Z"
_MISSING_TEXT = ("*** MISSING ***", "MISSING*")
_MISSING_SHARE = 0.98
"""JEDI's missing value is within 1% of the lowest number of its type, and not every file declares it."""

_USABLE_MARKS = (0, 1, 2, 3)
"""PreQC mostly holds NCEP's quality marks, and JEDI's filter for it is usually set to pass those up to 3."""

_STANDARD_NAMES = {
    "airtemperatureat2m": "air_temperature",
    "dewpointtemperatureat2m": "dew_point_temperature",
    "specifichumidityat2m": "specific_humidity",
    "relativehumidityat2m": "relative_humidity",
    "windeastward": "eastward_wind",
    "windeastwardat10m": "eastward_wind",
    "windnorthward": "northward_wind",
    "windnorthwardat10m": "northward_wind",
    "pressurereducedtomeansealevel": "air_pressure_at_mean_sea_level",
    "watertemperature": "sea_water_temperature",
    "salinity": "sea_water_salinity",
    "depthbelowwatersurface": "depth",
}
"""For those of IODA's names that are not CF's in another spelling."""


def is_ioda(datasets: Mapping[str, xr.Dataset]) -> bool:
    """Whether a file's groups, by their paths, are IODA's."""
    return {"MetaData", "ObsValue"} <= set(_by_group(datasets))


def flattened(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """IODA's groups as one dataset of points.

    MetaData and ObsValue keep their names. ObsError gives NAME_error. The last EffectiveQC, or else PreQC, gives
    NAME_qc. Any other group gives NAME_GROUP. Each channel is a variable of its own, as NAME_7.
    """
    groups = _by_group(datasets)
    root = datasets["/"]
    groups = {group: _by_channel(variables, root, groups) for group, variables in groups.items()}
    values = groups.pop("ObsValue")
    variables = {}
    for name, variable in _with_times(groups.pop("MetaData"), root).items():
        variables[f"{name}_MetaData" if name in values else name] = _described(name, variable)

    # Each outer loop of an analysis adds an EffectiveQC with its number.
    verdicts = sorted((group for group in groups if re.fullmatch(r"EffectiveQC\d*", group)), key=lambda x: (len(x), x))
    flag_groups = [group for group in (*reversed(verdicts), "PreQC") if group in groups]
    for name, variable in values.items():
        variables[name] = _described(name, variable)
        if name in groups.get("ObsError", {}):
            variables[f"{name}_error"] = _unnamed(groups["ObsError"].pop(name))
        flag_group = next((group for group in flag_groups if name in groups[group]), None)
        if flag_group is not None:
            variables[f"{name}_qc"] = _as_flags(groups[flag_group].pop(name), flag_group)
            variables[name].attrs["ancillary_variables"] = f"{name}_qc"

    sizes = xr.Dataset(variables).sizes
    for group, others in groups.items():
        for name, variable in others.items():
            if all(sizes.get(dimension) == size for dimension, size in variable.sizes.items()):
                variables[f"{name}_{group}"] = _unnamed(variable)
    return xr.Dataset(variables)


def _by_group(datasets: Mapping[str, xr.Dataset]) -> Groups:
    """The variables of each group. The first version of IODA has no groups, and calls them NAME@GROUP."""
    groups: Groups = {}
    for path, dataset in datasets.items():
        for key, variable in dataset.variables.items():
            name, _, group = str(key).partition("@")
            if group := group or path.strip("/").replace("/", "_"):
                groups.setdefault(group, {})[name] = variable
    return groups


def _by_channel(variables: dict[str, xr.Variable], root: xr.Dataset, groups: Groups) -> dict[str, xr.Variable]:
    """One variable for each channel, named by its number. What describes only the channels is no column."""
    divided = {}
    for name, variable in variables.items():
        channels = next((dimension for dimension in _CHANNELS if dimension in variable.dims), None)
        if channels is None:
            divided[name] = _without_codes(variable)
        elif variable.ndim > 1:
            whole = _without_codes(variable)
            for i, number in enumerate(_channel_numbers(root, groups, channels, variable.sizes[channels])):
                divided[f"{name}_{number}"] = whole.isel({channels: i})
    return divided


def _channel_numbers(root: xr.Dataset, groups: Groups, dimension: str, count: int) -> np.ndarray:
    """The instrument's own numbers where the file has them, and else from 1."""
    for stated in (groups["MetaData"].get("sensorChannelNumber"), root.variables.get(dimension)):
        if stated is not None and stated.shape == (count,) and stated.dtype.kind in "fiu":
            numbers = stated.values
            if np.all(numbers > 0) and len(np.unique(numbers)) == count:
                return numbers.astype(int)
    return np.arange(1, count + 1)


def _without_codes(variable: xr.Variable) -> xr.Variable:
    """With NaN or "" for JEDI's missing values."""
    values = clean_text(variable.values)
    if values.dtype.kind == "O":
        values = np.where(np.isin(values, _MISSING_TEXT), "", values)
    elif values.dtype.kind in "fi" and values.dtype.itemsize >= 4:
        lowest = np.finfo(np.float32).min if values.dtype.kind == "f" else np.iinfo(values.dtype).min
        is_missing = values <= _MISSING_SHARE * float(lowest)
        if is_missing.any():
            values = np.where(is_missing, np.nan, values)
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)


def _with_times(metadata: dict[str, xr.Variable], root: xr.Dataset) -> dict[str, xr.Variable]:
    """With units for the times. In the first version, `time` counts hours from the attribute date_time."""
    metadata = dict(metadata)
    stamp = metadata.get("dateTime")
    if stamp is not None and stamp.dtype.kind in "fiu" and "since" not in str(stamp.attrs.get("units")):
        stamp.attrs["units"] = _EPOCH
    if stamp is not None and "datetime" in metadata:
        metadata["datetime_text"] = metadata.pop("datetime")
    offset = metadata.get("time")
    if offset is None or offset.dtype.kind not in "fiu" or "since" in str(offset.attrs.get("units")):
        return metadata
    reference = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d\d)", str(root.attrs.get("date_time")))
    if stamp is not None or "datetime" in metadata:
        metadata["time_offset"] = metadata.pop("time")
    elif reference:
        offset.attrs["units"] = "hours since {}-{}-{} {}:00".format(*reference.groups())
    return metadata


def _described(name: str, variable: xr.Variable) -> xr.Variable:
    """With CF's standard name, where IODA's own name would not be recognized."""
    variable = variable.copy(deep=False)
    if plain(name) in _STANDARD_NAMES:
        variable.attrs.setdefault("standard_name", _STANDARD_NAMES[plain(name)])
    return variable


def _unnamed(variable: xr.Variable) -> xr.Variable:
    """With no standard name, so that an error or a model's value is not taken for the observation."""
    variable = variable.copy(deep=False)
    variable.attrs.pop("standard_name", None)
    return variable


def _as_flags(variable: xr.Variable, group: str) -> xr.Variable:
    """With CF's attributes for flags. In EffectiveQC only 0 passes."""
    values = variable.values.astype(float)
    codes = [int(code) for code in np.unique(np.append(values[np.isfinite(values)], 0))]
    good = _USABLE_MARKS if group == "PreQC" else (0,)
    attributes = {
        "long_name": group,
        "standard_name": "quality_flag",
        "flag_values": codes,
        "flag_meanings": " ".join("good" if code in good else "rejected" for code in codes),
    }
    return xr.Variable(variable.dims, variable.values, attributes)
