"""What an analysis of files returns, and each variable's part in that."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.fields.inputs.field import Field


class Result(NamedTuple):
    """What `analyze` returns: the contents of the analysis file and of the feedback table."""

    dataset: xr.Dataset
    """NAME, NAME_increment and NAME_std for each variable, on the background's grid and in its spelling of units."""
    feedback: pd.DataFrame
    """One row for each input row and observed variable, in input order."""


class Outcome(NamedTuple):
    """The analysis of one variable."""

    field: Field
    increment: np.ndarray
    """Shaped like the field's values."""
    std: np.ndarray
    """That of the analysis error, with the same shape."""
    record: dict[str, Any]
    """The statistics, the settings and how the solve went."""
    columns: dict[str, Any]
    """Those of the feedback. There are none for a variable that was not observed."""
