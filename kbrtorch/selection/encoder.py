"""Refitting the encoder Π after training, which moves a model's coordinates away from the balanced ones."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.kernels import Gaussian
from kbrtorch.model.encoder import RefinedMap
from kbrtorch.regression.rls import fit_rls
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import error_of, free_run
from kbrtorch.selection.training_data import Initialisation, TrainingData
from kbrtorch.support.arrays import evenly_spaced, spread

_SAMPLES = 4000
_RIDGES = tuple(10.0**power for power in range(-8, 1))  # their floor keeps Π tame where no run has been
_COSTLY = 2  # a refitted encoder's error from the true starts, over that before


class _Judged(NamedTuple):
    error: float  # from the true starts, times that from states in mid-run
    from_true_starts: float
    encoder: BalancingMap | RefinedMap


def refit_encoder(model: ReducedODE, initialisation: Initialisation, data: TrainingData) -> None:
    """Fits Π to the model's own states. It is kept if runs from mid-run gain more than whole runs lose."""
    subsample, balancing, q, balanced = (
        initialisation.subsample,
        initialisation.balancing,
        model.order,
        model.encoder,
    )
    windows = subsample.select(slice(None, None, 4)).windows(
        max(8, subsample.intervals // 8), keep_states=False
    )
    if not len(windows) or not isinstance(balanced, BalancingMap) or balancing.rank < q:
        return
    others = subsample.select(np.arange(len(subsample)) % 4 > 0) if len(subsample) >= 4 else subsample
    x, z = _matching_states(model, others)
    if not z.isfinite().all():
        return
    # Training took a start that all runs share to be z = 0, whether or not they could rest there.
    x0 = data.runs.x0
    pinned = data.pinned or (x0 is not None and bool((x0 == balanced.x_rest).all()))

    def judged(encoder: BalancingMap | RefinedMap) -> _Judged:
        model.encoder = encoder
        from_true_starts = error_of(model, data.folds[0].validation)
        return _Judged(from_true_starts * error_of(model, windows), from_true_starts, encoder)

    def refitted(x: Tensor, z: Tensor, n_coordinates: int) -> _Judged:
        wide = balancing.truncate(n_coordinates)
        wide = wide.with_weights(wide.weights / spread(_in_batches(wide, x)))
        wide.weights[:, :q] = balanced.weights
        coordinates, kernel = _in_batches(wide, x), Gaussian(1.5 * math.sqrt(n_coordinates))
        fit = fit_rls(coordinates, z - coordinates[:, :q], kernel=kernel, ridges=_RIDGES, pinned=pinned)
        return judged(RefinedMap(wide, fit.function))

    before, widths = judged(balanced), sorted({q, min(2 * q, balancing.rank)})
    best = min(before, *(refitted(x, z, each) for each in widths), key=lambda each: each.error)
    if not pinned and x0 is not None and best.from_true_starts > _COSTLY * before.from_true_starts:
        # Among all the samples, the starts were too few to keep their places. They now make up a fifth.
        count = len(x) // 4
        starts = x0[torch.arange(count, device=x.device) * len(x0) // count]
        x, z = torch.cat([x, starts]), torch.cat([z, balanced(starts)])
        best = min(best, *(refitted(x, z, each) for each in widths), key=lambda each: each.error)
    model.encoder = best.encoder


def _matching_states(model: ReducedODE, runs: Dataset) -> tuple[Tensor, Tensor]:
    """Returns true states (N, n), and the model's states (N, q) at the same moments."""
    assert runs.x is not None
    places = runs.observed.nonzero()
    numbers, times = places[evenly_spaced(len(places), _SAMPLES, places.device)].T
    return runs.x[numbers, times], free_run(model, runs)[1][numbers, times]


def _in_batches(function: BalancingMap, x: Tensor) -> Tensor:
    """Maps x (N, n) a few rows at a time, since a kernel map makes a long row for each."""
    return torch.cat([function(part) for part in x.split(1000)])
