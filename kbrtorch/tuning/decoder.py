"""Bringing a decoder up to date after fine-tuning, which moves the states that it reads."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset, as_recordings, stack
from kbrtorch.reduced.decoder import amplitudes
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.field_runs import blocks_of, snapshots_for
from kbrtorch.reduced.scoring import free_run
from kbrtorch.regression.expansion import MOST_CANCELLATION, KernelExpansion
from kbrtorch.regression.rls import RidgeProblem
from kbrtorch.trajectories import Runs, Trajectories

_RIDGES = tuple(10.0**power for power in range(-8, 1, 2))
_OUTDATED = ("field_error", "test_field_error", "projection_error", "worst_entry_error")


def forget_field_errors(model: Dynamics) -> None:
    if "fields" in model.info:
        model.info = {key: each for key, each in model.info.items() if key not in _OUTDATED}
        model.info["fields"] = {name: {} for name in model.info["fields"]}


@torch.no_grad()
def retune_decoder(model: Dynamics, runs: Runs, validation: Runs | None, seed: int) -> None:
    """Of a field. Its modes stay, and their amplitudes are corrected as far as held-out runs gain by it."""
    if (decoder := model.decoder) is None or "fields" not in model.info:
        return
    forget_field_errors(model)
    given = [as_recordings(each) for each in (runs, validation) if each is not None]
    if any(snapshots_for(model, each) is None for recordings in given for each in recordings):
        warnings.warn("The runs hold no snapshots, so the field's error is no longer known.", stacklevel=4)
        return
    data = stack([_in_modes(model, given[0])])
    parts = data.folds(seed)[0] if validation is None else (data, _in_modes(model, given[1]))
    training, held_out = (_Samples(model, each) for each in parts)
    for function in filter(None, (decoder.alone, decoder.function)):
        z, u = model.envelope.within_limits(training.z), model.envelope.scaled_input(training.u)
        design, old = function.terms(z, u) @ function.basis(), function.weight.clone()
        problem = RidgeProblem(design, -training.misses(function) / function.scale, function.n_unpenalised)
        least, best = held_out.error(function), old
        for ridge in _RIDGES:
            function.weight.copy_(old + problem.solve(z.new_full((1,), ridge)))
            if (error := held_out.error(function)) < least and function.cancellation() < MOST_CANCELLATION:
                least, best = error, function.weight.clone()
        function.weight.copy_(best)
    model.info["field_error"] = least


class _Samples:
    """The scored ones of runs from `_in_modes`."""

    def __init__(self, model: Dynamics, runs: Dataset) -> None:
        z = free_run(model, runs)[1]
        counted = runs.scored & z.isfinite().all(2)
        self._model, self.z, self.u, self._y = model, z[counted], runs.nodes[counted], runs.y[counted]

    def misses(self, function: KernelExpansion) -> Tensor:
        slope, envelope = self._model.checked_decoder().slope, self._model.envelope
        return amplitudes(function, slope, envelope, self.z, self.u) - self._y[:, :-1]

    def error(self, function: KernelExpansion) -> float:
        return float(self.misses(function).norm().hypot(self._y[:, -1].norm()) / self._y.norm())


def _in_modes(model: Dynamics, recordings: list[Trajectories]) -> Dataset:
    """With the modes' amplitudes as outputs, and last the norm of what they leave out."""
    decoder, parts = model.checked_decoder(), []
    gains = decoder.by_entry([each["gain"] for each in decoder.quantities])
    for each in recordings:
        snapshots, rows = snapshots_for(model, each), []
        assert snapshots is not None
        for *_, x in blocks_of(model, snapshots):
            inside, whole = decoder.project(x), ((x - decoder.modes[0]) * gains).square().sum(1, keepdim=True)
            rows.append(torch.cat([inside, (whole - inside.square().sum(1, keepdim=True)).relu().sqrt()], 1))
        y, starts = torch.cat(rows).view(*each.u.shape[:-1], -1), snapshots.between(slice(1)).whole()[:, 0]
        parts.append(
            Dataset.of(Trajectories(each.t, each.drive, y, x0=starts).without_dead_time(model.delays))
        )
    return Dataset.joined(parts)
