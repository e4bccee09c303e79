"""`from_fmu`: an FMU's equations where they are smooth and time-invariant, and otherwise a black box."""

from __future__ import annotations

import difflib
import hashlib
import math
import pickle
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from io import BytesIO
from numbers import Real
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Input
from kbrtorch.errors import import_extra
from kbrtorch.support.arrays import CPU, ArrayLike, as_times, as_vector, check_choice, to_numpy
from kbrtorch.support.files import PathLike
from kbrtorch.systems.fmi.fmu_guest.instance import REALS, Channel, binary_folders, is_smooth_input
from kbrtorch.systems.fmi.host import FMUError, Unit
from kbrtorch.systems.fmi.libraries import missing_libraries
from kbrtorch.systems.simulator import Simulator
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories

_DOUBLES = ("Real", "Float64")
_TRIAL_SIZES = np.geomspace(1e-3, 1e3, 200)[:, None]  # of moves from the start, that look for step events
_TRIAL_TIMES = np.append(0, np.geomspace(1e-6, 1e8, 400))


def from_fmu(
    path: PathLike,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    black_box: bool = False,
    fmi_type: str | None = None,
    step: float | None = None,
    timeout: float = 3600,
    start: Sequence[str] | None = None,
    **options: Any,
) -> System | Simulator:
    """A source from any FMU that FMPy can run. Its native code runs, in a process of its own.

    Args:
        path: the `.fmu` file.
        inputs: the variables to drive, by default its inputs. A parameter among them is constant in each run.
        outputs: the variables to observe. By default its outputs, or if it declares none, its states.
        parameters: values of any type to set before initialisation.
        black_box: use only its runs, even if its equations could be used.
        fmi_type: "ModelExchange" or "CoSimulation". With both, a black box uses the second, as FMPy does.
        step: the longest step of a black box, which it then is. By default the FMU's own, if it names one.
        timeout: the seconds after which a run is stopped, and has failed.
        start: variables whose start values `x0=` is to set, such as a first level. It is then a black box.
        options: those of `System`, or of `from_simulator` for a black box.
    """
    for name, value in {"step": 1 if step is None else step, "timeout": timeout}.items():
        if not (isinstance(value, Real) and value > 0):
            raise ValueError(f"{name} must be a positive time, got {value!r}.")
    content = Path(path).read_bytes()
    description = _read_description(path, content)
    kinds = [
        kind for kind in ("ModelExchange", "CoSimulation") if getattr(description, kind[0].lower() + kind[1:])
    ]
    if not kinds:
        raise ValueError(f"{path} is for neither model exchange nor co-simulation. Export it again as one.")
    if fmi_type is not None:
        check_choice(fmi_type, "fmi_type", kinds)
        kinds = [fmi_type]
    variables = {each.name: each for each in description.modelVariables}
    driven, observed = _choose_channels(path, variables, inputs, outputs, parameters or {})
    rest = (
        None
        if "u_rest" not in options
        else to_numpy(as_vector(options["u_rest"], "u_rest", len(driven), CPU))
    )
    setup = {"inputs": driven, "outputs": observed, "parameters": dict(parameters or {}), "rest": rest}
    begun = _choose_starts(path, variables, start, driven)
    setup["start"] = begun

    def arguments(kind: str) -> bytes:
        return pickle.dumps(setup | {"kind": kind, "step": step or _own_step(description, kind)})

    options = {
        "input_names": list(map(_label, driven)),
        "output_names": list(map(_label, observed)),
        **options,
    }
    is_plain = all(variables[name].type in _DOUBLES and k is None for name, k in driven + observed)
    is_plain &= all(is_smooth_input(variables[name]) for name, _ in driven)
    has_equations = (
        kinds[0] == "ModelExchange"
        and description.numberOfContinuousStates
        and not description.numberOfEventIndicators
    )
    try:
        if has_equations and is_plain and not (black_box or step or begun):
            unit = Unit(content, arguments(kinds[0]), timeout)
            x, u, has_time_event = unit.call("start")
            if not (has_time_event or _depends_on_time(unit, x, u, _TRIAL_TIMES)):
                if not _has_step_events(unit, x, u):
                    return _Equations(unit, x, u, options)
                kinds = kinds[:1]  # what its own solver makes of them is not known
        for_runs = arguments(kinds[-1])
        unit = Unit(content, for_runs, timeout)
        unit.call("load")
    except FMUError as error:
        missing = ", ".join(missing_libraries(str(error), content))
        remedy = f"Install {missing}, or export the FMU with it." if missing else "Check its parameters."
        raise ValueError(f"{path} cannot be started: {error} {remedy}") from error
    options.pop("device", None)
    if unusable := options.keys() - {"u_rest", "input_names", "output_names"}:
        raise ValueError(
            f"{path} can be run only as a black box, which has no {unusable.pop()}. Leave it out."
        )
    options.setdefault("u_rest", [_start_value(variables[name], k) for name, k in driven])
    simulator = Simulator(
        lambda task: unit.call("run", task.t, task.u, task.pieces, task.start), len(driven), **options
    )
    if begun:
        given = {name: np.ravel(each) for name, each in (parameters or {}).items()}
        usual = [
            given[name][k or 0] if name in given else _start_value(variables[name], k) for name, k in begun
        ]
        simulator.x_start = as_vector(usual, "start", len(begun), CPU)
    simulator.identity = hashlib.sha256(content + for_runs).hexdigest()
    simulator.switches = [k for k, (name, _) in enumerate(driven) if variables[name].type not in REALS]
    return simulator


