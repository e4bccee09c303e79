"""Black boxes: sources that can be run, but whose equations cannot be asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive, Input, make_drive
from kbrtorch.errors import SimulationError
from kbrtorch.solvers.black_box import Outcome, Run, Task, cache_files, failed, recall, run_tasks
from kbrtorch.solvers.equations import required_arguments
from kbrtorch.support.arrays import (
    CPU,
    ArrayLike,
    as_starts,
    as_tensor,
    as_vector,
    check_count,
    real_copy,
    to_numpy,
)
from kbrtorch.support.files import PathLike
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories, channel_names


class Simulator:
    """A source that is known only by its runs. `from_simulator`, `from_step` and `from_fmu` make one.

    Args:
        run: does a `Task`, and gives y (T, p), or y and x (T, n).
        n_inputs: the size of u.
        u_rest: the input under which it would stay at its start, if there is one.
        input_names: labels for plots and exports.
        output_names: likewise.
    """

    device = CPU
    is_linear = False
    step: float | None = None  # of a system in discrete time
    x_start: Tensor | None = None  # if runs may begin elsewhere too
    starts_are_states = False  # else a start is whatever numbers the program begins from
    afterwards: Callable[[Outcome, np.ndarray], Outcome] | None = None  # changes each, given its times
    identity: str | None = None  # of all that decides its runs, if that is known; it vouches for a cache
    takes_samples = False  # and nothing of the input between them
    switches: Sequence[int] = ()  # inputs that take whole values only

    def __init__(
        self,
        run: Run,
        n_inputs: int,
        *,
        u_rest: ArrayLike = 0.0,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        check_count(n_inputs, "n_inputs", 0)
        self._run, self.n_inputs = run, n_inputs
        self.u_rest = as_vector(u_rest, "u_rest", n_inputs, CPU)
        self.input_names, self.output_names = channel_names(input_names, "u", n_inputs), output_names

    def simulate(
        self,
        t: ArrayLike,
        u: Input | None = None,
        *,
        x0: ArrayLike | None = None,
        interpolation: str = "hold",
        states: bool = True,
        tolerance: float | None = None,
        executor: Executor | None = None,
        cache: PathLike | None = None,
    ) -> Trajectories:
        """As `System.simulate`, but for `tolerance`, which is the simulator's own affair.

        Every run is tried. If any fails, the `SimulationError` names it, and has the others as `finished`.
        """
        drive = self.drive(t, u, interpolation)
        starts = self.starts(x0, drive.runs)
        drive = drive if starts is None else drive.repeated(len(starts))
        outcomes = self.outcomes(drive, starts, executor, cache)
        good = {k: each for k, each in enumerate(outcomes) if each.failure is None}
        finished = self.collect(drive, good, states, starts) if good else None
        for number, outcome in enumerate(outcomes):
            if outcome.failure is not None:
                error = SimulationError(describe_failures(outcomes), number, outcome.time)
                error.finished = finished
                raise error
        assert finished is not None
        return finished

    def drive(self, t: ArrayLike, u: Input | None, interpolation: str) -> Drive:
        """The input that it will really get. Of a signal, a program that takes samples knows only those."""
        drive = make_drive(t, u, self.n_inputs, interpolation, CPU)
        if not self.takes_samples or drive.pieces.shape[2] <= 2:
            return drive
        return replace(drive, pieces=make_drive(drive.grid, drive.nodes, None, interpolation).pieces)

    def starts(self, x0: ArrayLike | None, runs: int) -> Tensor | None:
        if x0 is not None and self.x_start is None:
            raise ValueError(
                "This simulator always begins at its own start. Leave x0 out, or make it with start=."
            )
        return (
            None if x0 is None or self.x_start is None else as_starts(x0, "x0", runs, len(self.x_start), CPU)
        )

    def outcomes(
        self,
        drive: Drive,
        starts: Tensor | None,
        executor: Executor | None,
        cache: PathLike | None,
        progress: Callable[[float], None] = lambda _: None,
    ) -> list[Outcome]:
        """One for each run, on the drive's whole grid."""
        found = self._outcomes(drive, starts, executor, cache, progress)
        return (
            found
            if self.afterwards is None
            else [self.afterwards(each, to_numpy(drive.grid)) for each in found]
        )

    def _outcomes(self, drive: Drive, starts: Tensor | None, *how: Any) -> list[Outcome]:
        return run_tasks(self._run, self.identity, self._tasks(drive, starts), *how)

    def jobs(
        self, drive: Drive, starts: Tensor | None, cache: PathLike | None
    ) -> list[Callable[[], Outcome]]:
        """Functions that give those outcomes, wherever they are called."""
        tasks = self._tasks(drive, starts)
        files = cache_files(self._run, self.identity, tasks, cache)
        return [
            partial(_recalled, self.afterwards, self._run, *each) for each in zip(tasks, files, strict=True)
        ]

    def _tasks(self, drive: Drive, starts: Tensor | None) -> list[Task]:
        t = to_numpy(drive.grid)
        if self.step is not None:
            _check_steps(t, self.step)
        return [
            Task(t, to_numpy(u), to_numpy(pieces), None if starts is None else to_numpy(starts[k]))
            for k, (u, pieces) in enumerate(zip(drive.nodes, drive.pieces, strict=True))
        ]

    def collect(
        self, drive: Drive, outcomes: Mapping[int, Outcome], states: bool, starts: Tensor | None = None
    ) -> Trajectories:
        """The runs of `drive` that have these numbers."""
        check_same_sizes(outcomes.values())
        drive = replace(drive.select(np.array(list(outcomes))), single=drive.single)
        y, x = (
            drive.for_user(torch.from_numpy(np.stack([getattr(each, name) for each in outcomes.values()])))
            for name in "yx"
        )
        names: dict[str, Any] = {"input_names": self.input_names, "output_names": self.output_names}
        if starts is not None:
            names["x0"] = starts[list(outcomes)]
        return Trajectories(drive.t, drive, y, x if states and x.shape[-1] else None, **names)

    def __repr__(self) -> str:
        return f"Simulator(inputs={self.n_inputs})"


