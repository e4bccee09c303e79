"""Runs whose initial states are fitted to measured outputs, as `y_start=` asks for."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c.binding import NOT_FINITE, OUTSIDE
from kbrtorch.backends.simulation import Simulation, observe, observe_in_torch, run_model
from kbrtorch.data.drive import Drive
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.initial_states import Solver, Window, differentiable_starts
from kbrtorch.runtime.observer_gain import with_observer_for
from kbrtorch.support.arrays import ArrayLike, as_tensor, is_transformed, to_numpy


def run_from_outputs(model: Dynamics, solver: Solver, drive: Drive, y_start: ArrayLike) -> Simulation:
    """Returns the runs under the core's input `drive`, from the states that best explain `y_start`."""
    y, durations = _on_grid(model, y_start, drive), drive.grid.diff()

    def inputs_between(first: int, last: int) -> tuple[Tensor, Tensor, Tensor]:
        return durations[first:last], drive.pieces[:, first:last], drive.nodes[:, first : last + 1]

    def part(first: int, fitted: int, last: int) -> Simulation:
        """Runs from node `first` to node `last`, with the state fitted to the outputs up to node `fitted`."""
        window = Window(*inputs_between(first, fitted), y[:, first : fitted + 1])
        starts = differentiable_starts(model, solver, window, model.validation_error)
        inputs = inputs_between(first, last)
        outputs, z, flags = solver(model, *inputs, starts)
        if flags.any() and not is_transformed():
            flags = (flags & NOT_FINITE) | OUTSIDE * _leaves_region(model, z, inputs[2], fitted - first)
        return outputs, z, flags

    if math.isfinite(model.prediction_horizon):
        return _after_observer(model, solver, drive, y)
    # At first the plant may still answer inputs from before the run. The state is fitted anew after that.
    n_fitted, n_blind = y.shape[1] - 1, 0
    if model.input_transform.memory:
        known_from = drive.grid[0] + model.input_transform.memory - 1e-3 * durations.median()
        n_blind = int(torch.searchsorted(drive.grid, known_from))
    n_later_samples = int((~y[:, n_blind:].isnan()).any(2).sum(1).min())
    if not n_blind or n_later_samples <= model.order:
        return part(0, n_fitted, len(durations))
    (y1, z1, flags1), (y2, z2, flags2) = part(0, n_blind, n_blind), part(n_blind, n_fitted, len(durations))
    return torch.cat([y1[:, :-1], y2], 1), torch.cat([z1[:, :-1], z2], 1), flags2 | (flags1 & NOT_FINITE)


def first_free_node(model: Dynamics, drive: Drive, y_start: ArrayLike | None) -> int:
    """Returns the node from which a run is free. Only an unstable model follows `y_start` up to its end."""
    if y_start is None or math.isinf(model.prediction_horizon):
        return 0
    return _on_grid(model, y_start, drive).shape[1] - 1


def _after_observer(model: Dynamics, solver: Solver, drive: Drive, y: Tensor) -> Simulation:
    """No single start lets an unstable model follow the outputs y for long, so its observer does that."""
    last, durations = y.shape[1] - 1, drive.grid.diff()
    window = Window(durations[:last], drive.pieces[:, :last], drive.nodes[:, : last + 1], y)
    starts = differentiable_starts(model, solver, window.within_horizon(model), model.validation_error)
    follow = observe if solver is run_model else observe_in_torch
    followed = follow(with_observer_for(model, float(durations[:last].median())), *window[:3], starts, y)
    outputs, z, flags = followed
    if last == len(durations):
        return outputs, z, flags & NOT_FINITE
    free = solver(model, durations[last:], drive.pieces[:, last:], drive.nodes[:, last:], z[:, -1])
    return torch.cat([outputs[:, :-1], free[0]], 1), torch.cat([z[:, :-1], free[1]], 1), free[2]


def _leaves_region(model: Dynamics, z: Tensor, u: Tensor, n_fitted: int) -> np.ndarray:
    """The states count only after the fitted samples, as those that the outputs hide may begin anywhere."""
    low, high = model.envelope.u_region
    by_inputs = ((u < low) | (u > high)).flatten(1).any(1)
    return to_numpy(by_inputs | model.envelope.leaves_region(z[:, n_fitted:], u[:, n_fitted:]))


def _on_grid(model: Dynamics, y_start: ArrayLike, drive: Drive) -> Tensor:
    measured = as_tensor(y_start, "y_start", drive.grid.device, gaps=True)
    count = measured.shape[-2] if measured.ndim > 1 else measured.numel()
    if not 2 <= count <= len(drive.t):
        raise ValueError(f"y_start has {count} samples. It needs from 2 to len(t) = {len(drive.t)}.")
    y = model.output_transform.to_core(drive.on_grid(measured, "y_start", count, model.n_outputs))
    if np.isnan(to_numpy(y)).all((1, 2)).any():
        raise ValueError("y_start holds only NaN. Pass more samples.")
    return y
