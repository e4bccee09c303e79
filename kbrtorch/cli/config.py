"""The sections of the configs. Imports nothing heavy, for a quick --help."""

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
        device: For the large stages of a reduction, such as cuda.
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


@dataclass
class ControlConfig:
    """Where a controller's results go.

    Args:
        out: The folder for the results. By default a new one under runs/.
        overwrite: Replace an earlier run in that folder.
    """

    out: str | None = None
    overwrite: bool = False


@dataclass
class ControllerConfig:
    """The arguments of kbr.MPC. Limits are [low, high], or a mapping from channels to such pairs.

    Args:
        dt: The time between the controller's steps.
        horizon: The steps that are planned. By default 20.
        output_weights: Of the squared errors: a number, a list or a mapping. By default 1 / spread².
        move_weights: Of the squared changes of the inputs, likewise.
        input_limits: Hard limits. By default the trained range, and with null there are none.
        move_limits: Hard limits on the change of an input in one step.
        output_limits: Soft limits.
        measured: Inputs that the controller is told, and does not set.
        unknown: Inputs that it estimates.
        noise: The sensors' standard deviation, as the filter assumes it. By default, what training saw.
        offset_gain: The share of a new model error that each step takes into the offsets.
        keep_to_region: Whether the trained region is a soft limit on the states.
        terminal_cost: Whether the cost of the linear-quadratic regulator follows the horizon.
        max_iterations: The most Gauss-Newton iterations in a step.
    """

    dt: float | None = None
    horizon: int | None = None
    output_weights: Any = None
    move_weights: Any = None
    input_limits: Any = "trained"
    move_limits: Any = None
    output_limits: Any = None
    measured: Columns | None = None
    unknown: Columns | None = None
    noise: float | list[float] | None = None
    offset_gain: float = 0.1
    keep_to_region: bool = True
    terminal_cost: bool = True
    max_iterations: int = 10


@dataclass
class TestConfig:
    """The run in closed loop. A signal is a number, a formula, or a list of [time, value] steps.

    Args:
        duration: Its length. By default two horizons past the last step of a signal, and at least six.
        reference: A mapping from outputs to signals. By default three set points that the model can reach.
        disturbances: A mapping from the plant's inputs to signals.
        noise: The standard deviation of the plant's sensors.
        preview: Whether the controller sees the reference ahead.
        seed: Of the noise.
    """

    duration: float | None = None
    reference: Any = None
    disturbances: Any = None
    noise: float | list[float] = 0.0
    preview: bool = False
    seed: int = 0


@dataclass
class ExportConfig:
    """The files that hold the controller.

    Args:
        name: The prefix of the files, and of the C functions.
        precision: Of the C code.
        fmu: Whether an FMU is written too.
        fmi_version: Of the FMU.
        platforms: More binaries for the FMU: windows, macos, linux or arm.
    """

    name: str = "plant"
    precision: Literal["double", "float"] = "double"
    fmu: bool = False
    fmi_version: float = 2.0
    platforms: list[str] = field(default_factory=list)
