"""Training one model in as many stages as wanted, and keeping the iterate that validates best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c import binding
from kbrtorch.data.dataset import START_SAMPLES, Dataset
from kbrtorch.fit.budget import Budget, Prices
from kbrtorch.fit.optimisers import LBFGS, GaussNewton, Optimiser
from kbrtorch.fit.output_error import OutputError
from kbrtorch.fit.time_step import fit_envelope, rescue_lost_runs
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.penalty import Penalty, penalty_factor
from kbrtorch.model.settling import SlowModes
from kbrtorch.runtime.scoring import error_of, knows_starts
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor

MOST_WEIGHTS = 4000  # for Levenberg–Marquardt, whose matrices are this size squared
GOOD_ENOUGH = 3e-6  # the original's own runs are no more exact than this

_PATIENCE = 24  # iterations without a gain of 1 % in validation
_UNSEEN_DIVERGENCE = 10  # a training error this far above validation's comes from a run that diverges
_PLATEAU = 2e-3  # an iteration that gains less than this share in training uses up more patience
_ENVELOPE_EVERY = 12  # iterations
_ENVELOPE_WORK = 3e7  # besides its runs
_HARMFUL = 2  # the ratio of training errors at which a new envelope is given up
_WINDOW_ITERATIONS, _TO_FORGET = 3, 3
_HOPELESS = 0.5  # an error from which any change is kept

Model = TypeVar("Model", bound=Dynamics)


@dataclass(frozen=True)
class Method:
    """How to train.

    Attributes:
        optimiser: "lm" or "lbfgs".
        seed: fixes the random choices.
        autograd: whether derivatives must come from torchdiffeq.
        is_draft: whether the model is a candidate of a search, whose time step will be chosen again.
        penalties: those to add to the ones of the model's state groups.
        predicts: whether the loss is the prediction error through the model's observer.
        shrinks_inputs: whether the weights of each input get ridges of their own.
    """

    optimiser: str
    seed: int
    autograd: bool = False
    is_draft: bool = False
    penalties: Sequence[Penalty] = ()
    predicts: bool = False
    shrinks_inputs: bool = False

    @classmethod
    def for_search(cls, model: Dynamics, settings: Settings) -> Method:
        autograd, predicts = settings.sensitivities == "autograd", model.observer is not None
        return cls(default_optimiser(model), settings.seed, autograd, is_draft=True, predicts=predicts)

    def view_of(self, data: Dataset) -> Dataset:
        """Returns the runs as the loss sees them."""
        return data.by_one_step if self.predicts else data

    def begin(self, model: Dynamics, data: Dataset, damping: float = 1) -> Optimiser:
        penalties, data = [*model.states.penalties(), *self.penalties], self.view_of(data)
        if self.optimiser == "lbfgs":
            return LBFGS(OutputError(model, data, self.seed, autograd=True), penalties)
        return GaussNewton(
            OutputError(model, data, self.seed, self.autograd), penalties, damping, self.shrinks_inputs
        )


def default_optimiser(model: Dynamics) -> str:
    """Only Levenberg–Marquardt keeps a model passive."""
    is_small = model.size <= MOST_WEIGHTS or model.passive_form is not None
    return "lm" if model.is_projected and is_small else "lbfgs"


def validation_view(model: Dynamics, data: Dataset, predicts: bool) -> Dataset:
    """Returns the runs as iterates are judged on them.

    That is as in the loss, but over its horizon for an unstable model whose observer could hide its errors.
    """
    could_hide = math.isfinite(model.prediction_horizon) and model.observer and model.observer.is_trained
    return data.by_one_step if predicts and not could_hide else data


def forget(model: Dynamics, method: Method, data: Dataset, iterations: int, budget: Budget) -> None:
    """Trains a little on `data`, so that what else the model has seen may count as held out."""
    optimiser = method.begin(model, data)
    for _ in range(min(iterations, _TO_FORGET)):
        optimiser.step(budget)


class Trainer(Generic[Model]):
    """Trains a model in place. After each call of `train`, the model is its best so far on `validation`.

    Attributes:
        best_error: the validation error of that model, raised by any penalties.
        history: the training and validation errors of each iteration.
    """

    def __init__(self, model: Model, validation: Dataset, method: Method) -> None:
        validation = validation_view(model, validation, method.predicts)
        self.model, self.validation, self.method = model, validation, method
        self.best_error = error_of(model, validation) * self._penalty_factor()
        self.history: list[dict[str, float]] = []
        self._is_compiled = not method.autograd and binding.is_available(model)
        self._best = self._latest = self._snapshot()
        self._optimiser: Optimiser | None = None
        self._patience_used, self._error_at_last_gain = 0, self.best_error
        self._envelope_fitted = -_ENVELOPE_EVERY, math.inf  # the iteration, and the training error then
        self._validation_price = 0.0

    @property
    def is_done(self) -> bool:
        # On a fine grid even a poor model predicts one step almost exactly.
        is_exact = self.best_error < GOOD_ENOUGH and not self.validation.is_one_step
        return self._patience_used >= _PATIENCE or is_exact

    def prices(self, data: Dataset) -> Prices:
        return Prices.of(self.model, data, self._is_compiled)

    def train(self, data: Dataset, iterations: int, budget: Budget, monitor: Monitor, series: str) -> None:
        """Goes on until `history` holds `iterations`, the budget is spent, or validation stops improving."""
        self._load(self._latest)
        try:
            if self._optimiser is None or self._optimiser.loss.data is not self.method.view_of(data):
                self._optimiser, self._patience_used = self._make_optimiser(data), 0
                self._envelope_fitted = -_ENVELOPE_EVERY, math.inf
            while len(self.history) < iterations and budget.left > 0 and not self.is_done:
                self._iterate(self._optimiser, budget)
                monitor.advance(series, len(self.history), **self.history[-1])
        finally:
            self.restore_best()

    def train_unchecked(self, data: Dataset, iterations: int, budget: Budget) -> None:
        """Trains while the budget lasts, and keeps the last iterate whatever its validation error is."""
        optimiser = self._make_optimiser(data)
        while len(self.history) < iterations and budget.left > 0:
            self._iterate(optimiser, budget)

    def warm_up(self, runs: Dataset, budget: Budget) -> None:
        """Trains on short windows of `runs`, where errors have no time to grow. Kept only if it helps."""
        if self.method.predicts:  # the observer keeps the errors small
            return
        has_states = runs.x is not None and self.model.encoder is not None
        shortest, before = 8 if has_states else 2 * START_SAMPLES, error_of(self.model, runs)
        for length in (runs.intervals // 16, runs.intervals // 4):
            if length < shortest or budget.left <= 0:
                continue
            try:
                optimiser = self._make_optimiser(runs.windows(length, keep_states=False))
                for _ in range(_WINDOW_ITERATIONS):
                    if budget.left > 0:
                        optimiser.step(budget)
                after = error_of(self.model, runs)
                if after < before or before > _HOPELESS:
                    self._latest, before = self._snapshot(), after
            finally:
                self._load(self._latest)

    def restart_from(self, other: Trainer[Model], data: Dataset, budget: Budget) -> None:
        """Goes on from the model of a trainer for another fold, which has the same form."""
        self.model.load_state_dict(other.model.state_dict())
        forget(self.model, self.method, data, _TO_FORGET, budget)
        self._best = self._latest = self._snapshot()
        self._error_at_last_gain = self.best_error = error_of(self.model, self.validation)
        self._optimiser, self.model.validation_error = None, self.best_error

    def relative_hessian(self, data: Dataset, budget: Budget) -> np.ndarray | None:
        """As `GaussNewton.relative_hessian`, on `data` and at the best model so far."""
        optimiser = self._make_optimiser(data)
        return optimiser.relative_hessian(budget) if isinstance(optimiser, GaussNewton) else None

    def restore_best(self) -> None:
        self._load(self._best)
        self.model.validation_error = self.best_error

    def _iterate(self, optimiser: Optimiser, budget: Budget) -> None:
        loss, before = optimiser.loss, optimiser.loss.error
        if self._needs_new_envelope(before):
            self._renew_envelope(optimiser, budget)
        has_moved = optimiser.step(budget)
        error = max(error_of(self.model, self.validation), loss.error / _UNSEEN_DIVERGENCE)
        budget.spend(self._validation_price)
        self.history.append({"training": loss.error, "validation": error})
        self._latest = self._snapshot()
        if has_moved and abs(loss.error - before) >= _PLATEAU * before:
            self._patience_used += 1
        elif self.validation is loss.data:  # with nothing held out, a plateau is the end
            self._patience_used += _PATIENCE // 2
        else:  # a plateau must outlast a new envelope, which often ends it
            self._patience_used += _PATIENCE // _ENVELOPE_EVERY
        if error < 0.99 * self._error_at_last_gain or self._penalty_gains(error):
            self._patience_used, self._error_at_last_gain = 0, error
        penalised = error * self._penalty_factor() if error < self.best_error else math.inf
        if penalised < self.best_error:
            self._best = self._latest
            self.best_error = self.model.validation_error = penalised

    def _penalty_gains(self, error: float) -> bool:
        """Whether the user's penalties have fallen by enough to make up for this validation `error`."""
        return bool(self.method.penalties) and error * self._penalty_factor() < 0.99 * self.best_error

    def _needs_new_envelope(self, training_error: float) -> bool:
        iteration, error_then = self._envelope_fitted
        is_outdated = len(self.history) >= iteration + _ENVELOPE_EVERY or training_error < error_then / 2
        is_first = not self.history or not self._validation_price
        return is_first or (self.method.optimiser == "lm" and is_outdated)

    def _renew_envelope(self, optimiser: Optimiser, budget: Budget) -> None:
        """Fits the model's limits and time step to its runs as they are now."""
        model, loss, before = self.model, optimiser.loss, optimiser.loss.error
        starts = loss.data.y.new_tensor(loss.starts)
        if not loss.on_track().all():
            rescue_lost_runs(model, loss.data, starts)
            optimiser.refresh()
        on_track = torch.as_tensor(loss.on_track().all(1), device=starts.device)
        if on_track.any():
            earlier, error, allowed = self._snapshot(), loss.error, min(before, self.best_error)
            fit_envelope(model, loss.data.select(on_track), starts[on_track], allowed, self.method.is_draft)
            optimiser.refresh()
            # Limits that make room for a run which is straying let it diverge, and then no step suits it.
            if loss.error > _HARMFUL * error:
                self._load(earlier)
                optimiser.refresh()
        if not self.history and self._best is self._latest:
            self._error_at_last_gain = self.best_error = max(self.best_error, loss.error / _UNSEEN_DIVERGENCE)
        self._envelope_fitted = len(self.history), before
        budget.spend(_ENVELOPE_WORK + 2 * self.prices(loss.data).run)
        runs_to_validate = 1 if knows_starts(model, self.validation) else 2 + model.order
        self._validation_price = runs_to_validate * self.prices(self.validation).run

    @torch.no_grad()
    def _penalty_factor(self) -> float:
        """Returns the factor by which the penalties raise the validation error.

        `SlowModes` count only in a search on a simulator's runs. No run is long enough to show a drift, but
        for a log it is only a guess that the plant settles.
        """
        is_sure_to_settle = self.method.is_draft and knows_starts(self.model, self.validation)
        of_states = (
            e for e in self.model.states.penalties() if is_sure_to_settle or not isinstance(e, SlowModes)
        )
        return penalty_factor([*self.method.penalties, *of_states], self.model)

    def _tensors(self) -> list[Tensor]:
        """Returns all that training changes."""
        model = self.model
        return [
            *model.parameters(),
            *model.envelope.buffers(),
            *([model.observer.gain] if model.observer else []),
            *(model.passive_form.parts if model.passive_form else []),
        ]

    def _snapshot(self) -> list[Tensor]:
        return [each.detach().clone() for each in self._tensors()]

    @torch.no_grad()
    def _load(self, snapshot: list[Tensor]) -> None:
        for each, values in zip(self._tensors(), snapshot, strict=True):
            each.copy_(values)

    def _make_optimiser(self, data: Dataset) -> Optimiser:
        if isinstance(self._optimiser, GaussNewton):
            return self.method.begin(self.model, data, self._optimiser.marquardt.damping)
        return self.method.begin(self.model, data)
