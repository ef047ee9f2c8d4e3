"""Files out: all of them whole, or none."""

import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import xarray as xr

from dassim_jax._files import held_open
from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.cells import is_number
from dassim_jax.fields.recognition.udunits import with_cf_units


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before the work starts, a path that cannot be written or would replace something needed."""
    taken = list(inputs)
    for path in outputs:
        target = path.resolve()
        if len(os.fsencode(target.name)) > 255:
            raise InputError(f"The name of {path} is too long. Choose a shorter one.")
        if any(
            target == other.resolve() or (target.exists() and other.exists() and target.samefile(other))
            for other in taken
        ):
            raise InputError(f"{path} is also an input or another output. Choose another name.")
        if any(other.is_dir() and target.is_relative_to(other.resolve()) for other in taken):
            raise InputError(f"{path} lies inside an input. Choose another folder.")
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device. Give the name of a file.")
        if not target.parent.is_dir():
            raise InputError(f"The folder of {path} does not exist. Create it, or choose another path.")
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise InputError(
                f"The folder of {path} is not writable ({error.strerror}). Choose another path."
            ) from error
        if sys.platform == "win32" and target.exists():
            _require_closed(path)
        taken.append(path)


def _require_closed(path: Path) -> None:
    """Under Windows, a file that a program such as Excel has open can be neither changed nor replaced."""
    try:
        path.open("r+b").close()
    except OSError as error:
        raise held_open(path, error) from error


def write_analysis(dataset: xr.Dataset, path: Path) -> None:
    """As NetCDF 4, with its units spelled as CF asks."""
    with_cf_units(dataset).to_netcdf(path, engine="netcdf4")


def write_feedback(table: pd.DataFrame, path: Path) -> None:
    """A spreadsheet would run a cell that starts like a formula, so such text gets an apostrophe before it."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip(" ")[:1] in tuple("=+-@\t\r＝＋－＠") and not is_number(cell)
        return f"'{cell}" if is_formula and cell not in ("-", "--") else cell

    texts = {
        name: column.astype(object).map(inert) for name, column in table.items() if column.dtype.kind not in "fiubMm"
    }
    safe = table.copy()
    for name, column in texts.items():
        safe[name] = column
    safe.rename(columns=inert).to_csv(path, index=False, float_format="%.10g", compression=None)
