"""The sections of a training config. Imports nothing heavy, for a quick --help."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

Columns = int | str | list[int | str]


@dataclass
class SystemConfig:
    """The system to reduce.

    Args:
        source: A catalogue name, file.py:name, a matrix file or an FMU.
        options: Keyword arguments for the catalogue system, your function, read_system or from_fmu.
    """

    source: str | None = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass
class InputsConfig:
    """Typical inputs for the system. A catalogue system has its own defaults.

    Args:
        horizon: The length of a run. By default, the time that the slowest mode takes to die out.
        step: The time between samples. By default, the horizon over 500.
        low: The lowest level of the random inputs, one number or one for each input.
        high: Their highest level. By default they reach 1 to either side of the rest input.
        hold: The shortest and the longest time at one level.
        runs: How many random runs to train on.
        test_runs: How many others to test on.
        signal: Train on this one signal instead, such as "square(10)".
        test_signal: Test on this one signal instead.
    """

    horizon: float | None = None
    step: float | None = None
    low: float | list[float] | None = None
    high: float | list[float] | None = None
    hold: tuple[float, float] | None = None
    runs: int = 48
    test_runs: int = 16
    signal: str | None = None
    test_signal: str | None = None


@dataclass
class FormatConfig:
    """How a file of signals is laid out. The last four are found from the file if left out.

    Args:
        time: The column of times, by name or by position from 0, or a list of their parts.
        step: In place of time, the time between samples.
        interpolation: How the inputs behave between samples.
        delimiter: The character between columns.
        decimal: The decimal mark.
        encoding: The text encoding.
        time_format: The strptime format of time stamps, or the unit of numbers, such as days or ms.
    """

    time: int | str | list[int | str] | None = None
    step: float | None = None
    interpolation: Literal["hold", "linear"] = "hold"
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_format: str | None = None


@dataclass
class RecordingsConfig(FormatConfig):
    """Recorded runs, in place of a system.

    Args:
        files: A file, a pattern or a list of them.
        inputs: The columns of the inputs, by name or by position from 0.
        outputs: Those of the outputs. Without them, the states are a field.
        states: Those of the states, if recorded.
        derivatives: Those of the states' derivatives, if recorded.
        test_files: Files to test on. Without them, the end of each run is kept for the test.
        test_share: How much of each run that is. With 0 there is no test.
    """

    files: str | list[str] | None = None
    inputs: Columns | None = None
    outputs: Columns | None = None
    states: Columns | None = None
    derivatives: Columns | None = None
    test_files: str | list[str] | None = None
    test_share: float = 1 / 3


@dataclass
class FieldsConfig:
    """Runs of fields on a mesh, in place of a system.

    Args:
        files: A series for each run: a file, a pattern or a list of them.
        field: Its name, or a list of several.
        inputs: The table of a run's inputs, in the folder of its series. {name} stands for the series' name.
        test_files: Series to test on.
        frames: If each of the files is a folder of single frames, their pattern, such as "*.vtu".
        located: Whether a field that is on both is taken from the points or the cells.
        columns: The table's columns of inputs. By default all but its times.
        time: Its column of times.
        step: The time between frames, in place of the times in the files.
        interpolation: How the inputs behave between samples.
        delimiter: The character between the table's columns.
        decimal: Its decimal mark.
        encoding: Its text encoding.
        time_format: The unit of its times, such as ms.
    """

    files: str | list[str] | None = None
    field: str | list[str] | None = None
    inputs: str | None = None
    test_files: str | list[str] | None = None
    frames: str | None = None
    located: Literal["points", "cells"] | None = None
    columns: Columns | None = None
    time: Columns | None = None
    step: float | None = None
    interpolation: Literal["hold", "linear"] = "hold"
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_format: str | None = None


@dataclass
class RunConfig:
    """Where and how to run.

    Args:
        out: The folder for the results. By default a new one under runs/.
        overwrite: Replace an earlier run in that folder.
        resume: A model file to go on fine-tuning, in place of a new reduction.
        device: Such as cpu or cuda.
        workers: How many local processes simulate the system.
        scheduler: In place of workers, the address of a Dask scheduler.
        cache: A folder where finished simulations are kept and found again.
    """

    out: str | None = None
    overwrite: bool = False
    resume: str | None = None
    device: str = "cpu"
    workers: int = 1
    scheduler: str | None = None
    cache: str | None = None
