"""Candidates, and the one rule that trains them: give each equal work, keep the better half, and repeat."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from statistics import median

import torch

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import score
from kbrtorch.search.fitting import Fitted, Recipe
from kbrtorch.search.splices import Splices
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.tuner import GOOD_ENOUGH, Tuner

IN_A_ROUND = 6  # iterations, that tell candidates apart
POOR_START = 0.3

_FEWEST_RUNS = 16
_OCCAM = 0.02  # a model must be better by its size to this power


@dataclass(eq=False)
class Candidate:
    """One recipe, with a model for each fold. Each keeps the iterate that does best on its held-out part."""

    recipe: Recipe
    least_squares: Fitted  # that it descends from
    members: list[Tuner[ReducedODE]]
    folds: list[Fold]
    splices: Splices | None = None  # where the members should agree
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

    @cached_property
    def scatter(self) -> float:
        """Among the members, under new inputs. Held-out parts of a log are too like the rest to show it."""
        models = [each.model for each in self.members]
        return self.splices.scatter(models) if self.splices and len(models) > 1 else 0

    @cached_property
    def hasty_error(self) -> float:
        """Of a typical member from a start that few samples fix, as in use, if validation has more."""
        return median(
            score(each.model, training) if validation.start_samples > training.start_samples else 0
            for each, (training, validation) in zip(self.members, self.folds, strict=True)
        )

    @property
    def rank(self) -> float:
        """By which candidates are chosen. Scatter counts only halfway, as a stiff model's bias has none."""
        error = max(self.error, self.hasty_error)
        expected = math.sqrt(error * math.hypot(error, self.scatter))
        return expected * self.recipe.handicap * self.model.size**_OCCAM

    def price(self, runs: int) -> float:
        """Of an iteration of every member, on at most that many runs."""
        training = self.folds[0].training
        prices, share = self.members[0].prices(training), min(runs / len(training), 1)
        return len(self.members) * (prices.fixed + share * (prices.iteration - prices.fixed))

    def train(self, runs: int, iterations: int, budget: Budget, monitor: Monitor) -> None:
        """On at most that many `runs` of each fold, until each member has had that many `iterations`."""
        for name in ("scatter", "hasty_error"):
            vars(self).pop(name, None)
        for k, (member, fold) in enumerate(zip(self.members, self.folds, strict=True)):
            data = some_runs(fold.training, runs, member.model)
            share = budget.share(1 / (len(self.folds) - k))
            is_fresh = not member.history and self.recipe is self.least_squares.recipe
            if iterations and is_fresh and member.best_error > POOR_START:
                # Windows start from the true states where those are known, and only the subsample has them.
                with_states = self.recipe.origin.subsample.select(slice(len(data)))
                member.warm_up(data if data.x0 is None else with_states, share.share(0.5))
            member.train(data, iterations, share, monitor, self.series + f"fold_{k}_" * (k > 0))


def affordable(field: Sequence[Candidate], work: float) -> list[Candidate]:
    """The best, as many as that work can give a round's iterations. A race with fewer tells nothing."""
    field = sorted(field, key=lambda each: each.rank)
    totals = accumulate(IN_A_ROUND * each.price(_FEWEST_RUNS) for each in field)
    return field[: max(1, sum(total <= work for total in totals))]


def affordable_runs(field: Sequence[Candidate], work: float, iterations: float) -> int:
    """How many training runs leave room for that many iterations of every member."""
    fixed, with_one = (sum(each.price(runs) for each in field) for runs in (0, 1))
    return max(_FEWEST_RUNS, int((work / iterations - fixed) / (with_one - fixed)) // 8 * 8)  # whole packs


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
        prices = {each.model.order: each.price(runs) for each in field}
        claims = [prices[each.model.order] for each in field]
        for done, candidate in enumerate(field):
            if min(each.error for each in field) > GOOD_ENOUGH:
                candidate.train(
                    runs, iterations, this_round.share(claims[done] / sum(claims[done:])), monitor
                )
        field = sorted(field, key=lambda each: each.rank)[: math.ceil(len(field) / 2)]
    return field[0]
