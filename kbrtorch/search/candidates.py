"""Candidates, and the one rule that trains them: give each equal work, keep the better half, and repeat."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.search.fitting import Fitted, Recipe
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.tuner import GOOD_ENOUGH, Tuner

IN_A_ROUND = 6  # iterations, that tell candidates apart

_FEWEST_RUNS = 16
_FEEDTHROUGH = 1.03  # the ratio of errors that it must gain, since it complicates every use of a model
_POOR_START = 0.3


@dataclass(eq=False)
class Candidate:
    """One recipe, with a model for each fold. Each keeps the iterate that does best on its held-out part."""

    recipe: Recipe
    least_squares: Fitted  # that it descends from
    members: list[Tuner[ReducedODE]]
    folds: list[Fold]
    series: str = ""  # begins its TensorBoard tags

    def __post_init__(self) -> None:
        self.first_error = self.error

    @property
    def model(self) -> ReducedODE:
        return self.members[0].model

    @property
    def history(self) -> list[dict[str, float]]:
        return self.members[0].history

    @property
    def error(self) -> float:
        """On the held-out parts together."""
        return math.sqrt(sum(each.best_error**2 for each in self.members) / len(self.members))

    @property
    def fair_errors(self) -> np.ndarray:
        """Of each member, at the iteration that suits the other folds. Its own best is partly luck."""
        curves = [[row["validation"] for row in each.history] or [each.best_error] for each in self.members]
        if len(curves) == 1:
            return np.array([self.error])
        table = np.array([np.pad(each, (0, max(map(len, curves)) - len(each)), "edge") for each in curves])
        return np.array([own[np.delete(table, k, 0).sum(0).argmin()] for k, own in enumerate(table)])

    @property
    def rank(self) -> float:
        """The error to choose by."""
        return self.error * (_FEEDTHROUGH if self.recipe.feedthrough else 1)

    def train(self, runs: int, iterations: int, budget: Budget, monitor: Monitor) -> None:
        """On at most that many `runs` of each fold, until each member has had that many `iterations`."""
        for k, (member, fold) in enumerate(zip(self.members, self.folds, strict=True)):
            data, share = (
                some_runs(fold.training, runs, member.model),
                budget.share(1 / (len(self.folds) - k)),
            )
            is_fresh = not member.history and self.recipe is self.least_squares.recipe
            if iterations and is_fresh and member.best_error > _POOR_START:
                # Windows start from the true states where those are known, and only the subsample has them.
                with_states = self.recipe.origin.subsample.select(slice(len(data)))
                member.warm_up(data if data.x0 is None else with_states, share.share(0.5))
            member.train(data, iterations, share, monitor, self.series + f"fold_{k}_" * (k > 0))


def affordable_runs(field: Sequence[Candidate], work: float, iterations: float) -> int:
    """How many training runs leave room for that many iterations of every member."""
    prices = [
        (member.prices(fold.training), len(fold.training))
        for each in field
        for member, fold in zip(each.members, each.folds, strict=True)
    ]
    fixed = sum(each.fixed for each, _ in prices)
    per_run = sum((each.iteration - each.fixed) / runs for each, runs in prices)
    return max(_FEWEST_RUNS, int((work / iterations - fixed) / per_run) // 8 * 8)  # whole packs of runs


def some_runs(training: Dataset, count: int, model: ReducedODE) -> Dataset:
    """A third are the largest, so that the model need not extrapolate. All, unless much is saved."""
    if count > 0.8 * len(training):
        return training
    size = ((training.y - model.envelope.y_shift) / model.envelope.y_scale).nan_to_num(0).abs().amax((1, 2))
    # Steps of the golden ratio spread any number of runs evenly, which stretches of one record need.
    priority = (0.618034 * torch.arange(len(training), device=size.device)).frac()
    priority[size.argsort(descending=True, stable=True)[: count // 3]] = -1
    return training.select(priority.argsort(stable=True)[:count].sort().values)


def halve(
    field: Sequence[Candidate], in_a_round: float, iterations: int, budget: Budget, monitor: Monitor
) -> Candidate:
    """The last one left. A round takes as many of the runs as leave room for `in_a_round` iterations."""
    field = sorted(field, key=lambda each: each.rank)
    for rounds_left in range(math.ceil(math.log2(len(field))), 0, -1):
        this_round = budget.share(1 / min(rounds_left, 2))  # the first iterations tell the most
        runs = affordable_runs(field, this_round.left, in_a_round)
        # A lower order would win every race by its speed alone, so an order's work follows its price.
        prices = {
            each.model.order: each.members[0].prices(each.folds[0].training).iteration for each in field
        }
        claims = [prices[each.model.order] for each in field]
        for done, candidate in enumerate(field):
            if min(each.error for each in field) > GOOD_ENOUGH:
                candidate.train(
                    runs, iterations, this_round.share(claims[done] / sum(claims[done:])), monitor
                )
        field = sorted(field, key=lambda each: each.rank)[: math.ceil(len(field) / 2)]
    return field[0]
