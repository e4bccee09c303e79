"""`closed_loop`: a controller against a plant, in simulation."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.control.design import Design, Status
from kbrtorch.control.mpc import MPC
from kbrtorch.control.plants import Plant, as_plant
from kbrtorch.data.drive import make_drive
from kbrtorch.errors import ExtrapolationWarning, SimulationError
from kbrtorch.support.arrays import CPU, ArrayLike, as_tensor, as_times, as_vector, to_numpy
from kbrtorch.support.channels import places_of
from kbrtorch.trajectories import Trajectories

_UNEVEN = 1e-3  # of a step
_LASTING = 0.1  # the share of the steps outside the trained region that earns a warning


class ClosedLoop(Trajectories):
    """A run of a plant under a controller. u holds the plant's inputs, and y its outputs, without noise.

    Attributes:
        reference: (T, p).
        is_tracked: (p,), whether an output has a weight.
        step_times: (steps,), of the controller's steps.
        status: (steps,), the flags of each.
        seconds: (steps,), the time that each took.
        cost: Σ w (y − reference)² + Σ v (Δu)², over those steps.
        input_limits: (2, m), the controller's, which are infinite for the inputs that it does not set.
        output_limits: (2, p).
    """

    reference: Tensor
    is_tracked: np.ndarray
    step_times: np.ndarray
    status: np.ndarray
    seconds: np.ndarray
    cost: float
    input_limits: np.ndarray
    output_limits: np.ndarray


def closed_loop(
    plant: Any,
    controller: MPC,
    t: ArrayLike,
    reference: Any,
    *,
    preview: bool = False,
    disturbances: Mapping[Any, Any] | None = None,
    noise: ArrayLike = 0.0,
    x0: ArrayLike | None = None,
    u0: ArrayLike | None = None,
    seed: int = 0,
) -> ClosedLoop:
    """Reset the controller, and run it against a plant. Returns `Trajectories` with a few more attributes.

    Args:
        plant: any source, or a model. Its channels are matched with the controller's by name, if it has all
            their names, and otherwise by position.
        controller: an `MPC`.
        t: even times, (T,), whose step is the controller's dt or a whole fraction of that.
        reference: a set point (p,), samples (T, p), a function of time, or a mapping of outputs to those.
        preview: whether the controller sees the reference over its horizon, or only its present value.
        disturbances: a mapping from the plant's inputs to numbers, samples (T,) or functions of time. One
            for a manipulated input is added to it, and any other is that input's value.
        noise: the standard deviation of the sensors, a number or (p,).
        x0: the plant's start. For a model it may also be a reduced state.
        u0: the model's inputs (m,) before the start. By default the plant is at rest.
        seed: of the noise.
    """
    if not isinstance(controller, MPC):
        raise TypeError(f"closed_loop takes the plant and then a kbr.MPC, got {type(controller).__name__}.")
    times, model, design = to_numpy(as_times(t, CPU)), controller.model, controller.design()
    every, process = _samples_per_step(times, controller.dt), as_plant(plant, times, x0)
    wiring = _Wiring.of(process, design, u0, disturbances or {}, times)
    y_rest = model.output(model.envelope.z_rest)
    wanted = _references(reference, times, model.channels.output_names, to_numpy(y_rest))
    deviation = to_numpy(as_vector(noise, "noise", model.n_outputs, CPU))
    errors = deviation * np.random.default_rng(seed).standard_normal(wanted.shape)
    ahead = every * np.arange(1, controller.horizon + 1) if preview else 0

    controller.reset(u=wiring.first[wiring.inputs])
    y = process.first_outputs(wiring.first)
    outputs = _places(model.channels.output_names, process.output_names, len(y), "outputs")
    rows, steps, commands = [], [], [wiring.first[wiring.manipulated]]
    for k, now in enumerate(times):
        u = wiring.others[k].copy()
        if k % every == 0:
            arguments = (
                y[outputs] + errors[k],
                wanted[np.minimum(k + ahead, len(times) - 1)],
                u[wiring.inputs],
            )
            began = time.perf_counter()
            command = controller.step(*arguments)
            steps.append((time.perf_counter() - began, controller.status))
            commands.append(command[design.specification.timing.manipulated])
        u[wiring.manipulated] += commands[-1]
        at_first, y = _advanced(process, now, u)
        rows.append((u, at_first[outputs]))

    names: dict[str, Any] = {"input_names": process.input_names, "output_names": model.channels.output_names}
    u_rows, y_rows = (np.array(each) for each in zip(*rows, strict=True))
    run = ClosedLoop(times, u_rows, y_rows, np.array(process.states) if process.states else None, **names)
    run.seconds, run.status = (np.array(each) for each in zip(*steps, strict=True))
    squares = [np.square(each).sum(0) for each in ((y_rows - wanted)[::every], np.diff(commands, axis=0))]
    run.reference, run.cost = torch.from_numpy(wanted), float(np.concatenate(squares) @ design.given_weights)
    run.input_limits = np.repeat([[-np.inf], [np.inf]], len(process.input_names), 1)
    run.input_limits[:, wiring.manipulated] = design.specification.input_limits
    run.is_tracked, run.step_times = design.given_weights[: model.n_outputs] > 0, times[::every]
    run.output_limits = design.specification.output_limits
    _warn_of(run.status)
    return run


@dataclass(frozen=True)
class _Wiring:
    """Places count among the plant's inputs."""

    inputs: list[int]  # of the model's
    manipulated: list[int]
    first: np.ndarray  # (m,): the plant's inputs before the start
    others: np.ndarray  # (T, m): its inputs, less what the controller adds

    @classmethod
    def of(
        cls,
        plant: Plant,
        design: Design,
        u0: ArrayLike | None,
        disturbances: Mapping[Any, Any],
        t: np.ndarray,
    ) -> _Wiring:
        model, first = design.predictor.model, plant.u_rest.copy()
        inputs = _places(model.channels.input_names, plant.input_names, len(first), "inputs")
        manipulated = [inputs[k] for k in design.specification.timing.manipulated]
        if u0 is not None or not plant.knows_its_rest:
            first[inputs] = to_numpy(
                as_vector(model.envelope.u_rest if u0 is None else u0, "u0", len(inputs))
            )
        others = np.tile(first, (len(t), 1))
        others[:, manipulated] = 0
        if not isinstance(disturbances, Mapping):
            raise TypeError(f"disturbances must map some of {plant.input_names} to their values.")
        places = places_of(disturbances, plant.input_names, "disturbances")
        for place, values in zip(places, disturbances.values(), strict=True):
            others[:, place] = _sampled(values, t, 1, "A disturbance")[:, 0]
        return cls(inputs, manipulated, first, others)


