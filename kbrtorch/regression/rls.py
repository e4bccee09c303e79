"""Regularised least squares (RLS) on Nyström centres, with closed-form leave-one-out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kbrtorch.kernels import Kernel, Linear, parse
from kbrtorch.model.blocks import Affine, Sections
from kbrtorch.model.expansion import Expansion, KernelExpansion
from kbrtorch.support.arrays import ArrayLike, as_tensor, check_count
from kbrtorch.support.devices import offloaded

RIDGES = tuple(10.0**power for power in range(-14, 1))
_POOL = 4000  # samples among which centres are chosen


@dataclass(frozen=True)
class Fit:
    """A learned function, and how its regularisation was chosen."""

    function: Expansion
    ridges: Tensor  # (L,): the grid of λ
    leave_one_out: Tensor  # (L, outputs): mean squared error, relative to the output's mean square
    chosen: Tensor  # (outputs,): the λ of each output


class RidgeProblem:
    """min (1/N)‖design · w − targets‖² + λ‖w[free:]‖², factored once for every λ."""

    def __init__(self, design: Tensor, targets: Tensor, free: int) -> None:
        size = design[:, :free].norm(dim=0)
        size = size.where(size > 0, 1)
        U, S, Vh = torch.linalg.svd(design[:, :free] / size, full_matrices=False)
        kept = torch.finfo(S.dtype).eps ** 0.6 * S[0] < S
        trend, to_free = U[:, kept], Vh[kept].T / S[kept] / size[:, None]
        penalised = design[:, free:]
        along_trend, trend_targets = trend.T @ penalised, trend.T @ targets
        penalised = penalised - trend @ along_trend
        energies, self._directions = torch.linalg.eigh(penalised.T @ penalised)
        self._energies = energies.clamp_min(0)
        self._rotated = penalised @ self._directions
        self._remainder = targets - trend @ trend_targets
        self._moments = self._rotated.T @ self._remainder
        self._free_weights, self._free_coupling = to_free @ trend_targets, to_free @ along_trend
        self._trend_leverage = trend.square().sum(1, keepdim=True)

    def leave_one_out(self, ridges: Tensor) -> Tensor:
        """The mean of (residual_i / (1 − H_ii))² for each ridge and output, (L, outputs)."""
        shrink = 1 / (self._energies[:, None] + len(self._rotated) * ridges)
        slack = (1 - self._trend_leverage - self._rotated.square() @ shrink).clamp_min(1e-12)
        errors = [
            ((self._remainder - self._rotated @ (factors[:, None] * self._moments)) / room[:, None])
            .square()
            .mean(0)
            for factors, room in zip(shrink.T, slack.T, strict=True)
        ]
        return torch.stack(errors)

    def solve(self, ridge: Tensor) -> Tensor:
        """The weights (features, outputs), for one ridge per output."""
        weights = self._directions @ (self._moments / (self._energies[:, None] + len(self._rotated) * ridge))
        return torch.cat([self._free_weights - self._free_coupling @ weights, weights])


@torch.no_grad()
def fit_rls(
    z: ArrayLike,
    targets: ArrayLike,
    u: ArrayLike | None = None,
    *,
    kernel: Kernel | str = "gaussian",
    centres: int = 100,
    ridges: Sequence[float] = RIDGES,
    control_affine: bool = False,
    pinned: bool = False,
) -> Fit:
    """Learn targets ≈ g(z, u), each output with the ridge of least leave-one-out error.

    Args:
        z: (N, q).
        targets: (N, outputs).
        u: (N, m), if g depends on an input.
        kernel: a kernel or its formula. The affine part of g is always there, and is not penalised.
        centres: the most Nyström centres to use.
        ridges: the grid of λ.
        control_affine: whether g is affine in u, with the kernel K(z, z')(1 + u·u').
        pinned: whether g(0, 0) must be zero.
    """
    states, values = as_tensor(z, "z"), as_tensor(targets, "targets")
    inputs = states[..., :0] if u is None else as_tensor(u, "u")
    if {states.ndim, values.ndim, inputs.ndim} != {2} or not len(states) == len(values) == len(inputs):
        shapes = ", ".join(str(tuple(each.shape)) for each in (states, values, inputs))
        raise ValueError(f"z, targets and u must be matrices with one row for each sample, got {shapes}.")
    check_count(centres, "centres", 0)
    kernel = parse(kernel)
    sections = sections_among(states, inputs, kernel, centres, control_affine)
    blank = Expansion.of_zeros(
        output_scale(values), [Affine(states.shape[1], inputs.shape[1], pinned), sections]
    )
    no_centres = _arguments(states, inputs, control_affine)[:0].clone()
    chosen = no_centres if sections is None else sections.centres.detach()
    function = KernelExpansion(
        blank.weight.detach(), blank.scale, chosen, kernel, inputs.shape[1], control_affine, pinned
    )
    return fit_terms(function, function.terms(states, inputs), values, ridges)[0]


def fit_terms(
    function: Expansion,
    terms: Tensor,
    targets: Tensor,
    ridges: Sequence[float],
    fixed: float | None = None,
) -> tuple[Fit, RidgeProblem]:
    """Set `function.weight` so that terms · coefficients ≈ targets. The terms may be integrals of its own.

    A `fixed` ridge overrules leave-one-out, whose curve is then only for show.
    """
    if not len(ridges) or min(ridges) <= 0:
        raise ValueError(f"ridges must be positive, got {list(ridges)}.")
    design = terms @ function.basis()
    work = 2 * design.numel() * design.shape[1]
    problem = offloaded(
        RidgeProblem, design, targets / function.scale, function.affine.size, multiply_adds=work
    )
    grid = targets.new_tensor(ridges)
    errors = problem.leave_one_out(grid)
    chosen = grid[errors.argmin(0)] if fixed is None else torch.full_like(errors[0], fixed)
    function.weight.copy_(problem.solve(chosen))
    return Fit(function, grid, errors, chosen), problem


def output_scale(targets: Tensor) -> Tensor:
    """Returns the root mean square of each column, or a tiny positive number for a column of zeros."""
    size = targets.square().mean(0).sqrt()
    return torch.where(size > 0, size, torch.finfo(size.dtype).tiny ** 0.25)


def sections_among(z: Tensor, u: Tensor, kernel: Kernel, most: int, control_affine: bool) -> Sections | None:
    """Returns the kernel's sections at up to `most` of the samples, unless they would all be affine."""
    n_factors = u.shape[1] if control_affine else 0
    if not most or (isinstance(kernel, Linear) and not n_factors):
        return None
    return Sections(nystrom_centres(_arguments(z, u, control_affine), kernel, most), kernel, n_factors)


