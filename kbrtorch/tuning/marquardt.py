"""Damped Gauss–Newton with geodesic acceleration, on the coefficients and directions of a projected model."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import FEWEST_TO_HOLD_OUT, START_SAMPLES, Dataset
from kbrtorch.native.binding import roughly
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.scoring import free_run, knows_starts
from kbrtorch.support.arrays import assign, evenly_spaced, flattened, identity
from kbrtorch.tuning import compiled
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.free_starts import FreeStarts
from kbrtorch.tuning.optimisers import Optimiser
from kbrtorch.tuning.ridges import Ridges, correlation_length
from kbrtorch.tuning.sensitivities import Linearisation, linearise
from kbrtorch.tuning.settling import Penalty

_BEND_STEP = 0.1
_LEAST_RIDGE = 1e-6
_RIDGE_SHARE = 0.3  # of what the evidence asks for, since validation also guards against overfit
_RIDGE_EVERY = 3
_NUDGE = 1e-6
_PROBES, _ABOVE_ROUNDING = 8, 300  # a step's curvature magnifies rounding a hundredfold
_POOR, _GOOD = 0.05, 0.6  # shares of the promised fall


class _Trial(NamedTuple):
    cost: float
    damping: float
    promise: float  # the fall in the cost that the linearisation foresaw
    point: Tensor
    starts: Tensor
    residuals: Tensor


class _Local(NamedTuple):
    """The problem as one iteration sees it."""

    here: _Trial
    counted: Tensor  # (runs, K, p)
    residuals: Tensor  # those counted, less what a move of the starts explains
    free: FreeStarts | None
    linear: Linearisation
    normal: Tensor  # these two include the ridge
    gradient: Tensor
    ridge: Tensor
    metric: Tensor
    loss: float  # which also weighs the penalty
    penalty: Penalty


class LevenbergMarquardt(Optimiser):
    """The weights are orthonormal in the kernel's norm, so damping lets smooth corrections through first."""

    def __init__(
        self, model: Dynamics, data: Dataset, seed: int, ridge: float | None, autograd: bool, damping: float
    ) -> None:
        is_compiled = not autograd and compiled.is_available(model)
        self._may_be_rough = is_compiled and compiled.may_be_rough(model, data)
        super().__init__(model, data, is_compiled)
        self.damping, self._random, self._steps = damping, np.random.default_rng(seed), 0
        self._autograd, self._unknowns = autograd, model.unknowns()
        # A few exact runs can be fitted to rounding by a model that is wild just beside them.
        floor = _LEAST_RIDGE * self._count * (len(data) < FEWEST_TO_HOLD_OUT)
        self._functions = [model.closure.regression, model.output_map]
        self._ridges = Ridges(self._functions, ridge and ridge * self._count, floor)

    @torch.no_grad()
    def step(self, budget: Budget) -> bool:
        prices, free = self.prices, not knows_starts(self.model, self.data)
        budget.spend(prices.linearisation + free * self.model.order * prices.run)
        if (local := self._linearise(free)) is None:
            return False
        price = prices.factorisation + (4 if free else 2) * prices.run

        def attempt(damping: float) -> _Trial:
            budget.spend(price)
            trials.append(self._attempt(local, damping))
            return trials[-1]

        def ratio(trial: _Trial) -> float:
            return (local.here.cost - trial.cost) / trial.promise

        trials = [local.here]
        try:
            trial = attempt(self.damping)
            # Where a trial costs little beside the Jacobian, it pays to try for a longer step.
            for _ in range(min(int(prices.linearisation / price / 2) + (self._steps == 1), 3)):
                if ratio(trial) < _GOOD or attempt(trial.damping / 5).cost > 0.99 * trial.cost:
                    break
                trial = trials[-1]
            while not ratio(trial) > _POOR and len(trials) < 10:
                trial = attempt(trial.damping * 5)
        finally:
            best = min(trials, key=lambda each: each.cost)
            assign(self._unknowns, best.point)
        if best is local.here:
            self.damping = min(100 * self.damping, 1e6)
            return False
        # Nielsen's rule.
        self.damping = max(best.damping * max(1 / 3, 1 - (2 * min(ratio(best), 1) - 1) ** 3), 1e-9)
        self.starts = best.starts
        self.measure(best.residuals)
        return True

    @torch.no_grad()
    def curvature(self, budget: Budget) -> Tensor | None:
        """Half the cost's Hessian over the loss, damped as a first step is. None if the runs are lost."""
        budget.spend(self.prices.linearisation)
        if (local := self._linearise(not knows_starts(self.model, self.data))) is None:
            return None
        return (local.normal + local.metric.diag()) / local.loss

    def _fresh_residuals(self) -> Tensor:
        """In float32 from here on, if its rounding is nothing beside the error."""
        self._is_rough = self._may_be_rough
        found = self._run(self.starts)
        if not self._is_rough or self._dwarfs_rounding(found):
            return found
        self._is_rough = False
        return self._run(self.starts)

    def _dwarfs_rounding(self, rough: Tensor) -> bool:
        some = evenly_spaced(len(self.data), _PROBES, rough.device)
        y = free_run(self.model, runs := self.data.select(some), self.starts[some])[0]
        exact = ((y - runs.y)[:, 1:] * self._gains[some]).where(self._known[some], 0)
        return bool(_ABOVE_ROUNDING * (rough[some] - exact).norm() < exact.norm())

    def _run(self, starts: Tensor) -> Tensor:
        with roughly(self._is_rough):
            return self.residuals(free_run(self.model, self.data, starts)[0])

    def _linearise(self, free_starts: bool) -> _Local | None:
        origin = flattened(self._unknowns)
        counted = self._known & self.on_track()[..., None]
        residuals = self._residuals.where(counted, 0)
        loss, free = float(residuals.square().sum()), None
        if not 0 < loss < math.inf:
            return None
        if free_starts:
            noise = loss / self._count * min(correlation_length(residuals), START_SAMPLES)
            free = FreeStarts(self._by_starts(counted), self.model.envelope, noise)
            residuals = free.remainder(residuals, self.starts)
        weights = counted * self._weights
        with roughly(self._is_rough):
            linear = linearise(
                self.model, self.data, self.starts, residuals, weights, self._random, self._autograd
            )
        if free is not None:
            free.project(linear)
        normal = linear.normal_matrix()
        if self._steps < _RIDGE_EVERY or self._steps % _RIDGE_EVERY == 0:
            noise = loss / self._count * correlation_length(residuals)
            self._ridges.update(normal, origin, _RIDGE_SHARE * noise)
        self._steps += 1
        penalty = Penalty(self.model)
        normal.addmm_(penalty.rows.T, penalty.rows, alpha=loss)
        ridge = self._ridges.against_rounding(loss)
        normal.diagonal().add_(ridge).mul_(1 + 1e-13)
        here = _Trial(
            loss
            + float(ridge @ origin.square())
            + loss * penalty.cost()
            + (free.cost(self.starts) if free else 0),
            self.damping,
            0,
            origin,
            self.starts,
            self._residuals,
        )
        return _Local(
            here,
            counted,
            residuals,
            free,
            linear,
            normal,
            linear.gradient + ridge * origin + loss * penalty.gradient,
            ridge,
            loss * self._metric(),
            loss,
            penalty,
        )

    def _attempt(self, local: _Local, damping: float) -> _Trial:
        here, free, linear = local.here, local.free, local.linear
        damped = local.normal.clone()
        damped.diagonal().add_(damping * local.metric)
        factor, failed = torch.linalg.cholesky_ex(damped)
        if failed:
            return here._replace(cost=math.inf, damping=damping, promise=1)

        def run(starts: Tensor) -> tuple[Tensor, Tensor]:
            residuals = self._run(starts)
            return residuals, residuals.where(local.counted, 0)

        # The residuals curve along the step; a second solve with the same factor follows that curve.
        velocity, starts = -_solve(factor, local.gradient), here.starts
        assign(self._unknowns, here.point + _BEND_STEP * velocity)
        ahead, penalty = run(starts)[1], local.penalty
        swerve = local.loss * (penalty.change() / _BEND_STEP - penalty.rows @ velocity) @ penalty.rows
        if free is not None:
            settling = free.correction(here.residuals.where(local.counted, 0), starts)
            drift = free.correction(ahead, starts) - settling
            ahead = free.remainder(run(starts + drift)[1], starts + drift)
            starts = starts + settling + drift / _BEND_STEP
        change = linear.sketch((ahead - local.residuals)[..., None]).flatten()
        bend = linear.transposed_times(change / _BEND_STEP - linear.times(velocity)) + swerve
        assign(self._unknowns, point := here.point + velocity - _solve(factor, bend) / _BEND_STEP)
        residuals, counted = run(starts)
        if free is not None:
            residuals, counted = run(starts := starts + free.correction(counted, starts))
        cost = float(counted.square().sum() + local.ridge @ point.square() + local.loss * penalty.cost()) + (
            free.cost(starts) if free else 0
        )
        promise = max(float(velocity @ (damping * local.metric * velocity - local.gradient)), 1e-300)
        return _Trial(cost if math.isfinite(cost) else math.inf, damping, promise, point, starts, residuals)

    def _by_starts(self, counted: Tensor) -> Tensor:
        nudged = self.starts + _NUDGE * identity(self.model.order, self.starts)[:, None]
        moved = [self._run(each) - self._residuals for each in nudged]
        return torch.stack(moved, 3).div_(_NUDGE).where(counted[..., None], 0).nan_to_num_(0, 0, 0)

    def _metric(self) -> Tensor:
        """How strongly each unknown is damped. A long direction may move further."""
        parts = []
        for function in self._functions:
            weights, *directions = function.unknowns()
            parts.append(torch.ones_like(weights))
            parts += [(1 / (1 + each.square().sum(1, keepdim=True))).expand_as(each) for each in directions]
        return flattened(parts)


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
