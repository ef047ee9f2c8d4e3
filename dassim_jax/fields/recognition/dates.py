"""Dates and times as people write them in a table's cells, as datetime64 in UTC."""

import contextlib
import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from dassim_jax.fields.recognition.zones import in_utc, split_zone

_NUMERIC_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)(?!\d),?(.*)")
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d|{_NUMERIC_DATE.pattern}|\d\d?\W?{_MONTH}\W*\d\d|{_MONTH}\W+\d\d?\W+\d{{4}}"
    r"|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d((\d\d){0,3}$|T)"
)
_CLOCK = re.compile(r":|\d[T ]\d\d?\b(?![-/. ]\w*\d{4})|\dT\d|[-/]\d\d[_ ]\d\d")


class Times(NamedTuple):
    readings: list[np.ndarray]
    """One, or two where nothing tells the day from the month."""
    are_days: bool
    """Whether they have no time of day. They then stand at noon."""


def parse_times(text: pd.Series, day_first: bool | None, zone: str | None, stated: np.ndarray | str = "") -> Times:
    """NaT where a cell is no time. One with no zone of its own is in the `stated` one, else in `zone`, else in UTC."""
    codes, distinct = pd.factorize(text)
    cells, own = np.array([_tidied(cell) for cell in distinct], object).reshape(-1, 2).T
    dates = [match for cell in cells if (match := _NUMERIC_DATE.fullmatch(cell))]
    orders = [True, False] if day_first is None and dates else [bool(day_first)]
    if len(orders) == 2:
        days, months = (sum(int(x[i]) > 12 for x in dates) for i in (1, 3))
        orders = [days >= months] if days or months or dates[0][2] == "." else orders
    local = [_parse([_nearly_iso(cell, order) for cell in cells]) for order in orders]
    are_days = not any(map(_CLOCK.search, cells)) and not np.any(local[0] > local[0].astype("M8[D]"))
    local = local[:1] if np.array_equal(local[0], local[-1], equal_nan=True) else local
    zones = np.where(own[codes] == "", stated, own[codes])
    return Times([in_utc(x[codes] + np.timedelta64(12 * are_days, "h"), zones, zone) for x in local], are_days)


def are_dates(text: pd.Series) -> bool:
    """Whether most of the first cells that are filled start with one."""
    some = text[text != ""][:50]
    return sum(_DATE.match(cell) is not None for cell in some) > len(some) / 2


def joined_date(date: pd.Series, clock: pd.Series) -> pd.Series:
    date = date.str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    date = date.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    return (date + " " + _with_colons(clock)).str.strip()


def joined_parts(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    year = year.str.replace(r"^\d\d$", lambda x: str(_full_year(x[0])), regex=True)
    return year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)


def _with_colons(clock: pd.Series) -> pd.Series:
    """From 12, 1200 or 120000. Beside 1200, 30 is half past midnight."""
    digits = clock.str.extract(r"^(\d{1,6})( ?[A-Z]*)$")
    width = 2 * ((max(map(len, digits[0].dropna()), default=0) + 1) // 2)
    padded = digits[0].fillna("").str.zfill(width).str.ljust(6, "0")
    joined = padded.str[:2] + ":" + padded.str[2:4] + ":" + padded.str[4:] + digits[1].fillna("")
    return clock.where(digits[0].isna(), joined)


def _full_year(year: str) -> int:
    return int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)


def _tidied(cell: str) -> tuple[str, str]:
    """A cell with counts as dates and with colons in its clock, and its zone or ""."""
    cell, zone = split_zone(cell)
    if re.fullmatch(r"\d+(\.\d*)?", cell):
        cell, implied = _from_number(cell)
        return cell, implied or zone
    cell = re.sub(rf"^(\d\d?)({_MONTH})(\d{{4}}|\d\d)(?::|\b)", lambda x: f"{x[1]} {x[2]} {_full_year(x[3])} ", cell)
    clock = r"(?<=\d[ T])(\d\d?)[.h](\d\d)(?:\.(\d\d))?(?=$| [AP]M)"
    return re.sub(clock, lambda x: f"{x[1]:0>2}:{x[2]}:{x[3] or '00'}", cell).strip(), zone


def _from_number(cell: str) -> tuple[str, str]:
    digits, number = cell.split(".")[0], float(cell)
    with contextlib.suppress(ValueError, KeyError):
        if 1800 <= int(digits[:4]) <= 2200:
            time = datetime.datetime.strptime(digits, _COMPACT[len(digits)])
            return (time.date() if len(digits) == 8 else time).isoformat(), ""
    if len(digits) == 5:  # A spreadsheet's count of days.
        time = np.datetime64("1899-12-30") + np.timedelta64(round(number * 86400), "s")
        return str(time if "." in cell else time.astype("M8[D]")), ""
    if len(digits) in (9, 10, 12, 13):
        return str(np.datetime64(round(number / (1000 if len(digits) > 10 else 1)), "s")), "UTC"
    return "", ""


def _nearly_iso(cell: str, day_first: bool) -> str:
    if match := _NUMERIC_DATE.fullmatch(cell):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        cell = f"{_full_year(match[4])}-{int(month):02}-{int(day):02}{match[5]}"
    cell = re.sub(r"(?<=\d\d-\d\d)_(?=\d\d:)", " ", cell)
    return re.sub(r"(?<=\d\d[-/]\d\d)[_ ](\d\d):?(\d\d)?$", lambda x: f" {x[1]}:{x[2] or '00'}", cell)


def _parse(cells: list[str]) -> np.ndarray:
    text = pd.Series(cells, dtype=object)
    # Midnight may be written as the end of the day before.
    late, text = text.str.contains(r"[T ]24:00"), text.str.replace(r"(?<=[T ])24:00", "00:00", regex=True)
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    with warnings.catch_warnings(action="ignore"):
        left = times.isna() & text.str.contains(r"\d{4}|[A-Za-z]{3}.*\d") & (text.str.len() < 50)
        times = times.where(~left, pd.to_datetime(text.where(left), format="mixed", errors="coerce", utc=True))
    local = pd.DatetimeIndex(times).tz_localize(None) + pd.to_timedelta(np.asarray(late, int), "D")
    return np.asarray(local, "datetime64[s]")
