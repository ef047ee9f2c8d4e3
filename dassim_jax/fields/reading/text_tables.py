"""A text file as a table, with what its head says: a station list, one station's position, and a legend."""

import csv
import itertools

import pandas as pd

from dassim_jax.fields.reading import text
from dassim_jax.fields.reading.headings import names_observations, names_position, names_station, names_time
from dassim_jax.fields.reading.layout import (
    HEAD_ROWS,
    Rows,
    Units,
    as_table,
    data_below,
    header_row,
    unplaced_header_row,
)
from dassim_jax.fields.reading.legend import with_legend
from dassim_jax.fields.reading.single_station import with_stated_position, with_zone
from dassim_jax.fields.reading.station_text import leading_columns, provider_rows
from dassim_jax.fields.reading.stations import with_positions
from dassim_jax.fields.recognition.cells import as_text, is_number
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vocabulary import UNPARSED

_LONGEST_HEAD = 3000
"""In lines. KNMI's list of rain gauges, the longest head that is known, has about 700."""


def read_text(content: str, name: object, *, uses_head: bool = True) -> pd.DataFrame:
    """The table in a text. Unless `uses_head` is false, rows with no position take one from the head."""
    lines = text.lines_of(content)
    if rows := provider_rows(lines):
        return as_table(rows, name)
    if lines and lines[0].lstrip('"').startswith("TOA5"):
        return _logger_table(lines, name)

    header, listed = _headers(lines, name)
    head = [text.uncommented(line) for line in lines[: header.line]]
    below = lines[header.line + 1 :]
    table = as_table(text.split(lines[header.line :], header.delimiter, name), name)
    comments = [text.uncommented(line) for line in itertools.takewhile(text.is_comment, below)]
    names = [column for column in table.columns if column != UNPARSED]
    table.attrs["units"] = table.attrs["units"] or text.units_above(head, names, header.delimiter)
    table = with_legend(table, head + comments)
    if names_position(table.columns) or not uses_head:
        return table
    if listed is None:
        return with_stated_position(table, head + comments, map(text.uncommented, below), name)
    list_name = f"the head of {name}"
    stations = as_table(_list_rows(head[listed.line :], listed.delimiter, list_name), list_name)
    table = with_positions(table, stations, name, list_name)
    return _with_listed_zone(table, stations)


def read_list(content: str, name: object) -> pd.DataFrame:
    """The station list in a text, which may be all in comments, or the head of a file of values."""
    lines = text.lines_of(content)
    if rows := provider_rows(lines):
        return as_table(rows, name)
    header, listed = _headers(lines, name)
    if listed is not None:
        lines = lines[: header.line]
        header = listed
    lines = lines[header.line :]
    if lines and all(map(text.is_comment, lines)):
        return as_table(_list_rows([text.uncommented(line) for line in lines], header.delimiter, name), name)
    rows = None
    if lines and header.delimiter is None:
        entries = [line for line in lines[1:] if not text.is_comment(line)]
        rows = leading_columns(text.trial_rows(lines[:1])[None][0], entries)
    return as_table(rows or text.split(lines, header.delimiter, name), name)


def _headers(lines: list[str], name: object) -> tuple[text.Header, text.Header | None]:
    """The header of the values, and that of a station list above them if there is one."""
    placed = None
    placed_width = 0
    for delimiter, rows in text.trial_rows(lines[:HEAD_ROWS]).items():
        if (line := header_row(rows, sure=True)) is not None:
            if names_observations(rows[line]) and data_below(rows, line):
                return text.find_header(lines, name), None
            if placed is None:
                placed = text.Header(line, delimiter)
                placed_width = len(rows[line])

    start = 0 if placed is None else placed.line + 1
    trials = text.trial_rows(lines[start : HEAD_ROWS if placed is None else _LONGEST_HEAD])
    found = [(delimiter, line) for delimiter, rows in trials.items() if (line := unplaced_header_row(rows)) is not None]
    if not found:
        return text.find_header(lines, name), None
    delimiter, line = min(found, key=lambda pair: (not names_time(trials[pair[0]][pair[1]]), pair[0] is None))
    unplaced = text.Header(start + line, delimiter)
    if placed is None:
        return unplaced, None

    if line == 0 and delimiter == placed.delimiter and len(trials[delimiter][0]) == placed_width:
        return text.find_header(lines, name), None  # It is a second row of the same header.
    between = trials[placed.delimiter][:line]
    entries = [i for i, row in enumerate(between[:3]) if sum(map(is_number, row)) >= 2]
    if not entries:  # The latitude and the longitude are only mentioned.
        return unplaced, None
    is_list_commented = text.is_comment(lines[start + entries[0]])
    # Below a table that is not commented, a comment or a table of notes is no second header.
    is_second_table = names_observations(trials[delimiter][line]) and not text.is_comment(lines[unplaced.line])
    if is_list_commented or is_second_table:
        return unplaced, placed
    return text.find_header(lines, name), None


def _list_rows(lines: list[str], delimiter: str | None, name: object) -> Rows:
    """The header and the entries of a station list in a head, without the legend that may follow it."""
    header, *rows = text.trial_rows(lines)[delimiter]
    is_entry = [sum(map(is_number, row)) >= 2 and not {":", "="} & set(row[1:2]) for row in rows]
    first = is_entry.index(True) if any(is_entry) else 0
    count = len(list(itertools.takewhile(bool, is_entry[first:])))
    entries = lines[1 + first : 1 + first + count]
    if delimiter is None and (divided := leading_columns(header, entries)):
        return divided
    return text.split([lines[0], *entries], delimiter, name)


def _with_listed_zone(table: pd.DataFrame, stations: pd.DataFrame) -> pd.DataFrame:
    """A zone in a file's own head is that of its times, as Open-Meteo and NREL write it."""
    for column, cells in stations.items():
        if plain(column) != "timezone":
            continue
        zones = as_text(cells)
        if zones.nunique() == 1:
            return with_zone(table, zones.iloc[0])
        shared = next((x for x in stations.columns if names_station(x) and x in table), None)
        if shared is not None:
            by_station = dict(zip(as_text(stations.loc[:, shared]), zones, strict=True))
            return with_zone(table, as_text(table.loc[:, shared]).map(by_station))
    return table


def _logger_table(lines: list[str], name: object) -> pd.DataFrame:
    """Campbell's TOA5 has four lines before the data: the logger, the names, the units and the processing."""
    logger, *_ = csv.reader(lines[:1])
    rows = text.split(lines[1:3] + lines[4:], ",", name)
    if len(rows) > 1:
        rows[1] = Units(rows[1])
    table = as_table(rows, name)
    if len(logger) > 1 and not any(map(names_station, table.columns)):
        table["station"] = logger[1]
    return table
