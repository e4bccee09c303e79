"""The search at one order: one successive halving, which variants of its best candidate join as it goes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from kbrtorch.data.dataset import Fold
from kbrtorch.fit.budget import SECOND, Budget
from kbrtorch.selection import growth
from kbrtorch.selection.candidates import (
    ROUND_ITERATIONS,
    Candidate,
    affordable,
    best_first,
    successive_halving,
)
from kbrtorch.selection.feedback import LARGEST_BIAS, bias_ratio_of
from kbrtorch.selection.field_proposals import FieldProposals
from kbrtorch.selection.least_squares import Fitted
from kbrtorch.selection.linear_models import drift_penalty
from kbrtorch.selection.passive_proposals import PassiveProposals
from kbrtorch.selection.proposals import Proposals, Structure
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor

_USUAL_ORDER = 5  # above which the work grows with the order to the power 1.5
_N_FORMS = 8  # a structure gets the work that one of so many forms would
_FORM_SHARE, _FORM_SHARE_WITH_FOLDS = 0.35, 0.55  # with folds, the ensemble uses more than the best candidate
_NOTABLE_BIAS, _FEEDTHROUGH_IN_A_LOOP, _CLEARLY_AHEAD = 1.05, 1.15, 1.5  # ratios of errors


class Search:
    """It holds every candidate so far, and so is usable after an interruption.

    Args:
        versions: of the training data, between which the source could not decide.
    """

    def __init__(
        self, versions: Sequence[TrainingData], order: int, settings: Settings, monitor: Monitor
    ) -> None:
        self.order, self.settings, self.monitor = order, settings, monitor
        is_field = versions[0].outputs_are_coordinates and versions[0].has_states
        kind = PassiveProposals if settings.passive else FieldProposals if is_field else Proposals
        self._every = [kind(each, order, settings, monitor) for each in versions]
        self.candidates: list[Candidate] = []
        self._structures: dict[Candidate, Structure] = {}
        self.is_under_feedback, self._bias_ratio = False, 1.0
        factor = min(versions[0].work * max(1, (order / _USUAL_ORDER) ** 1.5), versions[0].most_work)
        self.budget = Budget.of(SECOND * settings.budget.work * factor, settings.time_budget)

    def proposals_of(self, candidate: Candidate | Fitted) -> Proposals:
        """Returns those for the version of the data that the candidate trains on."""
        return next(
            each for each in self._every if candidate.recipe.initialisation in each.data.initialisations
        )

    @property
    def proposals(self) -> Proposals:
        """Those of the best candidate."""
        best = self.best
        return self._every[0] if best is None else self.proposals_of(best)

    @property
    def data(self) -> TrainingData:
        return self.proposals.data

    @property
    def folds(self) -> list[Fold]:
        return self.proposals.folds

    @property
    def eligible(self) -> list[Candidate]:
        """The candidates that may win. If the user named a kernel, a linear model only serves as a start."""
        return [each for each in self.candidates if each.recipe.form.obeys(self.settings)]

    @property
    def best(self) -> Candidate | None:
        return min(self.eligible, key=lambda each: each.score, default=None)

    @property
    def error(self) -> float:
        """The validation error of the best candidate."""
        best = self.best
        return math.inf if best is None else best.error

    @property
    def free_linear_error(self) -> float:
        """In a search for a passive model, the error of the best linear one that need not be passive."""
        proposals = self.proposals
        return proposals.free_linear_error if isinstance(proposals, PassiveProposals) else math.inf

    @property
    def holds_runs_back(self) -> bool:
        """Whether the folds hold out runs that the final model may train on."""
        return self._every[0].data.cross_validates and self.settings.budget.iterations > 0

    def like_the_best(self) -> list[Candidate]:
        """Returns the eligible candidates with the best one's data and objective, which may be averaged."""
        best, *others = best_first(self.eligible)
        alike = (each for each in others if self.proposals_of(each) is self.proposals_of(best))
        return [best, *(each for each in alike if each.recipe.objective == best.recipe.objective)]

    def compare_structures(self, with_lower_orders: bool) -> list[Candidate]:
        """Trains all structures in the first form, and returns those that remain, the best first."""
        self.monitor.stage(f"Linear models and least squares at order {self.order}")
        share = 1 / math.sqrt(len(self._every))  # of the usual work, for each version's linear models
        by_version = [self._admit(each.structures(self.budget.share(share))) for each in self._every]
        firsts = [first for each in by_version for first in each]
        for proposals, own in zip(self._every, by_version, strict=True) if with_lower_orders else ():
            self._judge(own)
            firsts += self._admit(proposals.lower_orders(best_first(own)[0]))
        self.monitor.stage("Training the best candidates a little")
        return self._halve(firsts, len(firsts) / (len(firsts) + _N_FORMS), n_left=self._n_open)

    def compare_candidates(self, lower: Candidate | None = None) -> None:
        """Runs the whole successive halving. `lower` has won at a lower order."""
        remaining = self._with_variants(self.compare_structures(with_lower_orders=lower is None))
        leader, has_folds = self._leader_of(remaining), len(self.folds) > 1
        n_others = self.settings.budget.candidates if has_folds else self.settings.budget.candidates - 1
        remaining += self.proposals_of(leader).other_forms(self._structures[leader], n_others)
        if lower is not None and growth.can_grow(lower.model):
            remaining.append(self.proposals_of(lower).grown(lower))
        self._halve(remaining, _FORM_SHARE_WITH_FOLDS if has_folds else _FORM_SHARE, n_left=1)
        self._weigh_the_objectives()

    def rows(self) -> list[dict[str, Any]]:
        """Returns the recipe and the errors of each fit and each candidate."""

        def row(each: Fitted | Candidate, **errors: float) -> dict[str, Any]:
            choices = self.proposals_of(each).data.choices | each.recipe.describe()
            return {"order": each.model.order, **choices, **errors}

        trained = {id(each.recipe) for each in self.candidates}
        untrained = [each for each in self._fits if id(each.recipe) not in trained]
        return [
            *(row(each, least_squares_error=each.error) for each in untrained),
            *(
                row(each, least_squares_error=each.first_error, trained_error=each.error)
                for each in self.candidates
            ),
        ]

    def enter_best_fit(self) -> None:
        """Makes the best least-squares fit a candidate, if an interruption has left no other."""
        fits = [each for each in self._fits if each.model.order == self.order]
        allowed = [each for each in fits if each.recipe.form.obeys(self.settings)]
        if self.best is None and allowed:
            fit = min(allowed, key=lambda each: each.error)
            self.enter([self.proposals_of(fit).candidate(fit)])

    @property
    def _fits(self) -> list[Fitted]:
        return [fit for each in self._every for fit in each.fits]

    @property
    def _n_open(self) -> int:
        """How many structures stay in until the forms join. A simulator's many exact runs decide sooner."""
        return 2 if self._every[0].data.cross_validates else 1

    def _leader_of(self, ranked: Sequence[Candidate]) -> Candidate:
        """Returns the candidate in whose structure the other forms are tried.

        With a simulator, a lower order must be clearly ahead. If the first form suits the plant poorly, all
        orders have about the same error in it.
        """
        best = ranked[0]
        if self.data.cross_validates or best.model.order >= self.order:
            return best
        full = next(iter(self.of_full_order(ranked)), best)
        return full if full.score < _CLEARLY_AHEAD * best.score else best

    def _with_variants(self, remaining: list[Candidate]) -> list[Candidate]:
        """Lets the best candidate's variants join for a round: with feedthrough, and by prediction error.

        Neither need shows beside the error of a linear model, and so they join only now.
        """
        leader, proposals = remaining[0], self.proposals_of(remaining[0])
        if not leader.history and proposals.may_add_feedthrough(self._structures[leader]):
            self._halve(remaining, 1 / _N_FORMS, n_left=len(remaining))
        variants = []
        self.is_under_feedback = self._shows_feedback([leader, *proposals.linear])
        if self.is_under_feedback and self.settings.objective is None:
            variants = proposals.by_prediction(leader.recipe.initialisation.kind, self.budget)
        if proposals.may_add_feedthrough(self._structures[leader]):
            variants.append(proposals.with_feedthrough(self._structures[leader]))
        joining = self._admit(variants)
        if not joining:
            self._weigh_the_objectives()
            return remaining
        everyone = remaining + joining
        self._halve(everyone, len(everyone) / (_N_FORMS + len(joining)), n_left=len(everyone))
        self._weigh_the_objectives()
        ranked = best_first([each for each in everyone if each in self.candidates])
        return list(dict.fromkeys(ranked[: self._n_open] + self.of_full_order(ranked)))

    def _shows_feedback(self, candidates: Sequence[Candidate]) -> bool:
        """The first is the best. The errors of a far poorer one are its own, and not the disturbances."""
        proposals = self.proposals_of(candidates[0])
        near = (each for each in candidates if each.error < LARGEST_BIAS * candidates[0].error)
        ratios = (bias_ratio_of(each.model, proposals.runs) for each in near)
        return proposals.data.may_be_under_feedback and any(each > _NOTABLE_BIAS for each in ratios)

    def _weigh_the_objectives(self) -> None:
        """Finds how far feedback lowers the simulation error, from the best candidate that minimises it.

        The estimate is rough, so all such candidates share it. A feedthrough would hide it.
        """
        rivals = [each for each in best_first(self.candidates) if each.recipe.objective == "simulation"]
        if self.is_under_feedback and rivals:
            best = next((each for each in rivals if not each.recipe.feedthrough), rivals[0])
            self._bias_ratio = bias_ratio_of(best.model, self.proposals_of(best).runs)
            self.enter([])

    def _admit(self, structures: Sequence[Structure]) -> list[Candidate]:
        """Enters all linear models so far, and returns the structures' first candidates."""
        self._structures |= {each.first: each for each in structures}
        self.enter([linear for each in self._every for linear in each.linear])
        return [each.first for each in structures]

    def of_full_order(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Returns the best nonlinear one, if there is any. A few iterations tell little of its promise."""
        full = [each for each in candidates if each.model.order == self.order and not each.model.is_linear]
        return best_first(full)[:1]

    def _halve(self, candidates: Sequence[Candidate], share: float, n_left: int) -> list[Candidate]:
        """Halves them on that `share` of the work that is left. One of the full order always remains."""
        self._judge(candidates)
        candidates = affordable(candidates, share * self.budget.left)
        self.enter(candidates)
        round_iterations = ROUND_ITERATIONS * min(max(self._every[0].data.work, self._every[0].slowness), 4)
        iterations, budget = self.settings.budget.iterations, self.budget.share(share)
        return successive_halving(
            candidates, round_iterations, iterations, budget, self.monitor, n_left, self.of_full_order
        )

    def enter(self, candidates: Sequence[Candidate]) -> None:
        """Adds those that are new, and brings the scores of all up to date."""
        for each in candidates:
            if each not in self.candidates:
                each.series = f"order_{self.order}_race/candidate_{len(self.candidates)}_"
                self.candidates.append(each)
        self._judge(self.candidates)

    def _judge(self, candidates: Sequence[Candidate]) -> None:
        """Sets those parts of their scores that depend on other candidates.

        Between linear models the spread does not count, since even a false integrator would lower it.
        """
        linear = [each for proposals in self._every for each in proposals.linear]
        simulating = [each for each in linear if each.recipe.objective == linear[0].recipe.objective]
        penalty = drift_penalty(simulating, self._every[0].data.runs.has_runs_to_spare)
        least_spread = min((each.spread for each in linear), default=math.inf)
        for each in candidates:
            each.bias_ratio = self._bias_ratio_of(each)
            each.drift_penalty = 1 if each.recipe.initialisation.kind else penalty
            each.spread_limit = least_spread if each.model.is_linear else math.inf

    def _bias_ratio_of(self, candidate: Candidate) -> float:
        """Under feedback a feedthrough may also describe the controller, and no test can show that."""
        if not self.is_under_feedback or candidate.recipe.objective == "prediction":
            return 1
        return self._bias_ratio * (_FEEDTHROUGH_IN_A_LOOP if candidate.recipe.feedthrough else 1)