class RunsOf(Simulator):
    """A system, of which only the runs are to be used."""

    def __init__(self, system: System, tolerance: float) -> None:
        names: dict[str, Any] = {"input_names": system.input_names, "output_names": system.output_names}
        super().__init__(NotImplemented, system.n_inputs, u_rest=system.u_rest.cpu(), **names)
        self._system, self._tolerance = system, tolerance
        self.x_start, self.is_linear = system.x_start.cpu(), system.is_linear

    def _outcomes(self, drive: Drive, starts: Tensor | None, *how: Any) -> list[Outcome]:
        options = dict(zip(("executor", "cache", "progress"), how, strict=True))
        try:
            runs = self._system.simulate(
                drive.grid, drive, x0=starts, states=False, tolerance=self._tolerance, **options
            )
        except SimulationError as error:
            others = np.delete(np.arange(drive.runs), error.run)
            found = (
                self._outcomes(drive.select(others), None if starts is None else starts[others], *how)
                if len(others)
                else []
            )
            return [*found[: error.run], failed(error.reason, error.time), *found[error.run :]]
        return [Outcome(y, y[:, :0], 0.0) for y in to_numpy(runs.y).reshape(drive.runs, len(drive.grid), -1)]


def _recalled(afterwards: Callable[..., Outcome] | None, run: Run, task: Task, file: Any) -> Outcome:
    found = recall(run, task, file)
    return found if afterwards is None else afterwards(found, task.t)


def check_same_sizes(outcomes: Iterable[Outcome]) -> None:
    shapes = {(each.y.shape[1], each.x.shape[1]) for each in outcomes}
    if len(shapes) > 1:
        raise ValueError(
            f"The simulator's runs differ in their numbers of (outputs, states): {sorted(shapes)}. "
            "Give all the same."
        )


