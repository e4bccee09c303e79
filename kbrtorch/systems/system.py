"""The original system: its equations, its rest point and its runs."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pickle import PicklingError
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive, Input, evaluate, make_drive
from kbrtorch.errors import SimulationError
from kbrtorch.solvers.equations import EXACT_STATES, Equations
from kbrtorch.solvers.integrator import Force, Integrator
from kbrtorch.solvers.jobs import Advance, simulate_in_chunks
from kbrtorch.solvers.rest import find_rest
from kbrtorch.solvers.sparse import Factor, KeptFactors
from kbrtorch.solvers.workers import CRASHED
from kbrtorch.support.arrays import CPU, ArrayLike, Device, as_starts, as_vector, check_count, resolve_device
from kbrtorch.support.devices import Bridge, copy_on, has_device, offloaded
from kbrtorch.support.files import PathLike
from kbrtorch.trajectories import Trajectories, channel_names


class System:
    """E ẋ = f(x, u), y = h(x) or h(x, u), for torch functions over any leading batch dimensions.

    Args:
        f: maps x (..., n_states) and u (..., n_inputs) to (..., n_states).
        h: maps x, or x and u, to (..., outputs).
        n_states: the size of x.
        n_inputs: the size of u. With 0, f may take x alone.
        x_rest: a guess of the rest point, which is refined. Zero by default. With none, runs start here.
        u_rest: the input at rest. By default zero, or else whichever input lets the system rest.
        mass: a constant E, dense or sparse, and singular if there are algebraic equations of index 1.
        jacobian: ∂f/∂x as a dense or sparse matrix, from one x (n,) and u (m,). Found if not given.
        sparsity: a matrix that is nonzero wherever ∂f/∂x can be. Found if not given.
        input_names: labels for plots and exports.
        output_names: likewise.
        device: where f and h expect their tensors.
    """

    is_linear = False
    u_rest_is_a_guess = False
    balance_linearised = False

    def __init__(
        self,
        f: Callable[..., Tensor],
        h: Callable[..., Tensor],
        n_states: int,
        n_inputs: int,
        *,
        x_rest: ArrayLike = 0.0,
        u_rest: ArrayLike | None = None,
        mass: Any = None,
        jacobian: Callable[..., Any] | None = None,
        sparsity: Any = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        device: Device = "cpu",
    ) -> None:
        check_count(n_states, "n_states")
        check_count(n_inputs, "n_inputs", 0)
        self.f, self.h, self.n_states, self.n_inputs = f, h, n_states, n_inputs
        self.device = resolve_device(device)
        guess = as_vector(0.0 if x_rest is None else x_rest, "x_rest", n_states, self.device).detach()
        self.u_rest = as_vector(0.0 if u_rest is None else u_rest, "u_rest", n_inputs, self.device).detach()
        self.equations = Equations(f, h, guess, self.u_rest, mass, jacobian, sparsity)
        self.equations.is_linear = self.is_linear
        rest = find_rest(
            self.equations, guess, self.u_rest, any_input=u_rest is None or self.u_rest_is_a_guess
        )
        self.can_rest = rest is not None
        self.x_rest, self.u_rest = rest or (self.equations.consistent(guess, self.u_rest), self.u_rest)
        if self.x_rest.isnan().any():
            raise ValueError("The algebraic equations have no solution near x_rest. Pass a closer guess.")
        self.x_start = self.x_rest  # where runs begin by default
        self.y_rest = self.equations.output(self.x_rest[None], self.u_rest)[0].detach()
        self.n_outputs = len(self.y_rest)
        self.input_names = channel_names(input_names, "u", n_inputs)
        self.output_names = channel_names(output_names, "y", self.n_outputs)

    def simulate(
        self,
        t: ArrayLike,
        u: Input | None = None,
        *,
        x0: ArrayLike | None = None,
        interpolation: str = "hold",
        states: bool = True,
        tolerance: float = 1e-7,
        executor: Executor | None = None,
        cache: PathLike | None = None,
        progress: Callable[[float], None] = lambda _: None,
    ) -> Trajectories:
        """Run the system, with an implicit solver if it proves stiff. No gradients are kept.

        Args:
            t: increasing times, (T,).
            u: samples (runs, T, m) or (T, m), a signal, a function of time, or a list of the last two.
            x0: the start, (n,) or (runs, n). The rest point by default.
            interpolation: "hold" or "linear", between samples of u.
            states: whether to keep x. Without it, memory does not grow with n.
            tolerance: the error allowed in a step, relative to how far each state has moved.
            executor: spreads the runs over workers. The result is the same with any number of them.
            cache: a folder where finished runs are kept and found again.
            progress: is told each share of the work that gets done.
        """
        drive = make_drive(t, u, self.n_inputs, interpolation, self.device)
        starts = as_starts(self.x_start if x0 is None else x0, "x0", drive.runs, self.n_states, self.device)
        drive = drive.repeated(len(starts))
        options = states, tolerance, executor, cache, progress

        def run(system: System, inputs: Drive, first: Tensor) -> tuple[Tensor, Tensor | None, list[int]]:
            return simulate_in_chunks(system, inputs, first, *options)

        numbers = 0 if executor else self.numbers_in_torch(len(starts))
        y, x, crashed = offloaded(run, self, drive, starts, numbers=numbers)
        names: dict[str, Any] = {"input_names": self.input_names, "output_names": self.output_names}
        if not crashed:
            return Trajectories(drive.t, drive, y, x, x0=starts.detach(), **names)
        error = SimulationError(CRASHED, crashed[0], float(drive.t[0]))
        kept = np.setdiff1d(range(drive.runs), crashed)
        if len(kept):
            y, x = y[kept], None if x is None else x[kept]
            error.finished = Trajectories(
                drive.t, drive.select(kept), y, x, x0=starts.detach()[kept], **names
            )
        raise error

    def with_outputs(self, h: Callable[[Tensor, Tensor], Tensor], names: list[str]) -> System:
        """The same dynamics, seen through another function of x and u."""
        other = copy.copy(self)
        other.equations, other.h, other.is_linear = self.equations.with_output(h), h, False
        other.y_rest = other.equations.output(self.x_rest[None], self.u_rest)[0].detach()
        other.n_outputs, other.output_names = len(names), names
        return other

    def on_the_cpu(self) -> System:
        """The same system, taking and giving tensors on the CPU.

        If f or h reads global tensors, which cannot be copied, they are still evaluated on its own device.
        """
        if self.device == CPU:
            return self
        try:
            copied = copy_on(self, CPU)
            copied.equations.check()
        except (ValueError, RuntimeError, TypeError, PicklingError):
            functions = filter(callable, [*vars(self).values(), *vars(self.equations).values()])
            return copy_on(self, CPU, replaced={id(each): Bridge(each, self.device) for each in functions})
        return copied

    def numbers_in_torch(self, runs: int) -> int:
        """The size of a batch of that many states, or 0 if no GPU can help, as when f leaves torch."""
        return runs * self.n_states if has_device() and self.equations.differentiable else 0

    @property
    def is_stepped_exactly(self) -> bool:
        return self.is_linear and self.equations.n_differential <= EXACT_STATES

    def advancer(self, starts: Tensor, tolerance: float) -> Advance:
        """A function that takes runs from `starts` across one interval after another."""
        tolerance = max(tolerance, 100 * torch.finfo(self.equations.dtype).eps)
        equations = self.equations
        integrator = Integrator(
            starts, self.x_rest, equations.mass, tolerance, lambda: not equations.pattern.is_banded
        )
        integrator.units = equations.units
        # A system that is not stiff needs no pattern.
        kept = functools.cache(lambda: KeptFactors(equations.pattern))
        if self.equations.dtype == torch.float32:
            integrator.floor = 1e-2
        return lambda x, pieces, *span: integrator.advance(ForcedFlow(equations, pieces, kept), x, *span)

    def __repr__(self) -> str:
        return f"System(states={self.n_states}, inputs={self.n_inputs}, outputs={self.n_outputs})"


class ForcedFlow:
    """The system over one interval of a `Drive`, whose input is `pieces` (runs, degree + 1, m)."""

    def __init__(self, equations: Equations, pieces: Tensor, kept: Callable[[], KeptFactors]) -> None:
        self.equations, self.pieces, self._kept = equations, pieces, kept
        self.autonomous = pieces.shape[1] == 1

    def of_runs(self, runs: Tensor) -> Force:
        pieces = self.pieces.index_select(0, runs)
        if self.autonomous:
            held = pieces[:, 0]
            return lambda x, _: self.equations.force(x, held)
        return lambda x, fraction: self.equations.force(x, evaluate(pieces, fraction))

    def linearised(self, x: Tensor, fraction: Tensor, runs: Tensor, size: Tensor) -> Factor:
        values = self.equations.jacobians(x, evaluate(self.pieces[runs], fraction), size)
        return self._kept().factor(values, runs)
