"""The times of a table, from one column or several. The file or the user says what they mean."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from kbrtorch.readers import stamps, text
from kbrtorch.readers.delimited import TextTable
from kbrtorch.readers.stamps import Elapsed
from kbrtorch.readers.tables import Table, checked_numbers
from kbrtorch.support import labels
from kbrtorch.support.labels import Column, plain

UNITS = {"days": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

_PARTS = {  # the format that the last word of a label names
    "%Y": "years?|yr|yyyy",
    "%m": "months?|mon|mnth|mo",
    "days": "days?|dd|dy|d|doy",
    "h": "hours?|hrs?|hh?",
    "min": "minutes?|mins?",
    "s": "seconds?|secs?|ss?",
    "ms": "m(illi)?s(ec(ond)?s?)?|millis",
    "us": "(u|μ|micro)s(ec(ond)?s?)?|micros",
    "ns": "n(ano)?s(ec(ond)?s?)?|nanos",
}
_PACKED = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits
_TIME_LABEL = re.compile(r"^(t|s|column \d+)\b|time|temps|zeit|sec|min|hour|day", re.IGNORECASE)
_DATE_LABEL = re.compile(r"(?<![a-z])dat(e|um)", re.IGNORECASE)
_SPREADSHEET_DAYS = 25_000, 75_000  # about 1970 to 2100


class Times(NamedTuple):
    t: np.ndarray  # (T,)
    unit: str  # if it is known
    origin: Fraction | None = (
        None  # the second from which t counts, or None if t is in the file's own numbers
    )


def check_format(form: str | None) -> None:
    if form is not None and not (form.split() and ("%" in form or set(form.split()) <= set(UNITS))):
        raise ValueError(
            f"time_format must be one of strptime, such as '%d/%m/%Y %H:%M', or a unit for each column of "
            f"numbers, among {', '.join(UNITS)}. Got {form!r}."
        )


def read_times(table: Table, columns: Sequence[Column], form: str | None) -> Times:
    """Plain numbers stay. All else becomes seconds since the first."""
    if len(columns) == 1 and form is None and not _holds_stamps(table, columns[0]):
        return _plain_numbers(table, columns[0])
    pieces = _pieces(table, columns, form)
    parts = [_elapsed(table, each, piece) for each, piece in pieces.items() if piece in UNITS]
    if spelt := {each: piece for each, piece in pieces.items() if piece not in UNITS}:
        parts.append(_from_stamps(table, spelt))
    if len({len(each.seconds) for each in parts}) > 1:
        raise ValueError(f"{table.path}: the times {list(columns)} differ in length.")
    unit = table.unit(columns[-1]) if len(spelt) == len(pieces) else "s"
    return Times(
        np.sum([each.seconds for each in parts], 0), unit, sum((each.origin for each in parts), Fraction(0))
    )


def _holds_stamps(table: Table, column: Column) -> bool:
    cells = table.cells(column)
    first = [str(each).strip() for each in cells.iloc[:3]]
    is_in_unknown_format = all(":" in each for each in first)
    return cells.dtype.kind in "mM" or any(map(text.is_stamp, first)) or is_in_unknown_format


def _pieces(table: Table, columns: Sequence[Column], form: str | None) -> dict[Column, str]:
    """For each column a unit, a part of a format, or nothing."""
    if form is not None:
        words = form.split()
        if len(words) == len(columns):
            return dict(zip(columns, words, strict=True))
        if "%" not in form:
            raise ValueError(f"time_format={form!r} needs one unit for each of the columns {list(columns)}.")
        return dict.fromkeys(columns, "") | {columns[0]: form}
    pieces = {each: "" if _holds_stamps(table, each) else _named_part(table, each) for each in columns}
    if "%m" in pieces.values():
        pieces = {each: "%d" if piece == "days" else piece for each, piece in pieces.items()}
    # A date comes before its clock.
    return dict(sorted(pieces.items(), key=lambda each: ":" in str(table.cells(each[0]).iloc[0])))


def _named_part(table: Table, column: Column) -> str:
    label = table.labels(column)[0]
    for word in (table.unit(column), re.split(r"[\s._/:#]", labels.without_unit(label))[-1]):
        for piece, spellings in _PARTS.items():
            if re.fullmatch(spellings, plain(word)):
                return piece
    raise ValueError(
        f"{table.path} does not say what part of the time {label!r} is. Pass time_format= with a word for "
        "each column, such as '%Y %m %d' or 's ns'."
    )


def _vector(table: Table, column: Column) -> np.ndarray:
    values = checked_numbers(table, column, allows_gaps=False)
    if values.shape[1:] != (1,):
        raise ValueError(f"{table.path}: the times {column!r} must be a vector, not of shape {values.shape}.")
    return values[:, 0]


def _since_first(table: Table, column: Column) -> tuple[np.ndarray, Fraction]:
    """Returns the differences from the first number, and that number. Whole ones keep all their digits."""
    values, cells = _vector(table, column), table.cells(column)
    if cells.dtype.kind in "iu":
        whole = cells.to_numpy(np.int64)
        return (whole - whole[0]).astype(float), Fraction(int(whole[0]))
    return values - values[0], Fraction(values[0])


def _elapsed(table: Table, column: Column, unit: str) -> Elapsed:
    differences, first = _since_first(table, column)
    seconds, origin = differences * UNITS[unit], first * Fraction(str(UNITS[unit]))
    if unit == "days" and abs(first) > 1e4:  # so many digits leave a spreadsheet a millisecond at best
        return Elapsed(seconds.round(3), round(origin, 3))
    return Elapsed(seconds, origin)


def _from_stamps(table: Table, pieces: dict[Column, str]) -> Elapsed:
    column, form = next(iter(pieces)), " ".join(filter(None, pieces.values()))
    cells = table.cells(column)
    if len(pieces) == 1 and cells.dtype.kind in "mM":
        seconds, origin = stamps.since_first(cells)
    else:
        frame = pd.DataFrame({k: table.cells(each) for k, each in enumerate(pieces)})
        # Parts of a date change seldom, so only the rows that differ from the last are spelt out.
        is_new = np.ones(len(frame), bool)
        if any(each.kind in "iuf" for each in frame.dtypes):
            is_new = frame.ne(frame.shift()).any(axis=1).to_numpy()
        first, *others = (_spelt(frame[k][is_new], piece) for k, piece in enumerate(pieces.values()))
        cells = first.str.cat(others, sep=" ") if others else first
        stated = {"mm:ss": "%M:%S", "hh:mm": "%H:%M"}.get(plain(table.unit(column)))
        try:
            seconds, origin = stamps.to_seconds(cells, form or stated)
        except ValueError as error:
            raise ValueError(f"{table.where(0, column)}: {str(error).rstrip('.')}.") from error
        rows = is_new.cumsum() - 1
        cells, seconds = cells.iloc[rows], seconds[rows]
    wrong = np.isnan(seconds)
    if wrong.any():
        row, remedy = int(wrong.argmax()), f"time_format={form!r}" if form else "pass time_format="
        raise ValueError(
            f"{table.where(row, column)}: {cells.iloc[row]!r} is not a time. Fix it, or {remedy}."
        )
    return Elapsed(seconds, origin)


def _spelt(cells: pd.Series, form: str) -> pd.Series:
    """Packed digits get back the zeros that they began with."""
    if cells.dtype.kind in "iuf" and (cells % 1 == 0).all():
        cells = cells.astype(np.int64)
    words = cells.astype(str).fillna("").str.strip()
    if re.fullmatch(r"(%[YymdjHMS]){2,}", form):
        return words.str.zfill(len(pd.Timestamp(2000, 1, 1).strftime(form)))
    return words


def _plain_numbers(table: Table, column: Column) -> Times:
    """Values never decide what they mean. They only raise a doubt, where the file names no unit."""
    t, label, unit = _vector(table, column), table.labels(column)[0], table.unit(column)
    if abs(t[0]) > text.EXACT_IN_FLOAT:  # as floats, the steps would be uneven
        differences, first = _since_first(table, column)
        return Times(differences, unit, first)
    if unit or len(t) < 2:
        return Times(t, unit)
    if (form := _as_packed_dates(t)) is not None:
        raise ValueError(
            f"{table.where(0, column)}: {t[0]:.0f} may be a number or a date. Pass time_format={form!r}, or "
            f"its unit, among {', '.join(UNITS)}."
        )
    steps = np.diff(t[:1000])
    if _is_packed_clock(t):
        warnings.warn(
            f"{table.path}: {label!r} is read as it stands, but it skips as the digits of a clock do. "
            "Pass time_format='%H%M%S' or '%H%M' if it is one, or else its unit, such as 's'.",
            stacklevel=2,
        )
    if _SPREADSHEET_DAYS[0] < t[0] < t[-1] < _SPREADSHEET_DAYS[1]:
        remedy = "Pass time_format='days' if it holds a spreadsheet's dates, or else its unit, such as 's'."
        if _DATE_LABEL.search(label):
            warnings.warn(f"{table.path}: {label!r} is read as dates, in days. {remedy}", stacklevel=2)
            seconds, origin = _elapsed(table, column, "days")
            return Times(seconds, "s", origin)
        is_round = np.allclose(steps, steps.round(4), rtol=0, atol=1e-9)
        seconds = steps * UNITS["days"]
        are_hours = np.median(steps) < 0.5 and np.allclose(
            24 * steps, (24 * steps).round(), rtol=0, atol=1e-6
        )
        if are_hours or (not is_round and np.allclose(seconds, seconds.round(1), rtol=0, atol=0.01)):
            warnings.warn(f"{table.path}: {label!r} is read as it stands. {remedy}", stacklevel=2)
    if not _TIME_LABEL.search(label) and t[0] in (0, 1) and (np.diff(t) == 1).all():
        if isinstance(table, TextTable) and (step := table.stated_step()):
            return Times(t * step, "")
        warnings.warn(
            f"{table.path}: {label!r} looks like a counter. If it is no time, pass step=.", stacklevel=2
        )
    return Times(t, "")


def _is_packed_clock(t: np.ndarray) -> bool:
    """Whether digits such as 105950 and 110000 are valid as a clock, and in more even steps as one."""
    for some in (t[:: 1 + len(t) // 1000], t):  # a few samples rule out most long columns far sooner
        hours, minutes, seconds = some // 10_000, some // 100 % 100, some % 100
        if some.min() < 0 or hours.max() > 24 or minutes.max() >= 60 or seconds.max() >= 60:
            return False
    as_clock = np.diff(3600 * hours + 60 * minutes + seconds)
    return bool(np.ptp(as_clock) < np.ptp(np.diff(t)) / 2)


def _as_packed_dates(t: np.ndarray) -> str | None:
    """The format of digits such as 20240131, if it reads them all, and evens out their steps."""
    form = _PACKED.get(len(f"{t[0]:.0f}"))
    if form is None or not 1900 <= int(f"{t[0]:.0f}"[:4]) < 2100 or (t % 1).any() or not np.ptp(np.diff(t)):
        return None
    some = pd.Series(t[:: 1 + len(t) // 1000])
    return None if np.isnan(stamps.to_seconds(_spelt(some, form), form).seconds).any() else form


def rising(
    t: np.ndarray, table: Table, column: Column, u: np.ndarray, interpolation: str
) -> tuple[np.ndarray, np.ndarray | slice]:
    """Increasing times, and their rows. A repeated time marks a jump, and its last row follows the jump."""
    steps = np.diff(t)
    repeats = steps == 0
    # A coarse clock, if no input jumps there.
    if repeats.mean() > 0.6 or (repeats.sum() > 5 and repeats.mean() > 0.3):
        jumps = (np.diff(u, axis=-2) != 0).any(-1).reshape(-1, len(steps)).any(0)
        repeats &= jumps[repeats].mean() > 0.9 and 2 * jumps[~repeats].sum() <= (~repeats).sum()
    wrong = (steps <= 0) & ~repeats
    if wrong.any() or repeats.all():
        row = int(wrong.argmax()) + 1
        fault = "is repeated" if steps[row - 1] == 0 else f"comes after {t[row - 1]:.10g}"
        raise ValueError(
            f"{table.where(row, column)}: the time {t[row]:.10g} {fault}. Sort the rows and remove repeats, "
            "put each run in its own file, list all the columns of the time, or pass step=."
        )
    some = steps[:: 1 + len(steps) // 10_000]
    usual = np.median(some[some > 0] if some.any() else steps[~repeats])
    if steps.max() > 1.9 * usual and np.mean(abs(steps / usual - 1) < 0.45) > 0.9:
        warnings.warn(
            f"{table.where(int(steps.argmax()) + 1, column)}: a gap of {steps.max():.6g} in times that are "
            f"usually {usual:.6g} apart. The input is taken to hold across it. Otherwise, split the file.",
            stacklevel=2,
        )
    if not repeats.any():
        return t, slice(None)
    # A line must still run to the value before the jump, so that row is kept, a moment earlier.
    before = np.append(repeats, False) & np.append(False, ~repeats) & (interpolation == "linear")
    kept = ~np.append(repeats, False) | before
    return (t - 1e-6 * np.append(0, steps) * before)[kept], kept
