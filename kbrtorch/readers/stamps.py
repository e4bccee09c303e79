"""Dates, clock times and durations, as seconds since the first. Only their format is worked out here."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*"
_DATE = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
    rf"|(?:\d\d?/\d\d?|\d\d?[- ]{_MONTH}|{_MONTH} +\d\d?)(?=,?\s)"
)
_CLOCK = r"\d+:\d\d(?P<seconds>:\d\d)?(?P<part>[.,]\d+)?(?P<half> ?[AaPp][Mm])?"
_ZONE_NAME = r"(?<=[\d ])(?![AP]M|UTC)([A-Z]{3,5})$"
_ZONE = rf" ?(Z|UTC|[-+]\d\d(:?\d\d)?|{_ZONE_NAME})"
DATE, CLOCK = re.compile(_DATE), re.compile(_CLOCK)
STAMP = re.compile(
    rf"(?=.)(?:(?P<date>{_DATE})|(?P<days>\d+ days?))?"
    rf"(?:(?P<gap>,?\s+|T|^)(?P<clock>{_CLOCK})(?P<zone>{_ZONE})?)?"
)

_NAMES_A_DATE, _NAMES_A_CLOCK = re.compile("%[YymdbBj]"), re.compile("%[HIMS]")
_DURATION = re.compile(r"(%H:%M(:%S)?|%M:%S)([.,]%f)?")
_DAY = 86_400
_PERIODS = {  # after which a format repeats, by its largest field
    "[Yy]": np.inf,
    "[mbBj]": 365 * _DAY,
    "d": np.inf,
    "[Hp]": _DAY,
    "I": _DAY / 2,
    "M": 3600,
    "S": 60,
}
_EXAMPLES, _TRIALS = 100, 2000  # stamps
_ZONES = {  # in winter and in summer, and the first one's hours ahead of UTC
    ("GMT", "BST"): 0,
    ("WET", "WEST"): 0,
    ("CET", "CEST"): 1,
    ("MEZ", "MESZ"): 1,
    ("EET", "EEST"): 2,
    ("AEST", "AEDT"): 10,
    ("NZST", "NZDT"): 12,
    ("AKST", "AKDT"): -9,
    **{(f"{letter}ST", f"{letter}DT"): -hours for hours, letter in enumerate("AECMP", 4)},
}
_OFFSETS = {name: f"{hours + k:+03}:00" for names, hours in _ZONES.items() for k, name in enumerate(names)}


class Elapsed(NamedTuple):
    seconds: np.ndarray  # since the first that is known, with NaN where one is not
    origin: Fraction = Fraction(0)  # of that first one, in seconds since 1970 or since midnight

    @classmethod
    def unknown(cls, count: int) -> Elapsed:
        return cls(np.full(count, np.nan))


def to_seconds(stamps: pd.Series, asked: str | None) -> Elapsed:
    """The `asked` format may cover only the date, or only the clock."""
    if "%Z" not in (asked or "") and stamps.iloc[:_EXAMPLES].str.contains(r":\d\d.*[A-Z]{3}(?<!UTC)$").any():
        stamps = _with_offsets(stamps)
    first = stamps.iloc[:_EXAMPLES]
    example = max(filter(STAMP.fullmatch, first), key=lambda each: (":" in each, len(each)), default="")
    if not (shape := STAMP.fullmatch(example)):
        return _by_format(stamps, asked) if asked else Elapsed.unknown(len(stamps))
    if not (shape["date"] or shape["half"] or shape["zone"]) and _DURATION.fullmatch(asked or "%H:%M"):
        return _durations(stamps, shape, asked)
    if not (formats := list(_formats(shape, asked))):
        return Elapsed.unknown(len(stamps))
    if len(formats) > 1:  # those that cannot read some of them are weeded out cheaply
        some = stamps.iloc[:: 1 + len(stamps) // _TRIALS]
        faults = [np.isnan(_by_format(some, each).seconds).sum() for each in formats]
        formats = [each for each, count in zip(formats, faults, strict=True) if count == min(faults)]
    readings = {each: _by_format(stamps, each) for each in formats}
    return readings[_only_format({form: each.seconds for form, each in readings.items()}, example)]


def _with_offsets(stamps: pd.Series) -> pd.Series:
    """Replaces the names of zones. An unknown one does no harm if there is no other."""
    names = sorted(stamps.str.extract(_ZONE_NAME)[0].dropna().unique())
    if len(names) > 1 and not set(names) <= _OFFSETS.keys():
        raise ValueError(
            f"the offsets of the zones {names} are not known. Write them as numbers, such as +01:00"
        )
    return stamps.str.replace(_ZONE_NAME, lambda name: _OFFSETS.get(name[0], "+00:00"), regex=True)


def _only_format(readings: dict[str, np.ndarray], example: str) -> str:
    """Of those that read the most stamps, and in which time does not fall."""

    def faults(form: str) -> tuple[int, bool]:
        return int(np.isnan(readings[form]).sum()), bool((np.diff(readings[form]) < 0).any())

    best = min(readings, key=faults)
    for other, seconds in readings.items():
        # The year seldom comes first in two digits, so that is a rival only if it makes a shorter log.
        is_rival = not other.startswith("%y") or seconds[-1] < readings[best][-1]
        if is_rival and faults(other) == faults(best) == (0, False) and (seconds != readings[best]).any():
            doubt = "the day or the year" if other.startswith("%y") else "the day or the month"
            raise ValueError(f"in {example!r} {doubt} may come first. Pass time_format={best!r} or {other!r}")
    return best


def _formats(shape: re.Match[str], asked: str | None) -> Iterator[str]:
    has_date, has_clock = (each.search(asked or "") for each in (_NAMES_A_DATE, _NAMES_A_CLOCK))
    if asked and ((has_date and has_clock) or _moments(pd.Series([shape[0]]), asked).notna().all()):
        yield asked
    elif not asked and re.match(r"\d{4}-\d\d-\d\d", shape[0]) and not shape["half"]:
        yield "ISO8601"
    else:
        clock = asked if asked and has_clock else _clock_format(shape)
        for date in [asked] if asked and has_date else _date_formats(shape["date"] or ""):
            yield date + (shape["gap"] or "") + clock


def _clock_format(shape: re.Match[str]) -> str:
    if not shape["clock"]:
        return ""
    form = ("%I:%M" if shape["half"] else "%H:%M") + ":%S" * bool(shape["seconds"])
    endings = {"part": (r"\d+", "%f"), "half": (r"\w+", "%p"), "zone": (r"\S+", "%z")}
    form += "".join(re.sub(*change, shape[name] or "") for name, change in endings.items())
    return form.replace("%z", "UTC") if "UTC" in shape[0] else form


def _date_formats(date: str) -> Iterator[str]:
    """Each order of the fields that their lengths allow. With dots, the month never comes first."""
    fields = re.findall(r"\w+", date)
    for order in {0: [""], 2: ["dm", "md"], 3: ["dmy", "ymd"] + ["mdy"] * ("." not in date)}[len(fields)]:
        pairs = list(zip(order, fields, strict=True))
        if all(kind == "m" if field.isalpha() else kind == "y" or len(field) < 3 for kind, field in pairs):
            yield re.sub(r"\w+", "{}", date).format(*(_directive(*each) for each in pairs))


def _directive(kind: str, field: str) -> str:
    if field.isalpha():
        return "%b" if len(field) == 3 else "%B"
    return "%Y" if len(field) == 4 else f"%{kind}"


def _by_format(stamps: pd.Series, form: str) -> Elapsed:
    period = next((each for name, each in _PERIODS.items() if re.search(f"%{name}", form)), np.inf)
    if period == 365 * _DAY:  # with no year, the one that can hold a 29th of February is the last resort
        moments = _moments("2001 " + stamps, f"%Y {form}")
        if moments.isna().any():
            moments, period = _moments("2000 " + stamps, f"%Y {form}"), period + _DAY
    else:
        moments = _moments(stamps, form)
    return _unwound(since_first(moments), period)


def _moments(stamps: pd.Series, form: str) -> pd.Series:
    """Writers drop a fraction, seconds or a whole clock that is zero, and some end a day at 24:00."""

    def read(some: pd.Series, how: str) -> pd.Series:
        return pd.to_datetime(some, format=how, utc=True, errors="coerce", cache=False)

    found, whole = read(stamps, form), re.sub(r"[.,]%f", "", form)
    others = [whole, *(whole.replace("%S", f"%S{mark}%f") for mark in ".,"), whole.replace(":%S", "")]
    for each in dict.fromkeys([*others, re.sub(r"[,\sT]*%[HI].*", "", form) or form]):
        left = stamps[found.isna()]
        if len(left):
            ends_day = left.str.contains(r"(?<![\d:])24:")
            left = left.str.replace(r"(?<![\d:])24:", "00:", regex=True)
            left = left.str.replace(",", ".") if form == "ISO8601" else left
            late = read(left, each).dt.as_unit("ns") + pd.to_timedelta(ends_day.astype(int), "D")
            found = found.dt.as_unit("ns").fillna(late)
    return found


def _durations(stamps: pd.Series, shape: re.Match[str], asked: str | None) -> Elapsed:
    """Clocks with no date, whose first field may pass 24 or 60."""
    are_minutes = asked.startswith("%M") if asked else shape["part"] and not shape["seconds"]
    if not (shape["seconds"] or shape["part"] or asked):
        warnings.warn(
            f"Times such as {shape[0]!r} are read as hours and minutes. "
            "Pass time_format='%H:%M' if they are, or '%M:%S'.",
            stacklevel=2,
        )
    if shape["part"] and "," in shape["part"]:
        stamps = stamps.str.replace(r"(?<=\d),(?=\d)", ".", regex=True)
    if asked or not shape["seconds"]:
        whole = stamps.str.count(":") == 2
        stamps = stamps.where(whole, "0:" + stamps if are_minutes else stamps + ":00")
    spans = pd.to_timedelta(stamps.where(stamps.str.contains(":|day")), errors="coerce")
    period = 3600 if are_minutes else _DAY
    return _unwound(since_first(spans), period if spans.max().total_seconds() <= period else np.inf)


def _unwound(elapsed: Elapsed, period: float) -> Elapsed:
    """A clock that jumps back by over half its round has begun a new one."""
    if np.isinf(period):
        return elapsed
    rounds = np.append(0, np.cumsum(np.diff(elapsed.seconds) < -period / 2))
    return elapsed._replace(seconds=elapsed.seconds + period * rounds)


def since_first(moments: pd.Series) -> Elapsed:
    if moments.isna().all():
        return Elapsed.unknown(len(moments))
    first, second = moments.iloc[moments.notna().argmax()], np.timedelta64(1, "s")
    origin = Fraction(int(first.asm8.view(np.int64)), int(second / np.timedelta64(1, first.unit)))
    return Elapsed((moments - first).to_numpy() / second, origin)
