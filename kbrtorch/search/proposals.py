"""Proposing candidates: linear models, and the forms, fitted by least squares or added to a linear model."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.evidence.evidence import Evidence, Initialisation
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.search import fitting, forms, growth
from kbrtorch.search.candidates import IN_A_ROUND, Candidate, affordable_runs, halve, some_runs
from kbrtorch.search.fitting import Fitted, Recipe
from kbrtorch.search.forms import Form
from kbrtorch.search.projection import Projection
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.tuner import Method, Tuner

_FOLDED_NUMBERS = 150_000  # samples × outputs × order, in all the folds together
_LINEAR_SHARE = 0.06  # of the work that is left, for each structure
_LOWER_ORDER = 0.7
_NEAR = 2.5  # the ratio of errors within which a lower order is worth a race
_LEAK = 1.1  # the ratio of errors by which a leak must beat an integrator
_TO_FORGET = 3  # iterations


class Structure(NamedTuple):
    """An order and a kind of integrator."""

    linear: Candidate  # already trained
    first: Candidate  # in the first form, if there is any besides the linear one
    recipe: Recipe | None  # that suits least squares best, if that can fit the forms


class Proposals:
    """Makes the candidates of one search.

    Attributes:
        folds: as many of the evidence's as it takes to tell models apart. Much data needs only one.
        fits: every fit by least squares.
    """

    def __init__(self, evidence: Evidence, order: int, settings: Settings, monitor: Monitor) -> None:
        self._evidence, self._order, self._settings, self._monitor = evidence, order, settings, monitor
        self.folds = evidence.folds[: math.ceil(_FOLDED_NUMBERS / (order * int(evidence.runs.known.sum())))]
        self.fits: list[Fitted] = []
        self._projection = cache(lambda origin, order: Projection(evidence, origin, order, settings))
        self._random = np.random.default_rng(settings.seed)

    def structures(self, budget: Budget, with_lower_orders: bool) -> list[Structure]:
        """For each kind of integrator, this order, and lower ones while they start nearly as well."""
        every, kinds = self._evidence.initialisations, dict[str | None, list[Initialisation]]()
        # With none of enough rank, the one of highest rank explains the refusal.
        ranked = [each for each in every if each.balancing.rank >= self._order]
        for each in ranked or [max(every, key=lambda each: each.balancing.rank)]:
            kinds.setdefault(each.kind, []).append(each)
        plain = {kind: self._plain_fits(origins) for kind, origins in kinds.items()}
        tops = {kind: self._structure(fits, budget) for kind, fits in plain.items()}
        # With bends, a leak can fake an integrator over one log, but over no other. So it must show without.
        linear = {kind: each.linear.error for kind, each in tops.items()}
        if any(error < _LEAK * linear.get(None, 0) for kind, error in linear.items() if kind):
            del tops[None]
        found = list(tops.values())
        for kind, top in tops.items():
            order = self._order
            while (
                with_lower_orders
                and growth.can_grow(top.first.model)
                and (order := int(_LOWER_ORDER * order))
            ):
                lower = self._structure(
                    self._ranked((each.recipe for each in plain[kind]), order)[:3], budget
                )
                if not (growth.can_grow(lower.first.model) and lower.first.error < _NEAR * top.first.error):
                    break
                found.append(lower)
        return found

    def other_forms(self, structure: Structure) -> list[Candidate]:
        linear, recipe, order = structure.linear, structure.recipe, structure.linear.model.order
        return [
            self._started(
                linear, form, [] if recipe is None else [self._fit(replace(recipe, form=form), order)]
            )
            for form in self._forms(linear)[1:]
        ]

    def extended(self, parent: Candidate, form: Form) -> Candidate:
        """Each member gets its own random directions."""
        from_linear = parent.recipe.from_linear or parent.model.is_linear
        models = [self.extend(parent, each.model, form) for each in parent.members]
        return self._candidate(
            replace(parent.recipe, form=form, from_linear=from_linear),
            parent.least_squares,
            models,
            parent.folds,
        )

    def extend(self, parent: Candidate, model: ReducedODE, form: Form) -> ReducedODE:
        return fitting.extend(self._projection(parent.recipe.origin, model.order), model, form, self._random)

    def may_add_feedthrough(self, structure: Structure) -> bool:
        """Whether that is in doubt, and can be added at zero weight."""
        first, is_open = structure.first, self._evidence.feedthrough is self._settings.feedthrough is None
        is_plain = not (first.recipe.feedthrough or len(first.model.output_map.centres))
        return is_open and is_plain and first is not structure.linear

    def with_feedthrough(self, structure: Structure) -> Structure:
        def direct(each: Candidate) -> Candidate:
            models = [growth.with_feedthrough(member.model) for member in each.members]
            return self._candidate(
                replace(each.recipe, feedthrough=True), each.least_squares, models, each.folds
            )

        first, recipe = structure.first, structure.recipe
        return Structure(
            direct(structure.linear), direct(first), recipe and replace(recipe, feedthrough=True)
        )

    def grown(self, lower: Candidate) -> Candidate:
        models = [growth.grow(each.model, self._order, self._evidence) for each in lower.members]
        recipe = replace(lower.recipe, from_order=lower.model.order)
        return self._candidate(recipe, lower.least_squares, models, lower.folds)

    def candidate(
        self, fit: Fitted, start: ReducedODE | None = None, folds: Sequence[Fold] = ()
    ) -> Candidate:
        """With a copy of the fit's model for each fold, or of a `start` that was trained from it."""
        folds = folds or self.folds
        return self._candidate(fit.recipe, fit, [copy.deepcopy(start or fit.model) for _ in folds], folds)

    def _candidate(
        self, recipe: Recipe, fit: Fitted, models: list[ReducedODE], folds: Sequence[Fold]
    ) -> Candidate:
        method = Method.for_search(models[0], self._settings)
        members = [Tuner(model, fold.validation, method) for model, fold in zip(models, folds, strict=True)]
        return Candidate(recipe, fit, members, list(folds))

    def _forms(self, linear: Candidate) -> list[Form]:
        """A sum of the inputs has no bend of its own, and shows through one in the output map."""
        table = forms.table(self._evidence, linear.model.order, self._settings)
        return sorted(table, key=lambda form: not (form.static and linear.model.closure.regression.conserved))

    def _plain_fits(self, origins: Sequence[Initialisation]) -> list[Fitted]:
        """The best linear models by least squares. Where feedthrough is in doubt, each with and without."""
        known = (
            self._evidence.feedthrough if self._settings.feedthrough is None else self._settings.feedthrough
        )
        recipes = (
            Recipe(origin, forms.LINEAR, known is not False, each)
            for origin in origins
            for each in origin.samplings
        )
        best = self._ranked(recipes, self._order)[: self._settings.budget.finalists]
        if known is None:
            best += [self._fit(replace(each.recipe, feedthrough=False), self._order) for each in best]
        return sorted(best, key=lambda each: each.error)

    def _structure(self, plain: Sequence[Fitted], budget: Budget) -> Structure:
        linear, order = self._linear(plain, budget.share(_LINEAR_SHARE)), plain[0].model.order
        if not (table := self._forms(linear)):
            return Structure(linear, linear, None)
        tried = (each.recipe for each in plain[:4] if each.recipe.origin.fits_bends)
        fits = self._ranked((replace(each, form=table[0]) for each in tried), order)
        return Structure(linear, self._started(linear, table[0], fits), fits[0].recipe if fits else None)

    def _linear(self, fits: Sequence[Fitted], budget: Budget) -> Candidate:
        """The one that trains to the least error. They have few weights, so nothing need be held out."""
        iterations = self._settings.budget.iterations * (self._settings.closure == "projected")
        runs = self._evidence.runs if len(self.folds) > 1 else self.folds[0].training
        if not iterations:
            return self.candidate(fits[0])
        sample = self.candidate(fits[0], folds=[Fold(runs, self.folds[0].validation)])
        count = affordable_runs([sample], budget.left, 2 * IN_A_ROUND * len(fits))

        def by_itself(data: Dataset) -> Fold:
            return Fold(*2 * [some_runs(data, count, fits[0].model)])

        whole = [by_itself(runs)]
        field = [self.candidate(each, folds=whole) for each in fits]
        best = halve(field, IN_A_ROUND, iterations, budget.share(0.7), Monitor())
        best.train(count, iterations, budget, Monitor())
        if len(self.folds) > 1:  # each fold's model must forget its held-out part
            best = self.candidate(
                best.least_squares, best.model, [by_itself(each.training) for each in self.folds]
            )
            best.train(count, min(iterations, _TO_FORGET), Budget(math.inf), Monitor())
        return self._candidate(
            best.recipe, best.least_squares, [each.model for each in best.members], self.folds
        )

    def _started(self, linear: Candidate, form: Form, fits: Sequence[Fitted]) -> Candidate:
        """From the first of the `fits`, unless the trained linear model is better, as with noisy states."""
        if fits and (self._settings.closure != "projected" or fits[0].error <= linear.members[0].best_error):
            return self.candidate(fits[0])
        return self.extended(linear, form)

    def _ranked(self, recipes: Iterable[Recipe], order: int) -> list[Fitted]:
        return sorted((self._fit(each, order) for each in recipes), key=lambda each: each.error)

    def _fit(self, recipe: Recipe, order: int) -> Fitted:
        self.fits.append(fit := fitting.fit(self._projection(recipe.origin, order), recipe))
        self._monitor.advance(f"order_{self._order}_search/", len(self.fits), validation=fit.error)
        return fit
