"""The last step of a search: one model, with errors from data that the models behind it did not train on."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

from kbrtorch.fit.trainer import Trainer
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import HeldOut, error_of, pooled_error
from kbrtorch.selection.candidates import Candidate
from kbrtorch.selection.ensemble import Ensemble
from kbrtorch.selection.search import Search

_MORE_DIRECTIONS = 4
_ITERATIONS = 40
_REJECTED = 2  # a distilled model that is so much worse on the log itself has had unsound targets


@dataclass(frozen=True)
class Selection:
    """The result of a search."""

    model: ReducedODE
    candidate: Candidate  # that it descends from
    held_out: list[HeldOut] | None = None  # by cross-validation, if the model went on to train on all runs
    spread: float = 0  # of the ensemble, under new inputs


def final_model(search: Search) -> Selection:
    """Returns the best candidate, if it has trained on all runs. Otherwise one model learns from all folds.

    A nonlinear model is distilled from the ensemble, and reports the ensemble's cross-validation error. A
    linear one is trained on the runs themselves. It reports the best candidate's own cross-validation error,
    and so does the fold's model that replaces a rejected result.
    """
    if not search.holds_runs_back and search.best is not None:
        return Selection(search.best.model, search.best)
    ensemble, settings = Ensemble(search.eligible), search.settings
    best, runs = ensemble.candidates[0], search.data.runs
    is_distilled = len(best.trainers) > 1 and not best.model.is_linear
    targets = ensemble.distillation_targets(search.proposals.runs) if is_distilled else search.proposals.runs
    nearest = min(best.models, key=lambda each: error_of(each, targets))
    model = copy.deepcopy(nearest)
    if is_distilled and settings.leaves_size_open:  # a median has kinks that none of its models has
        form = replace(best.recipe.form, directions=best.recipe.form.directions + _MORE_DIRECTIONS)
        model = search.proposals.extend(best, model, form)
    search.monitor.stage("Combining the folds", search.budget.progress)
    iterations = min(_ITERATIONS, settings.budget.iterations)
    trainer = Trainer(model, targets, best.trainers[0].method)
    trainer.train(targets, iterations, search.budget, search.monitor, "combine/")
    if error_of(model, runs) > _REJECTED * max(best.error, error_of(nearest, runs)):
        model, is_distilled = copy.deepcopy(nearest), False
    held_out = (ensemble if is_distilled else Ensemble([best])).held_out()
    model.validation_error = pooled_error(model, held_out)
    return Selection(model, best, held_out, ensemble.spread())
