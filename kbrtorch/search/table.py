"""The table of candidates for one order, and the race among them."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import cache
from typing import Any

from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.kernels import Linear
from kbrtorch.search import candidates, forms, growth
from kbrtorch.search.candidates import Candidate, Recipe
from kbrtorch.search.halving import Entrant, affordable_runs, halve
from kbrtorch.search.projection import Projection
from kbrtorch.search.prudence import beats, most_credible
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import SECOND, Budget
from kbrtorch.tuning.tuner import GOOD_ENOUGH

_LINEAR_SHARE, _RACE_SHARE = 0.08, 0.35  # of the work that is left; the winner gets the rest
_USUAL_ORDER, _MOST_GROWTH = 5, 8  # above that order, the work grows with its power 1.5, up to that factor
_RECORDED_FACTOR = 4  # recordings cost no simulation, and their least-squares models start far worse
_LOWEST_FALLBACK = 4
_LONG_WAY = 400  # iterations
_MORE_FOOTINGS, _NEAR = 2, 1.5  # for a short log; and how far behind a linear model a fit may begin
_ALIKE = 1.1  # errors within this ratio tell linear models apart no better than chance
_MORE_DIRECTIONS, _WORTHWHILE = 8, 1.02


class Table:
    """Every candidate that was fitted, and those that were trained. It is usable after an interruption."""

    def __init__(
        self, evidence: Evidence, order: int, settings: Settings, monitor: Monitor, readings: int = 1
    ) -> None:
        self.evidence, self.order, self.settings, self.monitor = evidence, order, settings, monitor
        self.candidates: list[Candidate] = []
        self.entrants: dict[int, Entrant] = {}  # by place in `candidates`
        self._projection = cache(lambda name, order: Projection(evidence, name, order, settings))
        factor = max(1, (order / _USUAL_ORDER) ** 1.5) * (1 if evidence.equations else _RECORDED_FACTOR)
        if evidence.uncut is not None and not evidence.is_short:
            factor = _MOST_GROWTH
        share = 2 / (1 + readings)  # each has a race, but only one goes on
        self._work = share * SECOND * settings.budget.work * min(factor, _MOST_GROWTH)
        self._seconds = settings.time_budget and share * settings.time_budget
        self.is_refuted = False  # another reading of the data did better
        self._left = 0.0  # of the budget, between the race and the training of its winner

    @property
    def _eligible(self) -> list[Entrant]:
        """A linear model that only serves as a start may not win if the user named a kernel."""
        return [each for each in self.entrants.values() if each.candidate.recipe.form.obeys(self.settings)]

    @property
    def leader(self) -> Entrant | None:
        return min(self._eligible, key=lambda each: each.error, default=None)

    def winner(self) -> Entrant:
        """The leader, unless its lead on some logs is luck or it drifts over their full length."""
        leader, uncut = self.leader, self.evidence.uncut
        assert leader is not None
        return leader if uncut is None else most_credible(self._eligible, self.evidence.validation, uncut)

    def best_linear(self, share: float) -> Entrant:
        """After that share of the work."""
        plain = sorted(map(self._fit, self._footings()), key=lambda each: each.error)
        return self._train(list(map(self._enter, plain[:4])), Budget(share * self._work))

    def rows(self) -> list[dict[str, Any]]:
        return [
            {
                "order": each.model.order,
                **self.evidence.reading(),
                **each.recipe.describe(),
                "least_squares_error": each.error,
            }
            | ({"trained_error": self.entrants[k].error} if k in self.entrants else {})
            for k, each in enumerate(self.candidates)
        ]

    def race(self, lower: Entrant | None = None) -> None:
        """Fit the table and halve it. `lower` is the winner at a lower order, if one was tried."""
        evidence, settings, width = self.evidence, self.settings, self.settings.budget.finalists
        self.monitor.stage(f"Least squares at order {self.order}")
        plain = sorted((self._fit(recipe) for recipe in self._footings()), key=lambda each: each.error)
        footings = [each.recipe for each in plain]
        table = self._fit_forms(footings[:4], lower is None)
        if evidence.is_short and table and settings.effort != "quick":
            # A short log trains fast, and into poor minima. Other windows give other starts.
            windows = {each.balancing.partition(",")[0]: each for each in reversed(footings)}
            windows.pop(table[0].recipe.balancing.partition(",")[0])
            chosen = sorted(windows.values(), key=footings.index)[:_MORE_FOOTINGS]
            table += [each for footing in chosen for each in self._fit_forms([footing], False)]
        budget = Budget.of(self._work, self._seconds)
        self.monitor.stage("Training the best candidates a little")
        understudies = []
        if settings.closure == "projected":
            field = [self._enter(each) for each in plain[: 2 * width if evidence.equations is None else 1]]
            # Where least squares is already far ahead, a linear model has no chance. Logs get one regardless.
            hopeless = evidence.uncut is None and any(10 * each.error < plain[0].error for each in table)
            linear = (
                field[0]
                if hopeless
                else self._train(field, budget.share(_LINEAR_SHARE if table else _RACE_SHARE))
            )
            if table and linear.error < table[0].error:
                # Linear models that fit alike may use their states in ways that do not extend alike.
                alike = [each for each in field if each is not linear and each.error < _ALIKE * linear.error]
                alike.sort(key=lambda each: each.error)
                understudies = [self._extend(each, table[0]) for each in alike[:2]]
            # Noise in the states biases least squares, but a linear model trains well from almost anywhere.
            beaten = [each for each in table if each.error > linear.error and each.model.order == self.order]
            room = _NEAR if evidence.is_short else 1
            table = [
                each for each in table if each.error <= room * linear.error or each.model.order < self.order
            ]
            table += [
                self._extend(linear, each)
                for each in {str(each.recipe.form): each for each in beaten}.values()
            ]
        if lower is not None and growth.can_grow(lower.model):
            self.candidates.append(growth.grown_candidate(lower.candidate, lower.model, self.order, evidence))
            table.append(self.candidates[-1])
        table.sort(key=lambda each: each.error)
        count = width * (width if evidence.is_short else 1)
        finalists = table[:count] + [each for each in table[count:] if each.recipe.form.static][:1]
        field = [self._enter(each) for each in finalists + understudies]
        if field:
            halve(field, evidence, budget.share(_RACE_SHARE), self.monitor)
        self._left = budget.left

    def train_leader(self) -> None:
        """Spend the rest of the budget, once. Other orders may have been tried since the race."""
        leader, left, self._left = self.leader, self._left, 0
        if leader is None or not left:
            return
        for step, errors in enumerate(leader.tuner.history, 1):
            for name, error in errors.items():
                self.monitor.scalar(f"fine_tune/{name}_error", error, step)
        budget = Budget(left, by_clock=self.settings.time_budget is not None)
        self.monitor.stage("Fine-tuning", budget.progress)
        data = everything = self.evidence.training
        if self.evidence.uncut is not None:
            # A long log repeats itself, and a part of it takes a model most of the way.
            data = affordable_runs([leader], self.evidence, budget.left, _LONG_WAY)
        self._train_and_enrich(leader, data, budget if data is everything else budget.share(0.7))
        if data is not everything and self.leader is not None:
            self.leader.train(everything, budget, self.monitor, "fine_tune/")

    def _train_and_enrich(self, leader: Entrant, data: Dataset, budget: Budget) -> None:
        spare = 0 if data is self.evidence.training else self.settings.budget.iterations // 10
        leader.train(data, budget, self.monitor, "fine_tune/", spare)
        # A winner that stalls with work to spare gets more directions, for as long as they help.
        gain = math.inf
        while gain > _WORTHWHILE and self._may_enrich(leader, data, budget):
            projection = self._projection(leader.candidate.recipe.balancing, leader.model.order)
            form = leader.candidate.recipe.form
            form = replace(form, directions=form.directions + _MORE_DIRECTIONS)
            self.candidates.append(candidates.extend(projection, leader.candidate, leader.model, form))
            richer = self._enter(self.candidates[-1])
            richer.tuner.history = list(leader.tuner.history)
            richer.train(data, budget, self.monitor, "fine_tune/", spare)
            if self.evidence.is_short and not beats(richer.model, leader.model, self.evidence.validation):
                del self.entrants[len(self.candidates) - 1]
                return
            leader, gain = richer, leader.error / richer.error

    def _may_enrich(self, leader: Entrant, data: Dataset, budget: Budget) -> bool:
        settings, tuner = self.settings, leader.tuner
        overfits = any(2 * each["training"] < leader.error for each in tuner.history)
        if overfits and self.evidence.is_short:
            return False
        is_free = settings.dynamics_kernel is settings.centres is settings.directions is None
        is_useful = not self.evidence.linear and leader.error > GOOD_ENOUGH and tuner.method.optimiser == "lm"
        has_room = budget.left > 8 * tuner.prices(data).iteration
        return is_free and is_useful and has_room and len(tuner.history) < settings.budget.iterations

    def enter_best_fit(self) -> None:
        """After an interruption, so that there is a leader if anything was fitted."""
        allowed = [each for each in self.candidates if each.recipe.form.obeys(self.settings)]
        if allowed and self.leader is None:
            self._enter(min(allowed, key=lambda each: each.error))

    def _train(self, field: list[Entrant], budget: Budget) -> Entrant:
        best = halve(field, self.evidence, budget.share(0.7), self.monitor)
        best.train(affordable_runs([best], self.evidence, budget.left), budget, self.monitor)
        return best

    def _footings(self) -> list[Recipe]:
        """A linear model for each balancing and each way of sampling it."""
        evidence, settings = self.evidence, self.settings
        ranks = {name: each.rank for name, each in evidence.balancings.items()}
        # With none of enough rank, the one of highest rank explains the refusal.
        names = [name for name, rank in ranks.items() if rank >= self.order] or [
            max(ranks, key=ranks.__getitem__)
        ]
        samplings = [(0, False)] if evidence.equations or evidence.pilot.x_dot is not None else []
        if evidence.equations is None:
            samplings += [
                (span, False) for span in (1, 4) if span == 1 or 4 * span < evidence.pilot.intervals
            ]
        elif settings.closure == "projected":
            samplings.append((0, True))
        known = evidence.feedthrough if settings.feedthrough is None else settings.feedthrough
        choices = itertools.product(names, [False, True] if known is None else [known], samplings)
        recipes = (Recipe(name, forms.LINEAR, direct, *sampling) for name, direct, sampling in choices)
        # The decoder is linear, which suits a linear map alone.
        return [
            each
            for each in recipes
            if not each.decoded or isinstance(evidence.balancings[each.balancing].kernel, Linear)
        ]

    def _fit_forms(self, footings: list[Recipe], with_lower_orders: bool) -> list[Candidate]:
        """Each form, on the footing that suits the first of them."""
        table = forms.table(self.evidence, self.order, self.settings)
        if not table:
            return []
        first = min(
            (self._fit(replace(each, form=table[0])) for each in footings), key=lambda each: each.error
        )
        found = [first, *(self._fit(replace(first.recipe, form=form)) for form in table[1:])]
        # Past the order that the data or the budget can use, a lower one does better. It gets idle states.
        best, order = min(found, key=lambda each: each.error), self.order
        while (
            with_lower_orders
            and (order := 2 * order // 3) >= _LOWEST_FALLBACK
            and growth.can_grow(best.model)
        ):
            lower = forms.table(self.evidence, order, self.settings)
            found.append(self._fit(replace(first.recipe, form=lower[0]), order))
            if found[-1].error > 2 * min(each.error for each in found):
                break
        return found

    def _fit(self, recipe: Recipe, order: int | None = None) -> Candidate:
        candidate = candidates.fit(self._projection(recipe.balancing, order or self.order), recipe)
        self.monitor.advance(f"order_{self.order}_search/", len(self.candidates), validation=candidate.error)
        self.candidates.append(candidate)
        return candidate

    def _extend(self, linear: Entrant, rival: Candidate) -> Candidate:
        if rival.model.order < self.order:
            return rival
        projection = self._projection(linear.candidate.recipe.balancing, self.order)
        self.candidates.append(
            candidates.extend(projection, linear.candidate, linear.model, rival.recipe.form)
        )
        return self.candidates[-1]

    def _enter(self, candidate: Candidate) -> Entrant:
        place = next(k for k, each in enumerate(self.candidates) if each is candidate)
        series = f"order_{self.order}_race/candidate_{place}_"
        self.entrants[place] = Entrant(candidate, self.evidence, self.settings, series)
        return self.entrants[place]
