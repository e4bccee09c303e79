"""Gaussian priors whose strengths the data choose, by MacKay's evidence rule.

The unknowns come in groups that share one precision λ. With H the Hessian of the other terms, the data
determine γ = Σ (1 − λ [(H + Λ)⁻¹]_ii) of a group's unknowns. The marginal likelihood is largest where
λ = σ² γ / ‖x‖², with σ² the variance of the noise.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg.lapack
import torch

from kbrtorch.fit.objective import LocalTerm
from kbrtorch.model.expansion import MOST_CANCELLATION, Expansion
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.marquardt import cholesky, solve

_CANCELLATION_COST = 0.02  # the share of the loss that cancelling terms add, at their limit
_RIDGE_SHARE = 0.3  # of what the evidence asks for, since validation also guards against overfitting
_UPDATE_EVERY = 3  # iterations, after as many at first
_UPDATES = 2  # of a `GroupVariances`, for each linearisation
_HYPERPRIOR, _TYPICAL = 0.1, 0.1  # it counts as that many unknowns, with that share of their first variance


class _Evidence(NamedTuple):
    """For each unknown, two sums over its group."""

    determined: np.ndarray  # γ
    squares: np.ndarray  # ‖x‖²


def _evidence(factor: np.ndarray, precisions: np.ndarray, x: np.ndarray, groups: np.ndarray) -> _Evidence:
    """`factor` is the Cholesky factor of H + Λ, and `groups` are numbers from 0."""
    inverse = scipy.linalg.lapack.dtrtri(factor)[0]
    determined = 1 - precisions * np.einsum("ij,ij->i", inverse, inverse)
    return _Evidence(*(np.bincount(groups, each)[groups] for each in (determined, x * x)))


class Ridges:
    """The prior of training: a ridge for each of the blocks' ridge groups, and for their inner parameters.

    Args:
        functions: the model's learned functions.
        fixed: the ridge of every weight, if the user chose one.
        floor: the least ridge that the evidence may choose for a weight.

    Attributes:
        values: (size,), the present ridges.
    """

    @torch.no_grad()
    def __init__(self, functions: Sequence[Expansion], fixed: float | None = None, floor: float = 0) -> None:
        self._functions, self._fixed, self._floor, self._n_calls = functions, fixed, floor, 0
        numbers, groups, is_weight, cancellation = itertools.count(1), [], [], []
        for function in functions:
            labels = [(block.name, label) for block in function.blocks for label in block.ridge_groups()]
            number = {each: 0 if each[1] is None else next(numbers) for each in dict.fromkeys(labels)}
            groups += function.n_outputs * [number[each] for each in labels]
            is_weight += function.n_outputs * [number[each] > 0 for each in labels]
            cancellation.append(np.tile(to_numpy(function.basis().square().sum(0)), function.n_outputs))
            for inner in function.trained_parameters()[1:]:
                groups += [next(numbers)] * inner.numel()
                is_weight += [False] * inner.numel()
                cancellation.append(np.zeros(inner.numel()))
        self._groups, self._is_weight = np.array(groups), np.array(is_weight)  # group 0 has no ridge
        self._cancellation = np.concatenate(cancellation) * self._is_weight  # what each adds to its square
        self.values = np.zeros(len(groups))

    def precisions(
        self, hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray, loss: LocalTerm
    ) -> np.ndarray:
        """The ridges also keep the terms of a wide kernel from cancelling too much."""
        if self._n_calls < _UPDATE_EVERY or self._n_calls % _UPDATE_EVERY == 0:
            self.update(hessian, x, _RIDGE_SHARE * loss.noise)
        self._n_calls += 1
        return self.values + _CANCELLATION_COST * loss.misfit / MOST_CANCELLATION**2 * self._cancellation

    def damping(self, loss: LocalTerm) -> np.ndarray:
        """The weights are orthonormal in the kernel's norm, so even damping favours smooth changes."""
        parts = []
        for function in self._functions:
            parts.append(np.ones(function.weight.numel()))
            parts += [each for block in function.blocks for each in block.inner_damping()]
        return loss.misfit * np.concatenate(parts, None)

    @np.errstate(all="ignore")
    def update(self, hessian: np.ndarray, x: np.ndarray, noise: float) -> None:
        """Applies the evidence rule once."""
        if self._fixed is not None:
            self.values = self._fixed * self._is_weight
            return
        diagonal = hessian.diagonal()
        ridges = np.maximum(self.values, 1e-11 * diagonal + 1e-9 * noise)
        factor = cholesky(hessian, ridges)
        if factor is None:
            return
        determined, squares = _evidence(factor, ridges, x, self._groups)
        wanted = np.maximum(noise * determined.clip(1e-3) / squares, self._floor * self._is_weight)
        # A group that is held at zero would otherwise be held ever harder, and could never come back.
        largest = np.zeros(self._groups.max() + 1)
        np.maximum.at(largest, self._groups, diagonal)
        wanted = np.minimum(wanted, largest[self._groups] + self._floor)
        self.values = np.where((squares > 0) & (self._groups > 0), wanted, self.values)


class GroupVariances:
    """The prior of a calibration, whose loss is χ². A weak hyperprior keeps the variances from vanishing.

    Args:
        groups: (n,), which numbers the unknowns that share a variance. Those at −1 keep theirs.
        variances: (n,), the first values.
    """

    def __init__(self, groups: np.ndarray, variances: np.ndarray) -> None:
        self.groups, self.variances, self._typical = groups, variances, _TYPICAL * variances

    def precisions(
        self, hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray, loss: LocalTerm
    ) -> np.ndarray:
        for _ in range(_UPDATES):
            factor = self.posterior_factor(hessian)
            mode = solve(factor, hessian @ x - gradient)  # of the linearised problem
            determined, squares = _evidence(factor, 1 / self.variances, mode, self.groups + 1)
            wanted = (squares + _HYPERPRIOR * self._typical) / (determined + _HYPERPRIOR)
            self.variances = np.where(self.groups >= 0, wanted, self.variances)
        return 1 / self.variances

    def damping(self, loss: LocalTerm) -> np.ndarray:
        return 1 / self.variances

    def posterior_factor(self, hessian: np.ndarray) -> np.ndarray:
        """Returns the Cholesky factor of the posterior's precision."""
        against_rounding = 1e-13 * (hessian.diagonal() @ self.variances)
        factor = cholesky(hessian, (1 + against_rounding) / self.variances)
        if factor is None:
            raise RuntimeError("The model's sensitivity to the logs is not finite. Check their units.")
        return factor


def posterior_draws(factor: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Returns (count, n) about the mode, from the Cholesky `factor` of the posterior's precision."""
    white = random.standard_normal((len(factor), count))
    return np.ascontiguousarray(scipy.linalg.solve_triangular(factor, white, check_finite=False).T)
