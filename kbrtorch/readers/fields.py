"""`read_fields`: a run from a solver's result files."""

from __future__ import annotations

import glob
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.data.drive import Input
from kbrtorch.readers.delimited import Spelling
from kbrtorch.readers.frame_values import PLACES
from kbrtorch.readers.frames import FrameTable, is_frame
from kbrtorch.readers.numbering import in_order
from kbrtorch.readers.on_mesh import snapshots_of
from kbrtorch.readers.opening import open_table
from kbrtorch.readers.recordings import Columns, Signals, as_columns, read_signals
from kbrtorch.readers.series import Series, open_series
from kbrtorch.signals import Sampled
from kbrtorch.support.arrays import check_choice
from kbrtorch.support.files import PathLike
from kbrtorch.support.isolation import read_apart
from kbrtorch.support.labels import Column
from kbrtorch.trajectories import Trajectories

_TIME_COLUMNS = ("t", "time")


def read_fields(
    path: PathLike | Sequence[PathLike],
    field: str | Sequence[str] | None = None,
    inputs: Input | PathLike | Any | None = None,
    *,
    located: str | None = None,
    columns: Columns | None = None,
    time: Columns | None = None,
    step: float | None = None,
    interpolation: str = "hold",
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
) -> Trajectories:
    """One run of fields on a mesh, which a model of it keeps. A large run stays in its files until needed.

    Args:
        path: a PVD, `.series`, VTKHDF, XDMF, Exodus or EnSight file, or an OpenFOAM case. Or the frames
            themselves, as a list or a pattern such as `run/*.vtu`.
        field: its name, or several. It may be left out if there is only one.
        inputs: samples (T, m) at the frames' times, a signal, or a table that `read_trajectories` takes.
        located: "points" or "cells". A field that is on both is taken from the cells by default.
        columns: the table's columns of inputs. By default all but its times.
        time: its column of times, by default "t" or "time". With none, it has a row for each frame.
        step: the time between frames, in place of the times in the files.
        interpolation: how the inputs behave between samples: "hold" or "linear".
        delimiter: of the table, as in `read_trajectories`, like the three below.
        decimal: "." or ",".
        encoding: such as "cp1251".
        time_format: the unit of its times, such as "ms".
    """
    if located is not None:
        check_choice(located, "located", PLACES)
    if not (names := [field] if isinstance(field, str) else field) and names is not None:
        raise ValueError("The list of fields is empty. Name at least one.")
    files = files_of(path)
    series = read_apart(files[0], open_series, files, names)
    t, input_names, described = _times(series, step, files[0]), None, {}
    x = snapshots_of(series, names, located)
    if isinstance(inputs, str | os.PathLike) or is_frame(inputs):
        spelling = Spelling(delimiter, decimal, encoding, time_format)
        table, is_timed = _read_table(inputs, columns, time, spelling, interpolation)
        name, input_names = "The frame" if is_frame(inputs) else str(inputs), table.labels["u"]
        inputs = _at_frames(table, t, interpolation, name) if is_timed else table.values["u"]
        described = table.columns if is_timed else {}
    elif columns is not None or time is not None:
        raise ValueError("columns and time describe a table. Pass its file or frame as inputs.")
    try:
        run = Trajectories(t, inputs, x=x, interpolation=interpolation, input_names=input_names)
    except ValueError as error:
        raise ValueError(f"The inputs do not suit the {len(t)} frames of {files[0]}: {error}") from error
    run.columns = described
    return run


def files_of(given: PathLike | Sequence[PathLike]) -> list[Path]:
    """A pattern's matches come in the order of the numbers in their names."""
    if not isinstance(given, str | os.PathLike):
        found = [file for each in given for file in files_of(each)]
    else:
        names = [str(given)] if Path(given).exists() else glob.glob(str(given))  # noqa: PTH207  (it may be absolute)
        names = names or glob.glob(f"{glob.escape(str(given))}.[0-9]*.0*")[:1]  # noqa: PTH207  (pieces of an Exodus file)
        found = [Path(name).absolute() for name in in_order(names)]
    if not found:
        raise FileNotFoundError(f"There is no file {given}. Check the path.")
    return found


def _times(series: Series, step: float | None, file: Path) -> np.ndarray:
    if len(series) < 2:
        raise ValueError(
            f"{file} holds fewer than two times. Pass the whole series, or a pattern for its frames."
        )
    if step is not None:
        if not 0 < step < math.inf:
            raise ValueError(f"step must be positive, got {step}.")
        return step * np.arange(len(series), dtype=float)
    if series.times is None:
        raise ValueError(f"{file} does not say what time it is of. Pass step, the time between frames.")
    t = np.array(series.times, float)
    for k in np.flatnonzero(~(np.diff(t) > 0))[:1]:
        raise ValueError(
            f"The time does not rise after {series.place(k)}. Drop the repeated frames, or pass step."
        )
    # A time of 0.1 that was kept in float32 should meet the table's 0.1.
    return t.astype(np.float32).astype(str).astype(float) if (t == t.astype(np.float32)).all() else t


def _read_table(
    source: Any, columns: Columns | None, time: Columns | None, spelling: Spelling, interpolation: str
) -> tuple[Signals, bool]:
    """And whether it has times of its own."""
    clock: list[Column]
    clock, listed = ([] if each is None else as_columns(each) for each in (time, columns))
    named = [each for each in clock + listed if isinstance(each, str)]
    table = open_table(source, spelling, named, None)
    if not clock:
        own = [table.own_time] if isinstance(table, FrameTable) and table.own_time is not None else []
        clock += [*filter(table.has, _TIME_COLUMNS), *own][:1]
    groups = {"u": table.positions_besides(clock) if columns is None else listed}
    found = read_signals(table, groups, clock or None, None if clock else 1, spelling, interpolation)
    return found, bool(clock)


def _at_frames(table: Signals, t: np.ndarray, interpolation: str, name: str) -> Input:
    """Samples if the table has a row for each frame, and else a signal."""
    times, u, blur = table.t, table.values["u"], 1e-3 * np.diff(t).min()
    # Dates, and other times that lie far from the frames', count from their first.
    if table.origin is not None and table.origin < t[-1] and table.origin + times[-1] > t[0]:
        times = times + float(table.origin)
    if len(times) == len(t) and np.allclose(times, t, 0, blur):
        return u
    span = f"{name} runs from t = {times[0]:g} to {times[-1]:g}, but the frames from {t[0]:g} to {t[-1]:g}"
    if times[0] > t[0] + blur:
        raise ValueError(f"{span}. It must begin no later than they do, on the same clock.")
    if not 0.5 < (times[-1] - t[0]) / (t[-1] - t[0]) < 20:
        warnings.warn(f"{span}. Check that their units of time agree.", stacklevel=3)
    nearest = t[np.searchsorted((t[1:] + t[:-1]) / 2, times)]
    times = np.where(abs(times - nearest) < min(blur, 0.1 * np.diff(times).min()), nearest, times)
    known = Trajectories(times, u, times, interpolation=interpolation)
    if known.unbroken() != [known]:
        raise ValueError(f"An input in {name} has a long gap. Fill it in.")
    return Sampled(known.t, known.u, interpolation)
