"""Fitting the initial states of runs to their first outputs.

The initial state z₀ of a run minimises ‖(ŷ − y)/y_scale‖² + ‖α σ (z₀ − z̄)/s‖². z̄ and s are the mean and the
spread of typical states, and σ is the relative noise. So the states that the outputs do not reveal stay
typical. A first fit has α = 1. If its residuals prove smaller than σ, a second fit takes their ratio as α.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kbrtorch.backends.c import binding
from kbrtorch.backends.mirror import on_the_cpu
from kbrtorch.backends.simulation import Simulation, run_model
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import identity, to_numpy
from kbrtorch.support.marquardt import LevenbergMarquardt, LocalProblem

Solver = Callable[..., Simulation]

_LEAST_PRIOR = 0.1  # of α. Otherwise a slow state that hardly shows would go anywhere, for a trifling gain
_MOST_UNKNOWNS = 300  # in one problem of the fit in torch


class Stopping(NamedTuple):
    """When a fit ends."""

    tolerance: float  # the relative fall in the cost
    iterations: int


# Gauss–Newton converges only linearly where the residuals are large, and a gradient needs the true minimum.
ROUGH, PRECISE = Stopping(1e-4, 12), Stopping(1e-12, 100)


class Window(NamedTuple):
    """The first K intervals of some runs."""

    durations: Tensor  # (K,) or (runs, K)
    pieces: Tensor
    nodes: Tensor
    y: Tensor  # (runs, K + 1, p), with NaN where an output is not known

    def select(self, runs: Tensor) -> Window:
        durations = self.durations if self.durations.ndim == 1 else self.durations[runs]
        return Window(durations, self.pieces[runs], self.nodes[runs], self.y[runs])

    def within_horizon(self, model: Dynamics) -> Window:
        """Returns as much of it as the model can run free for, and at least an interval for each state."""
        if math.isinf(model.prediction_horizon):
            return self
        count = max(round(model.prediction_horizon / float(self.durations.median())), model.order)
        durations, pieces, nodes, y = self
        return Window(durations[..., :count], pieces[:, :count], nodes[:, : count + 1], y[:, : count + 1])


@torch.no_grad()
def fit_starts(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, y: Tensor, noise: float
) -> Tensor:
    """Returns z₀ (runs, q) for the `Window` of those four tensors, and the relative `noise` σ."""
    return _both_fits(model, Window(durations, pieces, nodes, y), noise, ROUGH)[:, 1]


def differentiable_starts(model: Dynamics, solver: Solver, window: Window, noise: float) -> Tensor:
    """As `fit_starts`, but converged. With a `solver` that has gradients, so has the result."""
    with torch.no_grad():
        first, second = _both_fits(model, window, noise, PRECISE).unbind(1)
    if solver is run_model or not torch.is_grad_enabled():
        return second
    cost = _Cost(model, solver, window, noise)
    ones = torch.ones_like(first[:, 0])
    with torch.no_grad():
        strengths = cost.prior_strengths(first)
    if ((strengths > _LEAST_PRIOR) & (strengths < 1)).any():  # α then depends on the data too
        strengths = cost.prior_strengths(cost.with_gradient(first, ones))
    return cost.with_gradient(second, strengths)


@on_the_cpu
def _both_fits(model: Dynamics, window: Window, noise: float, stopping: Stopping) -> Tensor:
    """Returns the results of the first and the second fit, (runs, 2, q)."""
    durations, pieces, nodes, y = window
    with binding.many_models():
        build = binding.build_for(model, len(y), ROUGH.iterations * y.shape[1], durations.ndim == 1)
    runner = binding.find_runner(model, build, ("job.c", "starts.c"))
    if runner is None:
        device = model.envelope.z_rest.device
        return fit_in_torch(model, Window(*(each.to(device) for each in window)), noise, stopping)
    anchors, measured = to_numpy(model.envelope.anchors).astype(float), to_numpy(y)
    is_known = ~np.isnan(measured)
    mean, spread = _typical(anchors)
    constants = np.concatenate([anchors.ravel(), mean, noise / spread, [noise**2, *stopping]])
    weights = is_known / to_numpy(model.envelope.y_scale).astype(float)
    arrays = [
        np.ascontiguousarray(each, float) for each in (np.where(is_known, measured, 0), weights, constants)
    ]
    found = np.empty((len(y), 2, model.order))
    inputs = [binding.with_dense_rows(each) for each in (durations, pieces, nodes, nodes)]
    binding.work_through(runner, binding.describe_job(inputs, [*arrays, found]), len(y), 0)
    return torch.from_numpy(found)


def fit_in_torch(model: Dynamics, window: Window, noise: float, stopping: Stopping) -> Tensor:
    """The fits of `starts.c`, for models that C cannot run. They begin at the best anchor and at the mean."""
    numbers, found = torch.arange(len(window.y), device=window.y.device), []
    for runs in numbers.split(max(1, _MOST_UNKNOWNS // model.order)):
        cost = _Cost(model, run_model, window.select(runs), noise)
        anchors, ones = (
            model.envelope.anchors.double().expand(len(runs), -1, -1),
            cost.mean.new_ones(len(runs)),
        )
        guesses = cost.best_of(anchors, ones), cost.mean.expand(len(runs), -1)
        first = cost.best_of(torch.stack([_descend(cost, each, ones, stopping) for each in guesses], 1), ones)
        strengths = cost.prior_strengths(first)
        second = _descend(cost, first, strengths, stopping) if (strengths < 1).any() else first
        found.append(torch.stack([first, second], 1))
    return torch.cat(found)


def _typical(anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns z̄ and s."""
    mean = anchors.sum(0) / len(anchors)
    return mean, np.sqrt(np.square(anchors - mean).sum(0) / (len(anchors) - 1)).clip(1e-3)


