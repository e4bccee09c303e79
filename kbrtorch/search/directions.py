"""Finding the directions along which a sampled function bends: greedy choice, then variable projection."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from kbrtorch.regression.sections import Directions
from kbrtorch.support.arrays import identity

_SAMPLES = 1500
_POOL = 300
_ROUNDS = 4
_MOST_ITERATIONS = 12  # in each round
_MULTIPLY_ADDS = 1e9  # likewise
_RIDGE = 1e-9


def random_directions(
    affine: Tensor, count: int, sharpness: tuple[float, float], random: np.random.Generator
) -> Tensor:
    """Vectors (count, width) whose bends lie at samples of `affine` (N, width). Half follow the axes."""
    size = affine.shape[1] - 1
    slopes = affine.new_tensor(random.standard_normal((count, size)))
    axes = np.resize(random.permutation(size), len(slopes[::2]))
    slopes[::2] = identity(size, affine)[axes] + 0.01 * slopes[::2]
    variances = (slopes @ affine[:, 1:].T.cov().view(size, size) * slopes).sum(1)
    gain = (
        affine.new_tensor(np.exp(random.uniform(math.log(sharpness[0]), math.log(sharpness[1]), count)))
        / variances.clamp_min(1e-6).sqrt()
    )
    offsets = -(affine[random.integers(len(affine), size=count), 1:] * slopes).sum(1)
    return gain[:, None] * torch.cat([offsets[:, None], slopes], 1)


def learn_directions(
    affine: Tensor, known: Tensor, targets: Tensor, count: int, random: np.random.Generator
) -> Tensor:
    """Directions (count, width) that best explain what the terms `known` (N, F) leave of `targets`."""
    affine, known, targets = affine[:_SAMPLES], known[:_SAMPLES], targets[:_SAMPLES]
    values, vectors = torch.linalg.eigh(known.T @ known)
    kept = values > 1e-12 * values[-1]
    problem = _Remainder(affine, known @ (vectors[:, kept] / values[kept].sqrt()), targets)
    found = affine[:0]
    for done in range(1, _ROUNDS + 1):
        wanted = math.ceil(count * done / _ROUNDS) - len(found)
        if wanted:
            pool = random_directions(affine, _POOL, (0.3, 10), random)
            found = problem.refine(torch.cat([found, pool[problem.choose(found, pool, wanted)]]))
    return found


class _Remainder:
    """Least squares in the complement of an orthonormal `basis` (N, F)."""

    def __init__(self, affine: Tensor, basis: Tensor, targets: Tensor) -> None:
        self.affine, self.basis = affine, basis
        U, S, _ = torch.linalg.svd(self.outside(targets), full_matrices=False)
        self.targets = (U * S)[:, : max(1, min(4, int((0.03 * S[0] < S).sum())))]

    def outside(self, columns: Tensor) -> Tensor:
        return columns - self.basis @ (self.basis.T @ columns)

    def fit(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sections made orthonormal (N, 2 · count), their coefficients, and the residuals."""
        sections = self.outside(Directions(vectors)(self.affine))
        gram = sections.T @ sections
        root = torch.linalg.cholesky_ex(gram + _RIDGE * (gram.diagonal() + len(sections)).diag()).L
        white = torch.linalg.solve_triangular(root.T, sections, upper=True, left=False)
        moments = white.T @ self.targets
        return (
            white,
            torch.linalg.solve_triangular(root.T, moments, upper=True),
            self.targets - white @ moments,
        )

    def choose(self, found: Tensor, pool: Tensor, count: int) -> list[int]:
        """Orthogonal matching pursuit."""
        white, _, residuals = self.fit(found)
        sections, known = Directions(pool)(self.affine), torch.cat([self.basis, white], 1)
        # Only these products follow the choices, so that the large matrix is never rewritten.
        shares, moments = known.T @ sections, residuals.T @ sections
        sizes, chosen = sections.square().sum(0), list[int]()
        for _ in range(count):
            left = (sizes - shares.square().sum(0)).clamp_min(0) + _RIDGE * (sizes + len(sections))
            gains = (moments.square().sum(0) / left).view(2, -1).sum(0).nan_to_num(0)
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            pair = slice(chosen[-1], None, len(pool))
            new = torch.linalg.qr(sections[:, pair] - known @ shares[:, pair]).Q
            known, shares = torch.cat([known, new], 1), torch.cat([shares, new.T @ sections])
            moments = moments - residuals.T @ new @ shares[-2:]
        return chosen

    def refine(self, vectors: Tensor) -> Tensor:
        """Levenberg–Marquardt on the vectors alone, with Kaufman's Jacobian."""
        white, coefficients, residuals = self.fit(vectors)
        cost = (
            self.targets.numel() * vectors.numel() * (vectors.numel() + self.basis.shape[1] + white.shape[1])
        )
        damping = 1.0
        for _ in range(min(_MOST_ITERATIONS, math.ceil(_MULTIPLY_ADDS / cost))):
            gains = Directions(vectors).gains(self.affine, coefficients)
            slopes = (gains[..., None] * self.affine[:, None, None]).flatten(2)
            explained = torch.cat([self.basis, white], 1).T @ slopes.flatten(1)
            slopes, explained = slopes.flatten(0, 1), explained.view(-1, vectors.numel())
            normal, gradient = slopes.T @ slopes - explained.T @ explained, residuals.flatten() @ slopes
            loss = float(residuals.square().sum())
            metric = (loss / (1 + vectors.square().sum(1))).repeat_interleave(vectors.shape[1]).diag()
            for _ in range(6):
                trial = vectors + torch.linalg.solve_ex(normal + damping * metric, gradient)[0].view_as(
                    vectors
                )
                fitted = self.fit(trial)
                if (reached := float(fitted[2].square().sum())) < loss:
                    break
                damping *= 5
            else:
                break
            vectors, (white, coefficients, residuals), damping = trial, fitted, damping / 4
            if reached > 0.99 * loss:
                break
        return vectors
