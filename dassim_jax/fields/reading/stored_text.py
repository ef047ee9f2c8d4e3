"""Text and attributes from binary formats, as plain Python values."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd


def clean_text(values: np.ndarray) -> np.ndarray:
    """Bytes and strings as strings with no padding, and "" where one is missing. Other arrays are returned as is."""
    if values.dtype.kind not in "SUOT":
        return values
    codes, distinct = pd.factorize(values.ravel().astype(object))
    if not all(isinstance(cell, str | bytes) for cell in distinct):
        return values
    texts = [_as_string(cell).strip() for cell in distinct]
    # A missing value has the code −1, and so takes the last text.
    return np.array([*texts, ""], object)[codes].reshape(values.shape)


def plain_attributes(attributes: Mapping[Hashable, Any]) -> dict[str, Any]:
    """A variable's attributes as strings, numbers and lists, which pandas can compare and JSON can hold."""
    return {str(key): _plain(value) for key, value in attributes.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return _as_string(value)
    return value


def _as_string(cell: str | bytes) -> str:
    """C ends a string with a zero byte, and may leave anything after it. Older files are often in Latin-1."""
    if isinstance(cell, str):
        return cell.partition("\0")[0]
    content = cell.partition(b"\0")[0]
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")
