"""Training one model in as many sittings as wanted, keeping the best that validation has seen."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from kbrtorch.closures import ProjectedClosure
from kbrtorch.data.dataset import START_SAMPLES, Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.scoring import knows_starts, score
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning import compiled
from kbrtorch.tuning.budget import Budget, Prices
from kbrtorch.tuning.enclosing import fit_envelope, rescue_lost_runs
from kbrtorch.tuning.marquardt import LevenbergMarquardt
from kbrtorch.tuning.optimisers import LBFGS, Optimiser
from kbrtorch.tuning.settling import handicap

MOST_WEIGHTS = 4000  # for Levenberg–Marquardt, whose matrices are this size squared
GOOD_ENOUGH = 3e-6  # the original's own runs are no more exact than this

_PATIENCE = 24  # iterations without a gain of 1 % in validation
_HIDDEN = 10  # a training error this far above validation's is a blow-up that validation had no run for
_FLAT = 2e-3  # an iteration that gains less in training counts several times
_ENCLOSE_EVERY = 12
_WINDOW_ITERATIONS = 3
_ENCLOSING = 3e7  # its work, besides the runs

State = dict[str, Tensor]
Model = TypeVar("Model", bound=Dynamics)


@dataclass(frozen=True)
class Method:
    """How to train."""

    optimiser: str
    seed: int
    ridge: float | None
    autograd: bool
    draft: bool  # the time step will be chosen again after training

    @classmethod
    def for_search(cls, model: Dynamics, settings: Settings) -> Method:
        autograd = settings.sensitivities == "autograd"
        return cls(default_optimiser(model), settings.seed, settings.ridge, autograd, draft=True)

    def begin(self, model: Dynamics, data: Dataset, damping: float = 1) -> Optimiser:
        if self.optimiser == "lbfgs":
            return LBFGS(model, data)
        return LevenbergMarquardt(model, data, self.seed, self.ridge, self.autograd, damping)


def default_optimiser(model: Dynamics) -> str:
    return "lm" if isinstance(model.closure, ProjectedClosure) and model.size <= MOST_WEIGHTS else "lbfgs"


class Tuner(Generic[Model]):
    """Trains a model in place. After each sitting the model is its best so far on `validation`."""

    def __init__(self, model: Model, validation: Dataset, method: Method) -> None:
        self.model, self.validation, self.method = model, validation, method
        self.best_error = score(model, validation) * self._handicap()
        self._is_compiled = not method.autograd and compiled.is_available(model)
        self.history: list[dict[str, float]] = []
        self._best = self._latest = self._state()
        self._optimiser: Optimiser | None = None
        self._stalled, self._last_gain = 0, self.best_error
        self._enclosed = -_ENCLOSE_EVERY, math.inf  # the iteration, and the error then

    def prices(self, data: Dataset) -> Prices:
        return Prices.of(self.model, data, self._is_compiled)

    def warm_up(self, runs: Dataset, budget: Budget) -> None:
        """Train on short windows of `runs`, where errors have no time to pile up. Kept only if it helps."""
        shortest = 8 if runs.x is not None and self.model.encoder is not None else 2 * START_SAMPLES
        before = score(self.model, runs)
        for length in (runs.intervals // 16, runs.intervals // 4):
            if length < shortest or budget.left <= 0:
                continue
            try:
                optimiser = self._make_optimiser(runs.windows(length, keep_states=False))
                for _ in range(_WINDOW_ITERATIONS):
                    if budget.left > 0:
                        optimiser.step(budget)
                after = score(self.model, runs)
                if after < before or before > 0.5:  # a hopeless model has nothing to lose
                    self._latest, before = self._state(), after
            finally:
                self.model.load_state_dict(self._latest)

    def train(self, data: Dataset, iterations: int, budget: Budget, monitor: Monitor, series: str) -> None:
        """Go on until `history` holds `iterations`, the budget is spent, or validation stops improving."""
        self.model.load_state_dict(self._latest)
        try:
            if self._optimiser is None or self._optimiser.data is not data:
                self._optimiser, self._stalled = self._make_optimiser(data), 0
                self._enclosed = -_ENCLOSE_EVERY, math.inf
            while len(self.history) < iterations and budget.left > 0 and not self.is_done:
                self._iterate(self._optimiser, budget)
                monitor.advance(series, len(self.history), **self.history[-1])
        finally:
            self.restore_best()

    def push(self, data: Dataset, iterations: int, budget: Budget) -> None:
        """Train while the budget lasts, and keep the last iterate whatever validation says of it."""
        optimiser = self._make_optimiser(data)
        while len(self.history) < iterations and budget.left > 0:
            self._iterate(optimiser, budget)

    def curvature(self, data: Dataset, budget: Budget) -> Tensor | None:
        """Of the loss on `data`, at the best model so far."""
        optimiser = self._make_optimiser(data)
        return optimiser.curvature(budget) if isinstance(optimiser, LevenbergMarquardt) else None

    @property
    def is_done(self) -> bool:
        return self._stalled >= _PATIENCE or self.best_error < GOOD_ENOUGH

    def restore_best(self) -> None:
        self.model.load_state_dict(self._best)
        self.model.info["validation_error"] = self.best_error

    def _iterate(self, optimiser: Optimiser, budget: Budget) -> None:
        model, done, before = self.model, len(self.history), optimiser.error
        when, error_then = self._enclosed
        if not done or (
            self.method.optimiser == "lm" and (done >= when + _ENCLOSE_EVERY or before < error_then / 2)
        ):
            if not optimiser.on_track().all():
                rescue_lost_runs(model, optimiser.data, optimiser.starts)
                optimiser.measure()
            whole = optimiser.on_track().all(1)
            if whole.any():
                fit_envelope(
                    model,
                    optimiser.data.select(whole),
                    optimiser.starts[whole],
                    min(before, self.best_error),
                    self.method.draft,
                )
            optimiser.measure()
            if not done and self._best is self._latest:
                self._last_gain = self.best_error = max(self.best_error, optimiser.error / _HIDDEN)
            self._enclosed = done, before
            budget.spend(_ENCLOSING + 2 * self.prices(optimiser.data).run)
        moved = optimiser.step(budget)
        error = max(score(model, self.validation), optimiser.error / _HIDDEN)
        budget.spend(
            self.prices(self.validation).run
            * (1 if knows_starts(model, self.validation) else 2 + model.order)
        )
        self.history.append({"training": optimiser.error, "validation": error})
        self._latest = self._state()
        flat = not moved or abs(optimiser.error - before) < _FLAT * before
        # A plateau must outlast a new envelope, which often ends it. With nothing held out, it is the end.
        plateau = 2 if self.validation is optimiser.data else _ENCLOSE_EVERY
        self._stalled += _PATIENCE // plateau if flat else 1
        if error < 0.99 * self._last_gain:
            self._stalled, self._last_gain = 0, error
        if error < self.best_error and (error := error * self._handicap()) < self.best_error:
            self._best, self.best_error = self._latest, error
            model.info["validation_error"] = error

    def _handicap(self) -> float:
        """No run is long enough to show a drift. That a log's plant settles is only a guess."""
        return handicap(self.model) if self.method.draft and knows_starts(self.model, self.validation) else 1

    def _state(self) -> State:
        return {name: values.clone() for name, values in self.model.state_dict().items()}

    def _make_optimiser(self, data: Dataset) -> Optimiser:
        if isinstance(self._optimiser, LevenbergMarquardt):
            return self.method.begin(self.model, data, self._optimiser.damping)
        return self.method.begin(self.model, data)
