"""The format of the stored files: its version, and the attributes in which an analysis records what made it."""

import importlib.metadata
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax._files import require_readable
from dassim_jax._platform import default_device
from dassim_jax.errors import InputError

FORMAT_VERSION = 1
ORIGINAL_UNITS = "dassim_units"
"""The attribute that keeps a unit as its source spelled it, where CF needs another. The summary shows it."""


def stamp() -> dict[str, Any]:
    """The global attributes of every file that is written."""
    version = importlib.metadata.version("dassim-jax")
    return {"Conventions": "CF-1.8", "dassim_version": version, "dassim_format_version": FORMAT_VERSION}


def computed_with(precision: str, device: Any = None) -> dict[str, str]:
    """The global attributes that name the precision and the device, such as "cpu:0". The default is JAX's own."""
    if device is None:
        device = default_device()
    name = f"{device.platform}:{device.id}"
    if device.device_kind != device.platform:
        name += f" ({device.device_kind})"
    return {"dassim_device": name, "dassim_precision": precision}


def recorded_computing(dataset: xr.Dataset) -> dict[str, str]:
    """The "device" and the "precision" that a file names. Those of version 0.1.0 name neither."""
    return {key: dataset.attrs[f"dassim_{key}"] for key in ("device", "precision") if f"dassim_{key}" in dataset.attrs}


def require_known_format(stored: xr.Dataset | Mapping[str, Any], source: object = "The statistics' record") -> None:
    """Of an analysis, calibrated statistics or a summary. Statistics that a user wrote need no version."""
    if isinstance(stored, xr.Dataset):
        stored, source = stored.attrs, stored.encoding.get("source", source)
    require_readable(stored.get("dassim_format_version", FORMAT_VERSION), FORMAT_VERSION, source)


def recorded(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """What an analysis file records for a variable, as plain JSON."""
    attributes = dataset[name].attrs
    found = {key[7:]: np.asarray(value).tolist() for key, value in attributes.items() if key.startswith("dassim_")}
    try:
        nested = {key: json.loads(found[key]) for key in ("statistics", "period") if key in found}
        return {"units": str(attributes.get("units", "")), **found, **nested}
    except ValueError as error:
        raise InputError(f"The statistics of {name} are damaged ({error}). Fit them again.") from error
