"""Training the best candidate of a search to the end. It may gain directions, or be pruned."""

from __future__ import annotations

import math
from dataclasses import replace

from kbrtorch.fit.budget import Budget
from kbrtorch.fit.trainer import GOOD_ENOUGH
from kbrtorch.selection.candidates import ROUND_ITERATIONS, Candidate, affordable_runs
from kbrtorch.selection.forms import SAMPLES_PER_WEIGHT
from kbrtorch.selection.search import Search

_FINAL_SHARE, _FINAL_SHARE_WITH_FOLDS = 0.25, 0.5  # of the work that is left, for training on all runs
_TO_CONVERGE = 50  # iterations, for each unit of `TrainingData.work`
_TO_PRUNE = 4  # iterations, whose work is kept for a model with fewer features to recover
_MORE_DIRECTIONS, _WORTHWHILE = 8, 1.02
_SERIES = "fine_tune/"


def train_best(search: Search) -> None:
    """Spends the work that the final model will not need. Only the first call does anything.

    If a lower order is ahead, the best candidate of the full order is trained to the end as well.
    """
    best = search.best
    if best is None or any(each.series == _SERIES for each in search.candidates):
        return
    final_share = _FINAL_SHARE_WITH_FOLDS if len(search.folds) > 1 else _FINAL_SHARE
    budget = search.budget.share(1 - final_share if search.holds_runs_back else 1)
    search.monitor.stage("Fine-tuning", budget.progress)
    for rival in search.of_full_order(search.eligible) if best.model.order < search.order else ():
        runs = affordable_runs([rival], budget.left / 2, _TO_CONVERGE * search.data.work)
        rival.train(runs, search.settings.budget.iterations, budget.share(0.5), search.monitor)
    _train_to_the_end(search, search.best or best, budget)


def _train_to_the_end(search: Search, best: Candidate, budget: Budget) -> None:
    for step, errors in enumerate(best.history, 1):
        search.monitor.advance(_SERIES, step, **errors)
    # Many runs repeat each other, and a part of them takes a model most of the way.
    all_runs, iterations = len(search.data.runs), search.settings.budget.iterations
    runs = affordable_runs([best], budget.left, _TO_CONVERGE * search.data.work * search.proposals.slowness)
    if runs < all_runs:
        _train_and_enlarge(search, best, runs, iterations - iterations // 10, budget.share(0.7))
    best = search.best or best
    pruning_share = _TO_PRUNE * best.price(all_runs) / max(budget.left, 1)
    will_prune = pruning_share < 1 and _may_resize(search, best) and not search.holds_runs_back
    _train_and_enlarge(
        search, best, all_runs, iterations, budget.share(1 - pruning_share if will_prune else 1)
    )
    if will_prune:
        _prune(search, search.best or best, budget)


def _train_and_enlarge(
    search: Search, candidate: Candidate, runs: int, iterations: int, budget: Budget
) -> None:
    """A candidate that stalls with work to spare gets more directions, for as long as they help."""
    candidate.series, before = _SERIES, math.inf
    candidate.train(runs, iterations, budget, search.monitor)
    while (
        candidate.error < before / _WORTHWHILE
        and len(candidate.history) < iterations
        and _may_enlarge(search, candidate, runs, budget)
    ):
        form, before = candidate.recipe.form, candidate.error
        form = replace(form, directions=form.directions + _MORE_DIRECTIONS)
        candidate = _successor(search, candidate, search.proposals_of(candidate).extended(candidate, form))
        candidate.train(runs, iterations, budget, search.monitor)


def _prune(search: Search, candidate: Candidate, budget: Budget) -> None:
    """The smaller model is one more candidate, and wins only by its score."""
    smaller = search.proposals.pruned(candidate, budget) if _may_resize(search, candidate) else None
    if smaller is not None:
        iterations = min(len(candidate.history) + 2 * _TO_PRUNE, search.settings.budget.iterations)
        _successor(search, candidate, smaller).train(
            len(search.data.runs), iterations, budget, search.monitor
        )


def _successor(search: Search, old: Candidate, new: Candidate) -> Candidate:
    """Enters the `new` candidate, which goes on with the history of the `old` one, and returns it."""
    for trainer, earlier in zip(new.trainers, old.trainers, strict=True):
        trainer.history = list(earlier.history)
    search.enter([new])
    new.series = _SERIES
    return new


def _may_resize(search: Search, candidate: Candidate) -> bool:
    could_gain = candidate.error > GOOD_ENOUGH and not candidate.model.is_linear
    is_trained = candidate.trainers[0].method.optimiser == "lm" and search.settings.budget.iterations > 0
    return could_gain and is_trained and search.settings.leaves_size_open


def _may_enlarge(search: Search, candidate: Candidate, runs: int, budget: Budget) -> bool:
    has_data = SAMPLES_PER_WEIGHT * candidate.model.size < int(candidate.folds[0].training.known.sum())
    has_work = budget.left > ROUND_ITERATIONS * candidate.price(runs)
    return _may_resize(search, candidate) and has_data and has_work and not search.data.bilinear
