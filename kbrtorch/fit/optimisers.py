"""The two optimisers of training. Each lowers the output error and any penalties, and counts its work."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import FEWEST_TO_HOLD_OUT
from kbrtorch.fit.budget import Budget, Prices
from kbrtorch.fit.objective import Objective, Unknowns
from kbrtorch.fit.output_error import OutputError
from kbrtorch.fit.passive import PassiveLoss, PassiveUnknowns
from kbrtorch.fit.priors import Ridges
from kbrtorch.model.penalty import Penalty
from kbrtorch.support.marquardt import LevenbergMarquardt

_LEAST_RIDGE = 1e-6
_MOST_LONGER_STEPS = 3
_DIVERGED = 1e3  # stands for the logarithm of a loss that is not finite


class Optimiser:
    """Changes the model of `loss` in place."""

    def __init__(self, loss: OutputError, is_compiled: bool) -> None:
        self.loss, self._is_compiled = loss, is_compiled
        self.prices = Prices.of(loss.model, loss.data, is_compiled)

    def refresh(self) -> None:
        """Call it after any change to the model from outside."""
        self.loss.measure()
        self.prices = Prices.of(self.loss.model, self.loss.data, self._is_compiled)

    def step(self, budget: Budget) -> bool:
        """Tries to improve the model, charges `budget` for it, and returns whether it worked."""
        raise NotImplementedError


class GaussNewton(Optimiser):
    """Levenberg–Marquardt on the trained parameters of a projected model."""

    def __init__(
        self,
        loss: OutputError,
        penalties: Sequence[Penalty] = (),
        damping: float = 1,
        shrinks_inputs: bool = False,
    ) -> None:
        super().__init__(loss, loss.is_compiled)
        model, self.marquardt, self._n_steps = loss.model, LevenbergMarquardt(damping), 0
        if model.passive_form is not None:
            tied = PassiveUnknowns(model)
            chained = PassiveLoss(loss, tied)
            self._objective = Objective(tied, chained, chained, penalties)
            return
        # A few exact runs can be fitted to rounding by a model that is wild just beside them.
        floor = _LEAST_RIDGE * loss.count if len(loss.data) < FEWEST_TO_HOLD_OUT else 0
        unknowns = Unknowns(model, [model.observer.gain] if model.observer and loss.data.is_one_step else [])
        fixed = None if model.ridge is None else model.ridge * loss.count
        ridges = Ridges(model.functions, fixed, floor, unknowns.n_others, shrinks_inputs)
        ridges.holds_others = model.observer is not None and not model.observer.is_trained
        self._objective = Objective(unknowns, loss, ridges, penalties)

    def step(self, budget: Budget) -> bool:
        prices, has_free_starts = self.prices, self.loss.has_free_starts
        budget.spend(prices.linearisation + (self.loss.model.order * prices.run if has_free_starts else 0))
        local = self._objective.linearise()
        if local is None:
            return False
        trial_price = prices.factorisation + (4 if has_free_starts else 2) * prices.run
        longer_steps = int(prices.linearisation / trial_price / 2)
        if not self._n_steps:  # the first damping is only a guess
            longer_steps += 1
        fall = local.descend(self.marquardt, min(longer_steps, _MOST_LONGER_STEPS))
        budget.spend(self.marquardt.n_trials * trial_price)
        self._n_steps += 1
        return fall > 0

    def relative_hessian(self, budget: Budget) -> np.ndarray | None:
        """Returns half the objective's Hessian over the loss, damped as a first step is, if it is finite."""
        budget.spend(self.prices.linearisation)
        local = self._objective.linearise()
        if local is None:
            return None
        size = self.loss.model.size
        return (local.hessian + np.diag(local.scaling))[:size, :size] / local.terms[0].misfit


class LBFGS(Optimiser):
    """L-BFGS through torchdiffeq.

    It suits any closure, and trains every parameter that requires a gradient.
    """

    def __init__(self, loss: OutputError, penalties: Sequence[Penalty] = ()) -> None:
        super().__init__(loss, is_compiled=False)
        self._penalties, self._n_evaluations = penalties, 0
        self._parameters = [each for each in loss.model.parameters() if each.requires_grad]
        if not self._parameters:
            raise ValueError("Every parameter of the model is frozen. Call model.requires_grad_() first.")
        self._latest: tuple[Tensor, Tensor, tuple[Tensor, ...], float] | None = None
        self._optimiser = torch.optim.LBFGS(
            self._parameters, max_iter=1, max_eval=12, line_search_fn="strong_wolfe", tolerance_grad=0
        )

    def step(self, budget: Budget) -> bool:
        before, self._n_evaluations = float(self._evaluate()), 0
        self._optimiser.step(self._evaluate)
        after = float(self._evaluate())
        self.loss.model.zero_grad()
        budget.spend(4 * self._n_evaluations * self.prices.run)
        assert self._latest is not None
        self.loss.error = math.sqrt(self._latest[3] / self.loss.count) if after < _DIVERGED else math.inf
        return after < before

    def _evaluate(self) -> Tensor:
        """Sets the gradients, and returns the objective. The latest is kept, as torch asks for it twice."""
        point = torch.cat([each.detach().flatten() for each in self._parameters])
        if self._latest is None or not torch.equal(point, self._latest[0]):
            self._n_evaluations += 1
            with torch.enable_grad():
                value, misfit = self._logarithm_of_objective()
                gradients = torch.autograd.grad(value, self._parameters, materialize_grads=True)
            if not all(each.isfinite().all() for each in (value, *gradients)):  # the line search backs off
                value, gradients = value.new_tensor(_DIVERGED), tuple(map(torch.zeros_like, gradients))
            self._latest = point, value.detach(), gradients, misfit
        for parameter, gradient in zip(self._parameters, self._latest[2], strict=True):
            parameter.grad = gradient
        return self._latest[1]

    def _logarithm_of_objective(self) -> tuple[Tensor, float]:
        """Returns the logarithm, which has no scale, and the loss alone."""
        total = misfit = self.loss.differentiable_residuals().square().sum()
        for each in self._penalties:
            total = total + (misfit if each.weight is None else each.weight) * each.value(self.loss.model)
        return total.log(), float(misfit.detach())
