"""The last step of a search: one model, with errors from data that the models behind it did not train on."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

from kbrtorch.fit.trainer import Trainer
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import HeldOut, error_of, pooled_error
from kbrtorch.selection.candidates import Candidate, best_first
from kbrtorch.selection.ensemble import Ensemble
from kbrtorch.selection.feedback import bias_ratio_of, inputs_follow_outputs
from kbrtorch.selection.resampling import ResampledInputs
from kbrtorch.selection.search import Search

_ITERATIONS, _FEW_ITERATIONS = 40, 2
_REJECTED = 2  # a distilled model that is so much worse on the log itself has had unsound targets


@dataclass(frozen=True)
class Selection:
    """The result of a search."""

    model: ReducedODE
    candidate: Candidate  # that it descends from
    held_out: list[HeldOut] | None = None  # by cross-validation, if the model went on to train on all runs
    spread: float = 0  # of the ensemble, under new inputs
    bias_ratio: float = 1  # the ratio of its error in open loop to that under the feedback of the runs
    free_linear_error: float = math.inf  # for a passive model: of the best linear one that need not be so


def final_model(search: Search) -> Selection:
    """Returns the best candidate, if it has trained on all runs. Otherwise one model learns from all folds.

    A nonlinear model is distilled from the ensemble, and reports the ensemble's cross-validation error. A
    linear one is trained on the runs themselves. It reports the best candidate's own cross-validation error,
    and so does the fold's model that replaces a rejected result.
    """
    if not search.holds_runs_back and search.best is not None:
        return Selection(search.best.model, search.best)
    ensemble, settings = Ensemble(search.like_the_best()), search.settings
    best, runs = ensemble.candidates[0], search.data.runs
    has_folds, targets = len(best.trainers) > 1, search.proposals.runs
    is_distilled = has_folds and not search.data.is_unstable
    fades = not (best.model.is_linear or search.data.outputs_are_coordinates)
    if is_distilled or (fades and not best.trainers[0].method.predicts):
        beyond = ResampledInputs.of(search.data, settings.seed, beyond=True) if fades else None
        targets = ensemble.distillation_targets(targets, beyond, best_first(search.proposals.linear)[0].model)
    nearest = min(best.models, key=lambda each: error_of(each, targets))
    model = copy.deepcopy(nearest)
    search.monitor.stage("Combining the folds", search.budget.progress)
    iterations = min(_ITERATIONS, settings.budget.iterations)
    if has_folds and not is_distilled:  # nothing is left to stop it before it learns the noise
        iterations = min(_FEW_ITERATIONS, iterations)
    method = best.trainers[0].method
    # The ensemble's predictions have no noise, and so feedback cannot bias a fit to them.
    trainer = Trainer(model, targets, replace(method, predicts=False) if is_distilled else method)
    trainer.train(targets, iterations, search.budget, search.monitor, "combine/")
    records = search.data.records or runs
    if error_of(model, records) > _REJECTED * max(best.error, error_of(nearest, records)):
        model, is_distilled = copy.deepcopy(nearest), False
    held_out = (ensemble if is_distilled else Ensemble([best])).held_out()
    model.validation_error = pooled_error(model, held_out)
    may_be_biased = search.is_under_feedback and best.recipe.objective == "simulation"
    bias_ratio = bias_ratio_of(model, runs) if may_be_biased and inputs_follow_outputs(runs) else 1
    return Selection(model, best, held_out, ensemble.spread() if has_folds else 0, bias_ratio)
