"""`read_trajectories`: recorded runs from delimited text, `.mat` and `.npz` files."""

from __future__ import annotations

import glob
import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from kbrtorch.files import PathLike
from kbrtorch.readers.containers import find_array, is_container, read_arrays
from kbrtorch.readers.delimited import Column, Spelling, TextTable
from kbrtorch.trajectories import Trajectories

Columns = Column | Sequence[Column]


def read_trajectories(
    files: PathLike | Sequence[PathLike],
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

    Args:
        files: delimited text, `.mat` or `.npz`.
        inputs: a column's name or position (from 0), or a list of them. A variable may hold several channels.
        outputs: likewise.
        states: likewise, if they were recorded.
        derivatives: those of the states, if they were recorded.
        time: the column of times. Date and clock stamps become seconds since the first.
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

    def read(path: PathLike) -> Trajectories:
        t, signals, labels = read_signals(path, wanted, time, step, spelling)
        return Trajectories(
            t, **signals, interpolation=interpolation, input_names=labels["u"], output_names=labels["y"]
        )

    if isinstance(files, Sequence) and not isinstance(files, str):
        return [read(path) for pattern in files for path in _expand(pattern)]
    return read(files) if Path(files).exists() else list(map(read, _expand(files)))


def read_signals(
    path: PathLike, groups: Mapping[str, Columns], time: Column | None, step: float | None, spelling: Spelling
) -> tuple[np.ndarray, dict[str, Any], dict[str, list[str]]]:
    """The times (T,), and for each group of columns its values (..., T, channels) and its labels."""
    if (time is None) == (step is None) or not (step is None or 0 < step < math.inf):
        raise ValueError("Give either time, the column of times, or step, the positive time between samples.")
    lists = {name: [each] if isinstance(each, str | int) else list(each) for name, each in groups.items()}
    if not all(lists.values()):
        raise ValueError("A list of columns is empty. Name at least one input and one output.")
    names = [column for column in chain([time], *lists.values()) if isinstance(column, str)]
    table = _open(path, spelling, names, time)
    values = {name: [table.numbers(column) for column in columns] for name, columns in lists.items()}
    times = None if time is None else table.numbers(time, stamps=True)
    shapes = {array.shape[:-1] for arrays in values.values() for array in arrays}
    length = max(shape[-1] for shape in shapes)
    if len(shapes) > 1 or length < 2 or (times is not None and times.shape != (length, 1)):
        found = sorted(shapes | (set() if times is None else {times.shape[:-1]}))
        raise ValueError(
            f"{path}: the signals need one length, of at least 2 samples, but have shapes {found}."
        )
    t = np.arange(length) * float(step or 0) if times is None else times[:, 0]
    if time is not None:
        _check_times(t, table, time)
    labels = {
        name: [label for column in columns for label in table.labels(column)]
        for name, columns in lists.items()
    }
    return t, {name: np.concatenate(arrays, -1) for name, arrays in values.items()}, labels


def find_inputs(
    path: PathLike,
    names: list[str],
    time: Column | None,
    timed: bool,
    inputs: Columns | None,
    spelling: Spelling,
) -> tuple[Column | None, Columns]:
    """The columns of the times and of a model's inputs, unless given: by name, or else by position."""
    table = _open(path, spelling, [], None)
    if timed and time is None:
        time = next((name for name in ("t", "time") if table.has(name)), 0)
    if inputs is not None:
        return time, inputs
    if all(map(table.has, names)):
        return time, names
    if table.has("u"):
        return time, "u"
    others = table.positions_besides(time)
    if len(others) != len(names):
        raise ValueError(
            f"{path} has no columns called {names}, and {len(others)} others. Name them with --inputs."
        )
    return time, others


def _open(
    path: PathLike, spelling: Spelling, names: list[str], time: Column | None
) -> TextTable | _ArrayTable:
    if not (source := Path(path)).is_file():
        raise FileNotFoundError(
            f"There is no file {source}. For a folder, pass a pattern such as 'logs/*.csv'."
        )
    return _ArrayTable(source, time) if is_container(source) else TextTable(source, spelling, names)


def _expand(pattern: PathLike) -> list[PathLike]:
    if Path(pattern).exists():
        return [pattern]
    if not (found := sorted(glob.glob(str(pattern)))):  # noqa: PTH207  (Path.glob takes no absolute pattern)
        raise FileNotFoundError(f"There is no file {pattern}. Check the path.")
    return [*found]


def _check_times(t: np.ndarray, table: TextTable | _ArrayTable, column: Column) -> None:
    steps = np.diff(t)
    if (steps <= 0).any():
        row = int((steps <= 0).argmax()) + 1
        fault = "is repeated" if steps[row - 1] == 0 else f"comes after {t[row - 1]:.10g}"
        remedy = "Sort the rows and remove repeats, put each run in its own file, or pass step=."
        raise ValueError(f"{table.where(row, column)}: the time {t[row]:.10g} {fault}. {remedy}")
    usual = np.median(steps)
    if np.mean(abs(steps / usual - 1) < 0.45) > 0.9 and steps.max() > 1.9 * usual:
        row = int(steps.argmax()) + 1
        warnings.warn(
            f"{table.where(row, column)}: a gap of {steps.max():.6g} in times that are usually "
            f"{usual:.6g} apart. The input is taken to hold across it. If not so, split the file there.",
            stacklevel=5,
        )


class _ArrayTable:
    """Variables by name, or the columns of the file's only matrix by position."""

    def __init__(self, path: Path, time: Column | None) -> None:
        self.path, self._arrays = path, read_arrays(path)
        self._length: int | None = None
        if isinstance(time, str):
            self._length = self.numbers(time).shape[-2]

    def has(self, name: str) -> bool:
        return find_array(self._arrays, name, self.path) is not None

    def positions_besides(self, column: Column | None) -> list[int]:
        if len(self._arrays) > 1:
            return []
        return [k for k in range(min(next(iter(self._arrays.values())).shape)) if k != column]

    def where(self, row: int, column: Column) -> str:
        return f"{self.path}, sample {row + 1} of {column!r}"

    def labels(self, column: Column) -> list[str]:
        count = self.numbers(column).shape[-1]
        name = column if isinstance(column, str) else f"column {column + 1}"
        return [name] if count == 1 else [f"{name}{k + 1}" for k in range(count)]

    def numbers(self, column: Column, stamps: bool = False) -> np.ndarray:
        """(T, channels), or (runs, T, channels) for an array with three axes."""
        matrices = [name for name, array in self._arrays.items() if math.prod(array.shape) > 1]
        if isinstance(column, str):
            key = find_array(self._arrays, column, self.path)
        else:
            key = matrices[0] if len(matrices) == 1 else None
        if key is None:
            raise ValueError(f"{self.path} has no variable {column!r}. Choose by name among {matrices[:30]}.")
        array = self._arrays[key]
        array = np.atleast_2d(array.toarray() if sp.issparse(array) else array)
        if array.dtype.kind == "c" or array.ndim > 3:
            raise ValueError(
                f"{self.path}: {key!r} must be real with at most 3 axes, not {array.dtype} {array.shape}."
            )
        # Time runs along the axis as long as the times, or else along the longer one.
        if array.ndim == 2 and len(array) != (self._length or max(array.shape)):
            array = array.T
        if isinstance(column, int):
            if not -array.shape[-1] <= column < array.shape[-1]:
                raise ValueError(
                    f"{self.path} has no column {column}: its {array.shape[-1]} columns count from 0."
                )
            array = array[..., [column]]
        if not np.isfinite(array).all():
            row = int(np.argwhere(~np.isfinite(array))[0, -2])
            raise ValueError(
                f"{self.where(row, column)} is a gap (NaN or infinite). Fill it in, or split the run."
            )
        return array.astype(float)
