"""The lead of a GRIB message, and the period that it covers."""

import datetime
import math

import numpy as np
import pandas as pd

from dassim_jax.fields.reading.grib.axes import Message

_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 254: 1}
_SECONDS_BY_EDITION = {1: _SECONDS | {13: 900, 14: 1800}, 2: _SECONDS | {13: 1, 14: 900, 15: 1800}}
_MONTHS = {3: 1, 4: 12, 5: 120, 6: 360, 7: 1200}
"""The units of time: WMO's code table 4 in GRIB 1, and 4.4 in GRIB 2."""

_HOUR = 1
_RANGES = (2, 3, 4, 5)
"""GRIB 1's time range indicators for a period from P1 to P2."""

_TWO_BYTES = 10
"""Its indicator for a lead that fills both P1 and P2."""


def start_and_end(message: Message) -> tuple[float, float]:
    """In seconds after the reference time. Each is NaN if the message does not say.

    ecCodes counts a month as 30 days, and in GRIB 1 gives minutes and years as though they were hours.
    """
    unit = message.get("indicatorOfUnitOfTimeRange:int", _HOUR)
    if message["edition"] == 1:
        return _of_edition_1(message, unit)
    length_unit = np.ravel(message.get("indicatorOfUnitForTimeRange:int", unit))[0]
    if unit not in _MONTHS and length_unit not in _MONTHS:
        return _by_eccodes(message)
    start = _after(message, 0, message["forecastTime:int"], unit)
    length = np.ravel(message.get("lengthOfTimeRange:int", 0))[0]
    return start, _after(message, start, length, length_unit)


def _of_edition_1(message: Message, unit: int) -> tuple[float, float]:
    indicator, first, second = (message[key] for key in ("timeRangeIndicator:int", "P1:int", "P2:int"))
    if _SECONDS_BY_EDITION[1].get(unit, 1) % 3600 == 0:
        start, end = _by_eccodes(message)
    elif indicator in _RANGES:
        start, end = _after(message, 0, first, unit), _after(message, 0, second, unit)
    else:
        count = 256 * first + second if indicator == _TWO_BYTES else first
        start = end = _after(message, 0, count, unit)
    if start == end and indicator not in _RANGES:
        return math.nan, end  # Such as a mean of many forecasts, which states no period.
    return start, end


def _by_eccodes(message: Message) -> tuple[float, float]:
    seconds = _SECONDS_BY_EDITION[2].get(message.get("stepUnits:int", _HOUR), math.nan)
    return seconds * message.get("startStep:int", math.nan), seconds * message.get("endStep:int", math.nan)


def _after(message: Message, start: float, count: int, unit: int) -> float:
    """The time that lies so many units after `start`. Both count seconds from the reference time."""
    if unit not in _MONTHS:
        return start + int(count) * _SECONDS_BY_EDITION[message["edition"]].get(unit, math.nan)
    reference = datetime.datetime.strptime(f"{message['dataDate']:08}{message['dataTime']:04}", "%Y%m%d%H%M")
    later = reference + datetime.timedelta(seconds=start) + pd.DateOffset(months=int(count) * _MONTHS[unit])
    return (later - reference).total_seconds()
