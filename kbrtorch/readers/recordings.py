"""`read_trajectories`: recorded runs from files and data frames."""

from __future__ import annotations

import glob
import math
import operator
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate, chain
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.readers import joining, times
from kbrtorch.readers.channels import SeparateChannels
from kbrtorch.readers.delimited import Spelling, TextTable
from kbrtorch.readers.frames import is_frame
from kbrtorch.readers.opening import Opened, open_table
from kbrtorch.readers.table_channels import SeveralFiles, clock_of
from kbrtorch.readers.tables import Table, checked_numbers
from kbrtorch.support.files import PathLike
from kbrtorch.support.labels import Column
from kbrtorch.trajectories import Trajectories, check_same_units

Columns = Column | Sequence[Column]

_TIME_OR_STEP = "Give either time, the column of times, or step, the positive time between samples."


@dataclass(frozen=True)
class Signals:
    t: np.ndarray  # (T,)
    values: dict[str, Any]  # for each group of columns, (..., T, channels)
    labels: dict[str, list[str]]
    columns: dict[str, Any]  # as `Trajectories.columns`
    origin: Fraction | None = None  # the second from which t counts, if it is not in the file's own numbers


def read_trajectories(
    files: PathLike | Sequence[PathLike] | Any,
    *,
    inputs: Columns,
    outputs: Columns | None = None,
    states: Columns | None = None,
    derivatives: Columns | None = None,
    time: Columns | None = None,
    step: float | None = None,
    interpolation: str = "hold",
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
) -> Trajectories | list[Trajectories]:
    """The run in one file, or a list of runs from a list of files or a pattern such as `logs/*.csv`.

    An empty output is a missing sample. A long gap in an input splits its run, and so gives a list too.
    Files that each hold only some of the named signals are one run, and are joined on their times.

    Args:
        files: delimited text, a spreadsheet, Parquet, `.mat`, `.npz`, WAV, TDMS, MDF or ULog, or a pandas or
            Polars frame.
        inputs: a column's name or position (from 0), or a list of them. A variable may hold several channels.
            In a table with a row for each reading, the names are its tags.
        outputs: likewise. Without them, the states are a field.
        states: likewise, if they were recorded.
        derivatives: those of the states, if they were recorded.
        time: the column of times, or a list of their parts. All but one column of plain numbers become
            seconds since the first. The default is a logger's own times, or a frame's index or dates.
        step: in place of `time`, the time between samples.
        interpolation: how the inputs behave between samples: "hold" or "linear".
        delimiter: for text; found from the file by default, like the three below.
        decimal: "." or ",".
        encoding: such as "cp1251".
        time_format: as for `strptime`, such as "%d/%m/%Y %H:%M", or for numbers a unit, such as "days"
            or "ms". Several columns take a word each.
    """
    groups = {"u": inputs, "y": outputs, "x": states, "x_dot": derivatives}
    wanted = {name: columns for name, columns in groups.items() if columns is not None}
    spelling = Spelling(delimiter, decimal, encoding, time_format)

    def read(table: Opened) -> list[Trajectories]:
        with warnings.catch_warnings(record=True, action="always") as said:
            found = read_signals(table, wanted, time, step, spelling, interpolation)
            names: dict[str, Any] = {"input_names": found.labels["u"], "output_names": found.labels.get("y")}
            runs = Trajectories(found.t, **found.values, interpolation=interpolation, **names)
        name = str(table.path)
        for each in said:
            place = "" if str(each.message).startswith(name) else f"{name}: "
            warnings.warn(f"{place}{each.message}", each.category, stacklevel=4)
        runs.columns = found.columns
        return runs.unbroken()

    is_list = isinstance(files, Sequence) and not isinstance(files, str)
    given: Any = files if is_list else [files]
    sources = [each for pattern in given for each in _expand(pattern)]
    asked = [each for columns in wanted.values() for each in as_columns(columns)]
    tables = _tables_of_runs(sources, asked, [] if time is None else as_columns(time), spelling)
    runs = [run for table in tables for run in read(table)]
    check_same_units(runs)
    is_single = not is_list and (is_frame(files) or Path(given[0]).exists())
    return runs[0] if is_single and len(runs) == 1 else runs


def _tables_of_runs(
    sources: list[Any], asked: list[Column], time: list[Column], spelling: Spelling
) -> Iterator[Opened]:
    """Each source is a run, unless none has all the signals that they have together."""
    signals = [each for each in asked if isinstance(each, str)]
    names = [each for each in time if isinstance(each, str)] + signals
    tables: Iterator[Opened] = (open_table(each, spelling, names, next(iter(time), None)) for each in sources)
    partial = []
    for table in tables:
        partial.append(table)
        if all(map(table.has, signals)):
            break
    else:
        if len(partial) > 1 and all(map((together := SeveralFiles(partial, time)).has, signals)):
            partial = [together]
    while partial:
        yield partial.pop(0)
    yield from tables


