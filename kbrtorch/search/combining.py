"""The last step of a search: one model, and errors from data that their models did not train on."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import HeldOut, relative_size, score
from kbrtorch.search.candidates import Candidate
from kbrtorch.search.committee import Committee
from kbrtorch.search.search import Search
from kbrtorch.tuning.tuner import Tuner

_MORE_DIRECTIONS = 4
_ITERATIONS = 40
_ASTRAY = 2  # a student so much worse on the log itself has had wild lessons


@dataclass(frozen=True)
class Outcome:
    model: ReducedODE
    candidate: Candidate  # that it descends from
    held_out: list[HeldOut] | None = None  # of the folds' models, if this one went on to train on their runs
    scatter: float = 0  # of those models, under new inputs


def combine(search: Search) -> Outcome:
    """The leader, if the folds left no runs unused. Else one model that learns from all of them."""
    evidence, settings, committee = search.evidence, search.settings, Committee(search.eligible)
    if not search.holds_runs_back and (leader := search.leader) is not None:
        return Outcome(leader.model, leader)
    best, data = committee.candidates[0], search.proposals.runs
    if len(best.members) > 1 and not best.model.is_linear:
        data = committee.lessons(data)
    member = min((each.model for each in best.members), key=lambda each: score(each, data))
    model = copy.deepcopy(member)
    if (
        data is not search.proposals.runs and settings.leaves_size_open
    ):  # a median has bends that no member has
        form = replace(best.recipe.form, directions=best.recipe.form.directions + _MORE_DIRECTIONS)
        model = search.proposals.extend(best, model, form)
    search.monitor.stage("Combining the folds", search.budget.progress)
    student = Tuner(model, data, best.members[0].method)
    student.train(
        data, min(_ITERATIONS, settings.budget.iterations), search.budget, search.monitor, "combine/"
    )
    if score(model, evidence.runs) > _ASTRAY * max(best.error, score(member, evidence.runs)):
        model = copy.deepcopy(member)
    held_out = committee.held_out()
    model.info["validation_error"] = relative_size(model, held_out)
    return Outcome(model, best, held_out, committee.scatter())
