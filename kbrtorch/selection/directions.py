"""Finding the directions in which a sampled function is curved: greedy choice, then variable projection."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.blocks import Directions
from kbrtorch.support.arrays import identity, to_numpy
from kbrtorch.support.marquardt import LevenbergMarquardt, LocalProblem

_SAMPLES = 1500
_POOL = 400
_BATCH = 100  # samples, whose features stay in the processor's cache
_ROUNDS = 4
_MOST_ITERATIONS = 36  # in each round. Only a sharp corner, as of a dead zone, takes so many
_MULTIPLY_ADDS = 1e9  # likewise
_RIDGE = 1e-9


def random_directions(
    affine: Tensor, count: int, sharpness: tuple[float, float], random: np.random.Generator
) -> Tensor:
    """Returns vectors (count, width) whose features are centred on samples of `affine` (N, width).

    Half of them follow the axes. `sharpness` is the range of the spreads of their arguments.
    """
    size = affine.shape[1] - 1
    slopes = affine.new_tensor(random.standard_normal((count, size)))
    axes = np.resize(random.permutation(size), len(slopes[::2]))
    slopes[::2] = identity(size, affine)[axes] + 0.01 * slopes[::2]
    variances = (slopes @ affine[:, 1:].T.cov().view(size, size) * slopes).sum(1)
    spreads = np.exp(random.uniform(math.log(sharpness[0]), math.log(sharpness[1]), count))
    gain = affine.new_tensor(spreads) / variances.clamp_min(1e-6).sqrt()
    offsets = -(affine[random.integers(len(affine), size=count), 1:] * slopes).sum(1)
    return gain[:, None] * torch.cat([offsets[:, None], slopes], 1)


def learn_directions(
    affine: Tensor, known: Tensor, targets: Tensor, count: int, random: np.random.Generator
) -> Tensor:
    """Returns directions (count, width) that best explain what the features `known` leave of `targets`."""
    affine, known, targets = affine[:_SAMPLES], known[:_SAMPLES], targets[:_SAMPLES]
    values, vectors = torch.linalg.eigh(known.T @ known)
    kept = values > 1e-12 * values[-1]
    problem = _Remainder(affine, known @ (vectors[:, kept] / values[kept].sqrt()), targets)
    found, pool = affine[:0], _Pool(problem, random_directions(affine, _POOL, (0.3, 10), random))
    for done in range(1, _ROUNDS + 1):
        wanted = math.ceil(count * done / _ROUNDS) - len(found)
        if wanted:
            found = problem.refine(torch.cat([found, pool.best_beside(problem.fit(found), wanted)]))
    return found


class _Fit(NamedTuple):
    vectors: Tensor
    orthonormal: Tensor  # (N, 2 · count): a basis of their features
    coefficients: Tensor
    residuals: Tensor

    @property
    def cost(self) -> float:
        return float(self.residuals.square().sum())


class _Remainder:
    """Least squares in the complement of an orthonormal `basis` (N, F)."""

    def __init__(self, affine: Tensor, basis: Tensor, targets: Tensor) -> None:
        self.affine, self.basis = affine, basis
        U, S, _ = torch.linalg.svd(self.outside(targets), full_matrices=False)
        self.targets = (U * S)[:, : max(1, min(4, int((0.03 * S[0] < S).sum())))]

    def outside(self, columns: Tensor) -> Tensor:
        return columns - self.basis @ (self.basis.T @ columns)

    def fit(self, vectors: Tensor) -> _Fit:
        features = self.outside(Directions(vectors)(self.affine))
        gram = features.T @ features
        root = torch.linalg.cholesky_ex(gram + _RIDGE * (gram.diagonal() + len(features)).diag()).L
        orthonormal = torch.linalg.solve_triangular(root.T, features, upper=True, left=False)
        moments = orthonormal.T @ self.targets
        coefficients = torch.linalg.solve_triangular(root.T, moments, upper=True)
        return _Fit(vectors, orthonormal, coefficients, self.targets - orthonormal @ moments)

    def refine(self, vectors: Tensor) -> Tensor:
        """Moves the vectors by Levenberg–Marquardt, with the coefficients always at their best."""
        fit, optimiser = self.fit(vectors), LevenbergMarquardt()
        n_columns = vectors.numel() + self.basis.shape[1] + fit.orthonormal.shape[1]
        work = self.targets.numel() * vectors.numel() * n_columns
        for _ in range(min(_MOST_ITERATIONS, math.ceil(_MULTIPLY_ADDS / work))):
            trial = optimiser.step(_LocalFit(self, fit), longer_steps=1)
            if trial is None:
                break
            before, fit = fit.cost, trial.outcome
            if fit.cost > 0.99 * before:
                break
        return fit.vectors


class _Pool:
    """Random directions to choose from. Their features take the most time, and so are computed once."""

    def __init__(self, problem: _Remainder, vectors: Tensor) -> None:
        self._vectors, self._basis = vectors, problem.basis
        self._features = problem.affine.new_empty(len(problem.affine), 2 * len(vectors))
        for rows, affine in zip(self._features.split(_BATCH), problem.affine.split(_BATCH), strict=True):
            rows.copy_(Directions(vectors)(affine))
        self._sizes = torch.linalg.vector_norm(self._features, dim=0).square()
        self._in_basis = self._basis.T @ self._features

    def best_beside(self, fit: _Fit, count: int) -> Tensor:
        """Returns that many vectors to join those of `fit`, by orthogonal matching pursuit."""
        features, sizes, residuals, chosen = self._features, self._sizes, fit.residuals, list[int]()
        known = torch.cat([self._basis, fit.orthonormal], 1)
        # Only these products follow the choices, so that the large matrix is never rewritten.
        shares, moments = torch.cat([self._in_basis, fit.orthonormal.T @ features]), residuals.T @ features
        while True:
            left = (sizes - shares.square().sum(0)).clamp_min(0) + _RIDGE * (sizes + len(features))
            gains = (moments.square().sum(0) / left).view(2, -1).sum(0).nan_to_num(0)
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            if len(chosen) == count:
                return self._vectors[chosen]
            pair = slice(chosen[-1], None, len(self._vectors))
            new = torch.linalg.qr(features[:, pair] - known @ shares[:, pair]).Q
            known, shares = torch.cat([known, new], 1), torch.cat([shares, new.T @ features])
            moments = moments - residuals.T @ new @ shares[-2:]


class _LocalFit(LocalProblem):
    """The variable-projection problem in the vectors, with Kaufman's approximation of its Jacobian."""

    def __init__(self, problem: _Remainder, fit: _Fit) -> None:
        self._problem, self._vectors, block = problem, fit.vectors, Directions(fit.vectors)
        slopes = block.slopes(problem.affine, fit.coefficients)
        jacobian = (slopes[..., None] * problem.affine[:, None, None]).flatten(2)
        explained = torch.cat([problem.basis, fit.orthonormal], 1).T @ jacobian.flatten(1)
        jacobian, explained = jacobian.flatten(0, 1), explained.view(-1, fit.vectors.numel())
        self.cost, self.gradient = fit.cost, -to_numpy(fit.residuals.flatten() @ jacobian)
        self.hessian = to_numpy(jacobian.T @ jacobian - explained.T @ explained)
        self.scaling = self.cost * block.inner_damping()[0]

    def evaluate(self, step: np.ndarray) -> tuple[float, _Fit]:
        fit = self._problem.fit(self._vectors + self._vectors.new_tensor(step).view_as(self._vectors))
        return fit.cost, fit
