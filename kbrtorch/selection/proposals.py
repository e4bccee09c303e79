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
from kbrtorch.selection.candidates import Candidate, best_first
from kbrtorch.selection.curriculum import favouring_small_runs
from kbrtorch.selection.feedback import LARGEST_BIAS
from kbrtorch.selection.forms import LINEAR, Form, nonlinear_forms
from kbrtorch.selection.least_squares import Fitted, Recipe
from kbrtorch.selection.linear_models import trained_linear
from kbrtorch.selection.projection import Projection
from kbrtorch.selection.pruning import pruned
from kbrtorch.selection.resampling import ResampledInputs
from kbrtorch.selection.training_data import Initialisation, TrainingData
from kbrtorch.settings import Objective, Settings
from kbrtorch.support.monitor import Monitor

_FOLDED_NUMBERS = 150_000  # samples × outputs × order, in all the folds together
_LINEAR_SHARE = 0.06  # of the work that is left, for the linear model of each kind of states
_LOWER_ORDERS = (0.7, 0.5)
_LOWER_ORDER_RATIO, _LINEAR_START_RATIO = 1.5, 2.5  # of first errors, within which those are worth training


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
        linear: the trained linear models.
        slowness: how many times more iterations than usual its candidates need. They get fewer runs for that.
    """

    slowness = 1

    def __init__(self, data: TrainingData, order: int, settings: Settings, monitor: Monitor) -> None:
        self.data, self._order, self._settings, self._monitor = data, order, settings, monitor
        needed = math.ceil(_FOLDED_NUMBERS / (order * int(data.runs.known.sum())))
        self.folds, self.runs = data.folds[: min(needed, settings.budget.candidates + 1)], data.runs
        if data.parameters and (data.outputs_are_coordinates or not data.cross_validates):  # with no noise
            self.folds = [
                Fold(favouring_small_runs(training, data.y_shift), held) for training, held in self.folds
            ]
            self.runs = favouring_small_runs(self.runs, data.y_shift)
        self.fits: list[Fitted] = []
        self.linear: list[Candidate] = []
        resamples = len(self.folds) > 1 and not (data.is_unstable or data.has_many_experiments)
        self._resampled = ResampledInputs.of(data, settings.seed) if resamples else None

        self._projection = cache(
            lambda initialisation, order: Projection(data, initialisation, order, settings)
        )
        self._linear_fits_by_kind: dict[str | None, list[Fitted]] = {}
        self._random = np.random.default_rng(settings.seed)

    def structures(self, budget: Budget) -> list[Structure]:
        """Returns those of this order, for each kind of states."""
        objective = self._settings.objective or ("prediction" if self.data.is_unstable else "simulation")
        by_kind = self._initialisations_by_kind()
        fits = {kind: self._linear_fits(each, objective) for kind, each in by_kind.items()}
        structures = self._by_curriculum(fits[None][0], by_kind[None], budget) if None in fits else []
        if structures:
            return structures
        self._linear_fits_by_kind = fits
        for kind, own in fits.items():
            linear = [self._trained_linear(own, budget)]
            if objective == "simulation" and kind is None:
                linear += self._fitted_to_denoised(by_kind[kind], budget)
            self.linear += linear
            structures += self._starts(own, *linear)
        return structures

    def lower_orders(self, leader: Candidate) -> list[Structure]:
        """Returns structures like `leader` but of lower orders, for as long as they start nearly as well."""
        linear_fits, structures = self._linear_fits_by_kind.get(leader.recipe.initialisation.kind), []
        if not linear_fits or not growth.can_grow(leader.model):
            return []
        for order in dict.fromkeys(filter(None, (int(share * self._order) for share in _LOWER_ORDERS))):
            best = self._starts(self._ranked_fits((each.recipe for each in linear_fits), order))[0]
            if not (
                growth.can_grow(best.first.model) and best.first.error < _LOWER_ORDER_RATIO * leader.error
            ):
                break
            structures.append(best)
        return structures

    def by_prediction(self, kind: str | None, budget: Budget) -> list[Structure]:
        """Returns structures that train by the prediction error: of that kind of states, and stable."""
        structures, hopeless = [], LARGEST_BIAS * min(each.error for each in self.linear)
        for own_kind, initialisations in self._initialisations_by_kind().items():
            if own_kind in (kind, None):
                fits = self._linear_fits(initialisations, "prediction")
                self.linear.append(self._trained_linear(fits, budget))
                if self.linear[-1].error < hopeless:
                    structures += self._starts(fits, self.linear[-1])[:1]
        return structures

    def other_forms(self, structure: Structure, count: int) -> list[Candidate]:
        """Returns that many candidates in further forms.

        They are the best by least squares, as far as those beat the linear model. The others are added to
        that model at zero weight, and half of all are if that start has done better in the first form.
        """
        linear, recipe = structure.linear, structure.recipe
        if recipe is None:
            return []
        forms = [each for each in self._forms(linear) if str(each) != str(recipe.form)]
        fits = self._ranked_fits((replace(recipe, form=each) for each in forms), linear.model.order)
        if not self._can_extend:
            return list(map(self.candidate, fits[:count]))
        good = [each for each in fits if each.error <= linear.trainers[0].best_error]
        n_ahead = sum(each.error < structure.first.error for each in good)  # with no training at all
        good = good[: min(max(count // 2, n_ahead), count) if structure.first.recipe.from_linear else count]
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
        initialisation = parent.recipe.initialisation
        order = min(parent.model.order, initialisation.balancing.rank)  # a model may have grown past that
        projection = self._projection(initialisation, order)
        models = [growth.with_form(projection, each, form, self._random) for each in parent.models]
        return self._descendant(parent, recipe, models)

    def pruned(self, parent: Candidate, budget: Budget) -> Candidate | None:
        """Returns `parent`, which has one fold, without the features that seem useless, if there are any."""
        (trainer,), (fold,) = parent.trainers, parent.folds
        hessian = trainer.relative_hessian(fold.training, budget)
        model = parent.model if hessian is None else pruned(parent.model, hessian)
        return self._descendant(parent, parent.recipe, [model]) if model.size < parent.model.size else None

    def may_add_feedthrough(self, structure: Structure) -> bool:
        """Whether feedthrough is in doubt, and can be added at zero weight."""
        first, is_in_doubt = structure.first, self.data.feedthrough is self._settings.feedthrough is None
        is_possible = not first.recipe.feedthrough and first.model.output_map.accepts_new_columns
        return (
            first.recipe.objective == "simulation"
            and is_in_doubt
            and is_possible
            and first is not structure.linear
        )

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
        models = [growth.with_order(each, self._order, self.data.runs.horizon) for each in lower.models]
        return self._descendant(lower, replace(lower.recipe, from_order=lower.model.order), models)

    @property
    def _can_extend(self) -> bool:
        return self._settings.closure == "projected"

    def _descendant(self, parent: Candidate, recipe: Recipe, models: list[ReducedODE]) -> Candidate:
        return self._candidate(recipe, parent.least_squares, models, parent.folds)

    def _candidate(
        self, recipe: Recipe, fit: Fitted, models: list[ReducedODE], folds: Sequence[Fold]
    ) -> Candidate:
        is_logged = self.data.cross_validates and not self.data.outputs_are_coordinates
        method = replace(Method.for_search(models[0], self._settings), shrinks_inputs=is_logged)
        trainers = [
            Trainer(model, fold.validation, method) for model, fold in zip(models, folds, strict=True)
        ]
        return Candidate(recipe, fit, trainers, list(folds), self._resampled, self.data.records)

    def _initialisations_by_kind(self) -> dict[str | None, list[Initialisation]]:
        every, by_kind = self.data.initialisations, dict[str | None, list[Initialisation]]()
        of_enough_rank = [each for each in every if each.balancing.rank >= self._order]
        # If there is none, the one of highest rank explains the refusal.
        for each in of_enough_rank or [max(every, key=lambda each: each.balancing.rank)]:
            by_kind.setdefault(each.kind, []).append(each)
        return by_kind

    def _forms(self, linear: Candidate) -> list[Form]:
        """A state that only the inputs move shows through a nonlinear output map, so those come first."""
        forms = nonlinear_forms(self.data, linear.model.order, self._settings)
        return (
            sorted(forms, key=lambda form: not form.static) if linear.model.states.n_input_driven else forms
        )

    def _linear_fits(self, initialisations: Sequence[Initialisation], objective: Objective) -> list[Fitted]:
        """Returns the best linear fits by least squares, with and without a feedthrough that is in doubt."""
        stated = self._settings.feedthrough
        feedthrough = self.data.feedthrough if stated is None else stated
        if objective == "prediction":
            initialisations = [each for each in initialisations if each.is_unbiased] or initialisations
            feedthrough = bool(feedthrough)  # under feedback, it could describe the controller
        recipes = (
            Recipe(each, LINEAR, feedthrough is not False, sampling, objective=objective)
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
        """Returns structures to use in place of the usual ones. Only `FieldProposals` has any."""
        return []

    def _starts(self, linear_fits: Sequence[Fitted], *trained: Candidate) -> list[Structure]:
        """Returns the first form by least squares, and added to a linear model, where each is promising."""
        # Denoised outputs know all the runs, so a fit to them would hold nothing out.
        linear_fits = [
            each for each in linear_fits if each.recipe.initialisation.denoised is None
        ] or linear_fits
        # Training lets a linear model's spare states imitate the nonlinearity, and it may never recover.
        linear = min([self.candidate(linear_fits[0]), *trained], key=lambda each: each.error)
        forms = self._forms(linear)
        if not forms:
            return [Structure(linear, linear, None)]
        # A linear model's error may hide a feedthrough, so the fits with and without one both go on.
        groups = [[each for each in linear_fits if each.recipe.feedthrough == has] for has in (False, True)]
        chosen = [each for group in groups for each in group[: 2 if all(groups) else 4]]
        first_forms = (
            forms[:1] if forms[0].parameters else forms[:1] + [each for each in forms if each.parameters][:1]
        )
        recipes = (replace(each.recipe, form=form) for form in first_forms for each in chosen)
        fits = self._ranked_fits(recipes, linear.model.order)
        fit, starts = min(fits, key=lambda each: each.error * each.recipe.required_gain), []
        # With an integrator the first error is a drift, which a few iterations remove.
        is_promising = fit.error <= linear.trainers[0].best_error or linear.model.states.n_leading
        if is_promising or not self._can_extend:
            starts.append(self.candidate(fit))
        is_far_better = any(_LINEAR_START_RATIO * each.score < linear.score for each in starts)
        if self._can_extend and not is_far_better:
            starts.append(self.extended(linear, fit.recipe.form))
        return [Structure(linear, each, fit.recipe) for each in best_first(starts)]

    def _trained_linear(self, fits: Sequence[Fitted], budget: Budget) -> Candidate:
        """Returns the fit that trains to the least error."""
        if not (self._settings.budget.iterations and self._can_extend):
            return self.candidate(fits[0])
        of_folds = [each.training for each in self.folds]
        return self._trained_on(fits, self.data.runs if len(of_folds) > 1 else of_folds[0], of_folds, budget)

    def _fitted_to_denoised(
        self, initialisations: Sequence[Initialisation], budget: Budget
    ) -> list[Candidate]:
        """Returns a linear model for each initialisation that has outputs without noise, trained on those."""
        found = []
        for each in initialisations:
            if each.denoised is not None and self._settings.budget.iterations:
                of_folds = [each.denoised(k) for k in range(len(self.folds))]
                runs = each.denoised(None) if len(of_folds) > 1 else of_folds[0]
                found.append(
                    self._trained_on(
                        self._linear_fits([each], "simulation"), runs, of_folds, budget.share(0.5)
                    )
                )
        return found

    def _trained_on(
        self, fits: Sequence[Fitted], runs: Dataset, of_folds: Sequence[Dataset], budget: Budget
    ) -> Candidate:
        starts = [self._candidate(each.recipe, each, [each.model], self.folds[:1]) for each in fits]
        iterations = self._settings.budget.iterations
        best, models = trained_linear(starts, runs, of_folds, iterations, budget.share(_LINEAR_SHARE))
        return self._candidate(best.recipe, best.least_squares, models, self.folds)

    def _ranked_fits(self, recipes: Iterable[Recipe], order: int) -> list[Fitted]:
        return sorted((self._fit(each, order) for each in recipes), key=lambda each: each.error)

    def _fit(self, recipe: Recipe, order: int) -> Fitted:
        fit = least_squares.fit(self._projection(recipe.initialisation, order), recipe)
        self.fits.append(fit)
        self._monitor.advance(f"order_{self._order}_search/", len(self.fits), validation=fit.error)
        return fit
