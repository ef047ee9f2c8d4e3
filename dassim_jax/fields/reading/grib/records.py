"""One pass over GRIB files, which sorts their messages into variables and keeps each one's header."""

import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import cfgrib
import eccodes
import numpy as np
from cfgrib import dataset as cfgrib_keys

from dassim_jax._memory import require_host_memory
from dassim_jax.errors import InputError
from dassim_jax.fields.reading.files import InputFile
from dassim_jax.fields.reading.grib.axes import LayoutError
from dassim_jax.fields.reading.grib.framing import require_whole_messages
from dassim_jax.fields.reading.grib.layouts import Layout, layout_of
from dassim_jax.fields.reading.grib.steps import start_and_end

VARIABLE_KEYS = (*cfgrib_keys.DATA_ATTRIBUTES_KEYS, *cfgrib_keys.GLOBAL_ATTRIBUTES_KEYS)
"""Messages that differ in one of these are different variables to cfgrib."""

_SLOT_KEYS = ("dataDate", "dataTime", "endStep:int", *cfgrib_keys.ALL_HEADER_DIMS)
"""A message's place along its variable's times, members and levels."""

_PARAMETER_KEYS = ("discipline", "parameterCategory", "parameterNumber", "table2Version", "indicatorOfParameter")
_MESH_KEYS = ("uuidOfHGrid", "numberOfGridUsed")
_SECOND = 13
"""The unit of steps, in ecCodes' table."""

_BYTES_PER_CELL = 32
"""A latitude, a longitude and two copies of a value, in double precision."""

_WINDS_FOLLOW_GRID = 0b1000
"""The bit of the resolution and component flags."""


class Record(Mapping[str, Any]):
    """A message as cfgrib is to see it: its header from memory, and its values from the file and on its grid."""

    def __init__(self, file: InputFile, offset: Any, header: dict[str, Any], layout: Layout) -> None:
        self.file = file._replace(path=file.path.absolute())
        self.offset = offset
        self.header = header
        self.layout = layout

    def __getitem__(self, key: str) -> Any:
        layout = self.layout
        if key == "values":
            return layout.arranged(self._stored_values()).ravel()
        if key in ("latitudes", "distinctLatitudes") and layout.lat is not None:
            return layout.lat.ravel()
        if key in ("longitudes", "distinctLongitudes") and layout.lon is not None:
            return layout.lon.ravel()
        return self.header[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.header)

    def __len__(self) -> int:
        return len(self.header)

    def _stored_values(self) -> np.ndarray:
        try:
            values = np.atleast_1d(cfgrib.FileStream(os.fspath(self.file.path))[self.offset]["values"])
        except (eccodes.CodesInternalError, EOFError) as error:
            raise damaged(self.file, error) from error
        if values.size != math.prod(self.layout.shape):
            raise damaged(self.file, f"a message has {values.size:,} values for {self['numberOfPoints']:,} cells")
        return values


