"""Proposing passive candidates. All descend from a linear model that was trained freely, and made passive."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from kbrtorch.fit.budget import Budget
from kbrtorch.fit.time_step import fit_envelope
from kbrtorch.kernels import Linear
from kbrtorch.runtime.scoring import error_of, starts_of
from kbrtorch.selection.candidates import Candidate
from kbrtorch.selection.forms import SAMPLES_PER_WEIGHT, Form
from kbrtorch.selection.least_squares import Fitted
from kbrtorch.selection.passive_forms import PassiveForm, made_passive, with_directions
from kbrtorch.selection.proposals import Proposals, Structure

_FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 4, 12
_KINDS: tuple[str, ...] = ("dampers", "springs", "dampers and springs", "springs and dampers")


class PassiveProposals(Proposals):
    """The order and the feedthrough are those of the best linear model.

    Attributes:
        free_linear_error: that of the best linear model that need not be passive.
    """

    free_linear_error = math.inf
    slowness = 4  # the storage function has to be found too, and few weights need few runs

    def structures(self, budget: Budget) -> list[Structure]:
        structures = []
        for initialisations in self._initialisations_by_kind().values():
            fits = self._linear_fits(initialisations, "simulation")
            free = self._trained_on_folds(fits, budget)
            self.free_linear_error = min(self.free_linear_error, free.error)
            linear = self._trained_on_folds(
                [self._passive(replace(free.least_squares, model=free.model))], budget
            )
            self.linear.append(linear)
            firsts = [self.extended(linear, each) for each in self._forms(linear)[:1]]
            structures.append(Structure(linear, firsts[0] if firsts else linear, linear.recipe))
        return structures

    def by_prediction(self, kind: str | None, budget: Budget) -> list[Structure]:
        return []

    def other_forms(self, structure: Structure, count: int) -> list[Candidate]:
        return [self.extended(structure.linear, each) for each in self._forms(structure.linear)[1:][:count]]

    def candidate(self, fit: Fitted) -> Candidate:
        passive = self._passive(fit)
        copies = [copy.deepcopy(passive.model) for _ in self.folds]
        return self._candidate(fit.recipe, passive, copies, self.folds)

    def extended(self, parent: Candidate, form: Form) -> Candidate:
        assert isinstance(form, PassiveForm)
        runs, models = parent.recipe.initialisation.subsample, []
        for each in parent.models:
            models.append(with_directions(each, form, runs, self._random))
            fit_envelope(models[-1], runs, starts_of(models[-1], runs), each.validation_error, is_draft=True)
        return self._descendant(parent, replace(parent.recipe, form=form, from_linear=True), models)

    def pruned(self, parent: Candidate, budget: Budget) -> Candidate | None:
        return None

    def may_add_feedthrough(self, structure: Structure) -> bool:
        return False

    def _trained_on_folds(self, fits: Sequence[Fitted], budget: Budget) -> Candidate:
        of_folds = [each.training for each in self.folds]
        return self._trained_on(fits, self.data.runs if len(of_folds) > 1 else of_folds[0], of_folds, budget)

    def _passive(self, fit: Fitted) -> Fitted:
        runs = fit.recipe.initialisation.subsample
        model = made_passive(fit.model, runs, self._rest_input(fit), self.data.pinned)
        model.validation_error = error_of(model, self.folds[0].validation)
        return replace(fit, model=model, error=model.validation_error)

    def _rest_input(self, fit: Fitted) -> Tensor:
        """For a log it is zero, where that lies near the inputs. Power is then what the user means by it."""
        envelope = fit.model.envelope
        if self.data.x_start is not None or fit.model.states.n_leading:
            return envelope.u_shift
        low, high = envelope.u_region
        return envelope.u_shift.where((low > 0) | (high < 0), 0)

    def _forms(self, linear: Candidate) -> list[Form]:
        model, stated = linear.model, self._settings.directions
        n_samples = int(self.folds[0].training.known.sum())
        affordable = n_samples // (SAMPLES_PER_WEIGHT * (model.order + model.n_inputs + 5))
        count = max(min(2 * model.order + 2, _MOST_DIRECTIONS, affordable) // 4 * 4, _FEWEST_DIRECTIONS)
        if stated == 0 or (self.data.linear and stated is None):
            return []
        n_ordinary = model.order - model.states.n_leading
        kinds = _KINDS if n_ordinary > model.n_inputs else _KINDS[:2]
        if not n_ordinary:
            kinds = () if model.states.n_unlimited else ("springs",)
        return [PassiveForm(Linear(), Linear(), directions=stated or count, nonlinear=each) for each in kinds]