class _Equations(System):
    """A model-exchange FMU. Its runs begin at its own start values, as in any other tool."""

    def __init__(self, unit: Unit, x: np.ndarray, u: np.ndarray, options: dict[str, Any]) -> None:
        self._unit, self.u_rest_is_a_guess = unit, "u_rest" not in options
        functions = _Rows(unit, rates=True), _Rows(unit, rates=False)
        super().__init__(*functions, len(x), len(u), **{"x_rest": x, "u_rest": u, **options})
        if "x_rest" not in options:
            self.x_start = self.x_rest.new_tensor(x)

    def simulate(self, t: ArrayLike, u: Input | None = None, **options: Any) -> Trajectories:
        if _depends_on_time(self._unit, to_numpy(self.x_start), to_numpy(self.u_rest), to_numpy(as_times(t))):
            raise ValueError("The FMU's equations change with time within t. Load it with black_box=True.")
        runs = super().simulate(t, u, **options)
        first = map(to_numpy, (runs.drive.grid, runs.drive.nodes[0], runs.drive.pieces[0]))
        try:
            is_memoryless = self._unit.call("is_memoryless", *first)
        except FMUError:  # from its own start it may fail, where these runs did not
            is_memoryless = True
        if not is_memoryless:
            raise ValueError(
                "The FMU has step events, or a memory such as a delay. Load it with black_box=True."
            )
        return runs


class _Rows:
    """The FMU's derivatives or outputs, as a batched torch function."""

    runs_per_chunk = 32

    def __init__(self, unit: Unit, rates: bool) -> None:
        self._unit, self._rates = unit, rates

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        rows = (to_numpy(each).reshape(x[..., 0].numel(), -1) for each in (x, u))
        return (
            torch.from_numpy(self._unit.call("evaluate", self._rates, *rows))
            .view(*x.shape[:-1], -1)
            .to(x.device)
        )


def _depends_on_time(unit: Unit, x: np.ndarray, u: np.ndarray, times: np.ndarray) -> bool:
    """Tried a little off the start, where a factor of zero cannot hide it."""
    random = np.random.default_rng(0)
    points = [
        np.tile(each + 1e-3 * (1 + abs(each)) * random.random(len(each)), (len(times) + 1, 1))
        for each in (x, u)
    ]
    found = np.hstack([unit.call("evaluate", rates, *points, np.append(0, times)) for rates in (True, False)])
    return not np.allclose(found, found[0], rtol=1e-9, atol=0, equal_nan=True)


def _has_step_events(unit: Unit, x: np.ndarray, u: np.ndarray) -> bool:
    """Nothing declares them, so they are looked for all around the start."""
    random = np.random.default_rng(0)
    points = (
        each + _TRIAL_SIZES * (1 + abs(each)) * random.normal(size=(len(_TRIAL_SIZES), len(each)))
        for each in (x, u)
    )
    try:
        return unit.call("has_step_events", *points)
    except FMUError:  # so far from its start, it may well crash
        return False


