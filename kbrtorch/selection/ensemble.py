"""The ensemble of the best candidates. Its prediction is the weighted median of all their models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.runtime.scoring import HeldOut, free_run, scaled_errors
from kbrtorch.selection.candidates import Candidate, best_first

_SHARPNESS = 8  # a candidate's weight falls with its score to this power
_NEGLIGIBLE = 0.03  # of the largest weight
_MIDDLE = 0.2  # the share of the weight, about the median, that is averaged so that the prediction is smooth


class Ensemble:
    """The candidates that come near the best, each weighted by its score. The best comes first."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        best, *others = best_first(candidates)
        if len(best.trainers) == 1:  # so much is held out that the choice is sure
            others = []
        weights = [(best.score / each.score) ** _SHARPNESS if each.score else 1 for each in others]
        self.weights = [1.0, *(each for each in weights if each > _NEGLIGIBLE)]
        self.candidates = [best, *others][: len(self.weights)]
        self._models = [model for each in self.candidates for model in each.models]

    def held_out(self) -> list[HeldOut]:
        """Returns, for each fold, the errors of the median of those models that did not train on it."""
        found = []
        for k, fold in enumerate(self.candidates[0].folds):
            errors = torch.stack([scaled_errors(each.models[k], fold.validation) for each in self.candidates])
            combined = weighted_median(errors, self.weights).where(~errors[0].isnan(), torch.nan)
            found.append(HeldOut(combined, fold.validation))
        return found

    def spread(self) -> float:
        """Returns how far all its models differ under new inputs, which shows what a log leaves open."""
        resampled = self.candidates[0].resampled
        return 0 if resampled is None else min(resampled.spread(self._models), 1)

    def distillation_targets(self, runs: Dataset) -> Dataset:
        """Returns its predictions under the inputs of `runs`, and under the resampled inputs."""
        best, models = self.candidates[0], self._models
        weights = [each for each in self.weights for _ in best.trainers]
        y = weighted_median(torch.stack([free_run(each, runs)[0] for each in models]), weights)
        own = replace(runs, y=y.where(runs.known, torch.nan))
        if best.resampled is None:
            return own
        predicted = weighted_median(best.resampled.predictions(models), weights)
        return Dataset.joined([own, best.resampled.as_runs(predicted)])


def weighted_median(values: Tensor, weights: Sequence[float]) -> Tensor:
    """Reduces the first axis. Precisely, it is the mean of the values that hold the middle of the weight."""
    ordered, places = values.nan_to_num(math.inf, math.inf, -math.inf).sort(0)
    own = (values.new_tensor(weights) / sum(weights))[places]
    upper = own.cumsum(0)
    overlap = upper.clamp_max(0.5 + _MIDDLE / 2) - (upper - own).clamp_min(0.5 - _MIDDLE / 2)
    shares = overlap.relu() / _MIDDLE
    return (ordered * shares).where(shares > 0, 0).sum(0)