def _arguments(z: Tensor, u: Tensor, control_affine: bool) -> Tensor:
    """Returns what the kernel reads."""
    return z if control_affine else torch.cat([z, u], 1)


@torch.no_grad()
def nystrom_centres(points: Tensor, kernel: Kernel, most: int) -> Tensor:
    """Centres (M, d), by pivoted Cholesky.

    Each new centre is the point farthest, in feature space, from the span of the others. The choice ends
    early once that span holds everything, as it does when a polynomial kernel has a centre per monomial.
    """
    pool = points[np.random.default_rng(0).permutation(len(points))[:_POOL]]
    diagonal = torch.cat([kernel(part, part).diagonal() for part in pool.split(256)])
    remaining, factor = diagonal.clone(), pool.new_zeros(len(pool), min(most, len(pool)))
    pivots: list[int] = []
    for k in range(factor.shape[1]):
        share = remaining / diagonal.clamp_min(torch.finfo(pool.dtype).tiny)
        pivot = int(share.argmax() if k else (pool - pool.mean(0)).norm(dim=1).argmin())
        if k and share[pivot] < 1e-9:
            break
        if not remaining[pivot] > 0:
            pivot = int(remaining.argmax())
        column = kernel(pool, pool[pivot : pivot + 1])[:, 0] - factor[:, :k] @ factor[pivot, :k]
        factor[:, k] = column / remaining[pivot].sqrt()
        remaining -= factor[:, k].square()
        pivots.append(pivot)
    return pool[pivots]
