"""Gauss–Newton under a Gaussian prior, whose variances and the noise's are set by the evidence."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from kbrtorch.support.arrays import identity, to_numpy
from kbrtorch.tuning.ridges import correlation_length
from kbrtorch.tuning.sensitivities import gram
from kbrtorch.twins.records import Records

_LEAST_NOISE = 1e-10  # a variance, relative to the output's size
_SETTLED = 0.05  # a fall of the cost, which is χ²
_UPDATES = 2  # of the variances, for each Jacobian
_HYPERPRIOR, _TYPICAL = 0.1, 0.1  # it counts as that many unknowns, with that share of their first variance
_EAGER_ITERATIONS = 6
_TRIALS, _LEAST_DAMPING = 10, 0.03
_REFITS = 4


class Problem(Protocol):
    groups: Tensor  # (n,): numbers the unknowns that share a variance. Those at −1 keep theirs
    bounds: Tensor | None  # (2, n)

    def residuals(self, point: Tensor) -> Tensor: ...
    def jacobian(self, point: Tensor) -> Tensor: ...
    def precisions(self, residuals: Tensor, eagerness: float) -> Tensor: ...


class Posterior:
    """Of a problem's unknowns, which have the prior mean zero.

    Attributes:
        point: (n,), its mode.
        variances: (n,), of the prior.
        residuals, precisions: (N,).
        slopes: (N, n), the Jacobian J.
        normal: JᵀWJ, where W holds the precisions.
    """

    def __init__(self, problem: Problem, point: Tensor, variances: Tensor) -> None:
        self.problem, self.point, self.variances = problem, point, variances
        self.residuals = problem.residuals(point)
        self._typical, self._damping = _TYPICAL * variances, 1.0

    def iterate(self, most: int, eagerness: float = 1) -> Iterator[None]:
        """Yields after each step, until they gain nothing.

        A large and smooth misfit may pass for noise. So at first the data count `eagerness` times as much.
        """
        for done in range(most):
            factor = eagerness ** max(1 - done / _EAGER_ITERATIONS, 0)
            self.slopes = self.problem.jacobian(self.point).nan_to_num(0, 0, 0)
            self.precisions = self.problem.precisions(self.residuals, factor)
            self.normal = gram(self.slopes * self.precisions[:, None].sqrt())
            fall = self._improve()
            yield
            if fall < _SETTLED and factor == 1:
                return

    def without(self, left_out: Tensor) -> Tensor:
        """The mode if those residuals (N,) had not been seen, by steps that all use the last Jacobian."""
        other = copy.copy(self)
        other.normal = self.normal - gram(self.slopes[left_out] * self.precisions[left_out, None].sqrt())
        other.precisions, other._damping = self.precisions * ~left_out, _LEAST_DAMPING
        for _ in range(_REFITS):
            if other._improve() < _SETTLED:
                break
        return other.point

    def covariance(self) -> Tensor:
        sizes = self.variances.sqrt()
        return sizes.outer(sizes) * torch.cholesky_inverse(self._root())

    def draws(self, count: int, random: np.random.Generator) -> Tensor:
        """(count, n), about the mode."""
        chance = self.point.new_tensor(random.standard_normal((len(self.point), count)))
        return torch.linalg.solve_triangular(self._root().T, chance, upper=True).T * self.variances.sqrt()

    def _improve(self) -> float:
        """Update the variances and take a step. Returns the fall in the cost."""
        gradient = (self.precisions * self.residuals) @ self.slopes
        for _ in range(_UPDATES):
            self._update_variances(self.normal @ self.point - gradient)
        sizes = self.variances.sqrt()
        bounds = self.problem.bounds
        before = self._cost(self.point, self.residuals)
        room = None if bounds is None else (bounds - self.point) / sizes
        for damping in (self._damping * 6**k for k in range(_TRIALS)):
            root = self._root(damping)
            move = sizes * _solve(root, -sizes * gradient - self.point / sizes, room)
            trials = [(self.point + move, found := self.problem.residuals(self.point + move))]
            if bounds is None and found.isfinite().all():
                # What the step's curvature has added to the residuals is solved for as well.
                bend = self.precisions * (found - self.residuals - self.slopes @ move)
                second = self.point + move - sizes * _solve(root, sizes * (bend @ self.slopes), None)
                trials.append((second, self.problem.residuals(second)))
            best = min(trials, key=lambda each: self._cost(*each))
            if (after := self._cost(*best)) < before:
                (self.point, self.residuals), self._damping = best, max(damping / 10, _LEAST_DAMPING)
                return before - after
        return 0

    def _cost(self, point: Tensor, residuals: Tensor) -> float:
        found = self.precisions @ residuals.square() + (point.square() / self.variances).sum()
        return float(found.nan_to_num(math.inf, math.inf))

    def _update_variances(self, right: Tensor) -> None:
        """MacKay's rule: a group's variance is its sum of squares, over how many of it the data fix."""
        groups, covariance = self.problem.groups, self.covariance()
        point, fixed = covariance @ right, 1 - covariance.diagonal() / self.variances
        members = torch.nn.functional.one_hot(groups + 1).to(point.dtype)
        squares, counts = (members @ (each @ members) for each in (point.square(), fixed))
        found = (squares + _HYPERPRIOR * self._typical) / (counts + _HYPERPRIOR)
        self.variances = found.where(groups >= 0, self.variances)

    def _root(self, damping: float = 0) -> Tensor:
        """The Cholesky factor of the precision, for unknowns in units of their prior."""
        scaled = self.normal * self.variances.sqrt().outer(self.variances.sqrt())
        return torch.linalg.cholesky(
            scaled + (1 + damping + 1e-13 * scaled.trace()) * identity(len(scaled), scaled)
        )


def _solve(root: Tensor, right: Tensor, bounds: Tensor | None) -> Tensor:
    """The x within any `bounds` (2, n) that minimises ½ xᵀ root rootᵀ x − right · x."""
    half = torch.linalg.solve_triangular(root, right[:, None], upper=False)
    if bounds is None:
        return torch.linalg.solve_triangular(root.T, half, upper=True)[:, 0]
    found = scipy.optimize.lsq_linear(to_numpy(root.T), to_numpy(half[:, 0]), tuple(to_numpy(bounds)), "bvls")
    return right.new_tensor(found.x)


def precisions_of(records: Records, residuals: Tensor, floor: Tensor | None = None) -> Tensor:
    """One over each output's mean square, and over how many of its residuals are worth an independent one."""
    found = torch.zeros_like(residuals)
    for output in records.outputs.unique().tolist():
        mine = records.outputs == output
        length = correlation_length(records.series(residuals[:, None], output))
        noise = float(residuals[mine].square().mean()) * (length if math.isfinite(length) else 1)
        if floor is not None:
            noise += float(floor[mine][0])
        found[mine] = 1 / max(noise, _LEAST_NOISE)
    return found
