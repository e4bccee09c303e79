"""Bringing a field's decoder up to date after further training, which moves the states that it reads."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset, as_recordings, stack
from kbrtorch.model.decoder import amplitudes
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.expansion import MOST_CANCELLATION, Expansion
from kbrtorch.regression.rls import RidgeProblem
from kbrtorch.runtime.field_runs import blocks_of, core_runs, first_snapshots, snapshots_for
from kbrtorch.runtime.scoring import free_run
from kbrtorch.trajectories import Runs, Trajectories

_RIDGES = tuple(10.0**power for power in range(-8, 1, 2))
_OUTDATED = ("field_error", "test_field_error", "projection_error", "worst_entry_error")


def forget_field_errors(model: Dynamics) -> None:
    if model.has_field:
        model.forget(*_OUTDATED)
        model.info["fields"] = {name: {} for name in model.checked_decoder().moving_quantities}


def hold_the_field(model: Dynamics, runs: Runs) -> bool:
    """Whether every one of the runs has snapshots of what the model decodes."""
    return all(snapshots_for(model, each) is not None for each in as_recordings(runs))


@torch.no_grad()
def refit_decoder(model: Dynamics, runs: Runs, validation: Runs | None, seed: int) -> None:
    """The modes stay. Their amplitudes are corrected by least squares, as far as held-out runs gain by it."""
    if not model.has_field:
        return
    forget_field_errors(model)
    if not all(hold_the_field(model, each) for each in (runs, validation) if each is not None):
        warnings.warn("The runs hold no snapshots, so the field's error is no longer known.", stacklevel=7)
        return
    decoder, data = model.checked_decoder(), stack([_in_modes(model, runs)])
    parts = data.folds(seed)[0] if validation is None else (data, _in_modes(model, validation))
    training, held_out = (_Samples(model, each) for each in parts)
    z, u = model.envelope.within_limits(training.z), model.envelope.scaled_input(training.u)
    for function in filter(None, (decoder.alone, decoder.function)):
        targets, old = -training.errors(function) / function.scale, function.weight.clone()
        problem = RidgeProblem(function.features(z, u), targets, function.affine.size)
        least, best = held_out.relative_error(function), old
        try:
            for ridge in _RIDGES:
                function.weight.copy_(old + problem.solve(z.new_full((1,), ridge)))
                error = held_out.relative_error(function)
                if error < least and function.cancellation() < MOST_CANCELLATION:
                    least, best = error, function.weight.clone()
        finally:
            function.weight.copy_(best)
    model.info["field_error"] = least
    if model.channels.outputs_are_modes:
        model.validation_error = least


class _Samples:
    """The scored samples of runs from `_in_modes`, with the model's states there."""

    def __init__(self, model: Dynamics, runs: Dataset) -> None:
        z = free_run(model, runs)[1]
        counted = runs.scored & z.isfinite().all(2)
        self._model, self.z, self.u, self._y = model, z[counted], runs.nodes[counted], runs.y[counted]

    def errors(self, function: Expansion) -> Tensor:
        """Returns those of the amplitudes, (N, modes)."""
        slope, envelope = self._model.checked_decoder().slope, self._model.envelope
        return amplitudes(function, slope, envelope, self.z, self.u) - self._y[:, :-1]

    def relative_error(self, function: Expansion) -> float:
        return float(self.errors(function).norm().hypot(self._y[:, -1].norm()) / self._y.norm())


def _in_modes(model: Dynamics, runs: Runs) -> Dataset:
    """Returns the runs with the modes' amplitudes as outputs, and last the norm of what they leave out."""
    decoder, parts = model.checked_decoder(), []
    gains = decoder.by_entry([each["gain"] for each in decoder.quantities])
    for recording in as_recordings(runs):
        (transformed, snapshots), rows = core_runs(model, recording), []
        for *_, x in blocks_of(model, snapshots):
            inside, whole = decoder.project(x), ((x - decoder.modes[0]) * gains).square().sum(1, keepdim=True)
            rows.append(torch.cat([inside, (whole - inside.square().sum(1, keepdim=True)).relu().sqrt()], 1))
        y = torch.cat(rows).view(*transformed.u.shape[:-1], -1)
        parts.append(
            Dataset.of(Trajectories(transformed.t, transformed.drive, y, x0=first_snapshots(snapshots)))
        )
    return Dataset.joined(parts)
