"""Text as rows of cells: its encoding, and its delimiter or its aligned columns."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.reading.layout import HEAD_ROWS, Commented, Rows, Units, header_row, require_header
from dassim_jax.fields.reading.units_row import UNITS_LABEL, is_units_row, under_names, units_by_column
from dassim_jax.fields.recognition.cells import is_number
from dassim_jax.fields.recognition.vocabulary import COMMENT_MARKS, role_of

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT_MARK = re.compile(r"^\s*(#[#\s]*|%|//|!)\s*")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|!|```|[-=_+|: ]{4,}$)")
_TOKEN = re.compile(r'"([^"]*)"|(\d{4}-\d\d-\d\d \d\d:\S+|\S+(?: [(\[][^)\]]*[)\]])?)')


class Header(NamedTuple):
    """Where a table starts, and how its lines are divided."""

    line: int
    delimiter: str | None
    """None stands for blanks."""


def decode(content: bytes, name: object, encoding: str | None) -> str:
    """By its mark, else UTF-16 by its zero bytes, else UTF-8, else Windows' western code page."""
    guess = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    even, odd = (content[i:400:2].count(0) for i in range(2))
    guess = guess or (
        "utf-8-sig" if abs(even - odd) < min(len(content), 400) / 4 else ["utf-16-le", "utf-16-be"][even > odd]
    )
    try:
        text = content.decode(encoding or guess).removeprefix("\ufeff")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not known. Give one such as utf-8, cp1252 or cp1251.") from None
    except UnicodeError as error:
        if encoding or guess != "utf-8-sig":
            raise InputError(f"{name} is not {encoding or guess} throughout. Give its --encoding.") from error
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            message = f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, give its --encoding."
            warn(message)
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(f"{name} is not a table that is known. Give text, Excel, Parquet, NetCDF points or BUFR.")
    return text


def lines_of(text: str) -> list[str]:
    """The lines that are not empty, with any system's line ends."""
    return [line for line in re.split(r"\r\n|\r|\n", text) if line.strip()]


def uncommented(line: str) -> str:
    """A line without the comment mark at its start."""
    return _COMMENT_MARK.sub("", line)


def is_comment(line: str) -> bool:
    """Whether a line starts with a comment mark, or is a rule."""
    return _COMMENT.match(line) is not None


def trial_rows(lines: list[str]) -> dict[str | None, Rows]:
    """The lines, with comments as rows, as each delimiter divides them. None stands for blanks."""
    bare = [uncommented(line) for line in lines]
    return {delimiter: [_cells(line, delimiter) for line in bare] for delimiter in ("\t", ";", ",", "|", None)}