class Inventory:
    """The messages of some files, as lists of records that each make one variable."""

    def __init__(self) -> None:
        self.variables: dict[tuple[Any, ...], dict[tuple[Any, ...], Record]] = {}
        """Each variable's records by their slots. Its key starts with the values of `VARIABLE_KEYS`."""
        self.unplaced: dict[str, str] = {}
        """Why a field's grid cannot be placed, by the field's name."""
        self.repeated: dict[str, None] = {}
        """The names of fields that have several different messages for one time, period and level."""
        self._layouts: dict[str, Layout | str] = {}
        self._grids: dict[str, str] = {}

    def add_file(self, file: InputFile) -> None:
        """Read the header of each of a file's messages."""
        try:
            require_whole_messages(file)
            for offset, message in cfgrib.FileStream(os.fspath(file.path), errors="raise").items():
                self._add(file, offset, message)
        except (eccodes.CodesInternalError, EOFError, KeyError) as error:
            raise damaged(file, error) from error

    def _add(self, file: InputFile, offset: Any, message: Any) -> None:
        section = message["md5GridSection"]
        if section not in self._layouts:
            size = _BYTES_PER_CELL * message["numberOfPoints"]
            require_host_memory(size, f"A field in {file}", "Cut it to a region, or fetch it again if it is damaged.")
            self._place(section, message)
        layout = self._layouts[section]
        if isinstance(layout, str):
            self.unplaced[message["shortName"]] = layout
            return
        record = Record(file, offset, _header(message, self._grids[section]), layout)
        identity = [record.get(key) for key in (*VARIABLE_KEYS, "md5GridSection")]
        if not record["paramId"]:  # Every parameter that ecCodes does not know has this number.
            identity += [message.get(key) for key in _PARAMETER_KEYS]
        slot = tuple(record.get(key) for key in _SLOT_KEYS)
        copy = 0
        while slot in (records := self.variables.setdefault((*identity, copy), {})):
            if records[slot].get("period") == record.get("period"):
                if np.array_equal(records[slot]["values"], record["values"]):
                    return
                self.repeated[message["shortName"]] = None
            copy += 1
        if not records:
            record.header = _description(message, layout) | record.header
        records[slot] = record

    def _place(self, section: str, message: Any) -> None:
        """Work out a new grid section's layout. One with the cells of an earlier one shares its positions."""
        try:
            layout = layout_of(message)
        except LayoutError as error:
            self._layouts[section] = str(error)
            return
        self._grids[section] = section
        for earlier_section in dict.fromkeys(self._grids.values()):
            earlier = self._layouts.get(earlier_section)
            if isinstance(earlier, Layout) and (shared := layout.onto(earlier)):
                layout = shared
                self._grids[section] = earlier_section
                break
        self._layouts[section] = layout


def damaged(file: object, cause: object) -> InputError:
    """The error for a GRIB file that cannot be decoded."""
    return InputError(f"{file} is damaged or cut short ({cause}). Fetch it again.")


def _header(message: Any, grid: str) -> dict[str, Any]:
    """The keys by which cfgrib sorts a message, and the hours of its period."""
    header = _read(message, (*VARIABLE_KEYS, "dataDate", "dataTime", *cfgrib_keys.ALL_HEADER_DIMS))
    header["stepUnits"] = 1  # cfgrib gives all steps in hours.
    header["md5GridSection"] = f"{__name__}:{header['gridType']}:{grid}"  # It keeps positions under this key.
    if header["gridType"] == "lambert_lam":  # It would not know that this has rows and columns.
        header["gridType"] = "lambert"
    if "uvRelativeToGrid" not in header and (flags := message.get("resolutionAndComponentFlags")) is not None:
        header["uvRelativeToGrid"] = int(bool(flags & _WINDS_FOLLOW_GRID))
    start, end = start_and_end(message)
    if not math.isnan(end):
        header |= {"endStep:int": int(end), "stepUnits:int": _SECOND}
    if not math.isnan(end - start):
        header["period"] = (end - start) / 3600
    return header


def _description(message: Any, layout: Layout) -> dict[str, Any]:
    """The keys that cfgrib takes from a variable's first message."""
    of_grid = cfgrib_keys.GRID_TYPE_MAP.get(message["gridType"].removesuffix("_lam"), [])
    keys = (*cfgrib_keys.EXTRA_DATA_ATTRIBUTES_KEYS, *of_grid, *_MESH_KEYS, "pv", "iScansNegatively")
    description = _read(message, keys)
    if len(layout.shape) == 2:
        description["Ny"], description["Nx"] = layout.shape
    for axis, key in enumerate(["jScansPositively", "iScansNegatively"]):
        if axis in layout.flipped and key in description:
            description[key] = 1 - description[key]
    return description


def _read(message: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    """Those of the keys that the message has."""
    found = {}
    for key in keys:
        try:
            found[key] = message[key]
        except (KeyError, eccodes.CodesInternalError):
            continue
    return found
