"""The objective that `reduce`, `fine_tune` and `calibrate` minimise:

    loss(x) + Σ_i λ_i x_i² + Σ_j w_j ‖penalty_j(x)‖².

x are the unknowns, from which the model's parameters θ follow. The loss, the prior λ and the penalties are
parts that are passed in. Each iteration linearises them all, and `support/marquardt.py` finds the step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch

from kbrtorch.backends.jacobian import gram
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.penalty import Penalty
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.marquardt import LevenbergMarquardt, LocalProblem

_PROBE = 0.1  # the share of a step at which the curvature of the residuals is measured
_WATCHED, _NEARLY_ACTIVE = 10, 0.2  # how far below zero a one-sided residual lends curvature; and all of it


class Unknowns:
    """The vector x that is optimised, and how it sets the model. Here x is θ, followed by any `others`.

    Attributes:
        bounds: (2, n), the least and the largest x, if there are any.
    """

    bounds: np.ndarray | None = None

    def __init__(self, model: Dynamics, others: Sequence[torch.Tensor] = ()) -> None:
        self.model, self.n_others = model, sum(each.numel() for each in others)
        self._parameters = [each.detach() for each in (*model.trained_parameters(), *others)]
        self._views = [each.numpy() for each in self._parameters if each.is_cpu]  # far quicker to write to

    def read(self) -> np.ndarray:
        return np.concatenate([to_numpy(each) for each in self._parameters], None, dtype=float)

    def write(self, x: np.ndarray) -> None:
        first = 0
        for k, parameter in enumerate(self._parameters):
            values = x[first : first + parameter.numel()].reshape(parameter.shape)
            if self._views:
                self._views[k][...] = values
            else:
                parameter.copy_(torch.from_numpy(values))
            first += values.size

    def linearise(self) -> None:
        """Brings `chain` and `to_parameters` up to date, if θ is not linear in x."""

    def to_parameters(self, steps: np.ndarray) -> np.ndarray:
        """Converts small changes of x, (N, n), to those of θ."""
        return steps[:, : steps.shape[1] - self.n_others]

    def chain(self, by_parameters: np.ndarray) -> np.ndarray:
        """Converts derivatives by θ, (N, size), to derivatives by x."""
        return np.pad(by_parameters, ((0, 0), (0, self.n_others))) if self.n_others else by_parameters


class LocalTerm:
    """One sum of squares in the objective, linearised at the present x. Its weights stay fixed for a step.

    Attributes:
        cost, gradient, hessian: rᵀW r, JᵀW r and JᵀW J.
    """

    cost: float
    gradient: np.ndarray
    hessian: np.ndarray

    def evaluate(self) -> tuple[float, Any]:
        """Returns the cost at the x that has been written, and what `accept` would need."""
        raise NotImplementedError

    def curvature(self, velocity: np.ndarray, share: float) -> np.ndarray:
        """Returns ½ JᵀW r″(v, v). The x that has been written lies that `share` of the way along v."""
        raise NotImplementedError

    def moved(self) -> LocalTerm:
        """Returns the term at the present x, with as much of this linearisation as it can keep."""
        raise NotImplementedError

    def accept(self, outcome: Any) -> None:
        """Takes note that the step to that outcome of `evaluate` is kept."""

    @property
    def misfit(self) -> float:
        """For a loss: the part of its cost that the data give. Penalties are weighted by it."""
        return self.cost

    @property
    def noise(self) -> float:
        """For a loss: the variance of a weighted residual, times their correlation length."""
        return 1.0


class Loss(Protocol):
    def linearise(self) -> LocalTerm | None:
        """Returns None if there is nothing to gain, or if every run has diverged."""


class Prior(Protocol):
    """A Gaussian prior on x, with mean zero and the diagonal precision λ."""

    def precisions(
        self, hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray, loss: LocalTerm
    ) -> np.ndarray:
        """Updates and returns λ. `hessian` and `gradient` are those of all the other terms."""

    def damping(self, loss: LocalTerm) -> np.ndarray:
        """Returns how strongly each unknown is damped."""


class LocalResiduals(LocalTerm):
    """A term with an explicit Jacobian (N, n). `function` gives its residuals (N,) at the present x."""

    def __init__(
        self,
        function: Callable[[], np.ndarray],
        jacobian: np.ndarray,
        weights: np.ndarray,
        hessian: np.ndarray | None = None,
    ) -> None:
        self._function, self.jacobian, self.weights, self.residuals = function, jacobian, weights, function()
        self.cost = float(weights @ np.square(self.residuals))
        self.gradient = (weights * self.residuals) @ jacobian
        self.hessian = gram(jacobian * np.sqrt(weights)[:, None]) if hessian is None else hessian

    def evaluate(self) -> tuple[float, Any]:
        return float(self.weights @ np.square(self._function())), None

    def curvature(self, velocity: np.ndarray, share: float) -> np.ndarray:
        beyond_linear = (self._function() - self.residuals) / share - self.jacobian @ velocity
        return (self.weights * beyond_linear / share) @ self.jacobian

    def moved(self) -> LocalResiduals:
        return LocalResiduals(self._function, self.jacobian, self.weights, self.hessian)

    def without(self, rows: np.ndarray) -> LocalResiduals:
        """Returns the term at the present x, with no weight on the residuals at `rows`, a mask (N,)."""
        removed = gram(self.jacobian[rows] * np.sqrt(self.weights[rows])[:, None])
        return LocalResiduals(self._function, self.jacobian, self.weights * ~rows, self.hessian - removed)


class _LocalConstraints(LocalTerm):
    """A one-sided penalty, w Σ max(r, 0)².

    A residual just below zero adds nothing to the cost, but a step that ignored it would fail. So it lends
    its curvature to the step too, and the more the nearer it is to zero.
    """

    def __init__(self, penalty: Penalty, unknowns: Unknowns, weight: float) -> None:
        self._penalty, self._unknowns, self._model, self._weight = penalty, unknowns, unknowns.model, weight
        values = penalty.residuals(self._model)
        self._watched = values > -_WATCHED
        self._values = to_numpy(values[self._watched])
        self._jacobian = unknowns.chain(to_numpy(penalty.jacobian(self._model, self._watched)))
        self._weights = weight * (_NEARLY_ACTIVE / np.maximum(-self._values, _NEARLY_ACTIVE)) ** 2
        excess = self._values.clip(0)
        self.cost, self.gradient = weight * float(excess @ excess), weight * excess @ self._jacobian
        self.hessian = gram(self._jacobian * np.sqrt(self._weights)[:, None])

    def evaluate(self) -> tuple[float, Any]:
        return self._weight * float(self._penalty.value(self._model)), None

    def curvature(self, velocity: np.ndarray, share: float) -> np.ndarray:
        change = to_numpy(self._penalty.residuals(self._model)[self._watched]) - self._values
        return (self._weights * (change / share - self._jacobian @ velocity) / share) @ self._jacobian

    def moved(self) -> _LocalConstraints:
        return _LocalConstraints(self._penalty, self._unknowns, self._weight)


class LocalObjective(LocalProblem):
    """The sum of the linearised `terms` and the prior, at the present x. The first term is the loss."""

    def __init__(self, unknowns: Unknowns, terms: Sequence[LocalTerm], prior: Prior) -> None:
        self.terms, self._unknowns, self._x = terms, unknowns, unknowns.read()
        loss, *penalties = terms
        gradient = sum((each.gradient for each in penalties), loss.gradient)
        hessian = sum((each.hessian for each in penalties), loss.hessian.copy())
        self._precisions = prior.precisions(hessian, gradient, self._x, loss)
        # The last factor keeps rounding from making the matrix indefinite.
        np.fill_diagonal(hessian, (hessian.diagonal() + self._precisions) * (1 + 1e-13))
        self.cost = sum(each.cost for each in terms) + self._prior_cost(self._x)
        self.gradient, self.hessian = gradient + self._precisions * self._x, hessian
        self.scaling = prior.damping(loss)
        self.bounds = None if unknowns.bounds is None else unknowns.bounds - self._x

    def evaluate(self, step: np.ndarray) -> tuple[float, Any]:
        self._unknowns.write(self._x + step)
        costs, outcomes = zip(*(each.evaluate() for each in self.terms), strict=True)
        return sum(costs) + self._prior_cost(self._x + step), outcomes

    def curvature(self, velocity: np.ndarray) -> np.ndarray:
        self._unknowns.write(self._x + _PROBE * velocity)
        return np.sum([each.curvature(velocity, _PROBE) for each in self.terms], axis=0)

    @torch.no_grad()
    def descend(self, optimiser: LevenbergMarquardt, longer_steps: int = 0) -> float:
        """Takes one step, and returns the fall in the cost. That is 0 if no step helps, and x stays."""
        trial = None
        try:
            trial = optimiser.step(self, longer_steps)
        finally:
            self._unknowns.write(self._x if trial is None else self._x + trial.step)
        if trial is None:
            return 0.0
        for term, outcome in zip(self.terms, trial.outcome, strict=True):
            term.accept(outcome)
        return self.cost - trial.cost

    def _prior_cost(self, x: np.ndarray) -> float:
        return float(self._precisions @ (x * x))


class Objective:
    """A loss, a prior and any penalties, as functions of the `unknowns`."""

    def __init__(
        self, unknowns: Unknowns, loss: Loss, prior: Prior, penalties: Sequence[Penalty] = ()
    ) -> None:
        self.unknowns, self.loss, self.prior, self.penalties = unknowns, loss, prior, penalties

    @torch.no_grad()
    @np.errstate(all="ignore")
    def linearise(self) -> LocalObjective | None:
        """Returns None if the loss cannot be lowered from here."""
        self.unknowns.linearise()
        loss = self.loss.linearise()
        if loss is None:
            return None
        penalties = [self._linearised(each, loss.misfit) for each in self.penalties]
        return LocalObjective(self.unknowns, [loss, *penalties], self.prior)

    def _linearised(self, penalty: Penalty, misfit: float) -> LocalTerm:
        model = self.unknowns.model
        fixed, weight = penalty.fixed_at(model), misfit if penalty.weight is None else penalty.weight
        if fixed.one_sided:
            return _LocalConstraints(fixed, self.unknowns, weight)
        every = torch.ones_like(fixed.residuals(model), dtype=torch.bool)
        jacobian = self.unknowns.chain(to_numpy(fixed.jacobian(model, every)))
        return LocalResiduals(lambda: to_numpy(fixed.residuals(model)), jacobian, np.full(len(every), weight))
