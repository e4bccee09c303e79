"""Levenberg–Marquardt with geodesic acceleration, for any least-squares problem.

With the cost c = ‖r‖², the gradient g = Jᵀr and H = JᵀJ, a step is v + a, where

    (H + μ D) v = −g    and    (H + μ D) a = −½ Jᵀ r″(v, v).

μ is the damping, and D is diagonal. The acceleration a follows the curvature of the residuals along v, which
one more evaluation gives by finite differences (Transtrum and Sethna, 2012).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg.lapack
import scipy.optimize

_POOR, _GOOD = 0.05, 0.6  # the actual fall in the cost, over the predicted one
_DAMPING_FACTOR = 5
_MOST_DAMPING = 1e6
_MOST_TRIALS = 9


class LocalProblem:
    """A problem that has been linearised at its present point.

    Attributes:
        cost, gradient, hessian: c, g (n,) and H (n, n).
        scaling: (n,), the diagonal of D.
        bounds: (2, n), the least and the largest step, if there are any.
    """

    cost: float
    gradient: np.ndarray
    hessian: np.ndarray
    scaling: np.ndarray
    bounds: np.ndarray | None = None

    def evaluate(self, step: np.ndarray) -> tuple[float, Any]:
        """Returns the cost after that step, and whatever the problem needs in order to accept it."""
        raise NotImplementedError

    def curvature(self, velocity: np.ndarray) -> np.ndarray | None:
        """Returns ½ Jᵀ r″(v, v), or None for a plain step. `evaluate` is the next call."""
        return None


class Trial(NamedTuple):
    """A step that has been evaluated."""

    step: np.ndarray
    cost: float
    outcome: Any  # the second result of `evaluate`
    damping: float
    gain_ratio: float  # the actual fall in the cost, over the predicted one


class LevenbergMarquardt:
    """Finds steps, and keeps the damping from one to the next.

    Attributes:
        n_trials: the number of steps that the latest call tried.
    """

    def __init__(self, damping: float = 1.0, least_damping: float = 1e-9) -> None:
        self.damping, self._least_damping, self.n_trials = damping, least_damping, 0

    @np.errstate(all="ignore")
    def step(self, problem: LocalProblem, longer_steps: int = 0) -> Trial | None:
        """Returns the best step that it finds, or None if none lowers the cost.

        After a step that does as predicted, it tries up to that many `longer_steps`. They pay where an
        evaluation costs much less than a linearisation.
        """
        trials = [_attempt(problem, self.damping)]
        current = trials[0]
        for _ in range(longer_steps):
            if current.gain_ratio < _GOOD:
                break
            trials.append(_attempt(problem, current.damping / _DAMPING_FACTOR))
            if trials[-1].cost > 0.99 * current.cost:
                break
            current = trials[-1]
        while current.gain_ratio <= _POOR and len(trials) < _MOST_TRIALS:
            current = _attempt(problem, current.damping * _DAMPING_FACTOR)
            trials.append(current)
        self.n_trials = len(trials)
        best = min(trials, key=lambda each: each.cost)
        if not best.cost < problem.cost:
            self.damping = min(100 * self.damping, _MOST_DAMPING)
            return None
        factor = max(1 / 3, 1 - (2 * min(best.gain_ratio, 1) - 1) ** 3)  # Nielsen's rule
        self.damping = max(best.damping * factor, self._least_damping)
        return best


def cholesky(matrix: np.ndarray, added_diagonal: np.ndarray) -> np.ndarray | None:
    """Returns the upper factor R of the sum, with RᵀR equal to it, or None if it is not positive definite."""
    total = matrix.copy()
    total.flat[:: len(total) + 1] += added_diagonal
    factor, failed = scipy.linalg.lapack.dpotrf(total.T, overwrite_a=True)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solves RᵀR x = `right`."""
    return scipy.linalg.lapack.dpotrs(factor, right)[0]


def _attempt(problem: LocalProblem, damping: float) -> Trial:
    damped = damping * problem.scaling
    factor = cholesky(problem.hessian, damped)
    if factor is None:
        return Trial(np.zeros_like(damped), math.inf, None, damping, -math.inf)
    if problem.bounds is None:
        step = velocity = -solve(factor, problem.gradient)
        predicted = velocity @ (damped * velocity - problem.gradient)
        curvature = problem.curvature(velocity)
        if curvature is not None:
            step = velocity - solve(factor, curvature)
    else:
        right = scipy.linalg.solve_triangular(factor, -problem.gradient, trans="T")
        step = scipy.optimize.lsq_linear(factor, right, tuple(problem.bounds), "bvls").x
        predicted = -step @ (2 * problem.gradient + problem.hessian @ step)
    cost, outcome = problem.evaluate(step) if np.isfinite(step).all() else (math.inf, None)
    cost = cost if math.isfinite(cost) else math.inf
    return Trial(step, cost, outcome, damping, float((problem.cost - cost) / max(1e-300, predicted)))