def _places(wanted: list[str], names: list[str] | None, count: int, kind: str) -> list[int]:
    """Returns where the model's channels lie among the plant's `count`."""
    if names is not None and set(wanted) <= set(names) and len(set(wanted)) == len(wanted):
        return [list(names).index(each) for each in wanted]
    if count != len(wanted):
        raise ValueError(
            f"The plant has the {kind} {names or count}, and the model {wanted}. Give the plant as many, or "
            "those names."
        )
    return list(range(count))


def _samples_per_step(t: np.ndarray, dt: float) -> int:
    every = max(round(dt * (len(t) - 1) / (t[-1] - t[0])), 1)
    misfits = np.abs(np.diff(t) * every / dt - 1)
    if misfits.max() > _UNEVEN:
        raise ValueError(
            f"t must advance by the controller's dt of {dt:g}, or by a whole fraction of that, but it has a "
            f"step of {np.diff(t)[misfits.argmax()]:.6g}. Use dt * np.arange(steps)."
        )
    return every


def _references(reference: Any, t: np.ndarray, names: list[str], y_rest: np.ndarray) -> np.ndarray:
    """Returns (T, p). An output that a mapping leaves out is held at rest."""
    if not isinstance(reference, Mapping):
        return _sampled(reference, t, len(names), "reference")
    wanted = np.tile(y_rest.astype(float), (len(t), 1))
    for place, values in zip(places_of(reference, names, "reference"), reference.values(), strict=True):
        wanted[:, place] = _sampled(values, t, 1, "reference")[:, 0]
    return wanted


def _sampled(values: Any, t: np.ndarray, channels: int, name: str) -> np.ndarray:
    """Returns (T, channels), from constants, samples or a function of time."""
    if callable(values):
        drive = make_drive(t, values, None)
        values = drive.for_user(drive.nodes)
    samples = to_numpy(as_tensor(values, name, CPU))
    if samples.shape == (len(t),) and channels == 1:
        samples = samples[:, None]
    if samples.shape not in ((), (channels,), (len(t), 1), (len(t), channels)):
        raise ValueError(
            f"{name} has shape {samples.shape}, expected ({channels},) or ({len(t)}, {channels})."
        )
    return np.broadcast_to(samples, (len(t), channels)).copy()


def _advanced(plant: Plant, now: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        outputs = plant.advance(now, u)
    except SimulationError as error:
        raise SimulationError(f"in the closed loop, {error.reason}", 0, now) from error
    if not np.isfinite(outputs[0]).all():
        raise SimulationError("the plant's output is not finite. Narrow the limits of the inputs.", 0, now)
    return outputs


def _warn_of(status: np.ndarray) -> None:
    if n_failed := np.count_nonzero(status & Status.FAILED):
        warnings.warn(
            f"The controller found no plan in {n_failed} of {len(status)} steps, and held its inputs. The "
            "plant is probably far outside the trained region. See the result's status.",
            stacklevel=3,
        )
    if (n_outside := np.count_nonzero(status & Status.OUTSIDE_REGION)) > _LASTING * len(status):
        warnings.warn(
            f"In {n_outside} of {len(status)} steps the loop was outside the region that the model was "
            "trained on. Raise move_weights, or reduce again with inputs like those of this run.",
            ExtrapolationWarning,
            stacklevel=3,
        )
