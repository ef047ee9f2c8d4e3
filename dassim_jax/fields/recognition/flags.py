"""Which rows of a table their provider has flagged as suspect or wrong."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from dassim_jax.errors import warn
from dassim_jax.fields.recognition import cells, flag_schemes, isd
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.flag_schemes import Scheme
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.vocabulary import ROLES, heading

_MARK = "|".join([*ROLES["quality"].split(), "qa", "qf", "flags", "qcflags", "flagw", "qcagg", "qartod.*"])
"""What stands before or behind a quantity's name in the heading of its flags."""

_OF_THE_PLACE = ("positionqc", "positionflag", "locationqc", "juldqc", "timeqc")
_OF_ARGO = {"positionqc", "juldqc", "platformnumber", "datamode"}
"""Columns that show a table to be Argo's or OceanSITES', where it has lost its attributes."""

_GHCN_ATTRIBUTES = r"^[A-Z ]?,([A-Z ]?),\w(?:,\d*)?$"
"""GHCN-Daily's flags of the measurement, the quality and the source, and then the hour of the reading."""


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
    placing = [table.lat, table.lon, table.role("time"), *levels]
    columns = _of_quantity(table, label)
    columns += [own for column in placing if column is not None for own in _named_after(table, column)]
    columns += [column for column in table.table.columns if plain(column) in _OF_THE_PLACE]
    for column in dict.fromkeys(columns):
        rows = np.flatnonzero(matter & (reasons == ""))
        reasons[rows] = _judged(table, column, _flags_in(table, column).iloc[rows])
    return reasons


def has_ghcn_attributes(table: Columns, label: Hashable) -> bool:
    """Whether a quantity has GHCN-Daily's column NAME_ATTRIBUTES."""
    return any(_holds_ghcn_attributes(table, column) for column in _named_after(table, label))


def _of_quantity(table: Columns, label: Hashable) -> list[Hashable]:
    """The quantity's own columns of flags, and the table's plain one unless that is another quantity's."""
    own = _named_after(table, table.value if table.is_long else label)
    shared = table.role("quality", but=[label])
    is_named = "quality" in table.hints.columns
    order = list(table.table.columns)
    numbered = [column for column in order if re.fullmatch(rf"({_MARK})\d+", plain(column))]
    if numbered and not is_named and not table.is_long:
        # With the headings Flag, Flag.1 and so on, each is that of the column before it.
        return own + [column for column in order[order.index(label) + 1 :][:1] if column in (shared, *numbered)]
    if shared is None or shared in own:
        return own
    others = [column for column in table.table.columns if column not in (label, shared)]
    if any(shared in _named_after(table, other) for other in others):
        return own
    if is_named or (not own and _looks_like_flags(table[shared])):
        return [*own, shared]
    return own


def _named_after(table: Columns, column: Hashable) -> list[Hashable]:
    """The columns of flags that CF's ancillary_variables list for a column, or that have its name and a mark."""
    name = heading(str(column)).name
    pattern = re.compile(f"{name}({_MARK})|({_MARK}){name}")
    ancillary = str(table.attributes(column).get("ancillary_variables", "")).split()
    found = []
    for other in table.table.columns:
        is_listed = other in ancillary and _is_flag_variable(table, other)
        is_named = name and pattern.fullmatch(heading(str(other)).name)
        is_of_ghcn = plain(other) == f"{name}attributes" and _holds_ghcn_attributes(table, other)
        if is_listed or is_named or is_of_ghcn:
            found.append(other)
    return found


def _is_flag_variable(table: Columns, column: Hashable) -> bool:
    """Ancillary variables are errors and counts too."""
    if plain(column).endswith("qctests"):
        return False  # IOOS's digit for each test, which NAME_qc_agg sums up.
    attributes = table.attributes(column)
    if "flag_meanings" in attributes or str(attributes.get("standard_name", "")).endswith("_flag"):
        return True
    return re.search(f"({_MARK})$", plain(column)) is not None


def _looks_like_flags(column: pd.Series) -> bool:
    """A column qc may be cloud water, and one named quality a score."""
    return not cells.as_text(column).str.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*([eE].*)?|\d+[eE]-\d+").any()


def _holds_ghcn_attributes(table: Columns, column: Hashable) -> bool:
    return plain(column).endswith("attributes") and bool(cells.as_text(table[column]).str.match(_GHCN_ATTRIBUTES).any())


def _flags_in(table: Columns, column: Hashable) -> pd.Series:
    """Each row's flag as text, or ""."""
    text = cells.as_text(table[column])
    if _holds_ghcn_attributes(table, column):
        return text.str.extract(_GHCN_ATTRIBUTES)[0].fillna("").str.strip()
    text = text.str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)
    return text.mask(cells.is_blank(text) & ~text.isin(["M", "missing", "?"]), "")  # Those are flags.


def _judged(table: Columns, column: Hashable, flags: pd.Series) -> np.ndarray:
    """For each flag, the reason to set its row aside, or ""."""
    counts = flags[flags != ""].value_counts()
    remedy = (
        f"Name the good flags, as in --column 'quality={column}:{next(iter(counts.index), 1)}', with commas between "
        "them, or use all rows with --column quality=none."
    )
    scheme = _stated_scheme(table, column)
    if scheme is None and counts.index[:1].isin(table.hints.good_flags).any():
        scheme = flag_schemes.listed_as_good(table.hints.good_flags)  # Its commonest flag shows the same scheme.
    if scheme is None and _is_marine(counts):
        scheme = flag_schemes.MARINE
        warn(
            f"In {table.name} the flags of {column!r} state no scheme. Rows with 3, 4 or 9 are set aside, as in "
            f"Argo's and QARTOD's, and the others are used. {remedy}"
        )
    if scheme is None and (flags == "0").all() | (flags == "1").all():
        return np.full(len(flags), "", object)  # One of the two is good in every scheme, and no provider rejects all.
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
    if plain(column) == "qflag" and "mflag" in map(plain, table.table.columns):
        return flag_schemes.GHCN
    if _holds_ghcn_attributes(table, column):
        return flag_schemes.GHCN
    return None


def _is_marine(counts: pd.Series) -> bool:
    """Whether flags look like the ocean's schemes: digits, with some 3 or 4, and with 1 or 2 more often than 0."""
    flags = set(counts.index)
    if not flags <= set("0123456789") or not flags & {"3", "4"}:
        return False
    return bool(counts[counts.index.isin(["1", "2"])].sum() > counts[counts.index == "0"].sum())
