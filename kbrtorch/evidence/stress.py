"""Judging a model of a short log, which visits little.

Just beside it, a model may hide an unstable mode or a false equilibrium. A test of that needs no truth: under
inputs like the logged ones, outputs should stay near the logged ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence.extra_runs import similar_inputs
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march
from kbrtorch.reduced.scoring import score
from kbrtorch.support.arrays import to_numpy

_RUNS, _STEPS = 16, 1000
_HELD_OUT = 0.632  # its share in Efron's estimate of an error
_ROOM = 0.3  # of the outputs' range, on each side


@dataclass(frozen=True)
class Stress:
    durations: Tensor  # (K,)
    u: Tensor  # (runs, K + 1, m)
    bounds: Tensor  # (2, p)
    training: Dataset

    @classmethod
    def like(cls, data: Dataset, training: Dataset, seed: int) -> Stress:
        t, seen = pad(data.durations[0].cumsum(0), (1, 0)), data.observed
        u, random = data.nodes[seen], np.random.default_rng(seed)
        inputs = similar_inputs(
            t, data.nodes, torch.stack(u.aminmax(dim=0)), u.mean(0), np.ones(_RUNS), random
        )
        low, high = (extreme(to_numpy(data.y[seen]), 0) for extreme in (np.nanmin, np.nanmax))
        bounds = np.stack([low - _ROOM * (high - low), high + _ROOM * (high - low)])
        return cls(
            data.durations[0, :_STEPS],
            inputs[:, : _STEPS + 1],
            u.new_tensor(bounds),
            training.without_states(),
        )

    def judge(self, model: Dynamics, validation_error: float) -> float:
        """The error to choose by. So few held-out samples are noisy, so the training error has a say too."""
        square = _HELD_OUT * validation_error**2 + (1 - _HELD_OUT) * score(model, self.training) ** 2
        return math.hypot(math.sqrt(square), 0 if model.is_linear else self._excess(model))

    def _excess(self, model: Dynamics) -> float:
        """The root mean square of how far the outputs go beyond the bounds, relative to their size."""
        starts = model.envelope.anchors.repeat(_RUNS, 1)[:_RUNS]
        y = march(model, self.durations, self.u[:, :-1, None], self.u, starts)[0]
        size = float(((y - y.clamp(*self.bounds)) / model.envelope.y_scale).square().mean().sqrt())
        return size if math.isfinite(size) else math.inf
