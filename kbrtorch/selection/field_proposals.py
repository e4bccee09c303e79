"""Proposing candidates for a field, which may oscillate by itself.

A few runs of such a flow show only a few beginnings, and those decide the phase. A model of the order that
was asked for may learn them by heart. A larger one, which is nonlinear only in its first states, lacks less
of the physics, and so holds under new inputs too. Its runs are then learned with the recorded ones.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch

from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.fit.budget import Budget
from kbrtorch.fit.trainer import Method
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import free_run, starts_of
from kbrtorch.selection.candidates import Candidate, best_first
from kbrtorch.selection.curriculum import Curriculum, emphasised
from kbrtorch.selection.forms import Form, nonlinear_forms, normal_forms
from kbrtorch.selection.least_squares import Fitted, Recipe
from kbrtorch.selection.proposals import Proposals, Structure
from kbrtorch.selection.resampling import ResampledInputs
from kbrtorch.selection.training_data import Initialisation
from kbrtorch.support.arrays import least_squares_slopes

_POOR_START = 0.3  # an error from which a curriculum is needed
_POOR_END = 0.1  # an error after the curriculum, from which a larger model is tried
_CLEARLY_WORSE = (
    1.25  # the ratio of errors at which it is given up. A few held-out runs flatter the small one
)
_MORE_STATES = 6  # of the larger model
_RUNS = 80  # that its runs make up, with the recorded ones
_CURRICULUM_SHARE, _FIRST_FORM_SHARE = 0.7, 0.6  # of the work that is left, and of that for the first form
_LARGER_WORK, _RELEARNING_WORK = 1.5, 1.2  # in addition, as multiples of the search's work
_HELD_OUT = 6  # one in so many of its runs only compares models, for which the recorded ones are too few


class FieldProposals(Proposals):
    """For outputs that are coordinates of recorded states."""

    def _by_curriculum(
        self, linear: Fitted, initialisations: Sequence[Initialisation], budget: Budget
    ) -> list[Structure]:
        """Returns structures trained by a curriculum, if least squares cannot follow the runs at all."""
        forms = nonlinear_forms(self.data, self._order, self._settings)
        if not (self._settings.budget.iterations and forms and linear.error > _POOR_START):
            return []
        first = replace(linear.recipe, form=forms[0], feedthrough=bool(self._settings.feedthrough))
        recipes = (
            replace(first, initialisation=each, sampling=each.samplings[0]) for each in initialisations
        )
        fits = self._ranked_fits(recipes, self._order)
        if fits[0].error <= _POOR_START:
            return []
        # Each further fold would need a curriculum of its own, and would be one more that may fail.
        self._train_on(None)
        self._resampled, recorded = None, initialisations[0].subsample
        trained = self._in_each_form(fits, forms, Curriculum(recorded), budget.share(_CURRICULUM_SHARE))
        if trained[0].error > _POOR_END and self._has_few_runs:
            # On a limit cycle, the leading modes often train best though they begin no better.
            starts = {
                each: replace(trained[0].recipe, initialisation=each, sampling=each.samplings[0])
                for each in (trained[0].recipe.initialisation, initialisations[-1])
            }
            trained = (
                self._from_a_larger_model(trained[0], list(starts.values()), forms, recorded, budget)
                or trained
            )
        self.linear.append(self.candidate(linear))
        return [Structure(self.linear[-1], each, None) for each in trained[:2]]

    @property
    def _has_few_runs(self) -> bool:
        runs = self.data.runs
        return 2 * len(runs) < _RUNS and runs.x0 is not None and len(self.data.u_shift) > 0

    def _train_on(self, more: Dataset | None) -> None:
        """From now on, candidates train on the recorded runs and on any `more`, by their relative errors."""
        (training, validation), runs = self.data.folds[0], self.data.runs
        if more is not None:
            training, runs = Dataset.joined([training, more]), Dataset.joined([runs, more])
        self.folds, self.runs = [Fold(emphasised(training), validation)], emphasised(runs)

    def _in_each_form(
        self, fits: list[Fitted], forms: Sequence[Form], curriculum: Curriculum, budget: Budget
    ) -> list[Candidate]:
        """Trains the `fits` of the first form, and then the other forms from the best of their starts."""
        trained = list[Candidate]()

        def train(fits: list[Fitted], budget: Budget) -> None:
            for fit in sorted(fits, key=lambda each: curriculum.first_error(each.model)):
                if not trained or curriculum.least_work(fit.model) < budget.left:
                    trained.append(self._trained(fit, curriculum, budget))

        train(fits, budget.share(_FIRST_FORM_SHARE))
        best = best_first(trained)[0].recipe
        train(self._ranked_fits((replace(best, form=each) for each in forms[1:]), self._order), budget)
        return best_first(trained)

    def _from_a_larger_model(
        self,
        rival: Candidate,
        starts: Sequence[Recipe],
        forms: Sequence[Form],
        recorded: Dataset,
        budget: Budget,
    ) -> list[Candidate]:
        """Returns one that has also learned a larger model's runs, unless `rival` is clearly better."""
        order = min(self._order + _MORE_STATES, *(each.initialisation.balancing.rank for each in starts))
        if order <= self._order:
            return []
        work = budget.beyond(_LARGER_WORK)
        self._monitor.stage(f"Training a larger model, of order {order}", work.progress)
        larger = self._best_of(starts, normal_forms(order), order, Curriculum(recorded), work)
        if larger.error > min(_CLEARLY_WORSE * rival.error, _POOR_START):
            return []
        count = _RUNS - len(self.folds[0].training)
        more = _runs_of(larger.model, recorded, ResampledInputs.like(self.data, count, self._settings.seed))
        self._train_on(more.without_states())
        work = budget.beyond(_RELEARNING_WORK)
        self._monitor.stage("Learning from its runs", work.progress)
        starts = sorted(starts, key=lambda each: each.initialisation is not larger.recipe.initialisation)
        found = self._best_of(starts, forms, self._order, Curriculum(Dataset.joined([recorded, more])), work)
        budget.refund()  # the search begins anew
        return [found]

    def _best_of(
        self,
        starts: Sequence[Recipe],
        forms: Sequence[Form],
        order: int,
        curriculum: Curriculum,
        budget: Budget,
    ) -> Candidate:
        fits = [self._fit(replace(each, form=form), order) for form in forms for each in starts]
        models = {copy.deepcopy(each.model): each for each in fits}
        method = Method.for_search(fits[0].model, self._settings)
        best = curriculum.best_of(list(models), method, budget, self._monitor)
        return self._candidate(replace(models[best].recipe), models[best], [best], self.folds)

    def _trained(self, fit: Fitted, curriculum: Curriculum, budget: Budget) -> Candidate:
        model = copy.deepcopy(fit.model)
        self._monitor.stage("Training on ever longer windows", budget.progress)
        curriculum.train(model, Method.for_search(model, self._settings), budget, self._monitor)
        # With a copy of the recipe, the fit keeps its own row in the account of the search.
        return self._candidate(replace(fit.recipe), fit, [model], self.folds)


@torch.no_grad()
def _runs_of(model: ReducedODE, recorded: Dataset, inputs: ResampledInputs) -> Dataset:
    """Returns the model's runs, with the states that a regression on the `recorded` runs gives them."""
    assert recorded.x is not None
    y, z, _ = run_model(model, *inputs.inputs, starts_of(model, inputs.logged))
    own, origin = free_run(model, recorded)[1], recorded.x[:, 0].mean(0)
    seen = recorded.observed & own.isfinite().all(2)
    start = own[:, 0].mean(0)
    to_states = least_squares_slopes(own[seen] - start, recorded.x[seen] - origin, 1e-10)
    runs = inputs.as_runs(y, x=origin + (z.nan_to_num(0, 0, 0) - start) @ to_states)
    is_training = torch.arange(len(runs), device=y.device) % _HELD_OUT > 0
    return replace(runs, fold=-is_training.long()[:, None].expand_as(runs.observed))
