"""Which rows of a table their provider has flagged as suspect or wrong."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from dassim_jax.errors import warn
from dassim_jax.fields.recognition import cells, flag_schemes, ghcn, isd
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.flag_columns import VALIDITY, flag_columns
from dassim_jax.fields.recognition.flag_schemes import Scheme
from dassim_jax.fields.recognition.spelling import listed, plain

_OF_ARGO = {"positionqc", "juldqc", "platformnumber", "datamode"}
"""Columns that show a table to be Argo's or OceanSITES', where it has lost its attributes."""


def flagged(table: Columns, label: Hashable, levels: Sequence[Hashable], matter: np.ndarray) -> np.ndarray:
    """For each row, why its provider rejects a quantity's value, or else "". It warns of flags that it cannot judge.

    Args:
        table: The table.
        label: The quantity.
        levels: The columns that place the rows in the vertical. Their flags count too, as do those of place and time.
        matter: Which rows have a value of the quantity.
    """
    reasons = np.full(len(matter), "", object)
    if table.hints.columns.get("quality") == "none":
        return reasons
    for column in flag_columns(table, label, levels):
        rows = np.flatnonzero(matter & (reasons == ""))
        reasons[rows] = _judged(table, column, _flags_in(table, column).iloc[rows])
    return reasons


def _flags_in(table: Columns, column: Hashable) -> pd.Series:
    """Each row's flag as text, or ""."""
    if ghcn.holds_attributes(table[column]):
        return ghcn.quality_flags(table[column])
    codes, distinct = pd.factorize(cells.as_text(table[column]))
    text = pd.Series(distinct, dtype=object).str.replace("−", "-")
    text = text.str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)
    text = text.mask(cells.is_blank(text) & ~text.isin(["M", "missing", "?"]), "")  # Those are flags.
    return text.iloc[codes]


def _judged(table: Columns, column: Hashable, flags: pd.Series) -> np.ndarray:
    """For each flag, the reason to set its row aside, or ""."""
    counts = flags.loc[flags != ""].value_counts()
    remedy = (
        f"Name the good flags, as in --column 'quality={column}:{next(iter(counts.index), 1)}', with commas between "
        "them, or use all rows with --column quality=none."
    )
    scheme = _stated_scheme(table, column)
    if scheme is None and counts.index[:1].isin(list(table.hints.good_flags)).any():
        scheme = flag_schemes.listed_as_good(table.hints.good_flags)  # Its commonest flag shows the same scheme.
    if scheme is None and _is_marine(counts):
        scheme = flag_schemes.MARINE
        warn(
            f"In {table.name} the flags of {column!r} state no scheme. Rows with 3, 4 or 9 are set aside, as in "
            f"Argo's and QARTOD's, and the others are used. {remedy}"
        )
    if scheme is None and any((flags == flag).all() for flag in ("0", "1", "False", "True")):
        return np.full(len(flags), "", object)  # Each of these is good in some scheme, and no provider rejects all.
    judge = scheme or flag_schemes.by_words
    verdicts = {str(flag): judge(str(flag)) for flag in counts.index}
    if unknown := [flag for flag, verdict in verdicts.items() if verdict.is_bad is None]:
        warn(
            f"In {table.name} it is not known whether the flags {listed(unknown, 10)} of {column!r} mean good or bad, "
            f"so their {counts[unknown].sum():,} rows are used. {remedy}"
        )
    reasons = {
        flag: f"its flag in {column} is {flag}: {verdict.meaning}"
        for flag, verdict in verdicts.items()
        if verdict.is_bad
    }
    return np.array([reasons.get(flag, "") for flag in flags], object)


def _stated_scheme(table: Columns, column: Hashable) -> Scheme | None:
    """The scheme that the user, the column's attributes or its name tell."""
    good = table.hints.good_flags
    if good and column == table.role("quality"):
        return flag_schemes.listed_as_good(good)
    attributes = table.attributes(column)
    if scheme := flag_schemes.from_attributes(attributes):
        return scheme
    if attributes.get("conventions") == isd.CONVENTION:
        return flag_schemes.ISD
    texts = [column, *(attributes.get(key, "") for key in ("conventions", "standard_name", "long_name"))]
    description = " ".join(map(plain, texts))
    if re.search("qartod|qcagg|aggregatequalityflag|testqualityflag", description):
        return flag_schemes.QARTOD
    if re.search(r"woce|flagw\b", description):
        return flag_schemes.WOCE
    if re.search("argo|oceansites|copernicus", description) or _OF_ARGO & set(map(plain, table.table.columns)):
        return flag_schemes.ARGO
    if (plain(column) == "qflag" and ghcn.is_long_form(table.table)) or ghcn.holds_attributes(table[column]):
        return flag_schemes.GHCN
    if str(column).endswith("DD"):
        return flag_schemes.MADIS
    if re.search(f"({VALIDITY})$", plain(column)):
        return flag_schemes.by_validity
    return None


def _is_marine(counts: pd.Series) -> bool:
    """Whether flags look like the ocean's schemes: digits, with some 3 or 4, and with 1 or 2 more often than 0."""
    flags = set(counts.index)
    if not flags <= set("0123456789") or not flags & {"3", "4"}:
        return False
    return bool(counts[counts.index.isin(["1", "2"])].sum() > counts[counts.index == "0"].sum())
