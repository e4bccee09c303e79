"""Gaussian priors whose strengths the data choose, by MacKay's evidence rule.

The unknowns come in groups that share one precision λ. With H the Hessian of the other terms, the data
determine γ = Σ (1 − λ [(H + Λ)⁻¹]_ii) of a group's unknowns. The marginal likelihood is largest where
λ = σ² γ / ‖x‖², with σ² the variance of the noise.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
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
_RIGID = 1e30  # a factor of the damping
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
        n_others: how many unknowns follow the parameters. They get no ridge.
        by_input: whether the parameters that belong to one input form groups of their own, even in the affine
            part. An input that explains nothing then gets weights near zero.

    Attributes:
        values: (size,), the present ridges.
        holds_others: whether the other unknowns are damped so hard that they stay where they are.
    """

    @torch.no_grad()
    def __init__(
        self,
        functions: Sequence[Expansion],
        fixed: float | None = None,
        floor: float = 0,
        n_others: int = 0,
        by_input: bool = False,
    ) -> None:
        self._functions, self._fixed, self._floor, self._n_calls = functions, fixed, floor, 0
        labels: list[Hashable | None] = []
        is_weight, cancellation = list[bool](), list[np.ndarray]()
        for k, function in enumerate(functions):
            of_weights, of_inner = _labels(function, by_input and fixed is None)
            labels += [each and (k, each) for each in function.n_outputs * of_weights + of_inner]
            has_ridge = [label is not None for block in function.blocks for label in block.ridge_groups()]
            is_weight += function.n_outputs * has_ridge + [False] * len(of_inner)
            of_features = to_numpy(function.basis().square().sum(0))
            cancellation += [np.tile(of_features, function.n_outputs), np.zeros(len(of_inner))]
        labels, self._n_others = labels + [None] * n_others, n_others
        numbers = {label: number for number, label in enumerate(dict.fromkeys([None, *labels]))}
        self._groups = np.array([numbers[each] for each in labels])  # group 0 has no ridge
        self._is_weight = np.array(is_weight + [False] * n_others)
        # What each weight adds to the square of the cancellation.
        self._cancellation = np.concatenate([*cancellation, np.zeros(n_others)]) * self._is_weight
        self.values, self.holds_others = np.zeros(len(labels)), False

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
        # Other unknowns may have any size, and so are damped by their own curvature.
        of_others = loss.hessian.diagonal()[len(loss.hessian) - self._n_others :] + 1e-300
        return np.append(
            loss.misfit * np.concatenate(parts, None), of_others * (_RIGID if self.holds_others else 1)
        )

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


def _labels(function: Expansion, by_input: bool) -> tuple[list[Hashable | None], list[Hashable | None]]:
    """Returns the groups of the features, and those of the inner parameters."""
    of_weights: list[Hashable | None] = []
    of_inner: list[Hashable | None] = []
    first_input = 1 + function.n_states
    for block in function.blocks:
        factors = block.dependence(function.n_columns).factors[:, first_input:]
        for label, inputs in zip(block.ridge_groups(), factors, strict=True):
            owner = int(inputs.argmax()) if by_input and inputs.any() else None
            of_weights.append(None if label is None and owner is None else (block.name, label, owner))
        for inner in block.inner_parameters():
            has_columns = by_input and inner.shape[-1] == function.n_columns
            owners = np.arange(inner.shape[-1]).clip(first_input - 1) * has_columns
            of_inner += [(block.name, "inner", each) for each in np.broadcast_to(owners, inner.shape).flat]
    return of_weights, of_inner


class GroupVariances:
    """The prior of a calibration, whose loss is χ². A weak hyperprior keeps the variances from vanishing.

    Args:
        groups: (n,), which numbers the unknowns that share a variance. Those at −1 keep theirs.
        variances: (n,), the first values.
        largest: (n,), beyond which the evidence may not raise them.
    """

    def __init__(
        self, groups: np.ndarray, variances: np.ndarray, largest: np.ndarray | float = np.inf
    ) -> None:
        self._largest = largest
        self.groups, self.variances, self._typical = groups, variances, _TYPICAL * variances

    def precisions(
        self, hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray, loss: LocalTerm
    ) -> np.ndarray:
        for _ in range(_UPDATES):
            factor = self.posterior_factor(hessian)
            mode = solve(factor, hessian @ x - gradient)  # of the linearised problem
            determined, squares = _evidence(factor, 1 / self.variances, mode, self.groups + 1)
            wanted = (squares + _HYPERPRIOR * self._typical) / (determined + _HYPERPRIOR)
            self.variances = np.where(self.groups >= 0, np.minimum(wanted, self._largest), self.variances)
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
