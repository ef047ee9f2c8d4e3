"""Headings that a table repeats behind each of its quantities."""

from collections import Counter

import pandas as pd

from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vocabulary import role_of


def with_numbered_repeats(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its second column Unit or Flag called Unit.1 or Flag.1, and so on, as pandas would call them."""
    names = []
    seen = Counter()
    for name in table.columns:
        repeats = seen[plain(name)] if role_of(name) in ("units", "quality") else 0
        names.append(f"{name}.{repeats}" if repeats else name)
        seen[plain(name)] += 1
    if names == list(table.columns):
        return table
    return table.set_axis(names, axis=1)
