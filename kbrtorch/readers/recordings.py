"""`read_trajectories`: recorded runs from files and data frames."""

from __future__ import annotations

import glob
import math
import operator
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.readers import stamps
from kbrtorch.readers.containers import is_container
from kbrtorch.readers.delimited import Spelling, TextTable
from kbrtorch.readers.encodings import plain
from kbrtorch.readers.frames import FrameTable, is_frame, read_parquet, sheet_as_text
from kbrtorch.readers.labels import Column
from kbrtorch.readers.variables import ArrayTable
from kbrtorch.support.files import PathLike
from kbrtorch.trajectories import Trajectories, check_same_units

Columns = Column | Sequence[Column]
Table = TextTable | ArrayTable | FrameTable

_TIME_LABEL = re.compile(r"^(t|s|column \d+)\b|time|temps|zeit|sec|min|hour|day", re.IGNORECASE)


@dataclass(frozen=True)
class Signals:
    t: np.ndarray  # (T,)
    values: dict[str, Any]  # for each group of columns, (..., T, channels)
    labels: dict[str, list[str]]
    columns: dict[str, Any]  # as `Trajectories.columns`


def read_trajectories(
    files: PathLike | Sequence[PathLike] | Any,
    *,
    inputs: Columns,
    outputs: Columns,
    states: Columns | None = None,
    derivatives: Columns | None = None,
    time: Column | None = None,
    step: float | None = None,
    interpolation: str = "hold",
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
) -> Trajectories | list[Trajectories]:
    """The run in one file, or a list of runs from a list of files or a pattern such as `logs/*.csv`.

    An empty output is a missing sample. A long gap in an input splits its run, and so gives a list too.

    Args:
        files: delimited text, a spreadsheet, Parquet, `.mat` or `.npz`, or a pandas or Polars frame.
        inputs: a column's name or position (from 0), or a list of them. A variable may hold several channels.
        outputs: likewise.
        states: likewise, if they were recorded.
        derivatives: those of the states, if they were recorded.
        time: the column of times. Date and clock stamps become seconds since the first. A frame's
            own index or column of dates is the default.
        step: in place of `time`, the time between samples.
        interpolation: how the inputs behave between samples: "hold" or "linear".
        delimiter: for text; found from the file by default, like the three below.
        decimal: "." or ",".
        encoding: such as "cp1251".
        time_format: for `datetime.strptime`, such as "%d/%m/%Y %H:%M".
    """
    groups = {"u": inputs, "y": outputs, "x": states, "x_dot": derivatives}
    wanted = {name: columns for name, columns in groups.items() if columns is not None}
    spelling = Spelling(delimiter, decimal, encoding, time_format)

    def read(source: Any) -> list[Trajectories]:
        found = read_signals(source, wanted, time, step, spelling, interpolation)
        names: dict[str, Any] = {"input_names": found.labels["u"], "output_names": found.labels["y"]}
        with warnings.catch_warnings(record=True, action="always") as said:
            runs = Trajectories(found.t, **found.values, interpolation=interpolation, **names)
        for each in said:
            warnings.warn(f"{'The frame' if is_frame(source) else source}: {each.message}", stacklevel=4)
        runs.columns = found.columns
        return runs.unbroken()

    is_list = isinstance(files, Sequence) and not isinstance(files, str)
    given: Any = files if is_list else [files]
    sources = [each for pattern in given for each in _expand(pattern)]
    runs = [run for source in sources for run in read(source)]
    check_same_units(runs)
    is_single = not is_list and (is_frame(files) or Path(given[0]).exists())
    return runs[0] if is_single and len(runs) == 1 else runs


def read_signals(
    source: Any,
    groups: Mapping[str, Columns],
    time: Column | None,
    step: float | None,
    spelling: Spelling,
    interpolation: str,
) -> Signals:
    """The times, and the values of each group of columns. Outputs "y" and inputs "u" may hold NaN."""
    lists = {name: _as_columns(each) for name, each in groups.items()}
    if not all(each for name, each in lists.items() if name != "u"):
        raise ValueError("A list of columns is empty. Name at least one output.")
    time = None if time is None else _as_columns(time)[0]
    asked = [column for column in chain([time], *lists.values()) if column is not None]
    table = open_table(source, spelling, [each for each in asked if isinstance(each, str)], time)
    if time is step is None and isinstance(table, FrameTable):
        time = table.own_time
    if (time is None) == (step is None) or not (step is None or 0 < step < math.inf):
        raise ValueError("Give either time, the column of times, or step, the positive time between samples.")
    table.load(asked)
    values = {
        name: [_checked(table, column, name in "uy") for column in columns] for name, columns in lists.items()
    }
    times = None if time is None else _times(table, time)
    shapes = {array.shape[:-1] for arrays in values.values() for array in arrays}
    length = max(shape[-1] for shape in shapes)
    if len(shapes) > 1 or length < 2 or (times is not None and times.shape != (length, 1)):
        found = sorted(shapes | (set() if times is None else {times.shape[:-1]}))
        raise ValueError(
            f"{table.path}: the signals need one length, of at least 2 samples, but have shapes {found}."
        )
    shape = shapes.pop()
    joined = {name: np.concatenate([np.zeros((*shape, 0)), *arrays], -1) for name, arrays in values.items()}
    t = np.arange(length) * float(step or 0) if times is None else times[:, 0]
    if time is not None:
        t, rows = _rising(t, table, time, joined, interpolation)
        joined = {name: each[..., rows, :] for name, each in joined.items()}
    labels = {
        name: [label for column in columns for label in table.labels(column)]
        for name, columns in lists.items()
    }
    names = [
        [
            each if isinstance(each, int) and not table.header else table.labels(each)[0]
            for each in lists.get(key, [])
        ]
        for key in "uy"
    ]
    units = [[table.unit(column) for column in lists.get(key, [])] for key in "uy"]
    columns = {
        "time": time if time is None or not table.header else table.labels(time)[0],
        "step": None if step is None else float(step),
        "inputs": lists["u"] if isinstance(table, ArrayTable) else names[0],
        "outputs": lists.get("y", []) if isinstance(table, ArrayTable) else names[1],
        "units": {
            "time": ["" if time is None else table.unit(time)],
            "inputs": units[0],
            "outputs": units[1],
        },
    }
    return Signals(t, joined, labels, columns)


