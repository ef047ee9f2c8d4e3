"""Names, units and numbers as people write them."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

_MISSING = ["", "na", "n/a", "nan", "none", "null"]


def plain(name: object) -> str:
    """Without case and punctuation, so that "m**2 s**-2" and "m2 s-2" are the same."""
    return re.sub(r"[\W_]", "", str(name).lower().replace("²", "2").replace("⁻", ""))


def listed(names: Iterable[Hashable]) -> str:
    return ", ".join(repr(str(name)) for name in names)


def numbers(column: pd.Series | pd.DataFrame) -> np.ndarray:
    assert isinstance(column, pd.Series)
    text = column if column.dtype.kind in "fiu" else column.astype(str).str.strip().str.replace("−", "-")
    return pd.Series(pd.to_numeric(text, errors="coerce")).to_numpy(float, na_value=np.nan)


def is_blank(column: pd.Series | pd.DataFrame) -> np.ndarray:
    assert isinstance(column, pd.Series)
    return np.asarray(column.isna() | column.astype(str).str.strip().str.lower().isin(_MISSING), bool)
