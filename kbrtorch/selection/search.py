"""The search at one order: successive halving over the structures, and then over the forms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from kbrtorch.data.dataset import Fold
from kbrtorch.fit.budget import SECOND, Budget
from kbrtorch.fit.trainer import GOOD_ENOUGH
from kbrtorch.selection import growth
from kbrtorch.selection.candidates import (
    ROUND_ITERATIONS,
    Candidate,
    affordable,
    affordable_runs,
    successive_halving,
)
from kbrtorch.selection.forms import SAMPLES_PER_WEIGHT
from kbrtorch.selection.least_squares import Fitted
from kbrtorch.selection.proposals import Proposals, Structure
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor

_USUAL_ORDER = 5  # above which the work grows with the order to the power 1.5
_N_FORMS = 8  # a structure gets the work that one of so many forms would
_FORM_SHARE, _FORM_SHARE_WITH_FOLDS = 0.35, 0.55  # with folds, the ensemble uses more than the best candidate
_FINAL_SHARE, _FINAL_SHARE_WITH_FOLDS = 0.25, 0.5  # of the work that is left, for training on all runs
_TO_CONVERGE = 50  # iterations, for each unit of `TrainingData.work`
_TO_PRUNE = 4  # iterations, whose work is kept for a model with fewer features to recover
_MORE_DIRECTIONS, _WORTHWHILE = 8, 1.02
_HIGHER_ORDER_GAIN = 1.1  # the ratio of errors by which a higher order overrules a lower one's better score
_NONLINEAR_STABLE_GAIN = 1.5  # likewise for stable states, where only nonlinear models favour them
_BEST_SERIES = "fine_tune/"


class Search:
    """It holds every candidate so far, and so is usable after an interruption."""

    def __init__(self, data: TrainingData, order: int, settings: Settings, monitor: Monitor) -> None:
        self.data, self.order, self.settings, self.monitor = data, order, settings, monitor
        self.proposals, self.candidates = Proposals(data, order, settings, monitor), list[Candidate]()
        self._ruled_out: list[Candidate] = []
        factor = min(data.work * max(1, (order / _USUAL_ORDER) ** 1.5), data.most_work)
        self.budget = Budget.of(SECOND * settings.budget.work * factor, settings.time_budget)

    @property
    def folds(self) -> list[Fold]:
        return self.proposals.folds

    @property
    def eligible(self) -> list[Candidate]:
        """The candidates that may win. If the user named a kernel, a linear model only serves as a start."""
        allowed = (each for each in self.candidates if each.recipe.form.obeys(self.settings))
        return [each for each in allowed if each not in self._ruled_out]

    @property
    def best(self) -> Candidate | None:
        return min(self.eligible, key=lambda each: each.score, default=None)

    @property
    def error(self) -> float:
        """The validation error of the best candidate."""
        best = self.best
        return math.inf if best is None else best.error

    @property
    def holds_runs_back(self) -> bool:
        """Whether the folds hold out runs that the final model may train on."""
        return self.data.cross_validates and self.settings.budget.iterations > 0

    def choose_structure(self, with_lower_orders: bool) -> Structure:
        """Returns the structure that does best in the first form."""
        self.monitor.stage(f"Linear models and least squares at order {self.order}")
        structures = {each.first: each for each in self.proposals.structures(self.budget, with_lower_orders)}
        self._enter(self.proposals.linear)
        self.monitor.stage("Training the best candidates a little")
        winner = self._halve(list(structures), len(structures) / (len(structures) + _N_FORMS))
        # Models with too few states differ less among the folds, only because they cannot follow the plant.
        higher = [
            each for each in structures if each.model.order > winner.model.order and each in self.candidates
        ]
        better = [each for each in higher if _HIGHER_ORDER_GAIN * each.error < winner.error]
        return self._try_stable_states(structures[min(better, key=lambda each: each.score, default=winner)])

    def compare_candidates(self, lower: Candidate | None = None) -> None:
        """Compares the structures, and then the forms in the best. `lower` has won at a lower order."""
        structure = self.choose_structure(with_lower_orders=lower is None)
        if self.proposals.may_add_feedthrough(structure):
            structure = self._try_feedthrough(structure)
        has_folds = len(self.folds) > 1
        n_others = self.settings.budget.candidates if has_folds else self.settings.budget.candidates - 1
        candidates = [structure.first, *self.proposals.other_forms(structure, n_others)]
        if lower is not None and growth.can_grow(lower.model):
            candidates.append(self.proposals.grown(lower))
        self._halve(candidates, _FORM_SHARE_WITH_FOLDS if has_folds else _FORM_SHARE)

    def train_best(self) -> None:
        """Spends the work that the final model will not need. Only the first call does anything."""
        best = self.best
        if best is None or best.series == _BEST_SERIES:
            return
        for step, errors in enumerate(best.history, 1):
            self.monitor.advance(_BEST_SERIES, step, **errors)
        final_share = _FINAL_SHARE_WITH_FOLDS if len(self.folds) > 1 else _FINAL_SHARE
        budget = self.budget.share(1 - final_share if self.holds_runs_back else 1)
        self.monitor.stage("Fine-tuning", budget.progress)
        # Many runs repeat each other, and a part of them takes a model most of the way.
        all_runs, iterations = len(self.data.runs), self.settings.budget.iterations
        runs = affordable_runs([best], budget.left, _TO_CONVERGE * self.data.work)
        if runs < all_runs:
            self._train_and_enlarge(best, runs, iterations - iterations // 10, budget.share(0.7))
        best = self.best or best
        pruning_share = _TO_PRUNE * best.price(all_runs) / max(budget.left, 1)
        will_prune = pruning_share < 1 and self._may_resize(best) and not self.holds_runs_back
        self._train_and_enlarge(
            best, all_runs, iterations, budget.share(1 - pruning_share if will_prune else 1)
        )
        if will_prune:
            self._prune(self.best or best, budget)

    def rows(self) -> list[dict[str, Any]]:
        """Returns the recipe and the errors of each fit and each candidate."""

        def row(each: Fitted | Candidate, **errors: float) -> dict[str, Any]:
            return {"order": each.model.order, **each.recipe.describe(), **errors}

        trained = {id(each.recipe) for each in self.candidates}
        untrained = [each for each in self.proposals.fits if id(each.recipe) not in trained]
        return [
            *(row(each, least_squares_error=each.error) for each in untrained),
            *(
                row(each, least_squares_error=each.first_error, trained_error=each.error)
                for each in self.candidates
            ),
        ]

    def enter_best_fit(self) -> None:
        """Makes the best least-squares fit a candidate, if an interruption has left no other."""
        fits = [each for each in self.proposals.fits if each.model.order == self.order]
        allowed = [each for each in fits if each.recipe.form.obeys(self.settings)]
        if self.best is None and allowed:
            self._enter([self.proposals.candidate(min(allowed, key=lambda each: each.error))])

    def _try_stable_states(self, chosen: Structure) -> Structure:
        """Compares the `chosen` structure with one of stable states alone, if linear models ruled that out.

        Where nonlinearity makes most of a linear model's error, it hides a slow stable pole from that model.
        Nonlinear models can show the pole, but only whole held-out runs can confirm it.
        """
        rival, most = chosen.first, self.settings.budget.iterations
        is_open = self.data.runs.has_runs_to_spare and not rival.model.is_linear and rival.error > GOOD_ENOUGH
        structures = {each.first: each for each in self.proposals.set_aside()} if is_open else {}
        if not structures:
            return chosen
        self._ruled_out, budget = list(structures), self.budget.extra(2 / _N_FORMS)
        self._enter(self._ruled_out)
        runs = affordable_runs([rival], budget.left, 2 * max(len(rival.history), ROUND_ITERATIONS))
        if not rival.history:
            rival.train(runs, min(most, ROUND_ITERATIONS), budget.share(0.5), self.monitor)
        iterations = len(rival.history)
        stable = successive_halving(
            self._ruled_out, ROUND_ITERATIONS, iterations, budget.share(0.5), self.monitor
        )
        stable.train(runs, iterations, budget, self.monitor)
        if _NONLINEAR_STABLE_GAIN * stable.error >= rival.error:
            return chosen
        # By its score one of the others might still win, since constrained models differ less among folds.
        self._ruled_out = [each for each in self.candidates if each.recipe.initialisation.kind]
        return structures[stable]

    def _try_feedthrough(self, without: Structure) -> Structure:
        """A small feedthrough does not show beside a linear model's error, so the model is trained first."""
        budget, iterations = self.budget.share(2 / _N_FORMS), self.settings.budget.iterations
        runs = affordable_runs([without.first], budget.left, 3 * ROUND_ITERATIONS)
        if ROUND_ITERATIONS * without.first.price(runs) > budget.left:
            return without
        without.first.train(runs, min(iterations, ROUND_ITERATIONS), budget.share(0.6), self.monitor)
        direct = self.proposals.with_feedthrough(without)
        self._enter([direct.first])
        iterations = min(iterations, len(without.first.history) + ROUND_ITERATIONS)
        winner = successive_halving(
            [without.first, direct.first], ROUND_ITERATIONS, iterations, budget, self.monitor
        )
        return without if winner is without.first else direct

    def _train_and_enlarge(self, candidate: Candidate, runs: int, iterations: int, budget: Budget) -> None:
        """A candidate that stalls with work to spare gets more directions, for as long as they help."""
        candidate.series, before = _BEST_SERIES, math.inf
        candidate.train(runs, iterations, budget, self.monitor)
        while (
            candidate.error < before / _WORTHWHILE
            and len(candidate.history) < iterations
            and self._may_enlarge(candidate, runs, budget)
        ):
            form, before = candidate.recipe.form, candidate.error
            larger = self.proposals.extended(
                candidate, replace(form, directions=form.directions + _MORE_DIRECTIONS)
            )
            self._continue_training(candidate, larger, runs, iterations, budget)
            candidate = larger

    def _prune(self, candidate: Candidate, budget: Budget) -> None:
        """The smaller model is one more candidate, and wins only by its score."""
        smaller = self.proposals.pruned(candidate, budget) if self._may_resize(candidate) else None
        if smaller is not None:
            iterations = min(len(candidate.history) + 2 * _TO_PRUNE, self.settings.budget.iterations)
            self._continue_training(candidate, smaller, len(self.data.runs), iterations, budget)

    def _continue_training(
        self, old: Candidate, new: Candidate, runs: int, iterations: int, budget: Budget
    ) -> None:
        for trainer, earlier in zip(new.trainers, old.trainers, strict=True):
            trainer.history = list(earlier.history)
        self._enter([new])
        new.series = _BEST_SERIES
        new.train(runs, iterations, budget, self.monitor)

    def _may_resize(self, candidate: Candidate) -> bool:
        could_gain = candidate.error > GOOD_ENOUGH and not candidate.model.is_linear
        is_trained = candidate.trainers[0].method.optimiser == "lm" and self.settings.budget.iterations > 0
        return could_gain and is_trained and self.settings.leaves_size_open

    def _may_enlarge(self, candidate: Candidate, runs: int, budget: Budget) -> bool:
        has_data = SAMPLES_PER_WEIGHT * candidate.model.size < int(self.folds[0].training.known.sum())
        has_work = budget.left > ROUND_ITERATIONS * candidate.price(runs)
        return self._may_resize(candidate) and has_data and has_work

    def _halve(self, candidates: Sequence[Candidate], share: float) -> Candidate:
        """Runs successive halving on that `share` of the work that is left."""
        candidates = affordable(candidates, share * self.budget.left)
        self._enter(candidates)
        round_iterations = ROUND_ITERATIONS * min(max(self.data.work, 1), 4)
        iterations, budget = self.settings.budget.iterations, self.budget.share(share)
        return successive_halving(candidates, round_iterations, iterations, budget, self.monitor)

    def _enter(self, candidates: Sequence[Candidate]) -> None:
        for each in candidates:
            if each not in self.candidates:
                each.series = f"order_{self.order}_race/candidate_{len(self.candidates)}_"
                self.candidates.append(each)