def find_header(lines: list[str], name: object) -> Header:
    """With the first delimiter that shows a latitude and a longitude, or else that divides the lines most evenly."""
    trials = trial_rows(lines[:HEAD_ROWS])

    def merit(delimiter: str | None) -> tuple[bool, ...]:
        rows = trials[delimiter]
        widths = Counter(map(len, rows[len(rows) // 2 :]))
        width, count = widths.most_common(1)[0] if rows else (0, 0)
        return header_row(rows, sure=True) is not None, width >= 3, count > len(rows) / 3, width == 2

    delimiter = max(trials, key=merit)
    return Header(require_header(trials[delimiter], name), delimiter)


def split(lines: list[str], delimiter: str | None, name: object) -> Rows:
    """The header in the first line, and the rows below it. A comment that gives the units becomes the second row."""
    if not lines:
        return []
    names = _cells(uncommented(lines[0]), delimiter)
    body = []
    marked = []
    for line in lines[1:]:
        if not is_comment(line):
            body.append(line)
        elif _is_row(line, delimiter, len(names)):
            marked.append((len(body), line))
    comments = list(itertools.takewhile(is_comment, lines[1:HEAD_ROWS]))
    if not body:  # The mark is then part of every first cell, as in #1 and #2.
        body, marked = [line for _, line in marked], []
    if _has_row_names(names, body[:HEAD_ROWS], delimiter):
        rows = [["row", *names], *(_cells(line, delimiter) for line in body)]
    elif delimiter is None:
        rows = _aligned([line.expandtabs() for line in (_blanked(lines[0]), *body)])
    else:
        rows = [names, *_delimited(body, delimiter)]

    found = _commented_units(comments, lines[0], rows[0], delimiter, name)
    if marked:
        kept = [(at + 0.5, Commented([line.strip()])) for at, line in marked if not found or line != found[0]]
        rows = [row for _, row in sorted([*enumerate(rows), *kept], key=lambda pair: pair[0])]
    if found:
        rows.insert(1, found[1])
    return rows


def units_above(head: list[str], names: list[str], delimiter: str | None) -> dict[str, str]:
    """Each column's unit from a row above the header: the last one, or one that starts with "Units:"."""
    labeled = [line for line in head if UNITS_LABEL.match(line)]
    for line in labeled + head[-1:]:
        bare = UNITS_LABEL.sub("", line)
        cells = under_names(bare, "", names) if delimiter is None else _cells(bare, delimiter)
        if len(cells) == len(names) and is_units_row(cells, names):
            return units_by_column(cells, names)
    return {}


def _blanked(line: str) -> str:
    """A line with blanks in place of its comment mark, so that its words stay above their columns."""
    return uncommented(line).rjust(len(line))


def _commented_units(
    comments: list[str], header: str, names: list[str], delimiter: str | None, name: object
) -> tuple[str, Units] | None:
    """Of the comments directly below the header, the one with a unit for each column, and those units."""
    for comment in comments:
        line = uncommented(comment)
        if delimiter is None:
            cells = under_names(_blanked(comment).expandtabs(), _blanked(header).expandtabs(), names)
        else:
            cells = _cells(UNITS_LABEL.sub("", line), delimiter)
            cells = cells[: len(names)] if not any(cells[len(names) :]) else cells
        if len(cells) == len(names) and is_units_row(cells, names):
            return comment, Units(cells)
        if len(cells) > 1 and is_units_row(cells, []):
            warn(
                f"In {name} the comment {line.strip()[:60]!r} looks like units, but does not have one for each of the "
                f"{len(names)} columns, and is not used. Give them with --units NAME=UNIT."
            )
    return None


def _is_row(comment: str, delimiter: str | None, width: int) -> bool:
    """Whether a comment has the cells of a row. Between blanks, a name may be several."""
    cells = _cells(comment.strip().lstrip("".join(COMMENT_MARKS)), delimiter)
    count = sum(map(is_number, cells))
    return count >= 2 and (len(cells) == width if delimiter else count >= 3 and abs(len(cells) - width) <= 2)


def _has_row_names(header: list[str], lines: list[str], delimiter: str | None) -> bool:
    """R writes them with no heading: numbers from 1, or in quotes."""
    rows = [_cells(line, delimiter) for line in lines]
    if not rows or any(len(row) != len(header) + 1 or not row[-1] for row in rows):
        return False
    names, role = [row[0] for row in rows], role_of(header[0])
    is_quoted = all(line.startswith('"') for line in lines)
    is_count = len(names) > 1 and names == [str(i + 1) for i in range(len(names))]
    # A station's name or number may stand there too, with a decimal comma later in the row.
    if role == "station" and delimiter == ",":
        return is_count and (is_quoted or not any(is_number(row[1]) for row in rows))
    return is_count or (is_quoted and (role is not None or all(map(str.isdigit, names))))


def _delimited(body: list[str], delimiter: str) -> Rows:
    try:
        rows = list(csv.reader(io.StringIO("\n".join(body)), delimiter=delimiter, skipinitialspace=True, strict=True))
        # Two stray quotes would swallow the rows between them.
        is_sound = len(rows) == len(body) or not any("\n" in x and x.count(delimiter) > 1 for row in rows for x in row)
    except csv.Error:
        rows, is_sound = [], False
    return rows if is_sound else [_cells(line, delimiter) for line in body]


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [quoted or bare for quoted, bare in _TOKEN.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line[:1000]]


def _aligned(lines: list[str]) -> Rows:
    """At the blanks. If that leaves rows of different lengths, at the positions that are blank in every line."""
    rows = [_cells(line, None) for line in lines]
    width = max(map(len, lines))
    if len(set(map(len, rows))) == 1 or width > 2000:
        return rows
    marks = np.zeros(width + 1, int)
    for start in range(1, len(lines), 10_000):
        block = np.array(lines[start : start + 10_000], f"U{width + 1}").view(np.uint32).reshape(-1, width + 1)
        marks += np.sum(block > ord(" "), axis=0)
    # A few long or broken lines must not hide a gap.
    in_body, in_header = marks > len(lines) // 50, np.array([x != " " for x in lines[0].ljust(width + 1)])
    edges = np.flatnonzero(np.diff(in_body | in_header, prepend=False)).reshape(-1, 2)
    # A stretch with no heading joins its nearer neighbor. So does a second word of a heading, with no values below.
    gaps, starts, joins_next = [np.inf, *(edges[1:, 0] - edges[:-1, 1]), np.inf], [], False
    is_flush_right = in_header[edges[:, 1] - 1].sum() > in_header[edges[:, 0]].sum()
    for (a, b), before, after in zip(edges, gaps, gaps[1:], strict=False):
        is_named = in_header[a:b].any()
        leans_right = after < before or (after == before and is_flush_right)
        is_first = before > 1 or in_body[a:b].any() if is_named else leans_right
        starts += [a] * bool(is_first and not joins_next)
        joins_next = not is_named and leans_right
    spans = list(zip([0, *starts[1:]], [*starts[1:], None], strict=True))
    cut = [
        [line[a:b].strip() for a, b in spans] if all(line[a - 1 : a] in ("", " ") for a, _ in spans[1:]) else [line]
        for line in lines
    ]
    return cut if header_row(cut[:1], sure=True) == 0 or len(spans) == len(rows[0]) else rows
