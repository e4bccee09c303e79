"""Combining candidates: their members' weighted median is the forecast, and one model learns it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence.extra_runs import similar_inputs
from kbrtorch.reduced.march import march
from kbrtorch.reduced.scoring import HeldOut, misses, starts_of
from kbrtorch.search.candidates import Candidate

_SHARPNESS = 8  # a candidate's weight falls with its error to this power
_NEGLIGIBLE = 0.03  # of the largest weight
_CHANCE = 1.05  # the ratio of errors by which a bend must beat a linear model, in most folds
_MIDDLE = 0.2  # the share of the weight, about the median, that is averaged so that the forecast is smooth
_SPLICED_RUNS = 8
_GAINS = (0.7, 1.3)
_STEPS, _REPEATS = 1200, 4  # that a spliced run is lengthened to, at most
_BEYOND, _ROOM = 0.15, 1  # shares of the logged ranges on each side, for inputs and for outputs


class Committee:
    """The candidates that come near the best, each weighted by its error on the held-out parts."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        ranked = sorted(candidates, key=lambda each: each.rank)
        linear = [each for each in ranked if each.model.is_linear]
        if linear and not np.median(linear[0].fair_errors - _CHANCE * ranked[0].fair_errors) > 0:
            ranked = linear
        if len(ranked[0].members) == 1:  # so much is held out that the choice is sure
            ranked = ranked[:1]
        weights = [(ranked[0].rank / each.rank) ** _SHARPNESS if each.rank else 1 for each in ranked[1:]]
        self.weights = [1.0, *(each for each in weights if each > _NEGLIGIBLE)]
        self.candidates = ranked[: len(self.weights)]

    def held_out(self) -> list[HeldOut]:
        """For each fold, the misses of those members together that did not train on it."""
        found = []
        for k, fold in enumerate(self.candidates[0].folds):
            models = [each.members[k].model for each in self.candidates]
            each_one = torch.stack([misses(model, fold.validation) for model in models])
            found.append(
                HeldOut(
                    weighted_median(each_one, self.weights).where(~each_one[0].isnan(), torch.nan),
                    fold.validation,
                )
            )
        return found

    def forecast(self, runs: Dataset, durations: Tensor, pieces: Tensor, nodes: Tensor) -> Tensor:
        """y under these inputs, from the starts of the `runs`."""
        models = [member.model for each in self.candidates for member in each.members]
        weights = [
            weight for weight, each in zip(self.weights, self.candidates, strict=True) for _ in each.members
        ]
        return weighted_median(
            torch.stack([march(each, durations, pieces, nodes, starts_of(each, runs))[0] for each in models]),
            weights,
        )

    def lessons(self, runs: Dataset, u_shift: Tensor, seed: int) -> Dataset:
        """Its forecasts under the inputs of `runs`, and under splices of them that reach a little further."""
        own = replace(runs, y=self.forecast(runs, *runs.inputs).where(runs.known, torch.nan))
        if not runs.nodes.shape[2]:
            return own
        random, seen = np.random.default_rng(seed), runs.observed
        count = max(_SPLICED_RUNS - len(runs), len(runs) // 2)
        donors = runs.select(torch.arange(count, device=seen.device) * len(runs) // count)
        # A model is used for longer than a short log lasts, and slow errors take that long to show.
        repeats = min(max(_STEPS // runs.intervals, 1), _REPEATS)
        durations = donors.durations.repeat(1, repeats)
        t, mirrored = pad(durations[0].cumsum(0), (1, 0)), [donors.nodes[:, :-1], donors.nodes[:, 1:].flip(1)]
        nodes = torch.cat([*(mirrored * repeats)[:repeats], donors.nodes[:, -1:]], 1)
        u = similar_inputs(
            t, nodes, _widened(runs.nodes[seen], _BEYOND), u_shift, random.uniform(*_GAINS, count), random
        )
        pieces = torch.stack([u[:, :-1], u.diff(dim=1)][: runs.pieces.shape[2]], 2)
        y = self.forecast(donors, durations, pieces, u)
        # Far beyond the logged outputs no member knows anything, and the rest of that run would mislead.
        low, high = _widened(runs.filled().y[seen], _ROOM)
        near = ((y > low) & (y < high)).all(2).cumprod(1).bool()
        spliced = Dataset(durations, pieces, u, y.nan_to_num(0, 0, 0), near, near, donors.x0)
        return Dataset.joined([own, spliced.select(near[:, : spliced.start_samples + 1].all(1))])


def _widened(samples: Tensor, share: float) -> Tensor:
    """(2, c): the range of `samples` (N, c), and that share of it on each side."""
    low, high = samples.aminmax(dim=0)
    return torch.stack([low - share * (high - low), high + share * (high - low)])


def weighted_median(values: Tensor, weights: Sequence[float]) -> Tensor:
    """Over the first axis. Precisely, the mean of the values that hold the middle of the weight."""
    ordered, places = values.nan_to_num(math.inf, math.inf, -math.inf).sort(0)
    own = (values.new_tensor(weights) / sum(weights))[places]
    upper = own.cumsum(0)
    shares = (
        upper.clamp_max(0.5 + _MIDDLE / 2) - (upper - own).clamp_min(0.5 - _MIDDLE / 2)
    ).relu() / _MIDDLE
    return (ordered * shares).where(shares > 0, 0).sum(0)
