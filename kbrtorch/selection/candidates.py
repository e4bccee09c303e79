"""Candidates, and successive halving: give each the same work, keep the better half, and repeat."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from statistics import median

import torch

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.fit.budget import Budget
from kbrtorch.fit.trainer import GOOD_ENOUGH, Trainer
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import error_of
from kbrtorch.selection.least_squares import Fitted, Recipe
from kbrtorch.selection.resampling import ResampledInputs
from kbrtorch.support.monitor import Monitor

ROUND_ITERATIONS = 6  # that it takes to tell candidates apart
POOR_START = 0.3  # an error from which training begins on short windows

_FEWEST_RUNS = 16
_SIZE_EXPONENT = 0.02  # a larger model must be better by the ratio of the sizes to this power


@dataclass(eq=False)
class Candidate:
    """One recipe, with a model for each fold. Each keeps the iterate that does best on its held-out part."""

    recipe: Recipe
    least_squares: Fitted  # that it descends from
    trainers: list[Trainer[ReducedODE]]
    folds: list[Fold]
    resampled: ResampledInputs | None = None  # under which the folds' models should agree
    series: str = ""  # begins its TensorBoard tags

    def __post_init__(self) -> None:
        self.first_error = self.error

    @property
    def models(self) -> list[ReducedODE]:
        return [each.model for each in self.trainers]

    @property
    def model(self) -> ReducedODE:
        """That of the first fold."""
        return self.trainers[0].model

    @property
    def history(self) -> list[dict[str, float]]:
        return self.trainers[0].history

    @property
    def error(self) -> float:
        """The root mean square of the folds' validation errors."""
        return math.sqrt(sum(each.best_error**2 for each in self.trainers) / len(self.trainers))

    @cached_property
    def spread(self) -> float:
        """How far its models differ under new inputs.

        A log's held-out parts are too like the rest to show it.
        """
        return self.resampled.spread(self.models) if self.resampled and len(self.trainers) > 1 else 0

    @cached_property
    def short_start_error(self) -> float:
        """The median error from initial states fitted to as few samples as in use, if validation has more."""
        return median(
            error_of(model, training) if validation.start_samples > training.start_samples else 0
            for model, (training, validation) in zip(self.models, self.folds, strict=True)
        )

    @property
    def score(self) -> float:
        """The lowest is the best. The spread counts only halfway, since a rigid but biased model has none."""
        error = max(self.error, self.short_start_error)
        expected = math.sqrt(error * math.hypot(error, self.spread))
        return expected * self.recipe.required_gain * self.model.size**_SIZE_EXPONENT

    def price(self, runs: int) -> float:
        """Returns the work of one iteration in every fold, on at most that many runs."""
        training = self.folds[0].training
        prices, share = self.trainers[0].prices(training), min(runs / len(training), 1)
        return len(self.trainers) * (prices.fixed + share * (prices.iteration - prices.fixed))

    def train(self, runs: int, iterations: int, budget: Budget, monitor: Monitor) -> None:
        """Trains on at most that many `runs` of each fold, until each model has had `iterations`."""
        for cached in ("spread", "short_start_error"):
            vars(self).pop(cached, None)
        for k, (trainer, fold) in enumerate(zip(self.trainers, self.folds, strict=True)):
            data = some_runs(fold.training, runs, trainer.model)
            share = budget.share(1 / (len(self.folds) - k))
            is_untrained = not trainer.history and self.recipe is self.least_squares.recipe
            if iterations and is_untrained and trainer.best_error > POOR_START:
                # Windows start from the true states where those are known, and only the subsample has them.
                with_states = self.recipe.initialisation.subsample.select(slice(len(data)))
                trainer.warm_up(data if data.x0 is None else with_states, share.share(0.5))
            trainer.train(data, iterations, share, monitor, f"{self.series}fold_{k}_" if k else self.series)


def best_first(candidates: Sequence[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda each: each.score)


def affordable(candidates: Sequence[Candidate], work: float) -> list[Candidate]:
    """Returns the best, as many as that work can train for one round. Fewer iterations would tell nothing."""
    ranked = best_first(candidates)
    totals = accumulate(ROUND_ITERATIONS * each.price(_FEWEST_RUNS) for each in ranked)
    return ranked[: max(1, sum(total <= work for total in totals))]


def affordable_runs(candidates: Sequence[Candidate], work: float, iterations: float) -> int:
    """Returns how many training runs leave room for that many iterations of every candidate."""
    fixed, with_one = (sum(each.price(runs) for each in candidates) for runs in (0, 1))
    return max(_FEWEST_RUNS, int((work / iterations - fixed) / (with_one - fixed)) // 8 * 8)  # whole packs


def some_runs(training: Dataset, count: int, model: ReducedODE) -> Dataset:
    """Returns that many runs, unless that saves little. A third are the largest, so no model extrapolates."""
    if count > 0.8 * len(training):
        return training
    size = ((training.y - model.envelope.y_shift) / model.envelope.y_scale).nan_to_num(0).abs().amax((1, 2))
    # Steps of the golden ratio spread any number of runs evenly, which stretches of one record need.
    priority = (0.618034 * torch.arange(len(training), device=size.device)).frac()
    priority[size.argsort(descending=True, stable=True)[: count // 3]] = -1
    return training.select(priority.argsort(stable=True)[:count].sort().values)


def successive_halving(
    candidates: Sequence[Candidate],
    round_iterations: float,
    iterations: int,
    budget: Budget,
    monitor: Monitor,
) -> Candidate:
    """Returns the last one left. A round uses as many runs as leave room for `round_iterations`."""
    remaining = best_first(candidates)
    for rounds_left in range(math.ceil(math.log2(len(remaining))), 0, -1):
        this_round = budget.share(1 / min(rounds_left, 2))  # the first iterations tell the most
        runs = affordable_runs(remaining, this_round.left, round_iterations)
        # A lower order would win by its speed alone, so each order's share of the work follows its price.
        prices = {each.model.order: each.price(runs) for each in remaining}
        claims = [prices[each.model.order] for each in remaining]
        for k, candidate in enumerate(remaining):
            if min(each.error for each in remaining) > GOOD_ENOUGH:
                candidate.train(runs, iterations, this_round.share(claims[k] / sum(claims[k:])), monitor)
        remaining = best_first(remaining)[: math.ceil(len(remaining) / 2)]
    return remaining[0]
