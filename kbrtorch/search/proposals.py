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
from kbrtorch.search.candidates import IN_A_ROUND, POOR_START, Candidate, affordable_runs, halve, some_runs
from kbrtorch.search.curriculum import Curriculum, emphasised
from kbrtorch.search.fitting import Fitted, Recipe
from kbrtorch.search.forms import Form
from kbrtorch.search.projection import Projection
from kbrtorch.search.pruning import pruned
from kbrtorch.search.splices import Splices
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.tuner import Method, Tuner

_FOLDED_NUMBERS = 150_000  # samples × outputs × order, in all the folds together
_LINEAR_SHARE = 0.06  # of the work that is left, for each structure
_TAUGHT_SHARE, _ORIGINS_SHARE = 0.7, 0.6  # likewise for curricula, and of that for the first form
_LOWER_ORDERS = (0.7, 0.5)
_NEAR = {"order": 1.5, "start": 2.5}  # the ratio of first errors within which another one is worth a race
_LEAK = 1.1  # the ratio of errors by which a linear leak must beat an integrator
_TO_FORGET = 3  # iterations, for a fold's model to forget its held-out part


class Structure(NamedTuple):
    """An order, a kind of integrator, and a way to start."""

    base: Candidate  # the linear model that bends may be added to
    first: Candidate  # in the first form, if there is any besides the linear one
    recipe: Recipe | None  # that suits least squares best


