"""Combining candidates: their members' weighted median is the forecast, and one model learns it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.scoring import HeldOut, free_run, misses
from kbrtorch.search.candidates import Candidate

_SHARPNESS = 8  # a candidate's weight falls with its error to this power
_NEGLIGIBLE = 0.03  # of the largest weight
_MIDDLE = 0.2  # the share of the weight, about the median, that is averaged so that the forecast is smooth


class Committee:
    """The candidates that come near the best, each weighted by its error on the held-out parts."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        ranked = sorted(candidates, key=lambda each: each.rank)
        if len(ranked[0].members) == 1:  # so much is held out that the choice is sure
            ranked = ranked[:1]
        weights = [(ranked[0].rank / each.rank) ** _SHARPNESS if each.rank else 1 for each in ranked[1:]]
        self.weights = [1.0, *(each for each in weights if each > _NEGLIGIBLE)]
        self.candidates = ranked[: len(self.weights)]
        self._models = [member.model for each in self.candidates for member in each.members]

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

    def scatter(self) -> float:
        """Among all its models, under new inputs. Held-out parts cannot show what the log leaves open."""
        splices = self.candidates[0].splices
        return 0 if splices is None else min(splices.scatter(self._models), 1)

    def lessons(self, runs: Dataset) -> Dataset:
        """Its forecasts under the inputs of `runs`, and under the splices."""
        models = self._models
        weights = [each for each in self.weights for _ in self.candidates[0].members]
        y = weighted_median(torch.stack([free_run(each, runs)[0] for each in models]), weights)
        own = replace(runs, y=y.where(runs.known, torch.nan))
        if (splices := self.candidates[0].splices) is None:
            return own
        return Dataset.joined([own, splices.as_runs(weighted_median(splices.forecasts(models), weights))])


def weighted_median(values: Tensor, weights: Sequence[float]) -> Tensor:
    """Over the first axis. Precisely, the mean of the values that hold the middle of the weight."""
    ordered, places = values.nan_to_num(math.inf, math.inf, -math.inf).sort(0)
    own = (values.new_tensor(weights) / sum(weights))[places]
    upper = own.cumsum(0)
    shares = (
        upper.clamp_max(0.5 + _MIDDLE / 2) - (upper - own).clamp_min(0.5 - _MIDDLE / 2)
    ).relu() / _MIDDLE
    return (ordered * shares).where(shares > 0, 0).sum(0)