def describe_failures(outcomes: Sequence[Outcome]) -> str:
    """Why the first failed, and which others did."""
    failed = [k for k, each in enumerate(outcomes) if each.failure is not None]
    others = f" Runs {', '.join(map(str, failed[1:20]))} failed too." if len(failed) > 1 else ""
    return f"{outcomes[failed[0]].failure}{others}"


def _check_steps(t: np.ndarray, step: float) -> None:
    counts = np.diff(t) / step
    wrong = (abs(counts - counts.round()) > 1e-3) | (counts < 0.5)
    if wrong.any():
        raise ValueError(
            f"The system takes steps of {step:.6g}, but t has an interval of {np.diff(t)[wrong][0]:.6g}. "
            "Use whole multiples of the step, and samples of any signal that jumps in between."
        )


def from_simulator(
    run: Callable[..., Any], n_inputs: int = 1, *, start: ArrayLike | None = None, **options: Any
) -> Simulator:
    """A source from any program.

    Args:
        run: takes NumPy arrays t (T,) and u (T, n_inputs), where u[k] holds until t[k + 1]. It runs once from
            its own start, and returns y (T, outputs), or y and the states x (T, n).
            With no inputs it may take t alone.
        n_inputs: the size of u.
        start: the usual values of a few numbers that it can begin from, such as a charge. `run` then takes
            those (k,) as a third argument, and `x0=` gives others.
        options: `u_rest`, `input_names` and `output_names`.
    """
    if not callable(run):
        raise TypeError(f"from_simulator takes a function run(t, u), got {type(run).__name__}.")
    usual = None if start is None else as_tensor(start, "start", CPU).detach().flatten()
    alone = not n_inputs and required_arguments(run) == 1 + (usual is not None)
    if usual is None and required_arguments(run) > 2:
        raise TypeError(
            "run takes more than (t, u). If its third argument is a start, give the usual one as start=."
        )

    def perform(task: Task) -> Any:
        begins = [] if usual is None else [to_numpy(usual) if task.start is None else task.start]
        # Copies, since such code often changes its arguments.
        return run(*(each.copy() for each in (task.t, *[task.u] * (not alone), *begins)))

    simulator = Simulator(perform, n_inputs, **options)
    simulator.x_start = usual
    simulator.takes_samples = True
    return simulator


def from_step(
    step: Callable[..., Any],
    x0: ArrayLike,
    dt: float,
    n_inputs: int = 1,
    output: Callable[..., Any] | None = None,
    **options: Any,
) -> Simulator:
    """A source in discrete time.

    Args:
        step: takes NumPy arrays x (n,) and u (n_inputs,), and gives the state `dt` later.
        x0: the start.
        dt: the time of a step. Intervals of t must be whole multiples of it.
        n_inputs: the size of u.
        output: h(x) or h(x, u). The whole state by default.
        options: `u_rest`, `input_names` and `output_names`.
    """
    if not 0 < dt < np.inf:
        raise ValueError(f"dt must be a positive time, got {dt}.")
    start, observe = as_tensor(x0, "x0", CPU).detach().flatten(), output or (lambda x: x)
    step_arguments, output_arguments = (min(required_arguments(each), 2) for each in (step, observe))

    def run(task: Task) -> tuple[np.ndarray, np.ndarray]:
        states = [to_numpy(start) if task.start is None else task.start]
        for count, piece in zip(np.rint(np.diff(task.t) / dt), task.pieces, strict=True):
            x = states[-1].copy()
            for k in range(int(count)):
                u = np.polynomial.polynomial.polyval(k / count, piece)
                x = real_copy(step(*(x, u)[:step_arguments]), "The next state").reshape(len(start))
            states.append(x)
        pairs = zip(np.array(states), task.u.copy(), strict=True)
        return np.array(
            [real_copy(observe(*pair[:output_arguments]), "The output").ravel() for pair in pairs]
        ), np.array(states)

    simulator = Simulator(run, n_inputs, **options)
    simulator.step, simulator.x_start, simulator.starts_are_states = float(dt), start, True
    return simulator