def read_signals(
    source: Any,
    groups: Mapping[str, Columns],
    time: Columns | None,
    step: float | None,
    spelling: Spelling,
    interpolation: str,
) -> Signals:
    """The times, and the values of each group of columns. Outputs "y" and inputs "u" may hold NaN."""
    lists = {name: as_columns(each) for name, each in groups.items()}
    if not all(each for name, each in lists.items() if name != "u"):
        raise ValueError("A list of columns is empty. Name at least one output.")
    form = spelling.time_format
    times.check_format(form)
    parts = [] if time is None else as_columns(time)
    asked = [*chain(*lists.values())]
    names = [each for each in parts + asked if isinstance(each, str)]
    table = open_table(source, spelling, names, next(iter(parts), None))
    if not (step is None or (0 < step < math.inf and time is None)):
        raise ValueError(_TIME_OR_STEP)
    units_given = {} if form is None or "%" in form else {"time_format": form}
    if isinstance(table, SeparateChannels):
        found = _joined_signals(table, lists, parts, step, form, interpolation)
        return replace(found, columns=found.columns | units_given)
    clock = [] if step else clock_of(table, parts)
    parts = parts or clock
    if not (clock or step):
        raise ValueError(_TIME_OR_STEP)
    if isinstance(table, TextTable):
        table.load(asked, clock)
    values = {name: [checked_numbers(table, c, name in "uy") for c in each] for name, each in lists.items()}
    t, unit, origin = times.read_times(table, clock, form) if parts else (None, "", None)
    shapes = {array.shape[:-1] for arrays in values.values() for array in arrays}
    length = max(shape[-1] for shape in shapes)
    if len(shapes) > 1 or length < 2 or (t is not None and len(t) != length):
        every = sorted(shapes | (set() if t is None else {t.shape}))
        raise ValueError(
            f"{table.path}: the signals need one length, of at least 2 samples, but have shapes {every}."
        )
    shape = shapes.pop()
    joined = {name: np.concatenate([np.zeros((*shape, 0)), *arrays], -1) for name, arrays in values.items()}
    if t is None:
        t = np.arange(length) * float(step or 0)
    else:
        t, rows = times.rising(t, table, parts[0], joined["u"], interpolation)
        joined = {name: each[..., rows, :] for name, each in joined.items()}
    labels = {
        name: [label for column in columns for label in table.labels(column)]
        for name, columns in lists.items()
    }
    return Signals(t, joined, labels, _record(table, lists, parts, step, unit) | units_given, origin)


def _joined_signals(
    source: SeparateChannels,
    lists: dict[str, list[Column]],
    time: list[Column],
    step: float | None,
    form: str | None,
    interpolation: str,
) -> Signals:
    """The inputs "u" must be the first of the `lists`."""
    channels = source.read([*chain(*lists.values())], time, form)
    if step is not None:
        values = joining.side_by_side(channels, source.path)
        t, origin = np.arange(len(values[0])) * float(step), None
    elif any(each.t is None for each in channels):
        raise ValueError(f"{source.path} has no times of its own. {_TIME_OR_STEP}")
    else:
        count = len(lists["u"])
        t, origin, values = joining.joined(channels[:count], channels[count:], interpolation, source.path)
    ends = dict(zip(lists, accumulate(map(len, lists.values())), strict=True))
    places = {name: slice(ends[name] - len(each), ends[name]) for name, each in lists.items()}
    stacked = {name: np.reshape(values[own], (-1, len(t))).T for name, own in places.items()}
    for name in (name for name, each in stacked.items() if name not in "uy" and np.isnan(each).any()):
        raise ValueError(
            f"In {source.path}, {lists[name]} lack some times. Only inputs and outputs may have gaps."
        )
    named = {"inputs": channels[places["u"]], "outputs": channels[places.get("y", slice(0))]}
    record = {
        "time": None if step else time if len(time) > 1 else next(iter(time), "time"),
        "step": None if step is None else float(step),
        **{name: [each.label for each in own] for name, own in named.items()},
        "units": {
            "time": ["" if step else channels[0].time_unit],
            **{name: [each.unit for each in own] for name, own in named.items()},
        },
    }
    return Signals(
        t,
        stacked,
        {name: [each.label for each in channels[own]] for name, own in places.items()},
        record,
        origin,
    )


def _record(
    table: Table, lists: dict[str, list[Column]], time: list[Column], step: float | None, time_unit: str
) -> dict[str, Any]:
    """The columns by their own labels, if the file has any, and their units."""

    def named(columns: list[Column]) -> list[Column]:
        return [table.labels(each)[0] for each in columns] if table.header else columns

    groups = {"inputs": lists["u"], "outputs": lists.get("y", [])}
    return {
        "time": named(time) if len(time) > 1 else next(iter(named(time)), None),
        "step": None if step is None else float(step),
        **{name: named(each) for name, each in groups.items()},
        "units": {
            "time": [time_unit],
            **{name: list(map(table.unit, each)) for name, each in groups.items()},
        },
    }


def as_columns(columns: Any) -> list[Column]:
    listed = [columns] if isinstance(columns, str) or not hasattr(columns, "__iter__") else columns
    return [str(each) if isinstance(each, str) else operator.index(each) for each in listed]


def _expand(pattern: Any) -> list[Any]:
    if is_frame(pattern) or Path(pattern).exists():
        return [pattern]
    if not (found := sorted(glob.glob(str(pattern)))):  # noqa: PTH207  (Path.glob takes no absolute pattern)
        raise FileNotFoundError(f"There is no file {pattern}. Check the path.")
    return [*found]
