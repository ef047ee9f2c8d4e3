"""Lengths of time, in hours, as headings, units and cells state them."""

import re

import numpy as np

MONTH_HOURS = 365.2425 * 24 / 12
"""Those of a mean month."""

_SPELLINGS = {
    1 / 3.6e12: "ns nanosecond nanoseconds",
    1 / 3.6e9: "us microsecond microseconds",
    1 / 3.6e6: "ms millisecond milliseconds",
    1 / 3600: "s sec secs second seconds",
    1 / 60: "m min mins minute minutes",
    1.0: "h hr hrs hour hours std stunden",
    24.0: "d day days",
    168.0: "w wk week weeks",
    MONTH_HOURS: "mo mon mons month months",
    12 * MONTH_HOURS: "y yr yrs year years",
}
_HOURS = {spelling: hours for hours, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_ADJECTIVES = {"hourly": 1.0, "daily": 24.0, "weekly": 168.0, "monthly": MONTH_HOURS}

_RAIN = r"(?:rr+|precip[a-z]*|prcp|pcpn?|apcp|rain(?:fall)?|snow(?:fall)?|tp|qpe|past|last|acc[a-z]*)"
_UNIT = r"(h|hrs?|hours?|stunden|min|mins|minutes?|d|days?)"
_END = rf"(?:(?![a-z])|(?={_RAIN}))(?!-1|\^|\*\*)"
_IN_HEADINGS = [
    # After a word for rain, or apart from any word: rr6h, precip10min, "RR (mm/24h)", "24-hour total".
    re.compile(rf"(?:{_RAIN}|(?<![a-z\d.^])(?<!\bm-)(?<!\*-))(\d{{1,3}})[ _-]?{_UNIT}{_END}"),
    # Joined to any word, only hours are safe: tmax24h and PT6H, but not t2min or no2_hour.
    re.compile(rf"(?<=[a-z])(\d{{1,3}})(h|hrs?|hours?){_END}"),
    re.compile(r"(?<![a-z\d.])(\d{1,2})-?(h)ourly"),
    re.compile(r"(?<![a-z\d])p(\d{1,2})(d)(?![a-z])"),  # ISO 8601's P1D.
]
_HOURS_ALONE = re.compile(
    # GEMPAK's and IEM's p01i and p24m, Météo-France's rr1, and precip24. But rain_1 may be the first gauge.
    rf"p(01|03|06|12|24)[im]|rr+_?(1|3)|{_RAIN}_?(01|03|06|6|12|24|48|72)"
)
_PER_TIME = re.compile(r"(?:/|\bper )\s*(\d*)\s*([a-z]+)$|[ .](\d*)([a-z]+)(?:\^|\*\*)?-1$")


def hours_in(unit: object) -> float | None:
    """The hours in a unit of time, or None if it is none."""
    return _HOURS.get(str(unit).strip().lower())


def hours_in_heading(text: str) -> float:
    """The period that a column's name states, as precip_24h, p01i and "daily mean" do, or NaN."""
    text = text.lower().strip()[:200]
    for pattern in _IN_HEADINGS:
        if (match := pattern.search(text)) and int(match[1]):
            return int(match[1]) * _HOURS[match[2]]
    name = re.split(r"\s*[(\[]|[ _](?:mm|in|inch)$", text)[0]
    if match := _HOURS_ALONE.fullmatch(name):
        return float(next(number for number in match.groups() if number))
    return next((hours for word, hours in _ADJECTIVES.items() if word in text), np.nan)


def hours_in_unit(unit: str, *, is_total: bool) -> float:
    """The period in a unit such as mm/24h, or NaN. That of a plain rate, such as mm/day, counts only for a total."""
    match = _PER_TIME.search(unit.lower().strip()[:80])
    if match is None:
        return np.nan
    count = match[1] or match[3]
    size = hours_in(match[2] or match[4])
    if size is None or (match[2] or match[4]) == "m":
        return np.nan
    if count:
        return int(count) * size
    return size if is_total and size >= 1 else np.nan


def hours_in_cell(text: str, unit: float) -> float:
    """A cell such as "6", "24 HOUR", "PT10M" or "06:00", or NaN. A bare number counts in `unit` hours."""
    text = text.lower().strip()[:80].lstrip("-")  # BUFR counts a period backward from the report.
    if re.fullmatch(r"\d+([.,]\d*)?", text):
        return unit * float(text.replace(",", "."))
    if clock := re.fullmatch(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::\d\d)?", text):
        return 24 * int(clock[1] or 0) + int(clock[2]) + int(clock[3]) / 60
    if iso := re.fullmatch(r"p(?=.*\d)(?:(\d+)m)?(?:(\d+)d)?(?:t(?:(\d+)h)?(?:(\d+)m)?(?:(\d+)s)?)?", text):
        sizes = (MONTH_HOURS, 24, 1, 1 / 60, 1 / 3600)
        return sum(size * int(count or 0) for size, count in zip(sizes, iso.groups(), strict=True))
    if (counted := re.match(r"(\d+(?:\.\d+)?)?[ _-]?([a-z]+)", text)) and counted[2] in _HOURS:
        return float(counted[1] or 1) * _HOURS[counted[2]]
    return hours_in_heading(text)
