"""The posterior of a calibration's unknowns, on the objective and the optimiser that all training shares."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from kbrtorch.fit.objective import LocalObjective, LocalResiduals, LocalTerm, Objective, Unknowns
from kbrtorch.fit.priors import GroupVariances
from kbrtorch.model.penalty import Penalty
from kbrtorch.support.marquardt import LevenbergMarquardt, solve
from kbrtorch.twins.records import Records

_SETTLED = 0.05  # a fall of the cost, which is χ²
_ANNEALED_ITERATIONS = 6
_LEAST_DAMPING = 0.03  # relative to the prior's precision
_LONGER_STEPS = 2
_REFITS = 4
_TINY = 1e-300


class Problem(Protocol):
    """The residuals of the logs, (N,), as a function of the unknowns that have been written."""

    records: Records

    def residuals(self) -> np.ndarray: ...
    def jacobian(self) -> np.ndarray: ...


class ChiSquared:
    """The loss Σ r²/σ², where each output's noise σ² is estimated from its own residuals.

    Attributes:
        data_weight: a factor of the loss. A large, smooth error can look like noise unless this begins high.
    """

    def __init__(self, problem: Problem, least_noise: np.ndarray | float = 0) -> None:
        self._problem, self._least_noise, self.data_weight = problem, least_noise, 1.0

    def linearise(self) -> LocalResiduals | None:
        residuals = self._problem.residuals()
        if not np.isfinite(residuals).all():
            return None
        weights = self.data_weight / (self._problem.records.noise(residuals) + self._least_noise)
        jacobian = np.nan_to_num(self._problem.jacobian(), copy=False, posinf=0, neginf=0)
        return LocalResiduals(self._problem.residuals, jacobian, weights)


class Posterior:
    """The Laplace approximation about the mode.

    Attributes:
        point: (n,), the mode so far.
        terms: the loss and the penalties, as the latest iteration linearised them.
    """

    def __init__(
        self, unknowns: Unknowns, loss: ChiSquared, prior: GroupVariances, penalties: Sequence[Penalty] = ()
    ) -> None:
        self.point, self.prior, self.terms = unknowns.read(), prior, list[LocalTerm]()
        self._local: LocalObjective | None = None
        self._unknowns, self._loss, self._objective = (
            unknowns,
            loss,
            Objective(unknowns, loss, prior, penalties),
        )

    @property
    def hessian(self) -> np.ndarray:
        """That of the `terms`, without the prior."""
        return np.sum([each.hessian for each in self.terms], axis=0)

    def iterate(self, most: int, first_data_weight: float) -> Iterator[None]:
        """Yields after each step, until steps gain nothing. The data's weight falls to 1 in the first few."""
        optimiser = LevenbergMarquardt(least_damping=_LEAST_DAMPING)
        self._unknowns.write(self.point)
        for done in range(most):
            self._loss.data_weight = first_data_weight ** max(1 - done / _ANNEALED_ITERATIONS, 0)
            local = self._objective.linearise()
            if local is None:
                return
            fall = local.descend(optimiser, _LONGER_STEPS)
            self.point, self.terms, self._local = self._unknowns.read(), list(local.terms), local
            yield
            if fall < _SETTLED and self._loss.data_weight == 1:
                return

    def gain_from(self, columns: np.ndarray) -> float:
        """Returns how far χ² would fall with more unknowns, whose Jacobian is `columns` (N, c).

        They have a prior variance of 1, and all the others follow them, to first order.
        """
        local, loss = self._local, self.terms[0]
        assert local is not None and isinstance(loss, LocalResiduals)
        weighted = loss.weights[:, None] * columns
        coupling = loss.jacobian.T @ weighted
        following = solve(self._factor, coupling)
        gradient = loss.residuals @ weighted - local.gradient @ following
        hessian = columns.T @ weighted - coupling.T @ following + np.eye(len(gradient))
        return float(gradient @ np.linalg.solve(hessian, gradient))

    @cached_property
    def _factor(self) -> np.ndarray:
        return self.prior.posterior_factor(self.hessian)

    def shortfall_without(self, rows: np.ndarray, refitted: np.ndarray) -> float:
        """Returns the factor, at least 1, by which the `refitted` residuals (N,) are too small at `rows`.

        `mode_without` begins at the mode, and cannot leave one that is narrow, as an overfitted one is. So it
        is compared with the Gauss–Newton prediction, r + J (H − JᵀWJ)⁻¹ JᵀW r, in those rows of r and J.
        """
        self._unknowns.write(self.point)
        loss, *penalties = self.terms
        assert isinstance(loss, LocalResiduals)
        others = loss.without(rows)
        residuals, jacobian, weights = others.residuals[rows], loss.jacobian[rows], loss.weights[rows]
        factor = self.prior.posterior_factor(np.sum([each.hessian for each in (others, *penalties)], axis=0))
        predicted = residuals + jacobian @ solve(factor, (weights * residuals) @ jacobian)
        ratio = (weights @ predicted**2) / max(weights @ refitted[rows] ** 2, _TINY)
        return math.sqrt(ratio) if 1 < ratio < math.inf else 1.0

    def mode_without(self, rows: np.ndarray) -> np.ndarray:
        """Returns the mode if the loss had lacked those residuals, by steps with the last Jacobian."""
        self._unknowns.write(self.point)
        (loss, *penalties), prior = self.terms, copy.copy(self.prior)
        assert isinstance(loss, LocalResiduals)
        terms, optimiser = (
            [loss.without(rows), *penalties],
            LevenbergMarquardt(_LEAST_DAMPING, _LEAST_DAMPING),
        )
        for _ in range(_REFITS):
            if (
                LocalObjective(self._unknowns, [each.moved() for each in terms], prior).descend(optimiser)
                < _SETTLED
            ):
                break
        return self._unknowns.read()
