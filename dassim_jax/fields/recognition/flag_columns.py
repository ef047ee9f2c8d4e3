"""Which of a table's columns hold the quality flags of a value."""

import re
from collections.abc import Hashable, Sequence

import pandas as pd

from dassim_jax.fields.recognition import cells, flag_schemes, ghcn
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vocabulary import ROLES, heading, quantity_of

VALIDITY = "validity|isvalid|qcpass|qcpassed|passedqc|qcok"
"""The headings of flags that say whether a value is good."""

_VERDICT = f"{VALIDITY}|qcstatus|qcresult|qualitystatus|qualitylevel|dataquality"
_MARK = "|".join([*ROLES["quality"].split(), _VERDICT, "qa", "qf", "flags", "qcflags", "flagw", "qcagg", "qartod.*"])
"""What stands before or behind a quantity's name in the heading of its flags."""

_OF_THE_PLACE = ("positionqc", "positionflag", "locationqc", "juldqc", "timeqc")


def flag_columns(table: Columns, label: Hashable, levels: Sequence[Hashable]) -> list[Hashable]:
    """Those of a quantity, and then those of its rows' places, times and `levels`."""
    placing = [table.lat, table.lon, table.role("time"), *levels]
    columns = _of_quantity(table, label)
    columns += [own for column in placing if column is not None for own in _named_after(table, column)]
    columns += [column for column in table.table.columns if plain(column) in _OF_THE_PLACE]
    return list(dict.fromkeys(columns))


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
    others = [column for column in order if column not in (label, shared)]
    takes_shared = shared is not None and not any(shared in _named_after(table, other) for other in others)
    if is_named:
        return [*own, shared] if takes_shared else own
    if own:
        return own
    verdicts = [column for column in others if _holds_verdicts(table, column)]
    return [shared, *verdicts] if takes_shared and _looks_like_flags(table[shared]) else verdicts


def _named_after(table: Columns, column: Hashable) -> list[Hashable]:
    """The columns of flags that CF's ancillary_variables list for a column, or that have its name and a mark."""
    names = "|".join(filter(None, [heading(str(column)).name, plain(column)]))
    pattern = re.compile(f"({names})({_MARK})|({_MARK})({names})")
    ancillary = str(table.attributes(column).get("ancillary_variables", "")).split()
    of_providers = (f"{column}DD", ghcn.attributes_column(table.table, column))  # The first is MADIS's.
    found = []
    for other in table.table.columns:
        is_listed = other in ancillary and _is_flag_variable(table, other)
        is_named = names and pattern.fullmatch(heading(str(other)).name)
        if is_listed or is_named or other in of_providers or _is_named_after_synonym(table, other, column):
            found.append(other)
    return found


def _is_named_after_synonym(table: Columns, flags: Hashable, column: Hashable) -> bool:
    """As temperature_qc is after air_temperature, in a table with no other temperature."""
    match = re.fullmatch("(.{2,}?)(qcflag|qc|flag)", plain(flags))
    return match is not None and table.labels_of(quantity_of(match[1])) == [column]


def _is_flag_variable(table: Columns, column: Hashable) -> bool:
    """Ancillary variables are errors and counts too."""
    if plain(column).endswith("qctests"):
        return False  # IOOS's digit for each test, which NAME_qc_agg sums up.
    attributes = table.attributes(column)
    if "flag_meanings" in attributes or str(attributes.get("standard_name", "")).endswith("_flag"):
        return True
    return re.search(f"({_MARK})$", plain(column)) is not None


def _holds_verdicts(table: Columns, column: Hashable) -> bool:
    """Whether a column judges whole rows. A status may be the station's, so its words have to be such as "bad"."""
    if plain(column) != "status":
        return re.fullmatch(_VERDICT, plain(column)) is not None and _looks_like_flags(table[column])
    words = filter(None, cells.as_text(table[column]).unique())
    return all(flag_schemes.by_words(word).is_bad is not None for word in words)


def _looks_like_flags(column: pd.Series) -> bool:
    """A column qc may be cloud water, and one named quality a score."""
    distinct = cells.as_text(column.drop_duplicates())
    return not distinct.str.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*([eE].*)?|\d+[eE]-\d+").any()
