"""New inputs like a log's, but in another order, for longer and a little larger: as its model will meet."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.extra_runs import similar_inputs
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march
from kbrtorch.reduced.scoring import starts_of

_RUNS = 24  # with the log's own, at least
_GAINS = (0.7, 1.3)
_STEPS, _REPEATS = 1200, 4  # that a run is lengthened to, at most
_BEYOND, _ROOM = 0.15, 1  # shares of the logged ranges on each side, for inputs and for outputs


@dataclass(frozen=True)
class Splices:
    donors: Dataset  # logged runs, whose starts these share
    inputs: tuple[Tensor, Tensor, Tensor]  # the arguments of `march`
    bounds: Tensor  # (2, p): of the outputs that anything is known of

    @classmethod
    def of(cls, evidence: Evidence, seed: int) -> Splices | None:
        """None for a plant with no inputs."""
        runs, random = evidence.runs, np.random.default_rng(seed)
        if not runs.nodes.shape[2]:
            return None
        count, seen = max(_RUNS - len(runs), len(runs) // 2), runs.observed
        donors = runs.select(torch.arange(count, device=seen.device) * len(runs) // count)
        # A model is used for longer than a short log lasts, and slow errors take that long to show.
        repeats = min(max(_STEPS // runs.intervals, 1), _REPEATS)
        durations = donors.durations.repeat(1, repeats)
        t, mirrored = pad(durations[0].cumsum(0), (1, 0)), [donors.nodes[:, :-1], donors.nodes[:, 1:].flip(1)]
        nodes = torch.cat([*(mirrored * repeats)[:repeats], donors.nodes[:, -1:]], 1)
        bounds, gains = _widened(runs.nodes[seen], _BEYOND), random.uniform(*_GAINS, count)
        u = similar_inputs(t, nodes, bounds, evidence.u_shift, gains, random)
        pieces = torch.stack([u[:, :-1], u.diff(dim=1)][: runs.pieces.shape[2]], 2)
        return cls(donors, (durations, pieces, u), _widened(runs.filled().y[seen], _ROOM))

    def forecasts(self, models: Sequence[Dynamics]) -> Tensor:
        """y of each model, (models, runs, K + 1, p)."""
        return torch.stack([march(each, *self.inputs, starts_of(each, self.donors))[0] for each in models])

    def scatter(self, models: Sequence[Dynamics]) -> float:
        """How far a typical one of the models strays from their middle, in units of the outputs' size."""
        y = self.forecasts(models).nan_to_num(math.inf)
        middle = y.sort(0).values[(len(y) - 1) // 2 : len(y) // 2 + 1].mean(0)
        strays = ((y - middle) / models[0].envelope.y_scale)[:, self._near(middle)]
        return float(strays.square().mean(1).sqrt().mean(1).nan_to_num(math.inf).median())

    def as_runs(self, y: Tensor) -> Dataset:
        """With these outputs."""
        near = self._near(y)
        runs = Dataset(*self.inputs, y.nan_to_num(0, 0, 0), near, near, self.donors.x0)
        return runs.select(near[:, : runs.start_samples + 1].all(1))

    def _near(self, y: Tensor) -> Tensor:
        """(runs, K + 1). Far beyond the logged outputs nothing is known, and the rest of a run misleads."""
        return ((y > self.bounds[0]) & (y < self.bounds[1])).all(2).cumprod(1).bool()


def _widened(samples: Tensor, share: float) -> Tensor:
    """(2, c): the range of `samples` (N, c), and that share of it on each side."""
    low, high = samples.aminmax(dim=0)
    return torch.stack([low - share * (high - low), high + share * (high - low)])
