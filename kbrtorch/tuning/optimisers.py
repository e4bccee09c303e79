"""What optimisers share, and L-BFGS, which suits any model."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march_in_torch
from kbrtorch.reduced.scoring import free_run, knows_starts, output_weights, starts_of
from kbrtorch.tuning.budget import Budget, Prices

_LOST, _LOST_FACTOR = 0.5, 10  # a run is lost past that error, and that many times the usual one
_START_SHARE = 0.05  # of the loss, at least
_DIVERGED = 1e3  # stands for the log of a loss that is not finite


class Optimiser:
    """Lowers the mean square of the residuals on `data`, by changing the model in place."""

    def __init__(self, model: Dynamics, data: Dataset, is_compiled: bool) -> None:
        self.model, self.data, self._is_compiled = model, data, is_compiled
        self.starts = starts_of(model, data)
        self._known = data.known[:, 1:]  # training cannot move the first sample
        self._count = float(self._known.sum())
        self._weights = self._known * output_weights(model).to(data.y.dtype)
        if data.emphasis is not None:
            self._weights *= data.emphasis[:, 1:, None]
        if not knows_starts(model, data):
            # Users fit a start to the first samples. A long run's own start would gladly sacrifice those.
            count = data.start_samples
            self._weights[:, :count] *= math.sqrt(max(1, _START_SHARE * data.intervals / count))
        self._unknown, self._gains = ~self._known, self._weights / model.envelope.y_scale
        self.error = math.inf  # the root mean square of the residuals
        self.measure()

    def residuals(self, y: Tensor) -> Tensor:
        """(runs, K, p), in units of each output's size."""
        return (y[:, 1:] - self.data.y[:, 1:]).masked_fill_(self._unknown, 0).mul_(self._gains)

    def on_track(self) -> Tensor:
        """(runs, K): all samples, except where a run has lost the original's path for good.

        From there on its slopes are huge and say nothing, but its samples up to there show how to keep it on.
        """
        misses = self._residuals.abs().amax(2).nan_to_num(math.inf)
        errors = (misses.square().sum(1) / self._known.any(2).sum(1).clamp_min(1)).sqrt()
        limit = (_LOST_FACTOR * errors.median()).clamp(_LOST, 4 * _LOST)
        return ~((errors > limit)[:, None] & ((misses > 3 * limit).cumsum(1) > 0))

    def measure(self, residuals: Tensor | None = None) -> None:
        """Take note of the residuals now. Call it after any change to the model from outside."""
        if residuals is None:
            self.prices = Prices.of(self.model, self.data, self._is_compiled)
            residuals = self._fresh_residuals()
        self._residuals, total = residuals, float(residuals.square().sum())
        self.error = math.sqrt(total / self._count) if math.isfinite(total) else math.inf

    def _fresh_residuals(self) -> Tensor:
        return self.residuals(free_run(self.model, self.data, self.starts)[0])

    def step(self, budget: Budget) -> bool:
        """Try to improve the model, charge `budget` for it, and say whether it worked."""
        raise NotImplementedError


class LBFGS(Optimiser):
    """L-BFGS through whole runs: any closure, and every parameter that requires a gradient."""

    def __init__(self, model: Dynamics, data: Dataset) -> None:
        super().__init__(model, data, is_compiled=False)
        self._parameters = [each for each in model.parameters() if each.requires_grad]
        if not self._parameters:
            raise ValueError("Every parameter of the model is frozen. Call model.requires_grad_() first.")
        self._latest: tuple[Tensor, Tensor, tuple[Tensor, ...]] | None = None
        self._evaluations = 0
        self._optimiser = torch.optim.LBFGS(
            self._parameters, max_iter=1, max_eval=12, line_search_fn="strong_wolfe", tolerance_grad=0
        )

    def step(self, budget: Budget) -> bool:
        before, self._evaluations = float(self._loss()), 0
        self._optimiser.step(self._loss)
        after = float(self._loss())
        self.model.zero_grad()
        budget.spend(4 * self._evaluations * self.prices.run)
        self.error = math.sqrt(math.exp(after) / self._count) if after < _DIVERGED else math.inf
        return after < before

    def _loss(self) -> Tensor:
        """The log of the loss, which has no scale. The latest is kept, as torch asks for it twice."""
        point = torch.cat([each.detach().flatten() for each in self._parameters])
        if self._latest is None or not torch.equal(point, self._latest[0]):
            self._evaluations += 1
            with torch.enable_grad():
                y = march_in_torch(self.model, *self.data.inputs, self.starts)[0]
                loss = self.residuals(y).square().sum().log()
                gradients = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
            if not all(each.isfinite().all() for each in (loss, *gradients)):  # the line search backs off
                loss, gradients = loss.new_tensor(_DIVERGED), tuple(map(torch.zeros_like, gradients))
            self._latest = point, loss.detach(), gradients
        for parameter, gradient in zip(self._parameters, self._latest[2], strict=True):
            parameter.grad = gradient
        return self._latest[1]
