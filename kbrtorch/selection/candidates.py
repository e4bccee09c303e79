"""Candidates, and successive halving: give each the same work, keep the better half, and repeat."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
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

_FEWEST_RUNS = 16

_FAR_BEHIND = 1.5  # a ratio of errors that shows a poorer local minimum
_SIZE_EXPONENT = 0.02  # a larger model must be better by the ratio of the sizes to this power


@dataclass(eq=False)
class Candidate:
    """One recipe, with a model for each fold. Each keeps the iterate that does best on its held-out part."""

    recipe: Recipe
    least_squares: Fitted  # that it descends from
    trainers: list[Trainer[ReducedODE]]
    folds: list[Fold]
    resampled: ResampledInputs | None = None  # under which the folds' models should agree
    records: Dataset | None = None  # in full length, if the folds hold only stretches
    by_own_objective: bool = False  # whether its error may be a prediction error, as its rivals' are
    bias_ratio: float = 1  # the ratio by which feedback is thought to lower its error
    drift_penalty: float = 1  # the ratio by which it must be better, if linear models show integrators
    spread_limit: float = math.inf  # the most of its spread that counts against it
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

    @cached_property
    def error(self) -> float:
        """The root mean square of the folds' validation errors in free run, whatever the objective is."""
        errors = [
            error_of(each.model, fold.validation)
            if each.validation.is_one_step
            and math.isinf(each.model.prediction_horizon)
            and not self.by_own_objective
            else each.best_error
            for each, fold in zip(self.trainers, self.folds, strict=True)
        ]
        return math.hypot(*errors) / math.sqrt(len(errors))

    @cached_property
    def spread(self) -> float:
        """How far its models differ under new inputs.

        A log's held-out parts are too like the rest to show it.
        """
        return self.resampled.spread(self.models) if self.resampled and len(self.trainers) > 1 else 0

    @cached_property
    def error_in_use(self) -> float:
        """The median error over whole records, from starts that are fitted to as few samples as in use.

        It is 0 where the validation is no easier than that.
        """
        errors = []
        for model, (training, validation) in zip(self.models, self.folds, strict=True):
            is_harder = self.records is not None or validation.start_samples > training.start_samples
            errors.append(error_of(model, self.records or training) if is_harder else 0)
        return median(errors)

    @property
    def score(self) -> float:
        """The lowest is the best: the error that is expected under new inputs, times the priors."""
        error = self.error if self.by_own_objective else max(self.error, self.error_in_use)
        expected = math.hypot(self.bias_ratio * error, min(self.spread, self.spread_limit))
        return expected * self.drift_penalty * self.recipe.required_gain * self.model.size**_SIZE_EXPONENT

    def judged_on(self, fold: Fold) -> Candidate:
        """Returns a candidate with a copy of the first model, judged on `fold` by its own objective."""
        trainer = Trainer(copy.deepcopy(self.model), fold.validation, self.trainers[0].method)
        return Candidate(self.recipe, self.least_squares, [trainer], [fold], by_own_objective=True)

    def price(self, runs: int) -> float:
        """Returns the work of one iteration in every fold, on at most that many runs."""
        training = self.folds[0].training
        prices, share = self.trainers[0].prices(training), min(runs / len(training), 1)
        return len(self.trainers) * (prices.fixed + share * (prices.iteration - prices.fixed))

    def train(self, runs: int, iterations: int, budget: Budget, monitor: Monitor) -> None:
        """Trains on at most that many `runs` of each fold, until each model has had `iterations`."""
        for cached in ("error", "spread", "error_in_use"):
            vars(self).pop(cached, None)
        for k, (trainer, fold) in enumerate(zip(self.trainers, self.folds, strict=True)):
            data = some_runs(fold.training, runs, trainer.model)
            share = budget.share(1 / (len(self.folds) - k))
            trainer.train(data, iterations, share, monitor, f"{self.series}fold_{k}_" if k else self.series)
        if len(self.folds) > 1 and iterations:
            self._share_the_best_minimum(runs, budget)

    def _share_the_best_minimum(self, runs: int, budget: Budget) -> None:
        """A model that is far behind another fold's, even on its own training runs, goes on from that one."""
        leader = min(self.trainers, key=lambda each: each.best_error)
        for trainer, fold in zip(self.trainers, self.folds, strict=True):
            if trainer.best_error > _FAR_BEHIND * leader.best_error and _are_alike(
                trainer.model, leader.model
            ):
                data = some_runs(fold.training, runs, trainer.model)
                own, others = (error_of(each.model, each.method.view_of(data)) for each in (trainer, leader))
                if own > _FAR_BEHIND * others:
                    trainer.restart_from(leader, data, budget)


def _are_alike(model: ReducedODE, other: ReducedODE) -> bool:
    first, second = ({name: each.shape for name, each in one.state_dict().items()} for one in (model, other))
    return first == second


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
    n_left: int = 1,
    to_keep: Callable[[Sequence[Candidate]], list[Candidate]] = lambda _: [],
) -> list[Candidate]:
    """Returns the `n_left` last ones, the best first, and any that `to_keep` has chosen in each round.

    A round uses as many runs as leave room for `round_iterations`. Rivals get at least one round.
    """
    remaining = best_first(candidates)
    n_rounds = max(math.ceil(math.log2(len(remaining) / n_left)), 1 if len(remaining) > 1 else 0)
    for rounds_left in range(n_rounds, 0, -1):
        this_round = budget.share(1 / min(rounds_left, 2))  # the first iterations tell the most
        runs = affordable_runs(remaining, this_round.left, round_iterations)
        # A lower order would win by its speed alone, so each order's share of the work follows its price.
        prices = {each.model.order: each.price(runs) for each in remaining}
        claims = [prices[each.model.order] for each in remaining]
        for k, candidate in enumerate(remaining):
            if min(each.error for each in remaining) > GOOD_ENOUGH:
                candidate.train(runs, iterations, this_round.share(claims[k] / sum(claims[k:])), monitor)
        count = n_left if rounds_left == 1 else max(math.ceil(len(remaining) / 2), n_left)
        remaining = list(dict.fromkeys(best_first(remaining)[:count] + to_keep(remaining)))
    return remaining