def _own_step(description: Any, kind: str) -> float | None:
    fixed = description.coSimulation.fixedInternalStepSize if kind == "CoSimulation" else None
    return float(fixed or getattr(description.defaultExperiment, "stepSize", None) or 0) or None


def _read_description(path: PathLike, content: bytes) -> Any:
    fmpy = import_extra("fmpy", "fmu")
    try:
        description = fmpy.read_model_description(BytesIO(content), validate=False)
        files = [PurePosixPath(each) for each in zipfile.ZipFile(BytesIO(content)).namelist()]
    except Exception as error:  # FMPy raises plain Exceptions
        raise ValueError(f"{path} is not a readable FMU ({error}). Export it again.") from error
    folders = {each.parts[1] for each in files if len(each.parts) > 2 and each.parts[0] == "binaries"}
    if not folders & set(binary_folders()):
        has_sources = any(each.match("sources/*.c") for each in files)
        remedy = "Build it with: fmpy compile FILE" if has_sources else "Export it again for this platform."
        found = ", ".join(sorted(folders)) or "sources"
        raise ValueError(f"{path} has no binary for {fmpy.platform}, only {found}. {remedy}")
    _check_clocks(path, description)
    return description


def _check_clocks(path: PathLike, description: Any) -> None:
    """An input clock ticks only if the importer makes it, in event mode."""
    for clock in (
        each for each in description.modelVariables if (each.type, each.causality) == ("Clock", "input")
    ):
        if clock.intervalVariability != "triggered":
            raise ValueError(
                f"{path} has the input clock {clock.name!r}, which cannot be driven. "
                "Export it again so that it keeps its own time, as in FMI 2."
            )
        warnings.warn(f"The input clock {clock.name!r} of {path} is never triggered.", stacklevel=4)


def _choose_channels(
    path: PathLike,
    variables: dict[str, Any],
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    parameters: Mapping[str, Any],
) -> tuple[list[Channel], list[Channel]]:
    numeric = {
        name: each for name, each in variables.items() if each.type not in ("String", "Binary", "Clock")
    }
    inputs, outputs = ([each] if isinstance(each, str) else each for each in (inputs, outputs))
    if inputs is None:
        inputs = [
            name for name, each in numeric.items() if each.causality == "input" and name not in parameters
        ]
    outputs = outputs or [name for name, each in numeric.items() if each.causality == "output"]
    outputs = outputs or [each.derivative.name for each in variables.values() if each.derivative]
    for name in (
        *(each for each in (*inputs, *outputs) if each not in numeric),
        *(parameters.keys() - variables.keys()),
    ):
        close = difflib.get_close_matches(name, numeric, 5) or list(numeric)[:20]
        raise ValueError(
            f"{path} has no real variable {name!r}, nor any other number. It has {', '.join(close)}."
        )
    if unset := [
        name
        for name in (*inputs, *parameters)
        if variables[name].start is None and variables[name].causality != "input"
    ]:
        raise ValueError(
            f"{unset[0]!r} is calculated by {path}, and cannot be set. Name an input or a parameter."
        )
    if not outputs:
        raise ValueError(
            f"{path} declares no outputs. Name them with outputs=, among {', '.join(list(numeric)[:20])}."
        )

    def channels(names: Sequence[str]) -> list[Channel]:
        shapes = ((name, variables[name].shape) for name in names)
        return [(name, k) for name, shape in shapes for k in (range(math.prod(shape)) if shape else [None])]

    return channels(inputs), channels(outputs)


def _choose_starts(
    path: PathLike, variables: dict[str, Any], names: Sequence[str] | None, driven: list[Channel]
) -> list[Channel]:
    names = [names] if isinstance(names, str) else list(names or ())
    if twice := [name for name in names if name in dict(driven)]:
        raise ValueError(f"{twice[0]!r} is both an input and a start value. Leave it out of one.")
    return _choose_channels(path, variables, names, names, {})[0] if names else []


def _label(channel: Channel) -> str:
    return channel[0] if channel[1] is None else f"{channel[0]}[{channel[1] + 1}]"


def _start_value(variable: Any, index: int | None) -> float:
    words = str(variable.start or 0).lower().replace("true", "1").replace("false", "0").split()
    return float(words[(index or 0) % len(words)])
