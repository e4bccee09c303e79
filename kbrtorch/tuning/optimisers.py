"""Two second-order ways to lower the free-run error, each taking one step at a time."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from kbrtorch.evidence.dataset import FEWEST_TO_HOLD_OUT, Dataset, free_run, starts_of
from kbrtorch.expansion import MOST_CANCELLATION
from kbrtorch.reduced.march import march_in_torch
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.tuning.sensitivities import linearise

_MOST_FREE_STARTS = 1000
_BEND_STEP = 0.1
_LEAST_RIDGE = 1e-6
_CANCELLATION_COST = 0.02  # the share of the loss that it adds, at the limit
_PRUDENCE = 0.3  # the share of the evidence's ridge that is used where many runs also guard against overfit


class Optimiser:
    """Lowers the mean square of the residuals on `data`, by changing the model in place."""

    def __init__(self, model: ReducedODE, data: Dataset) -> None:
        self.model, self.data = model, data
        self.starts = starts_of(model, data)
        self._count = float(data.observed[:, 1:].sum()) * model.n_outputs

    def residuals(self, y: Tensor) -> Tensor:
        """(runs, K, p), in units of each output's size. Training cannot move the first sample."""
        misfit = torch.where(self.data.observed[..., None], y - self.data.y, 0)
        return misfit[:, 1:] / self.model.envelope.y_scale

    def error(self) -> float:
        """The root mean square of the residuals."""
        total = float(self.residuals(free_run(self.model, self.data, self.starts)[0]).square().sum())
        return math.sqrt(total / self._count) if math.isfinite(total) else math.inf

    def step(self) -> bool:
        """Try to improve the model, and say whether that worked."""
        raise NotImplementedError


class LevenbergMarquardt(Optimiser):
    """Damped Gauss–Newton with geodesic acceleration, on the coefficients of a projected model.

    The weights are orthonormal in the kernel's norm, so damping lets smooth corrections through first.
    Unknown starts are trained along with them.
    """

    def __init__(self, model: ReducedODE, data: Dataset, seed: int, damping: float) -> None:
        super().__init__(model, data)
        self.damping, self._random = damping, np.random.default_rng(seed)
        self._scarce = len(data) < FEWEST_TO_HOLD_OUT
        unknown = data.x0 is None or model.encoder is None
        self._free_starts = unknown and self.starts.numel() <= _MOST_FREE_STARTS
        self._unknowns = [model.closure.regression.weight.T, model.output_map.weight.T]
        self._unknowns += [self.starts] * self._free_starts
        self._sizes = [each.numel() for each in self._unknowns]
        self._ridge = self.starts.new_zeros(sum(self._sizes))
        places = torch.arange(len(self._ridge), device=self._ridge.device).split(self._sizes)
        functions = model.closure.regression, model.output_map
        self._kernel_parts = [
            indices.view(function.weight.T.shape)[:, function.n_unpenalised :].flatten()
            for indices, function in zip(places, functions, strict=False)
        ]
        self._cancellation = torch.zeros_like(self._ridge)  # how much each weight adds to its square
        for part, function in zip(self._kernel_parts, functions, strict=True):
            sizes = function.basis().detach()[:, function.n_unpenalised :].square().sum(0)
            self._cancellation[part] = sizes.repeat(function.weight.shape[1])

    @torch.no_grad()
    def step(self) -> bool:
        origin = torch.cat([each.flatten() for each in self._unknowns])
        y, z = free_run(self.model, self.data, self.starts)
        residuals = self.residuals(y)
        loss = float(residuals.square().sum())
        if not 0 < loss < math.inf:
            return False
        linear = linearise(
            self.model, self.data, z.nan_to_num(0, 0, 0), residuals, self._free_starts, self._random
        )
        normal = _gram(linear.rows)
        noise = loss / self._count * _correlation_length(residuals) * (1 if self._scarce else _PRUDENCE)
        ridge = self._update_ridge(normal, origin, noise)
        ridge = ridge + _CANCELLATION_COST * loss / MOST_CANCELLATION**2 * self._cancellation
        normal.diagonal().add_(ridge)
        gradient, before = linear.gradient + ridge * origin, loss + float(ridge @ origin.square())

        def attempt(damping: float) -> tuple[float, float, Tensor]:
            damped = normal.clone()
            damped.diagonal().mul_(1 + 1e-13).add_(damping * loss)
            factor, failed = torch.linalg.cholesky_ex(damped)
            if failed:
                return math.inf, damping, origin
            velocity = -_solve(factor, gradient)
            # The residuals curve along the step; a second solve with the same factor follows that curve.
            ahead = linear.sketch(self._residuals_at(origin + _BEND_STEP * velocity) - residuals)
            bend = 2 / _BEND_STEP * (ahead / _BEND_STEP - linear.rows @ velocity)
            point = origin + velocity - _solve(factor, bend @ linear.rows) / 2
            reached = float(self._residuals_at(point).square().sum() + ridge @ point.square())
            return reached if math.isfinite(reached) else math.inf, damping, point

        try:
            best = (before, self.damping, origin)
            # A trial costs little beside the Jacobian, so the damping is searched for in both directions.
            attempts = [attempt(self.damping / 4), attempt(self.damping)]
            while attempts[0][0] < min(attempts[1][0], 0.98 * before) and len(attempts) < 5:
                attempts.insert(0, attempt(attempts[0][1] / 4))
            while min(each[0] for each in attempts) >= before and len(attempts) < 10:
                attempts.append(attempt(attempts[-1][1] * 5))
            best = min(best, *attempts, key=lambda each: each[0])
        finally:
            self._assign(best[2])
        self.damping = max(best[1], 1e-9)
        return best[0] < before

    def _update_ridge(self, normal: Tensor, point: Tensor, noise: float) -> Tensor:
        """MacKay's rule for each kernel part: ridge = noise · (weights that the data fix) / ‖weights‖²."""
        if (fixed := self.model.info.get("fixed_ridge")) is not None:
            return self._ridge.index_fill_(0, torch.cat(self._kernel_parts), fixed * self._count)
        ridge = self._ridge.maximum(1e-11 * normal.diagonal() + 1e-9 * noise)
        factor, failed = torch.linalg.cholesky_ex(normal + ridge.diag())
        # A few exact runs can be fitted to rounding by a model that is wild just beside them.
        floor = _LEAST_RIDGE * self._count * self._scarce
        if not failed:
            determined = 1 - ridge * torch.cholesky_inverse(factor).diagonal()
            for part in self._kernel_parts:
                if (size := point[part].square().sum()) > 0:
                    wanted = noise * determined[part].sum().clamp_min(1e-3) / size
                    self._ridge[part] = wanted.clamp_min(floor)
        return self._ridge

    def _assign(self, point: Tensor) -> None:
        for unknown, values in zip(self._unknowns, point.split(self._sizes), strict=True):
            unknown.copy_(values.view(unknown.shape))

    def _residuals_at(self, point: Tensor) -> Tensor:
        self._assign(point)
        return self.residuals(free_run(self.model, self.data, self.starts)[0])


