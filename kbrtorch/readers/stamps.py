"""Dates and clock times, as seconds since the first."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,2}}[- ]{_MONTH}[- ]\d{{2,4}}"
_CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?"
DATE = re.compile(_DATE)
CLOCK = re.compile(_CLOCK)
STAMP = re.compile(rf"{_DATE}|(({_DATE}|\d\d?/\d\d?)(\s+|T))?{_CLOCK}( ?(Z|UTC|[-+]\d\d(:?\d\d)?))?")

_DATE_FORMATS = (
    *(
        "%d.%m.%Y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d-%m-%Y",
        "%m-%d-%Y",
        "%d-%b-%Y",
        "%d %b %Y",
    ),
    *("%d.%m.%y", "%d/%m/%y", "%m/%d/%y", "%d-%b-%y", "%Y-%m-%d"),
)
_PARTS = (
    r"^(?P<date>.*?)[\sT]*"
    r"(?:(?<!\d)(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?P<part>[.,]\d+)? ?(?P<half>[AaPp][Mm])?)?$"
)
_DAY = 86_400


def to_seconds(stamps: pd.Series, time_format: str | None) -> np.ndarray:
    """NaN where a stamp cannot be read."""
    if time_format or re.match(r"\d{4}-\d\d-\d\d", str(stamps.iloc[0])):
        moments = pd.to_datetime(stamps, format=time_format or "ISO8601", utc=True, errors="coerce")
        if time_format or not moments.isna().any():
            return (moments - moments.iloc[0]).dt.total_seconds().to_numpy(float)
    parts = stamps.astype(str).str.extract(_PARTS)
    hours, minutes, seconds = (parts[name].astype(float).fillna(0).to_numpy() for name in "hms")
    fraction = parts["part"].fillna("0").str.replace(",", ".").astype(float).to_numpy()
    half = parts["half"].fillna("").str.lower().to_numpy()
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
    clock = 3600 * hours + 60 * minutes + seconds
    if parts["s"].isna().all() and parts["part"].notna().any():  # 12:34.5 is minutes and seconds
        clock = clock / 60
    codes, dates = pd.factorize(parts["date"])
    if list(dates) == [""]:
        days = np.append(0, np.cumsum(np.diff(clock) < -_DAY / 2))  # over midnight
        days = np.where(parts["h"].isna(), np.nan, days)
    else:
        days = _days(pd.Series(dates), str(stamps.iloc[0]))[codes]
    return (days - days[0]) * _DAY + (clock - clock[0]) + (fraction - fraction[0])


def _days(dates: pd.Series, example: str) -> np.ndarray:
    """Since the first, by whichever formats read the most of them."""
    if re.fullmatch(r"\d\d?/\d\d?", dates.iloc[0]):  # with no year
        dates = dates + ("/2000" if dates.isin(["02/29", "29/02"]).any() else "/2001")
    found = (pd.to_datetime(dates, format=each, errors="coerce") for each in _DATE_FORMATS)
    readings = [(each - each.iloc[0]).dt.days.to_numpy(float) for each in found]
    fewest = min(np.isnan(each).sum() for each in readings)
    readings = [each for each in readings if np.isnan(each).sum() == fewest]
    readings = [each for each in readings if not (np.diff(each) < 0).any()] or readings
    if not fewest and any((each != readings[0]).any() for each in readings):
        raise ValueError(
            f"in {example!r} the day or the month may come first. Pass time_format=, such as '%d/%m/%Y'"
        )
    return readings[0]


def are_serial_dates(values: np.ndarray, label: str) -> bool:
    """A spreadsheet counts days from 1900. Its steps are then whole seconds, and no round numbers."""
    if not (len(values) > 1 and 25_000 < values[0] < values[-1] < 75_000):
        return False
    steps = np.diff(values[:1000])
    is_round = np.allclose(steps, steps.round(4), rtol=0, atol=1e-9)
    return "date" in label.casefold() or (
        not is_round and np.allclose(steps * _DAY, (steps * _DAY).round(1), atol=0.01)
    )
