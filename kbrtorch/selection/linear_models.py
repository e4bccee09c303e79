"""Training the linear models of a search. They compete themselves, and are starts for the nonlinear ones."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.fit.budget import Budget
from kbrtorch.fit.trainer import forget
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.selection.candidates import (
    ROUND_ITERATIONS,
    Candidate,
    affordable_runs,
    some_runs,
    successive_halving,
)
from kbrtorch.support.monitor import Monitor

_STABLE_GAIN = 1.1  # the ratio of errors by which a linear model shows a slow pole
_PENALTY_WITH_RUNS, _PENALTY_ON_ONE_RECORD = 1.5, 4.5


def trained_linear(
    starts: Sequence[Candidate], runs: Dataset, of_folds: Sequence[Dataset], iterations: int, budget: Budget
) -> tuple[Candidate, list[ReducedODE]]:
    """Returns the start that trains to the least error on `runs`, and its model for each fold.

    The `starts` have one model each, and validate on what they train on, since they have few weights. Each
    fold's model then trains a little on its own runs, `of_folds`, to forget what that fold holds out.
    """
    count = affordable_runs(starts[:1], budget.left, 2 * ROUND_ITERATIONS * len(starts))
    runs = some_runs(runs, count, starts[0].model)
    trials = [each.judged_on(Fold(runs, runs)) for each in starts]
    best = successive_halving(trials, ROUND_ITERATIONS, iterations, budget.share(0.7), Monitor())[0]
    best.train(count, iterations, budget, Monitor())
    models = [copy.deepcopy(best.model) for _ in of_folds]
    if len(of_folds) > 1:
        for model, own in zip(models, of_folds, strict=True):
            forget(model, best.trainers[0].method, some_runs(own, count, model), iterations, budget)
    return best, models


def drift_penalty(linear: Sequence[Candidate], has_runs_to_spare: bool) -> float:
    """Returns the ratio of errors by which a model without integrators must beat one with them.

    It is 1 if the `linear` models show a slow pole. Otherwise a nonlinear model may use such a pole to mimic
    an integrator, and then drift. Only whole held-out runs would show that.
    """
    stable, integrating = (
        min((each.error for each in linear if bool(each.recipe.initialisation.kind) == has), default=math.inf)
        for has in (False, True)
    )
    if integrating == math.inf or _STABLE_GAIN * stable < integrating:
        return 1
    return _PENALTY_WITH_RUNS if has_runs_to_spare else _PENALTY_ON_ONE_RECORD
