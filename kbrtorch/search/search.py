"""The search at one order: it has candidates proposed, and trains them for `combining`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from kbrtorch.data.dataset import Fold
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.search import growth
from kbrtorch.search.candidates import IN_A_ROUND, Candidate, affordable, affordable_runs, halve
from kbrtorch.search.fitting import Fitted
from kbrtorch.search.forms import SAMPLES_PER_WEIGHT
from kbrtorch.search.proposals import Proposals, Structure
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import SECOND, Budget
from kbrtorch.tuning.tuner import GOOD_ENOUGH

_USUAL_ORDER = 5  # above which the work grows with the order to the power 1.5
_RIVALS = 8  # a structure gets the work that one of so many forms would
_COMBINING_SHARE = 0.25  # of the work that is left
_FORM_SHARE = {False: 0.35, True: 0.55}  # with several folds, more candidates than the leader get a say
_TO_CONVERGE = 50  # iterations, for each unit of `Evidence.work`
_TO_PRUNE = 4  # iterations, whose work is kept for a model with fewer terms to recover
_MORE_DIRECTIONS, _WORTHWHILE = 8, 1.02
_CLEARLY = 1.1
_BENT_LEAK = 1.5  # the ratio of errors by which a leak that only bends show must beat an integrator
_LEADING = "fine_tune/"


class Search:
    """It is usable after an interruption."""

    def __init__(self, evidence: Evidence, order: int, settings: Settings, monitor: Monitor) -> None:
        self.evidence, self.order, self.settings, self.monitor = evidence, order, settings, monitor
        self.proposals, self.candidates = Proposals(evidence, order, settings, monitor), list[Candidate]()
        self._refuted: list[Candidate] = []
        factor = min(evidence.work * max(1, (order / _USUAL_ORDER) ** 1.5), evidence.most_work)
        self.budget = Budget.of(SECOND * settings.budget.work * factor, settings.time_budget)

    @property
    def folds(self) -> list[Fold]:
        return self.proposals.folds

    @property
    def eligible(self) -> list[Candidate]:
        """A linear model that only serves as a start may not win if the user named a kernel."""
        allowed = (each for each in self.candidates if each.recipe.form.obeys(self.settings))
        return [each for each in allowed if each not in self._refuted]

    @property
    def leader(self) -> Candidate | None:
        return min(self.eligible, key=lambda each: each.rank, default=None)

    @property
    def holds_runs_back(self) -> bool:
        """Whether the folds hold out runs that the final model may train on."""
        return self.evidence.cross_validates and self.settings.budget.iterations > 0

    def race_structures(self, with_lower_orders: bool) -> Structure:
        """The one that does best in the first form."""
        self.monitor.stage(f"Linear models and least squares at order {self.order}")
        structures = {each.first: each for each in self.proposals.structures(self.budget, with_lower_orders)}
        self._enter(self.proposals.linear)
        self.monitor.stage("Training the best candidates a little")
        winner = self._halve(list(structures), len(structures) / (len(structures) + _RIVALS))
        # Too few states scatter less because they cannot follow the plant, so they must also fit as well.
        higher = [each for each in structures if each.model.order > winner.model.order]
        better = [each for each in higher if _CLEARLY * each.error < winner.error and each in self.candidates]
        return self._race_leak(structures[min(better, key=lambda each: each.rank, default=winner)])

    def race(self, lower: Candidate | None = None) -> None:
        """The structures, and then the forms in the best one. `lower` is the leader at a lower order."""
        structure = self.race_structures(with_lower_orders=lower is None)
        if self.proposals.may_add_feedthrough(structure):
            structure = self._race_feedthrough(structure)
        is_folded = len(self.folds) > 1
        others = self.proposals.other_forms(structure, self.settings.budget.finalists + is_folded - 1)
        finalists = [structure.first, *others]
        if lower is not None and growth.can_grow(lower.model):
            finalists.append(self.proposals.grown(lower))
        self._halve(finalists, _FORM_SHARE[is_folded])

    def train_leader(self) -> None:
        """Spend the work, but for what combining needs. Only the first call does anything."""
        if (leader := self.leader) is None or leader.series == _LEADING:
            return
        for step, errors in enumerate(leader.history, 1):
            self.monitor.advance(_LEADING, step, **errors)
        budget = self.budget.share(1 - _COMBINING_SHARE * self.holds_runs_back * (1 + (len(self.folds) > 1)))
        self.monitor.stage("Fine-tuning", budget.progress)
        # Many runs repeat each other, and a part of them takes a model most of the way.
        everything, iterations = len(self.evidence.runs), self.settings.budget.iterations
        runs = affordable_runs([leader], budget.left, _TO_CONVERGE * self.evidence.work)
        if runs < everything:
            self._train_and_enrich(leader, runs, iterations - iterations // 10, budget.share(0.7))
        leader = self.leader or leader
        reserved = _TO_PRUNE * leader.price(everything) / max(budget.left, 1)
        prunes = reserved < 1 and self._may_resize(leader) and not self.holds_runs_back
        self._train_and_enrich(leader, everything, iterations, budget.share(1 - prunes * reserved))
        if prunes:
            self._prune(self.leader or leader, budget)

    def rows(self) -> list[dict[str, Any]]:
        """For each fit and each candidate, its recipe and its errors."""

        def row(each: Fitted | Candidate, **errors: float) -> dict[str, Any]:
            return {"order": each.model.order, **self.evidence.dead_time, **each.recipe.describe(), **errors}

        trained = {id(each.recipe) for each in self.candidates}
        rows = [
            row(each, least_squares_error=each.error)
            for each in self.proposals.fits
            if id(each.recipe) not in trained
        ]
        return rows + [
            row(each, least_squares_error=each.first_error, trained_error=each.error)
            for each in self.candidates
        ]

    def enter_best_fit(self) -> None:
        """After an interruption, so that there is a leader if anything was fitted."""
        fits = (each for each in self.proposals.fits if each.model.order == self.order)
        if self.leader is None and (
            allowed := [each for each in fits if each.recipe.form.obeys(self.settings)]
        ):
            best = min(allowed, key=lambda each: each.error)
            self._enter([self.proposals.candidate(best)])

    def _race_leak(self, integrating: Structure) -> Structure:
        """Where bends make most of a linear model's error, they hide a leak from it. Other runs can tell."""
        rival, most = integrating.first, self.settings.budget.iterations
        is_open = (
            self.evidence.runs.has_runs_to_spare and not rival.model.is_linear and rival.error > GOOD_ENOUGH
        )
        leaks = {each.first: each for each in self.proposals.unshown_leaks()} if is_open else {}
        if not leaks:
            return integrating
        self._refuted, budget = list(leaks), self.budget.on_top(2 / _RIVALS)
        self._enter(self._refuted)
        runs = affordable_runs([rival], budget.left, 2 * max(len(rival.history), IN_A_ROUND))
        if not rival.history:
            rival.train(runs, min(most, IN_A_ROUND), budget.share(0.5), self.monitor)
        leak = halve(self._refuted, IN_A_ROUND, len(rival.history), budget.share(0.5), self.monitor)
        leak.train(runs, len(rival.history), budget, self.monitor)
        if _BENT_LEAK * leak.error >= rival.error:
            return integrating
        # By rank one of them might still win, since an integrator scatters less.
        self._refuted = [each for each in self.candidates if each.recipe.origin.kind]
        return leaks[leak]

    def _race_feedthrough(self, plain: Structure) -> Structure:
        """Beside the error of a linear model a small one does not show, so the bends are trained first."""
        budget, iterations = self.budget.share(2 / _RIVALS), self.settings.budget.iterations
        runs = affordable_runs([plain.first], budget.left, 3 * IN_A_ROUND)
        if IN_A_ROUND * plain.first.price(runs) > budget.left:
            return plain
        plain.first.train(runs, min(iterations, IN_A_ROUND), budget.share(0.6), self.monitor)
        self._enter([(direct := self.proposals.with_feedthrough(plain)).first])
        winner = halve(
            [plain.first, direct.first],
            IN_A_ROUND,
            min(iterations, len(plain.first.history) + IN_A_ROUND),
            budget,
            self.monitor,
        )
        return plain if winner is plain.first else direct

    def _train_and_enrich(self, leader: Candidate, runs: int, iterations: int, budget: Budget) -> None:
        """A leader that stalls with work to spare gets more directions, for as long as they help."""
        leader.series, before = _LEADING, float("inf")
        leader.train(runs, iterations, budget, self.monitor)
        while (
            leader.error < before / _WORTHWHILE
            and len(leader.history) < iterations
            and self._may_enrich(leader, runs, budget)
        ):
            form, before = leader.recipe.form, leader.error
            richer = self.proposals.extended(
                leader, replace(form, directions=form.directions + _MORE_DIRECTIONS)
            )
            self._carry_on(leader, leader := richer, runs, iterations, budget)

    def _prune(self, leader: Candidate, budget: Budget) -> None:
        """The smaller model leads only if it then ranks first."""
        if self._may_resize(leader) and (smaller := self.proposals.pruned(leader, budget)):
            iterations = min(len(leader.history) + 2 * _TO_PRUNE, self.settings.budget.iterations)
            self._carry_on(leader, smaller, len(self.evidence.runs), iterations, budget)

    def _carry_on(self, old: Candidate, new: Candidate, runs: int, iterations: int, budget: Budget) -> None:
        for member, earlier in zip(new.members, old.members, strict=True):
            member.history = list(earlier.history)
        self._enter([new])
        new.series = _LEADING
        new.train(runs, iterations, budget, self.monitor)

    def _may_resize(self, leader: Candidate) -> bool:
        is_useful = leader.error > GOOD_ENOUGH and not leader.model.is_linear
        is_trained = leader.members[0].method.optimiser == "lm" and self.settings.budget.iterations > 0
        return is_useful and is_trained and self.settings.leaves_size_open

    def _may_enrich(self, leader: Candidate, runs: int, budget: Budget) -> bool:
        has_data = SAMPLES_PER_WEIGHT * leader.model.size < self.folds[0].training.known.sum()
        return bool(self._may_resize(leader) and has_data and budget.left > IN_A_ROUND * leader.price(runs))

    def _halve(self, field: Sequence[Candidate], share: float) -> Candidate:
        self._enter(field := affordable(field, share * self.budget.left))
        in_a_round = IN_A_ROUND * min(max(self.evidence.work, 1), 4)
        return halve(
            field, in_a_round, self.settings.budget.iterations, self.budget.share(share), self.monitor
        )

    def _enter(self, field: Sequence[Candidate]) -> None:
        for each in (each for each in field if each not in self.candidates):
            each.series = f"order_{self.order}_race/candidate_{len(self.candidates)}_"
            self.candidates.append(each)