def open_table(source: Any, spelling: Spelling, names: list[str], time: Column | None) -> Table:
    """By what the file holds, whatever it is called."""
    if is_frame(source):
        return FrameTable(source, "The frame", spelling.time_format)
    if not (path := Path(source)).is_file():
        raise FileNotFoundError(
            f"There is no file {path}. For a folder, pass a pattern such as 'logs/*.csv'."
        )
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return FrameTable(read_parquet(path), path, spelling.time_format)
    if start == b"\xd0\xcf\x11\xe0" or (start == b"PK\x03\x04" and _is_workbook(path)):
        return TextTable(
            path,
            Spelling("\t", spelling.decimal or ".", None, spelling.time_format),
            names,
            sheet_as_text(path, names),
        )
    return ArrayTable(path, time) if is_container(path) else TextTable(path, spelling, names)


def _is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())


def _as_columns(columns: Any) -> list[Column]:
    listed = [columns] if isinstance(columns, str) or not hasattr(columns, "__iter__") else columns
    return [str(each) if isinstance(each, str) else operator.index(each) for each in listed]


def _checked(table: Table, column: Column, allows_gaps: bool, are_times: bool = False) -> np.ndarray:
    values = table.numbers(column, are_times)
    if (gaps := ~np.isfinite(values)).any() and (gaps.all() or not allows_gaps):
        fault = "The column has no numbers" if gaps.all() else "Only inputs and outputs may have gaps"
        raise ValueError(f"{table.where(int(np.argwhere(gaps)[0, -2]), column)} is a gap. {fault}.")
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _times(table: Table, column: Column) -> np.ndarray:
    times, label = _checked(table, column, False, are_times=True), table.labels(column)[0]
    if stamps.are_serial_dates(times[:, 0], label) and plain(table.unit(column)) not in (
        "s",
        "ms",
        "min",
        "h",
    ):
        warnings.warn(
            f"{table.path}: {label!r} holds a spreadsheet's dates, and is read as seconds.", stacklevel=6
        )
        return ((times - times[0]) * 86_400).round(3)
    if not _TIME_LABEL.search(label) and times[0, 0] in (0, 1) and (np.diff(times, axis=0) == 1).all():
        if isinstance(table, TextTable) and (step := table.stated_step()):
            return times * step
        warnings.warn(
            f"{table.path}: {label!r} looks like a counter. If it is no time, pass step=.", stacklevel=6
        )
    return times


def _expand(pattern: Any) -> list[Any]:
    if is_frame(pattern) or Path(pattern).exists():
        return [pattern]
    if not (found := sorted(glob.glob(str(pattern)))):  # noqa: PTH207  (Path.glob takes no absolute pattern)
        raise FileNotFoundError(f"There is no file {pattern}. Check the path.")
    return [*found]


def _rising(
    t: np.ndarray, table: Table, column: Column, values: dict[str, np.ndarray], interpolation: str
) -> tuple[np.ndarray, np.ndarray | slice]:
    """Increasing times, and their rows. A repeated time marks a jump, and its last row follows the jump."""
    steps = np.diff(t)
    repeats = steps == 0
    # A coarse clock, if no input jumps there.
    if repeats.mean() > 0.6 or (repeats.sum() > 5 and repeats.mean() > 0.3):
        jumps = (np.diff(values["u"], axis=-2) != 0).any(-1).reshape(-1, len(steps)).any(0)
        repeats &= jumps[repeats].mean() > 0.9 and 2 * jumps[~repeats].sum() <= (~repeats).sum()
    if (wrong := (steps <= 0) & ~repeats).any() or repeats.all():
        row = int(wrong.argmax()) + 1
        fault = "is repeated" if steps[row - 1] == 0 else f"comes after {t[row - 1]:.10g}"
        remedy = "Sort the rows and remove repeats, put each run in its own file, or pass step=."
        raise ValueError(f"{table.where(row, column)}: the time {t[row]:.10g} {fault}. {remedy}")
    usual = np.median(steps[~repeats])
    if steps.max() > 1.9 * usual and np.mean(abs(steps / usual - 1) < 0.45) > 0.9:
        warnings.warn(
            f"{table.where(int(steps.argmax()) + 1, column)}: a gap of {steps.max():.6g} in times that are "
            f"usually {usual:.6g} apart. The input is taken to hold across it. Otherwise, split the file.",
            stacklevel=6,
        )
    if not repeats.any():
        return t, slice(None)
    # A line must still run to the value before the jump, so that row is kept, a moment earlier.
    before = np.append(repeats, False) & np.append(False, ~repeats) & (interpolation == "linear")
    kept = ~np.append(repeats, False) | before
    return (t - 1e-6 * np.append(0, steps) * before)[kept], kept
