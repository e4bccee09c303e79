"""The original system: its equations, its rest point and its runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kbrtorch.arrays import ArrayLike, Device, as_starts, as_vector, check_count, resolve_device
from kbrtorch.drive import Input, evaluate, make_drive
from kbrtorch.files import PathLike
from kbrtorch.solvers.equations import Equations
from kbrtorch.solvers.integrator import Force, Integrator
from kbrtorch.solvers.jobs import Advance, simulate_in_chunks
from kbrtorch.solvers.rest import find_rest
from kbrtorch.solvers.sparse import Factor
from kbrtorch.trajectories import Trajectories, channel_names


class System:
    """E ẋ = f(x, u), y = h(x) or h(x, u), for torch functions over any leading batch dimensions.

    Args:
        f: maps x (..., n_states) and u (..., n_inputs) to (..., n_states).
        h: maps x, or x and u, to (..., outputs).
        n_states: the size of x.
        n_inputs: the size of u.
        x_rest: a guess of the rest point, which is refined. Zero by default.
        u_rest: the input at rest. Zero by default.
        mass: a constant, invertible E, dense or sparse. The identity by default.
        jacobian: ∂f/∂x as a dense or sparse matrix, from one x (n,) and u (m,). Found if not given.
        sparsity: a matrix that is nonzero wherever ∂f/∂x can be. Found if not given.
        input_names: labels for plots and exports.
        output_names: likewise.
        device: where f and h expect their tensors.
    """

    def __init__(
        self,
        f: Callable[..., Tensor],
        h: Callable[..., Tensor],
        n_states: int,
        n_inputs: int,
        *,
        x_rest: ArrayLike = 0.0,
        u_rest: ArrayLike = 0.0,
        mass: Any = None,
        jacobian: Callable[..., Any] | None = None,
        sparsity: Any = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        device: Device = "cpu",
    ) -> None:
        check_count(n_states, "n_states")
        check_count(n_inputs, "n_inputs")
        self.f, self.h, self.n_states, self.n_inputs = f, h, n_states, n_inputs
        self.device = resolve_device(device)
        guess = as_vector(0.0 if x_rest is None else x_rest, "x_rest", n_states, self.device).detach()
        self.u_rest = as_vector(0.0 if u_rest is None else u_rest, "u_rest", n_inputs, self.device).detach()
        self.equations = Equations(f, h, guess, self.u_rest, mass, jacobian, sparsity)
        self.x_rest = find_rest(self.equations, guess, self.u_rest)
        self.y_rest = self.equations.output(self.x_rest[None], self.u_rest)[0].detach()
        self.n_outputs = len(self.y_rest)
        self.input_names = channel_names(input_names, "u", n_inputs)
        self.output_names = channel_names(output_names, "y", self.n_outputs)

    def simulate(
        self,
        t: ArrayLike,
        u: Input,
        *,
        x0: ArrayLike | None = None,
        interpolation: str = "hold",
        states: bool = True,
        tolerance: float = 1e-7,
        executor: Executor | None = None,
        cache: PathLike | None = None,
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
        """
        drive = make_drive(t, u, self.n_inputs, interpolation, self.device)
        starts = as_starts(self.x_rest if x0 is None else x0, "x0", drive.runs, self.n_states, self.device)
        drive = drive.repeated(len(starts))
        y, x = simulate_in_chunks(self, drive, starts, states, tolerance, executor, cache)
        names: dict[str, Any] = {"input_names": self.input_names, "output_names": self.output_names}
        return Trajectories(drive.t, drive, y, x, x0=starts.detach(), **names)

    def advancer(self, starts: Tensor, tolerance: float) -> Advance:
        """A function that takes runs from `starts` across one interval after another."""
        tolerance = max(tolerance, 100 * torch.finfo(self.equations.dtype).eps)
        integrator = Integrator(starts, self.x_rest, self.equations.mass, tolerance)
        if self.equations.dtype == torch.float32:
            integrator.floor = 1e-2
        return lambda x, pieces, *span: integrator.advance(ForcedFlow(self.equations, pieces), x, *span)

    def __repr__(self) -> str:
        return f"System(states={self.n_states}, inputs={self.n_inputs}, outputs={self.n_outputs})"


class ForcedFlow:
    """The system over one interval of a `Drive`, whose input is `pieces` (runs, degree + 1, m)."""

    def __init__(self, equations: Equations, pieces: Tensor) -> None:
        self.equations, self.pieces = equations, pieces
        self.autonomous = pieces.shape[1] == 1

    def of_runs(self, runs: Tensor) -> Force:
        pieces = self.pieces.index_select(0, runs)
        if self.autonomous:
            held = pieces[:, 0]
            return lambda x, _: self.equations.force(x, held)
        return lambda x, fraction: self.equations.force(x, evaluate(pieces, fraction))

    def linearised(self, x: Tensor, fraction: Tensor, runs: Tensor, size: Tensor) -> Factor:
        values = self.equations.jacobians(x, evaluate(self.pieces[runs], fraction), size)
        return partial(self.equations.pattern.factor, values)