class Proposals:
    """Makes the candidates of one search.

    Attributes:
        folds: as many of the evidence's as it takes to tell models apart. Much data needs only one,
            and a quick search can afford three.
        runs: what the final model trains on.
        fits: those by least squares, on the first fold.
        linear: the trained linear model of each kind of integrator.
    """

    def __init__(self, evidence: Evidence, order: int, settings: Settings, monitor: Monitor) -> None:
        self._evidence, self._order, self._settings, self._monitor = evidence, order, settings, monitor
        needed = math.ceil(_FOLDED_NUMBERS / (order * int(evidence.runs.known.sum())))
        self.folds = evidence.folds[: min(needed, settings.budget.finalists + 1)]
        self.runs = evidence.runs
        self.fits: list[Fitted] = []
        self.linear: list[Candidate] = []
        self.splices = Splices.of(evidence, settings.seed) if len(self.folds) > 1 else None
        self._unshown_leak: tuple[list[Fitted], Candidate] | None = None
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
        if None in plain and (taught := self._taught(plain[None][0], kinds[None], budget)):
            return taught
        linear = {kind: self._linear(fits, budget) for kind, fits in plain.items()}
        self.linear = list(linear.values())
        # With bends, a leak can fake an integrator over one log, but over no other.
        if None in linear and any(each.error < _LEAK * linear[None].error for k, each in linear.items() if k):
            self._unshown_leak = plain[None], linear.pop(None)
        found = [each for kind in linear for each in self._starts(plain[kind], linear[kind])]
        best = min(found, key=lambda each: each.first.rank).first
        if with_lower_orders and growth.can_grow(best.model):
            found += self._lower_orders(plain[best.recipe.origin.kind], best.error)
        return found

    def unshown_leaks(self) -> list[Structure]:
        """Those with no integrator, if `structures` left them out because no linear model shows a leak."""
        return [] if self._unshown_leak is None else self._starts(*self._unshown_leak)

    def other_forms(self, structure: Structure, count: int) -> list[Candidate]:
        """Those that least squares fits best. Where it lost the race, half are added to the linear model."""
        base, recipe, table = structure.base, structure.recipe, self._forms(structure.base)[1:]
        if recipe is None:
            return []
        fits = self._ranked((replace(recipe, form=each) for each in table), base.model.order)
        good = [each for each in fits if not self._can_extend or each.error <= base.members[0].best_error]
        good = good[: count // 2 if structure.first.recipe.from_linear else count]
        others = [each for each in table if each not in (fit.recipe.form for fit in good)] * self._can_extend
        return [
            *map(self.candidate, good),
            *(self.extended(base, each) for each in others[: count - len(good)]),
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
        origin = parent.recipe.origin
        order = min(model.order, origin.balancing.rank)  # a model may have grown past it
        return fitting.extend(self._projection(origin, order), model, form, self._random)

    def pruned(self, parent: Candidate, budget: Budget) -> Candidate | None:
        """Without the terms that seem to buy no accuracy, if there are any. For one fold."""
        (member,), (fold,) = parent.members, parent.folds
        curvature = member.curvature(fold.training, budget)
        if curvature is None or (model := pruned(parent.model, curvature)).size == parent.model.size:
            return None
        return self._candidate(parent.recipe, parent.least_squares, [model], parent.folds)

    def may_add_feedthrough(self, structure: Structure) -> bool:
        """Whether that is in doubt, and can be added at zero weight."""
        first, is_open = structure.first, self._evidence.feedthrough is self._settings.feedthrough is None
        is_plain = not (first.recipe.feedthrough or len(first.model.output_map.centres))
        return is_open and is_plain and first is not structure.base

    def with_feedthrough(self, structure: Structure) -> Structure:
        def direct(each: Candidate) -> Candidate:
            if each.recipe.feedthrough:  # the linear model may have had it all along
                return each
            models = [growth.with_feedthrough(member.model) for member in each.members]
            return self._candidate(
                replace(each.recipe, feedthrough=True), each.least_squares, models, each.folds
            )

        first, recipe = structure.first, structure.recipe
        return Structure(direct(structure.base), direct(first), recipe and replace(recipe, feedthrough=True))

    def grown(self, lower: Candidate) -> Candidate:
        models = [growth.grow(each.model, self._order, self._evidence) for each in lower.members]
        recipe = replace(lower.recipe, from_order=lower.model.order)
        return self._candidate(recipe, lower.least_squares, models, lower.folds)

    def candidate(self, fit: Fitted) -> Candidate:
        """The fit's own model, and the like for each other fold."""
        projection = self._projection(fit.recipe.origin, fit.model.order)
        others = (fitting.fit(projection, fit.recipe, k).model for k in range(1, len(self.folds)))
        return self._candidate(fit.recipe, fit, [copy.deepcopy(fit.model), *others], self.folds)

    @property
    def _can_extend(self) -> bool:
        return self._settings.closure == "projected"

    def _candidate(
        self, recipe: Recipe, fit: Fitted, models: list[ReducedODE], folds: Sequence[Fold]
    ) -> Candidate:
        method = Method.for_search(models[0], self._settings)
        members = [Tuner(model, fold.validation, method) for model, fold in zip(models, folds, strict=True)]
        return Candidate(recipe, fit, members, list(folds), self.splices)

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
        return sorted(best, key=lambda each: each.error * each.recipe.handicap)

    def _taught(self, linear: Fitted, origins: Sequence[Initialisation], budget: Budget) -> list[Structure]:
        """By a curriculum, if least squares cannot follow a field: in each of its origins, then each form."""
        evidence, table = self._evidence, forms.table(self._evidence, self._order, self._settings)
        is_possible = evidence.is_field and evidence.has_states and self._settings.budget.iterations
        if not (is_possible and table and linear.error > POOR_START):
            return []
        plain = replace(linear.recipe, form=table[0], feedthrough=bool(self._settings.feedthrough))
        recipes = (replace(plain, origin=each, sampling=each.samplings[0]) for each in origins)
        if (fits := self._ranked(recipes, self._order))[0].error <= POOR_START:
            return []
        # Each fold would need a curriculum of its own, and would be one more that may fail.
        self.folds = [Fold(emphasised(self.folds[0].training), self.folds[0].validation)]
        self.runs, self.splices, budget = emphasised(self.runs), None, budget.share(_TAUGHT_SHARE)
        self._monitor.stage("Training on ever longer windows", budget.progress)
        curriculum, found = Curriculum(origins[0].subsample), list[Candidate]()

        def teach(fits: list[Fitted], budget: Budget) -> None:
            for fit in sorted(fits, key=lambda each: curriculum.first_error(each.model)):
                if not found or curriculum.least_work(fit.model) < budget.left:
                    model = copy.deepcopy(fit.model)
                    curriculum.teach(model, Method.for_search(model, self._settings), budget, self._monitor)
                    found.append(self._candidate(replace(fit.recipe), fit, [model], self.folds))
            found.sort(key=lambda each: each.rank)

        teach(fits, budget.share(_ORIGINS_SHARE))
        teach(self._ranked((replace(found[0].recipe, form=each) for each in table[1:]), self._order), budget)
        self.linear = [base := self.candidate(linear)]
        return [Structure(base, each, None) for each in found[:2]]

    def _lower_orders(self, plain: Sequence[Fitted], error: float) -> list[Structure]:
        """While they start nearly as well as that `error`."""
        found = []
        for order in dict.fromkeys(filter(None, (int(share * self._order) for share in _LOWER_ORDERS))):
            best = self._starts(self._ranked((each.recipe for each in plain), order))[0]
            if not (growth.can_grow(best.first.model) and best.first.error < _NEAR["order"] * error):
                break
            found.append(best)
        return found

    def _starts(self, plain: Sequence[Fitted], *trained: Candidate) -> list[Structure]:
        """The first form added to a linear model, and by least squares if that is better. Best first."""
        # Training makes a linear model's spare states fake the bends, and from there it may never recover.
        base = min([self.candidate(plain[0]), *trained], key=lambda each: each.error)
        if not (table := self._forms(base)):
            return [Structure(base, base, None)]
        fit = self._ranked((replace(each.recipe, form=table[0]) for each in plain[:4]), base.model.order)[0]
        starts = (
            [self.candidate(fit)] if not self._can_extend or fit.error <= base.members[0].best_error else []
        )
        if self._can_extend and not any(_NEAR["start"] * each.rank < base.rank for each in starts):
            starts.append(self.extended(base, table[0]))
        return [Structure(base, each, fit.recipe) for each in sorted(starts, key=lambda each: each.rank)]

    def _linear(self, fits: Sequence[Fitted], budget: Budget) -> Candidate:
        """The one that trains to the least error. They have few weights, so nothing need be held out."""
        if not (iterations := self._settings.budget.iterations * self._can_extend):
            return self.candidate(fits[0])
        budget, runs = budget.share(_LINEAR_SHARE), self.folds[0].training
        runs = self._evidence.runs if len(self.folds) > 1 else runs

        def judged_by_itself(fit: Fitted, data: Dataset) -> Candidate:
            return self._candidate(fit.recipe, fit, [copy.deepcopy(fit.model)], [Fold(data, data)])

        count = affordable_runs([judged_by_itself(fits[0], runs)], budget.left, 2 * IN_A_ROUND * len(fits))
        runs = some_runs(runs, count, fits[0].model)
        field = [judged_by_itself(each, runs) for each in fits]
        best = halve(field, IN_A_ROUND, iterations, budget.share(0.7), Monitor())
        best.train(count, iterations, budget, Monitor())
        models = [copy.deepcopy(best.model) for _ in self.folds]
        for model, fold in zip(models, self.folds, strict=True):
            optimiser = best.members[0].method.begin(model, some_runs(fold.training, count, model))
            for _ in range(min(iterations, _TO_FORGET) * (len(self.folds) > 1)):
                optimiser.step(budget)
        return self._candidate(best.recipe, best.least_squares, models, self.folds)

    def _ranked(self, recipes: Iterable[Recipe], order: int) -> list[Fitted]:
        return sorted((self._fit(each, order) for each in recipes), key=lambda each: each.error)

    def _fit(self, recipe: Recipe, order: int) -> Fitted:
        self.fits.append(fit := fitting.fit(self._projection(recipe.origin, order), recipe))
        self._monitor.advance(f"order_{self._order}_search/", len(self.fits), validation=fit.error)
        return fit
