"""Proposing candidates: linear models, and nonlinear ones by least squares or from a trained linear model."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.fit.budget import Budget
from kbrtorch.fit.trainer import Method, Trainer
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.selection import growth, least_squares
from kbrtorch.selection.candidates import (
    POOR_START,
    ROUND_ITERATIONS,
    Candidate,
    affordable_runs,
    best_first,
    some_runs,
    successive_halving,
)
from kbrtorch.selection.curriculum import Curriculum, emphasised
from kbrtorch.selection.forms import LINEAR, Form, nonlinear_forms
from kbrtorch.selection.least_squares import Fitted, Recipe
from kbrtorch.selection.projection import Projection
from kbrtorch.selection.pruning import pruned
from kbrtorch.selection.resampling import ResampledInputs
from kbrtorch.selection.training_data import Initialisation, TrainingData
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor

_FOLDED_NUMBERS = 150_000  # samples × outputs × order, in all the folds together
_LINEAR_SHARE = 0.06  # of the work that is left, for the linear model of each kind of states
_CURRICULUM_SHARE, _FIRST_FORM_SHARE = 0.7, 0.6  # likewise for curricula, and of that for the first form
_LOWER_ORDERS = (0.7, 0.5)
_LOWER_ORDER_RATIO, _LINEAR_START_RATIO = 1.5, 2.5  # of first errors, within which those are worth training
_STABLE_GAIN = 1.1  # the ratio of errors by which a linear model of stable states must beat the other kinds
_TO_FORGET = 3  # iterations, for a fold's model to forget its held-out part


class Structure(NamedTuple):
    """An order, a kind of states, and a way to start."""

    linear: Candidate  # to which nonlinear features may be added
    first: Candidate  # in the first nonlinear form, if there is any
    recipe: Recipe | None  # that suits least squares best


class Proposals:
    """Makes the candidates of one search.

    Attributes:
        folds: as many of the data's as it takes to tell models apart. Much data needs only one, and a quick
            search can afford three.
        runs: what the final model trains on.
        fits: all least-squares fits on the first fold.
        linear: the trained linear model of each kind of states.
    """

    def __init__(self, data: TrainingData, order: int, settings: Settings, monitor: Monitor) -> None:
        self._data, self._order, self._settings, self._monitor = data, order, settings, monitor
        needed = math.ceil(_FOLDED_NUMBERS / (order * int(data.runs.known.sum())))
        self.folds, self.runs = data.folds[: min(needed, settings.budget.candidates + 1)], data.runs
        self.fits: list[Fitted] = []
        self.linear: list[Candidate] = []
        self._resampled = ResampledInputs.of(data, settings.seed) if len(self.folds) > 1 else None
        self._set_aside: tuple[list[Fitted], Candidate] | None = None
        self._projection = cache(
            lambda initialisation, order: Projection(data, initialisation, order, settings)
        )
        self._random = np.random.default_rng(settings.seed)

    def structures(self, budget: Budget, with_lower_orders: bool) -> list[Structure]:
        """Returns those of this order for each kind of states, and lower orders that start nearly as well."""
        by_kind = self._initialisations_by_kind()
        fits = {kind: self._linear_fits(each) for kind, each in by_kind.items()}
        by_curriculum = self._by_curriculum(fits[None][0], by_kind[None], budget) if None in fits else []
        if by_curriculum:
            return by_curriculum
        linear = {kind: self._trained_linear(each, budget) for kind, each in fits.items()}
        self.linear = list(linear.values())
        # On one record, a nonlinear model with a slow stable pole can mimic the other kinds, and then fail.
        least_of_others = min((each.error for kind, each in linear.items() if kind), default=math.inf)
        if None in linear and least_of_others < _STABLE_GAIN * linear[None].error:
            self._set_aside = fits[None], linear.pop(None)
        structures = [each for kind in linear for each in self._starts(fits[kind], linear[kind])]
        best = best_first([each.first for each in structures])[0]
        if with_lower_orders and growth.can_grow(best.model):
            structures += self._lower_orders(fits[best.recipe.initialisation.kind], best.error)
        return structures

    def set_aside(self) -> list[Structure]:
        """Returns the structures of stable states alone, if the linear models made `structures` omit them."""
        return [] if self._set_aside is None else self._starts(*self._set_aside)

    def other_forms(self, structure: Structure, count: int) -> list[Candidate]:
        """Returns that many candidates in further forms.

        They are the best by least squares, as far as those beat the linear model. The others are added to
        that model at zero weight, and half of all are if that start has done better in the first form.
        """
        linear, recipe, forms = structure.linear, structure.recipe, self._forms(structure.linear)[1:]
        if recipe is None:
            return []
        fits = self._ranked_fits((replace(recipe, form=each) for each in forms), linear.model.order)
        if not self._can_extend:
            return list(map(self.candidate, fits[:count]))
        good = [each for each in fits if each.error <= linear.trainers[0].best_error]
        good = good[: count // 2 if structure.first.recipe.from_linear else count]
        others = [each for each in forms if each not in (fit.recipe.form for fit in good)]
        return [
            *map(self.candidate, good),
            *(self.extended(linear, each) for each in others[: count - len(good)]),
        ]

    def candidate(self, fit: Fitted) -> Candidate:
        """Returns the candidate with the fit's own model, and one of the same recipe for each other fold."""
        projection = self._projection(fit.recipe.initialisation, fit.model.order)
        others = (least_squares.fit(projection, fit.recipe, k).model for k in range(1, len(self.folds)))
        return self._candidate(fit.recipe, fit, [copy.deepcopy(fit.model), *others], self.folds)

    def extended(self, parent: Candidate, form: Form) -> Candidate:
        """Returns `parent` in a larger form. The model of each fold gets its own random directions."""
        recipe = replace(
            parent.recipe, form=form, from_linear=parent.recipe.from_linear or parent.model.is_linear
        )
        return self._descendant(parent, recipe, [self.extend(parent, each, form) for each in parent.models])

    def extend(self, parent: Candidate, model: ReducedODE, form: Form) -> ReducedODE:
        initialisation = parent.recipe.initialisation
        order = min(model.order, initialisation.balancing.rank)  # a model may have grown past that
        return growth.with_form(self._projection(initialisation, order), model, form, self._random)

    def pruned(self, parent: Candidate, budget: Budget) -> Candidate | None:
        """Returns `parent`, which has one fold, without the features that seem useless, if there are any."""
        (trainer,), (fold,) = parent.trainers, parent.folds
        hessian = trainer.relative_hessian(fold.training, budget)
        model = parent.model if hessian is None else pruned(parent.model, hessian)
        return self._descendant(parent, parent.recipe, [model]) if model.size < parent.model.size else None

    def may_add_feedthrough(self, structure: Structure) -> bool:
        """Whether feedthrough is in doubt, and can be added at zero weight."""
        first, is_in_doubt = structure.first, self._data.feedthrough is self._settings.feedthrough is None
        is_possible = not first.recipe.feedthrough and first.model.output_map.accepts_new_columns
        return is_in_doubt and is_possible and first is not structure.linear

    def with_feedthrough(self, structure: Structure) -> Structure:
        def direct(parent: Candidate) -> Candidate:
            if parent.recipe.feedthrough:  # the linear model may have had it all along
                return parent
            models = [
                growth.with_feedthrough(each, parent.recipe.form.control_affine) for each in parent.models
            ]
            return self._descendant(parent, replace(parent.recipe, feedthrough=True), models)

        recipe = structure.recipe and replace(structure.recipe, feedthrough=True)
        return Structure(direct(structure.linear), direct(structure.first), recipe)

    def grown(self, lower: Candidate) -> Candidate:
        """Returns a candidate of a lower order, with more states."""
        models = [growth.with_order(each, self._order, self._data.runs.horizon) for each in lower.models]
        return self._descendant(lower, replace(lower.recipe, from_order=lower.model.order), models)

    @property
    def _can_extend(self) -> bool:
        return self._settings.closure == "projected"

    def _descendant(self, parent: Candidate, recipe: Recipe, models: list[ReducedODE]) -> Candidate:
        return self._candidate(recipe, parent.least_squares, models, parent.folds)

    def _candidate(
        self, recipe: Recipe, fit: Fitted, models: list[ReducedODE], folds: Sequence[Fold]
    ) -> Candidate:
        method = Method.for_search(models[0], self._settings)
        trainers = [
            Trainer(model, fold.validation, method) for model, fold in zip(models, folds, strict=True)
        ]
        return Candidate(recipe, fit, trainers, list(folds), self._resampled)

    def _initialisations_by_kind(self) -> dict[str | None, list[Initialisation]]:
        every, by_kind = self._data.initialisations, dict[str | None, list[Initialisation]]()
        of_enough_rank = [each for each in every if each.balancing.rank >= self._order]
        # If there is none, the one of highest rank explains the refusal.
        for each in of_enough_rank or [max(every, key=lambda each: each.balancing.rank)]:
            by_kind.setdefault(each.kind, []).append(each)
        return by_kind

    def _forms(self, linear: Candidate) -> list[Form]:
        """A state that only the inputs move shows through a nonlinear output map, so those come first."""
        forms = nonlinear_forms(self._data, linear.model.order, self._settings)
        return (
            sorted(forms, key=lambda form: not form.static) if linear.model.states.n_input_driven else forms
        )

    def _linear_fits(self, initialisations: Sequence[Initialisation]) -> list[Fitted]:
        """Returns the best linear fits by least squares, with and without a feedthrough that is in doubt."""
        stated = self._settings.feedthrough
        feedthrough = self._data.feedthrough if stated is None else stated
        recipes = (
            Recipe(each, LINEAR, feedthrough is not False, sampling)
            for each in initialisations
            for sampling in each.samplings
        )
        best = self._ranked_fits(recipes, self._order)[: self._settings.budget.candidates]
        if feedthrough is None:
            best += [self._fit(replace(each.recipe, feedthrough=False), self._order) for each in best]
        return sorted(best, key=lambda each: each.error * each.recipe.required_gain)

    def _by_curriculum(
        self, linear: Fitted, initialisations: Sequence[Initialisation], budget: Budget
    ) -> list[Structure]:
        """Returns structures trained by a curriculum, if least squares cannot follow a known state at all.

        It tries every initialisation in the first form, and then the other forms in the best of them.
        """
        data, forms = self._data, nonlinear_forms(self._data, self._order, self._settings)
        is_possible = data.outputs_are_coordinates and data.has_states and self._settings.budget.iterations
        if not (is_possible and forms and linear.error > POOR_START):
            return []
        first = replace(linear.recipe, form=forms[0], feedthrough=bool(self._settings.feedthrough))
        recipes = (
            replace(first, initialisation=each, sampling=each.samplings[0]) for each in initialisations
        )
        fits = self._ranked_fits(recipes, self._order)
        if fits[0].error <= POOR_START:
            return []
        # Each further fold would need a curriculum of its own, and would be one more that may fail.
        self.folds = [Fold(emphasised(self.folds[0].training), self.folds[0].validation)]
        self.runs, self._resampled, budget = emphasised(self.runs), None, budget.share(_CURRICULUM_SHARE)
        self._monitor.stage("Training on ever longer windows", budget.progress)
        curriculum, trained = Curriculum(initialisations[0].subsample), list[Candidate]()

        def train(fits: list[Fitted], budget: Budget) -> None:
            for fit in sorted(fits, key=lambda each: curriculum.first_error(each.model)):
                if not trained or curriculum.least_work(fit.model) < budget.left:
                    model = copy.deepcopy(fit.model)
                    curriculum.train(model, Method.for_search(model, self._settings), budget, self._monitor)
                    # A recipe of its own marks the candidate as trained.
                    trained.append(self._candidate(replace(fit.recipe), fit, [model], self.folds))

        train(fits, budget.share(_FIRST_FORM_SHARE))
        best = best_first(trained)[0].recipe
        train(self._ranked_fits((replace(best, form=each) for each in forms[1:]), self._order), budget)
        self.linear = [self.candidate(linear)]
        return [Structure(self.linear[0], each, None) for each in best_first(trained)[:2]]

    def _lower_orders(self, linear_fits: Sequence[Fitted], error: float) -> list[Structure]:
        """Returns structures of lower orders, for as long as their first errors are near to `error`."""
        structures = []
        for order in dict.fromkeys(filter(None, (int(share * self._order) for share in _LOWER_ORDERS))):
            best = self._starts(self._ranked_fits((each.recipe for each in linear_fits), order))[0]
            if not (growth.can_grow(best.first.model) and best.first.error < _LOWER_ORDER_RATIO * error):
                break
            structures.append(best)
        return structures

    def _starts(self, linear_fits: Sequence[Fitted], *trained: Candidate) -> list[Structure]:
        """Returns the first form by least squares, and added to a linear model, where each is promising."""
        # Training lets a linear model's spare states imitate the nonlinearity, and it may never recover.
        linear = min([self.candidate(linear_fits[0]), *trained], key=lambda each: each.error)
        forms = self._forms(linear)
        if not forms:
            return [Structure(linear, linear, None)]
        recipes = (replace(each.recipe, form=forms[0]) for each in linear_fits[:4])
        fit, starts = self._ranked_fits(recipes, linear.model.order)[0], []
        if not self._can_extend or fit.error <= linear.trainers[0].best_error:
            starts.append(self.candidate(fit))
        is_far_better = any(_LINEAR_START_RATIO * each.score < linear.score for each in starts)
        if self._can_extend and not is_far_better:
            starts.append(self.extended(linear, forms[0]))
        return [Structure(linear, each, fit.recipe) for each in best_first(starts)]

    def _trained_linear(self, fits: Sequence[Fitted], budget: Budget) -> Candidate:
        """Returns the fit that trains to the least error. They have few weights, so nothing is held out."""
        iterations, has_folds = self._settings.budget.iterations, len(self.folds) > 1
        if not (iterations and self._can_extend):
            return self.candidate(fits[0])
        budget, runs = budget.share(_LINEAR_SHARE), self._data.runs if has_folds else self.folds[0].training

        def judged_on(data: Dataset, fit: Fitted) -> Candidate:
            return self._candidate(fit.recipe, fit, [copy.deepcopy(fit.model)], [Fold(data, data)])

        count = affordable_runs([judged_on(runs, fits[0])], budget.left, 2 * ROUND_ITERATIONS * len(fits))
        runs = some_runs(runs, count, fits[0].model)
        candidates = [judged_on(runs, each) for each in fits]
        best = successive_halving(candidates, ROUND_ITERATIONS, iterations, budget.share(0.7), Monitor())
        best.train(count, iterations, budget, Monitor())
        models = [copy.deepcopy(best.model) for _ in self.folds]
        if has_folds:
            for model, fold in zip(models, self.folds, strict=True):
                optimiser = best.trainers[0].method.begin(model, some_runs(fold.training, count, model))
                for _ in range(min(iterations, _TO_FORGET)):
                    optimiser.step(budget)
        return self._candidate(best.recipe, best.least_squares, models, self.folds)

    def _ranked_fits(self, recipes: Iterable[Recipe], order: int) -> list[Fitted]:
        return sorted((self._fit(each, order) for each in recipes), key=lambda each: each.error)

    def _fit(self, recipe: Recipe, order: int) -> Fitted:
        fit = least_squares.fit(self._projection(recipe.initialisation, order), recipe)
        self.fits.append(fit)
        self._monitor.advance(f"order_{self._order}_search/", len(self.fits), validation=fit.error)
        return fit