class LBFGS(Optimiser):
    """L-BFGS through whole runs: any closure, and every parameter that requires a gradient."""

    def __init__(self, model: ReducedODE, data: Dataset) -> None:
        super().__init__(model, data)
        self._parameters = [each for each in model.parameters() if each.requires_grad]
        if not self._parameters:
            raise ValueError("Every parameter of the model is frozen. Call model.requires_grad_() first.")
        self._latest: tuple[Tensor, Tensor, tuple[Tensor, ...]] | None = None
        self._optimiser = torch.optim.LBFGS(
            self._parameters, max_iter=1, max_eval=12, line_search_fn="strong_wolfe", tolerance_grad=0
        )

    def step(self) -> bool:
        before = float(self._loss())
        self._optimiser.step(self._loss)
        improved = float(self._loss()) < before
        self.model.zero_grad()
        return improved

    def _loss(self) -> Tensor:
        """The log of the loss, which has no scale. The latest is kept, as torch asks for it twice."""
        point = torch.cat([each.detach().flatten() for each in self._parameters])
        if self._latest is None or not torch.equal(point, self._latest[0]):
            with torch.enable_grad():
                y = march_in_torch(self.model, *self.data.inputs, self.starts)[0]
                loss = self.residuals(y).square().sum().log()
                gradients = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
            if not all(each.isfinite().all() for each in (loss, *gradients)):  # the line search backs off
                loss, gradients = loss.new_tensor(1e3), tuple(map(torch.zeros_like, gradients))
            self._latest = point, loss.detach(), gradients
        for parameter, gradient in zip(self._parameters, self._latest[2], strict=True):
            parameter.grad = gradient
        return self._latest[1]


def _correlation_length(residuals: Tensor) -> float:
    """How many successive residuals (runs, K, p) are worth one independent one."""
    length = residuals.shape[1]
    power = torch.fft.rfft(residuals, 2 * length, 1).abs().square().sum((0, 2))
    correlation = torch.fft.irfft(power)[:length]
    return float(2 * (correlation / correlation[0]).square().sum() - 1)


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    return torch.cholesky_solve(right[:, None], factor)[:, 0]


def _gram(rows: Tensor, width: int = 256) -> Tensor:
    """The lower triangle of rowsᵀ rows, at half the cost of the whole."""
    gram = rows.new_zeros(rows.shape[1], rows.shape[1])
    for first in range(0, len(gram), width):
        gram[first:, first : first + width] = rows[:, first:].T @ rows[:, first : first + width]
    return gram
