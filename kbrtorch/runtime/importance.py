"""How much each input matters to a model."""

from __future__ import annotations

from dataclasses import replace

import torch

from kbrtorch.data.dataset import Dataset
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.scoring import can_run_free, free_run, in_horizons, pooled_error, starts_of
from kbrtorch.support.arrays import evenly_spaced

_STEPS = 10_000
_LARGEST = 1e3  # stands for a run that diverges


@torch.no_grad()
def input_importance(model: Dynamics, runs: Dataset) -> list[float]:
    """Returns, for each input, the relative change of the outputs in `runs` if it is held at its mean."""
    runs = runs.select(evenly_spaced(len(runs), max(_STEPS // runs.intervals, 4), runs.y.device))
    runs = replace(runs, z0=starts_of(model, runs)) if can_run_free(model, runs) else in_horizons(model, runs)
    y, means, found = free_run(model, runs)[0], runs.nodes[runs.observed].mean(0), []
    for k, mean in enumerate(means):
        pieces, nodes = runs.pieces.clone(), runs.nodes.clone()
        pieces[..., k], pieces[:, :, 0, k], nodes[..., k] = 0, mean, mean
        changes = (free_run(model, replace(runs, pieces=pieces, nodes=nodes))[0] - y) / model.envelope.y_scale
        size = pooled_error(model, [(changes.where(runs.known, torch.nan), runs)])
        found.append(float(f"{min(size, _LARGEST):.3g}"))
    return found
