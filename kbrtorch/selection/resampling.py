"""New inputs like a log's, but in another order, for longer and a little larger, as its model will meet."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.similar_inputs import similar_inputs
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.scoring import starts_of
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.support.arrays import pad

_RUNS = 24  # at least, together with the log's own
_GAINS, _GAINS_BEYOND = (0.7, 1.3), (0.9, 1.8)
_STEPS, _MOST_REPEATS = 1200, 4  # that a run is lengthened to
_INPUT_MARGIN, _OUTPUT_MARGIN = 0.15, 1  # shares of the logged ranges, on each side
_MARGIN_BEYOND = 0.3  # likewise of the inputs. It is a little more than a model's limits


@dataclass(frozen=True)
class ResampledInputs:
    """Runs with no measured outputs, on which models can only be compared with each other."""

    logged: Dataset  # the runs whose initial states these share
    inputs: tuple[Tensor, Tensor, Tensor]  # as `Dataset.inputs`
    bounds: Tensor  # (2, p): of the outputs that anything is known of

    @classmethod
    def of(cls, data: TrainingData, seed: int, beyond: bool = False) -> ResampledInputs | None:
        """Returns None for a plant with no inputs.

        Those `beyond` the log are larger, and each input follows its own course, so they combine in new ways.
        """
        runs = data.runs
        if not runs.nodes.shape[2]:
            return None
        count = max(_RUNS - len(runs), len(runs) // 2)
        if beyond:  # several inputs have many combinations, and a model could learn a few runs by heart
            count = 2 * count if runs.nodes.shape[2] > 1 else count // 2
        # A model is used for longer than a short log lasts, and slow errors take that long to show.
        repeats = min(max(_STEPS // runs.intervals, 1), _MOST_REPEATS)
        return cls.like(data, count, seed, repeats, beyond)

    @classmethod
    def like(
        cls, data: TrainingData, count: int, seed: int, repeats: int = 1, beyond: bool = False
    ) -> ResampledInputs:
        """Returns that many runs, each `repeats` times as long as the logged ones."""
        runs, random, seen = data.runs, np.random.default_rng(seed), data.runs.observed
        logged = runs.select(torch.arange(count, device=seen.device) * len(runs) // count)
        durations = logged.durations.repeat(1, repeats)
        there_and_back = [logged.nodes[:, :-1], logged.nodes[:, 1:].flip(1)] * repeats
        nodes = torch.cat([*there_and_back[:repeats], logged.nodes[:, -1:]], 1)
        margin, gains = (_MARGIN_BEYOND, _GAINS_BEYOND) if beyond else (_INPUT_MARGIN, _GAINS)
        t, bounds = pad(durations[0].cumsum(0), (1, 0)), _widened(runs.nodes[seen], margin)
        parts = []
        for own in ([k] for k in range(nodes.shape[2])) if beyond else [slice(None)]:
            examples = nodes[random.permutation(count)] if beyond else nodes
            sizes = random.uniform(*gains, count)
            parts.append(
                similar_inputs(t, examples[..., own], bounds[:, own], data.u_shift[own], sizes, random)
            )
        u = torch.cat(parts, 2)
        pieces = torch.stack([u[:, :-1], u.diff(dim=1)][: runs.pieces.shape[2]], 2)
        return cls(logged, (durations, pieces, u), _widened(runs.filled().y[seen], _OUTPUT_MARGIN))

    def predictions(self, models: Sequence[Dynamics]) -> Tensor:
        """Returns y of each model, (models, runs, K + 1, p)."""
        return torch.stack(
            [run_model(each, *self.inputs, starts_of(each, self.logged))[0] for each in models]
        )

    def spread(self, models: Sequence[Dynamics]) -> float:
        """Returns how far a typical one of the models is from their median, in units of the outputs' size."""
        y = self.predictions(models).nan_to_num(math.inf)
        median = y.sort(0).values[(len(y) - 1) // 2 : len(y) // 2 + 1].mean(0)
        deviations = ((y - median) / models[0].envelope.y_scale)[:, self._within_bounds(median)]
        return float(deviations.square().mean(1).sqrt().mean(1).nan_to_num(math.inf).median())

    def as_runs(self, y: Tensor, emphasis: Tensor | None = None, x: Tensor | None = None) -> Dataset:
        """Returns these runs with the outputs y and any states x, to train on."""
        counted = self._within_bounds(y)
        runs = Dataset(
            *self.inputs, y.nan_to_num(0, 0, 0), counted, counted, self.logged.x0, x, emphasis=emphasis
        )
        return runs.select(counted[:, : runs.start_samples + 1].all(1))

    def _within_bounds(self, y: Tensor) -> Tensor:
        """Returns a mask (runs, K + 1) of the samples before a run goes far beyond the logged outputs."""
        return ((y > self.bounds[0]) & (y < self.bounds[1])).all(2).cumprod(1).bool()


def _widened(samples: Tensor, share: float) -> Tensor:
    """Returns the range (2, c) of `samples` (N, c), with that share of it added on each side."""
    low, high = samples.aminmax(dim=0)
    return torch.stack([low - share * (high - low), high + share * (high - low)])
