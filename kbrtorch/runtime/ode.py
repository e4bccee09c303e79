"""`ReducedODE`: the reduced model as users meet it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c.adjoint import run_with_adjoint
from kbrtorch.backends.c.binding import NOT_FINITE, run_plain
from kbrtorch.backends.mirror import on_the_cpu
from kbrtorch.backends.simulation import Simulation, run_in_torch, run_model
from kbrtorch.data.drive import Drive, Input, make_drive
from kbrtorch.errors import ExtrapolationWarning, SimulationError
from kbrtorch.model import file
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.expansion import WHY_FLOAT64
from kbrtorch.model.transforms import Start
from kbrtorch.runtime.bands import deviation
from kbrtorch.runtime.driven import DrivenODE
from kbrtorch.runtime.equilibrium import SteadyState, steady_state, warn_unless_steady
from kbrtorch.runtime.estimator import Estimator
from kbrtorch.runtime.from_outputs import first_free_node, run_from_outputs
from kbrtorch.runtime.kalman import Filter
from kbrtorch.runtime.observing import best_sensors, observing
from kbrtorch.runtime.stepper import Stepper
from kbrtorch.runtime.summary import summarise
from kbrtorch.settings import SENSITIVITIES
from kbrtorch.support.arrays import (
    ArrayLike,
    as_signal,
    as_starts,
    as_vector,
    check_choice,
    check_count,
    has_float64,
    is_transformed,
    to_numpy,
)
from kbrtorch.support.eager import eager
from kbrtorch.support.files import PathLike
from kbrtorch.support.warning import warn_user


@dataclass(frozen=True)
class Prediction:
    """Runs of a reduced model. The axis of runs is left out if the input had none."""

    t: Tensor  # (T,)
    u: Tensor  # (runs, T, m)
    y: Tensor  # (runs, T, p)
    z: Tensor  # (runs, T, q)
    outside: Tensor  # (runs,): whether the run left the region that the model was trained on
    std: Tensor | None = None  # (runs, T, p): the standard deviation of the error of y, if asked for
    u_std: Tensor | None = None  # (runs, T, m): likewise of u, where `filter` has estimated some of it


class Linearization(NamedTuple):
    """δż = A δz + B δu and δy = C δz + D δu."""

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor


class ReducedODE(Dynamics):
    """A small model ż = F(z, u), y = H(z, u), made by `reduce` or `load`."""

    @eager
    @on_the_cpu
    def simulate(
        self,
        t: ArrayLike,
        u: Input | None = None,
        *,
        x0: ArrayLike | None = None,
        z0: ArrayLike | None = None,
        y_start: ArrayLike | None = None,
        interpolation: str = "hold",
        uncertainty: bool = False,
    ) -> Prediction:
        """Run the model fast, with no gradients. It starts at rest unless x0, z0 or y_start is given.

        Args:
            t: increasing times, (T,), as coarse or uneven as you like.
            u: samples (runs, T, m) or (T, m), a signal, a function of time, or a list of the last two.
            x0: the original system's state at t[0], (n,) or (runs, n).
            z0: the reduced state at t[0], (q,) or (runs, q).
            y_start: the first k measured outputs, (k, p) or (runs, k, p), to which the start is fitted.
                NaN marks a missing one.
            interpolation: "hold" or "linear", between samples of u.
            uncertainty: also give `std`, the standard deviation of each sample's error.
        """
        is_from_rest = x0 is z0 is y_start is None
        has_no_transforms = self.output_transform.is_identity and not self.input_transform.has_memory
        if is_from_rest and has_no_transforms and interpolation == "hold" and not uncertainty:
            times, samples = _shared(t), _shared(u)
            plain = None if times is None or samples is None else run_plain(self, times, samples)
            if plain is not None:
                return Prediction(*plain)
        return self._run(run_model, t, u, x0, z0, y_start, interpolation, uncertainty)

    @eager
    def rollout(
        self,
        t: ArrayLike,
        u: Input | None = None,
        *,
        x0: ArrayLike | None = None,
        z0: ArrayLike | None = None,
        y_start: ArrayLike | None = None,
        interpolation: str = "hold",
        sensitivities: str = "autograd",
    ) -> Prediction:
        """`simulate` with gradients to the parameters, u, x0, z0 and y_start.

        They come through torchdiffeq, or with `sensitivities="compiled"` from the C stepper and its adjoint,
        which is hundreds of times faster. Higher and forward-mode derivatives then fall back to torchdiffeq.
        """
        return self._run(_differentiable(sensitivities), t, u, x0, z0, y_start, interpolation)

    @eager
    def step(
        self, z: Tensor, u: Tensor, dt: float, *, sensitivities: str = "compiled"
    ) -> tuple[Tensor, Tensor]:
        """z (..., q) and y (..., p) after u (..., m) is held for dt, with gradients as in `rollout`.

        It is for a policy that closes the loop, and does not warn of leaving the trained region.
        """
        if self.input_transform.has_memory:
            raise ValueError(
                "A dead time or a hysteresis needs the earlier inputs too. Use rollout. For a dead time, you "
                "may also keep them yourself and clear model.delays."
            )
        if not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive, got {dt}.")
        z, u = self._paired(z, u)
        starts, held = z.reshape(-1, self.order), u.reshape(z[..., 0].numel(), 1, self.n_inputs)
        inputs = starts.new_full((1,), dt), held[:, None], held.expand(-1, 2, -1)
        y, path, flags = _differentiable(sensitivities)(self, *inputs, starts)
        if (flags & NOT_FINITE).any():
            self._report(path.new_tensor([0, dt]), y, path, flags)
        outputs = self.output_transform.to_user(y[:, 1]).view(*z.shape[:-1], -1)
        return path[:, 1].view(z.shape).to(z.dtype), outputs.to(z.dtype)

    def driven_by(self, signal: Callable[[Tensor], Any]) -> DrivenODE:
        """The module (t, z) → ż under `signal`, for `torchdiffeq.odeint` and `odeint_adjoint`."""
        if not callable(signal):
            raise TypeError(
                "driven_by takes a signal or a function of time. Wrap samples in kbr.signals.Sampled."
            )
        return DrivenODE(self, signal)

    def stepper(self, dt: float) -> Stepper:
        """A stateful copy for control loops, with `reset`, `step` and `y`."""
        return Stepper(self, dt)

    @eager
    @on_the_cpu
    def filter(
        self,
        t: ArrayLike,
        u: Input | None,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        interpolation: str = "hold",
        unknown: Any = (),
    ) -> Prediction:
        """Estimate the state along a record, by an unscented Kalman filter. `z[k]` uses y up to sample k.

        The result's `y` is the estimate of the outputs, and `std` the standard deviation of that.

        Args:
            t, u, interpolation: as in `simulate`.
            y: measured outputs, (T, p) or (runs, T, p). NaN marks a missing one.
            noise: the sensors' standard deviation, a number or (p,). By default, what training saw.
            unknown: inputs to estimate too, by name or position. The first value of their columns in u is the
                first guess, and the result's `u` and `u_std` hold the estimates. A dict also gives how far
                each drifts in a unit of time, as a random walk.
        """
        given = make_drive(t, u, self.n_inputs, interpolation, self.envelope.z_rest.device)
        measured = as_signal(y, "y", len(given.t), self.n_outputs, gaps=True)
        given = given.repeated(len(measured)) if measured.ndim == 3 and given.runs == 1 else given
        given = replace(given, single=given.single and measured.ndim == 2)
        drive = self.input_transform.apply(given, "other", self.envelope.u_rest)
        kalman = Filter(self, noise, unknown)
        on_grid = drive.on_grid(measured, "y", len(given.t), self.n_outputs)
        found, flags = kalman.run(drive, on_grid)
        fitted, std, inputs, u_std, x = (torch.from_numpy(each).to(on_grid.device) for each in found)
        result = self._prediction(given, drive, fitted, x[..., : self.order], flags)
        result = replace(result, std=drive.for_user(std).to(result.y.dtype))
        places = kalman.constants.places.tolist()
        if not places:
            return result
        estimates = result.u.clone()
        estimates[..., places] = drive.for_user(inputs)[..., places]
        return replace(result, u=estimates, u_std=drive.for_user(u_std))

    def estimator(self, dt: float, noise: ArrayLike | None = None, *, unknown: Any = ()) -> Estimator:
        """`filter` a sample at a time, for control loops, with `predict`, `correct`, `step`, `z` and `y`."""
        return Estimator(self, dt, noise, unknown)

    def observing(self, at: Any) -> ReducedODE:
        """A model with the same z, whose outputs are those entries of the field. `at` is as in `decode`."""
        decoder = self.checked_decoder()
        return observing(self, decoder, decoder.entries(at))

    def best_sensors(self, k: int, *, among: Any = None, noise: ArrayLike | None = None) -> list[int]:
        """The k entries of the field whose readings tell a filter the most about all of it, the best first.

        Args:
            k: how many.
            among: the entries at which a sensor can be put, as `at` in `decode`. All by default.
            noise: the sensors' standard deviation, a number or (n,). By default 2 % of the field's size.
        """
        check_count(k, "k")
        decoder = self.checked_decoder()
        return best_sensors(self, decoder, k, decoder.entries(slice(None) if among is None else among), noise)

    @eager
    def steady_state(self, u: Any = None, y: Any = None, *, z0: ArrayLike | None = None) -> SteadyState:
        """z and u at which the model stays, whether it is stable there or not.

        Args:
            u: the inputs, (m,) or a mapping of some of them. By default they are at rest.
            y: the outputs, likewise, or with NaN for any that are free. The inputs that u leaves out are
                then solved for. If several values would do, those near rest are taken.
            z0: a guess, which chooses among several equilibria. By default it is in the trained region.
        """
        return steady_state(self, u, y, z0)

    @eager
    def linearize(self, z: ArrayLike | None = None, u: ArrayLike | None = None) -> Linearization:
        """The Jacobians at z (q,) and u (m,), by default those of rest. It warns away from an equilibrium."""
        rest = self.envelope.z_rest
        point = (
            as_vector(rest if z is None else z, "z", self.order).to(rest),
            as_vector(self.envelope.u_rest if u is None else u, "u", self.n_inputs).to(rest),
        )
        warn_unless_steady(self, *point)
        (A, B), (C, D) = torch.func.jacrev(lambda *at: (self(0.0, *at), self.output(*at)), (0, 1))(*point)
        return Linearization(A.detach(), B.detach(), C.detach(), D.detach())

    def save(self, path: PathLike) -> None:
        """Write the model as tensors and JSON, in one step."""
        file.write(self, path)

    def _apply(self, change: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Through which `float()` and `to()` go."""
        was = self.envelope.z_rest.dtype
        super()._apply(change, recurse)
        became_float32 = was != self.envelope.z_rest.dtype == torch.float32
        if became_float32 and any(each.terms_cancel for each in self.functions):
            warn_user(f"This model still uses float64, so it cannot run on Apple's GPUs. {WHY_FLOAT64}")
        return self

    def __repr__(self) -> str:
        return summarise(self)

    def _run(
        self,
        solver: Callable[..., Simulation],
        t: ArrayLike,
        u: Input | None,
        x0: ArrayLike | None,
        z0: ArrayLike | None,
        y_start: ArrayLike | None,
        interpolation: str,
        uncertainty: bool = False,
    ) -> Prediction:
        starts = self.envelope.z_rest
        device, dtype = starts.device, starts.dtype
        if dtype not in (torch.float64, torch.float32):
            raise ValueError(f"A model in {dtype} has too few digits to integrate. Use float32 or float64.")
        # Whoever gives float32 times to a float32 model gets no float64, which some devices lack.
        is_single = solver is run_in_torch and getattr(t, "dtype", None) == dtype
        precision = dtype if is_single or not has_float64(device) else torch.float64
        given = make_drive(t, u, self.n_inputs, interpolation, device, precision)
        if sum(start is not None for start in (x0, z0, y_start)) > 1:
            raise ValueError("Give only one of x0, z0 and y_start.")
        start: Start = "rest" if z0 is y_start is None else "other"
        if x0 is not None:
            start, z0 = "original", self.encode(x0)
        if z0 is not None:
            starts = as_starts(z0, "The start", given.runs, self.order, device, precision)
            given = given.repeated(len(starts))
        drive = self.input_transform.apply(given, start, self.envelope.u_rest)
        if y_start is None:
            y, z, flags = solver(self, drive.grid.diff(), drive.pieces, drive.nodes, starts)
        else:
            y, z, flags = run_from_outputs(self, solver, drive, y_start)
        outputs = self.output_transform.to_user(y)
        if outputs is not y and not is_transformed():  # the transform may overflow
            flags = flags | NOT_FINITE * to_numpy(outputs.isinf().flatten(1).any(1))
        result = self._prediction(given, drive, outputs, z, flags)
        if not uncertainty:
            return result
        std = deviation(self, drive, y, z, first_free_node(self, drive, y_start))
        return replace(result, std=drive.for_user(std).to(dtype))

    def _prediction(self, given: Drive, drive: Drive, y: Tensor, z: Tensor, flags: np.ndarray) -> Prediction:
        """From results on the grid of `drive`, which is `given` after the input transform."""
        rest = self.envelope.z_rest
        if flags.any():
            self._report(drive.grid, y, z, flags)
        if y.dtype != rest.dtype:
            y, z = y.to(rest.dtype), z.to(rest.dtype)
        if is_transformed():
            outside = self.envelope.leaves_region(z, drive.nodes)[0 if drive.single else slice(None)]
        else:
            outside = torch.from_numpy(np.array(flags[0] if drive.single else flags, bool)).to(rest.device)
        return Prediction(drive.t, given.for_user(given.nodes), drive.for_user(y), drive.for_user(z), outside)

    def _report(self, grid: Tensor, y: Tensor, z: Tensor, flags: np.ndarray) -> None:
        diverged = np.flatnonzero(flags & NOT_FINITE)
        if len(diverged):
            run = int(diverged[0])
            times = torch.where(torch.cat([y, z], 2).isfinite().all(2), grid[-1], grid).amin(1)
            reason = "the reduced model diverged. Keep to inputs like its training ones, or reduce again."
            raise SimulationError(reason, run, float(to_numpy(times).ravel()[run]))
        runs = np.flatnonzero(flags)
        warn_user(
            f"{len(runs)} of {len(flags)} runs (first: run {runs[0]}) left the region that the model was "
            "trained on, so its validation error does not hold for them. See `.outside`, or reduce again "
            "with larger inputs.",
            ExtrapolationWarning,
        )


def _differentiable(sensitivities: str) -> Callable[..., Simulation]:
    check_choice(sensitivities, "sensitivities", SENSITIVITIES)
    return run_with_adjoint if sensitivities == "compiled" else run_in_torch


def _shared(values: object) -> Tensor | None:
    """`values` as a tensor, if that takes no copy."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.carray:
        return torch.from_numpy(values)
    return values if type(values) is Tensor else None


def load(path: PathLike) -> ReducedODE:
    """The model saved at `path`, on the CPU. No code in the file is run."""
    with torch.inference_mode(False):  # so that it can be trained later
        return file.read(path, ReducedODE)
