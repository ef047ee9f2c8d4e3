"""A few sizes for any number of rows, so that one compiled program serves many tables."""

import math
from typing import Any

import numpy as np

from dassim_jax._inputs import require_count

_SMALLEST = 64
"""Below this, a program takes no time beside its compilation."""

_HALF_STEPS_FROM = 512
"""From here on, the cube of a doubled size would be felt in a dense factor."""

_QUARTER_STEPS_FROM = 2**14
"""From here on, half as many rows again would take longer than compiling."""


def padded_size(count: int) -> int:
    """The number of rows to pad to, so that like numbers of observations share their compiled programs.

    The sizes are 64, 128, 256 and 512, and then two in each doubling: 768, 1,024, 1,536, 2,048 and so on. From
    16,384 there are four in each.

    Args:
        count: The number of observations.

    Returns:
        The least of those sizes that holds them, for the `size` of `pad`.
    """
    count = require_count(count, "count", least=0)
    power = max(2 ** (count - 1).bit_length(), _SMALLEST)
    if power <= _HALF_STEPS_FROM:
        return power
    step = power // (4 if power <= _QUARTER_STEPS_FROM else 8)
    return math.ceil(count / step) * step


def padded(rows: Any, fill: Any = None, *, size: int | None = None) -> np.ndarray:
    """An array with rows added up to `size`, or to its `padded_size`. They hold `fill`, or else repeat its last row."""
    rows = np.asarray(rows)
    size = padded_size(len(rows)) if size is None else size
    if fill is None:
        fill = rows[-1] if len(rows) else 0
    return np.concatenate([rows, np.full((size - len(rows), *rows.shape[1:]), fill, rows.dtype)])