class _Cost:
    """The residuals of the fit, for several points z₀ of each run at once. `strengths` (runs,) are α."""

    def __init__(self, model: Dynamics, solver: Solver, window: Window, noise: float) -> None:
        self._model, self._solver, self._window, self._noise = model, solver, window, noise
        anchors = model.envelope.anchors
        self.mean, self._spread = (
            torch.from_numpy(each).to(anchors.device) for each in _typical(to_numpy(anchors).astype(float))
        )
        self._step = 1e-4 if anchors.dtype == torch.float64 else 1e-2  # of central differences

    def output_errors(self, points: Tensor) -> Tensor:
        """Returns (runs, points, samples), for `points` (runs, points, q)."""
        runs = torch.arange(len(points), device=points.device).repeat_interleave(points.shape[1])
        *inputs, measured = self._window.select(runs)
        y = self._solver(self._model, *inputs, points.flatten(0, 1))[0]
        errors = (y - measured.nan_to_num(0)) / self._model.envelope.y_scale
        return errors.where(~measured.isnan(), 0).nan_to_num(1e6, 1e6, 1e6).view(*points.shape[:2], -1)

    def residuals(self, points: Tensor, strengths: Tensor) -> Tensor:
        of_prior = strengths[:, None, None] * self._noise * (points - self.mean) / self._spread
        return torch.cat([self.output_errors(points), of_prior], 2)

    def best_of(self, points: Tensor, strengths: Tensor) -> Tensor:
        best = self.residuals(points, strengths).norm(dim=2).argmin(1)
        return points.take_along_dim(best[:, None, None], 1)[:, 0]

    def prior_strengths(self, first_fit: Tensor) -> Tensor:
        n_known = (~self._window.y.isnan()).flatten(1).sum(1)
        freedom = n_known - self._model.order
        mean_square = self.output_errors(first_fit[:, None]).square().sum((1, 2)) / freedom.clamp_min(1)
        return (mean_square / self._noise**2).clamp(_LEAST_PRIOR**2, 1).sqrt().where(freedom > 0, 1)

    def linearise(self, starts: Tensor, strengths: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the residuals (runs, N) and their Jacobian (runs, q, N)."""
        q = self._model.order
        steps = self._step * identity(q, starts)
        found = self.residuals(starts[:, None] + torch.cat([0 * steps[:1], steps, -steps]), strengths)
        here, ahead, behind = found.split([1, q, q], 1)
        return here[:, 0], (ahead - behind) / (2 * self._step)

    def with_gradient(self, starts: Tensor, strengths: Tensor) -> Tensor:
        """Returns the minimisers `starts` unchanged, with the derivatives of the implicit function theorem.

        The cost's gradient g stays zero when the data or the model change, so dz₀ = −H⁻¹ dg.
        """
        residuals, jacobian = self.linearise(starts, strengths)
        gradient = jacobian @ residuals[..., None]
        with torch.no_grad():
            gauss_newton = jacobian @ jacobian.mT + 1e-300 * identity(self._model.order, starts)
            hessian = gauss_newton + self._second_order_part(starts, strengths, residuals)
            is_minimum = torch.linalg.cholesky_ex(hessian).info == 0
            hessian = hessian.where(is_minimum[:, None, None], gauss_newton)
        return starts - torch.linalg.solve_ex(hessian, gradient - gradient.detach()).result[..., 0]

    def _second_order_part(self, starts: Tensor, strengths: Tensor, residuals: Tensor) -> Tensor:
        """Returns Σ r ∇²r, (runs, q, q), from second differences along every sum of two axes."""
        q, axes = self._model.order, identity(self._model.order, starts)
        rows, columns = map(list, zip(*itertools.combinations_with_replacement(range(q), 2), strict=True))
        steps = self._step * (axes[rows] + axes[columns])
        ahead, behind = self.residuals(starts[:, None] + torch.cat([steps, -steps]), strengths).chunk(2, 1)
        along = ((ahead + behind - 2 * residuals[:, None]) @ residuals[..., None])[..., 0] / self._step**2
        table = along.new_zeros(len(starts), q, q)
        table[:, rows, columns] = table[:, columns, rows] = along
        diagonal = table.diagonal(0, 1, 2) / 4
        return (table - diagonal[:, :, None] - diagonal[:, None]) / 2


class _LocalFit(LocalProblem):
    """All runs as one problem. Each run takes its part of a step only if its own cost falls."""

    def __init__(self, cost: _Cost, starts: Tensor, strengths: Tensor) -> None:
        self._cost, self._starts, self._strengths = cost, starts, strengths
        residuals, jacobian = cost.linearise(starts, strengths)
        blocks, self._costs = to_numpy(jacobian @ jacobian.mT), residuals.square().sum(1)
        self.cost, self.gradient = float(self._costs.sum()), to_numpy(jacobian @ residuals[..., None]).ravel()
        self.hessian = scipy.linalg.block_diag(*blocks)
        self.scaling = blocks.diagonal(0, 1, 2).mean(1).repeat(starts.shape[1]) + 1e-300

    def evaluate(self, step: np.ndarray) -> tuple[float, Tensor]:
        trial = self._starts + self._starts.new_tensor(step).view_as(self._starts)
        costs = self._cost.residuals(trial[:, None], self._strengths).square().sum((1, 2))
        is_better = costs < self._costs
        return float(costs.minimum(self._costs).sum()), trial.where(is_better[:, None], self._starts)


def _descend(cost: _Cost, starts: Tensor, strengths: Tensor, stopping: Stopping) -> Tensor:
    optimiser = LevenbergMarquardt(damping=1e-6, least_damping=1e-14)
    for _ in range(2 * stopping.iterations):
        problem = _LocalFit(cost, starts, strengths)
        trial = optimiser.step(problem)
        if trial is None:
            break
        starts = trial.outcome
        if problem.cost - trial.cost < stopping.tolerance * problem.cost / len(starts):
            break
    return starts
