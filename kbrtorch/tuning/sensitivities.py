"""The Jacobian of a projected model's outputs with respect to its coefficients, through torchdiffeq.

The states along each run are already known, so the runs are cut into short blocks that torchdiffeq
integrates all at once. Autograd then gives each block's sensitivity to its start and to each evaluation of
the vector field, and a short recursion chains the blocks together.

The residuals of a block are added with random signs into one row. That keeps JᵀJ right on average at a
fraction of the cost, while the gradient Jᵀr is exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.arrays import identity
from kbrtorch.evidence.dataset import Dataset
from kbrtorch.expansion import KernelExpansion
from kbrtorch.reduced.envelope import Envelope
from kbrtorch.reduced.integration import integrate, substeps
from kbrtorch.reduced.ode import ReducedODE

_ROWS_PER_UNKNOWN = 10
_LONGEST_BLOCK = 8
_CHUNK_NUMBERS = 4_000_000  # kernel terms kept at once


@dataclass(frozen=True)
class Linearisation:
    """Columns are the dynamics' weights, the output map's (both transposed), then any free starts."""

    rows: Tensor  # (rows, unknowns): the sketch of J
    gradient: Tensor  # (unknowns,): Jᵀ r
    signs: Tensor  # (blocks, runs, block length, p)

    def sketch(self, residuals: Tensor) -> Tensor:
        """Other residuals (runs, K, p), combined as the rows of J were."""
        return (_in_blocks(residuals, self.signs.shape[2]) * self.signs).sum(2).flatten()


class _Recorded(torch.autograd.Function):
    """One evaluation of the vector field with a known Jacobian, which keeps the adjoint that reaches it."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, value: Tensor, slope: Tensor, slots: Iterator[Tensor]) -> Tensor:
        # With the long axis last, the many tiny products are vectorised.
        ctx.slope, ctx.slots = slope.permute(1, 2, 0).contiguous(), slots
        return value.clone()

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor, None, None, None]:
        kept = next(ctx.slots).copy_(adjoint.T)
        return (kept[:, None] * ctx.slope).sum(0).T, None, None, None


@torch.no_grad()
def linearise(
    model: ReducedODE,
    data: Dataset,
    z: Tensor,
    residuals: Tensor,
    free_starts: bool,
    random: np.random.Generator,
) -> Linearisation:
    """Linearise the residuals (runs, K, p), in units of y_scale, about the runs z (runs, K + 1, q)."""
    field, output = model.closure.regression, model.output_map
    runs, q, p = len(data), model.order, model.n_outputs
    unknowns = field.weight.numel() + output.weight.numel() + free_starts * runs * q
    length = min(max(residuals.numel() // (_ROWS_PER_UNKNOWN * unknowns), 1), _LONGEST_BLOCK)
    data = data.padded(length * math.ceil(data.intervals / length))
    durations, pieces = _in_blocks(data.durations, length), _in_blocks(data.pieces, length)
    nodes, residuals = _in_blocks(data.nodes[:, 1:], length), _in_blocks(residuals, length)
    signs = z.new_tensor(random.choice([-1.0, 1.0], residuals.shape))
    signs *= _in_blocks(data.observed[:, 1:], length)[..., None]
    starts = z[:, :-1:length].transpose(0, 1)

    field_basis, output_basis = field.basis(), output.basis()
    stages = 4 * length * int(substeps(data.durations.max(), model.envelope.max_step))
    chunk = max(1, _CHUNK_NUMBERS // (runs * stages * (len(field_basis) + 2 * q * q)))
    by_weights, by_start = z.new_zeros(runs, q, q * len(field_basis)), identity(q, z).repeat(runs, 1, 1)
    workspace = z.new_empty(stages, chunk * runs, len(field_basis))  # reused: fresh memory is slow to touch
    result, gradient = z.new_empty(len(starts), runs, p, unknowns), z.new_zeros(unknowns)
    for first in range(0, len(starts), chunk):
        part = (
            each[first : first + chunk].flatten(0, 1)
            for each in (durations, pieces, nodes, starts, signs, residuals)
        )
        arrays = (each.unflatten(0, (-1, runs)) for each in _differentiate_blocks(model, workspace, *part))
        for block, (to_start, to_stages, terms, output_rows) in enumerate(zip(*arrays, strict=True), first):
            chained = (to_start @ by_weights).view(runs, -1, terms.shape[2]).baddbmm_(to_stages, terms)
            # The end state's rows go on. Then come the outputs' rows, and the block's part of the gradient.
            by_weights, rows = chained.view(runs, q + p + 1, -1).split([q, p + 1], 1)
            columns = [
                (rows.reshape(runs, p + 1, q, -1), field_basis, field.scale),
                (output_rows, output_basis, output.scale),
            ]
            sketched = [each[:, :p].contiguous() @ basis * scale[:, None] for each, basis, scale in columns]
            summed = [each[:, p].sum(0) @ basis * scale[:, None] for each, basis, scale in columns]
            if free_starts:
                by_start, rows = (to_start @ by_start).split([q, p + 1], 1)
                sketched.append(rows[:, :p, None] * identity(runs, z)[:, None, :, None])
                summed.append(rows[:, p])
            torch.cat([each.flatten(2) for each in sketched], 2, out=result[block])
            gradient += torch.cat([each.flatten() for each in summed])
    return Linearisation(result.flatten(0, 2), gradient, signs)


def _differentiate_blocks(
    model: ReducedODE,
    workspace: Tensor,
    durations: Tensor,
    pieces: Tensor,
    nodes: Tensor,
    starts: Tensor,
    signs: Tensor,
    residuals: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Derivatives of q + p + 1 numbers in each of N blocks: the end state, the signed sums and r·y.

    Returns them with respect to the start (N, q + p + 1, q) and to each stage (N, (q + p + 1) q, stages), the
    terms at those stages (N, stages, terms), and the last p + 1 with respect to the output's coefficients.
    """
    envelope, regression, q = model.envelope, model.closure.regression, model.order
    coefficients, terms, stages = regression.coefficients(), workspace[:, : len(starts)], 0
    adjoints = starts.new_empty(len(terms), q + model.n_outputs + 1, q, len(starts))

    def field(z: Tensor, u: Tensor) -> Tensor:
        nonlocal stages
        with torch.no_grad():
            value, slope, terms[stages] = _linearised(
                regression, coefficients, envelope, envelope.dynamics_slope, z, u
            )
        stages += 1
        return _Recorded.apply(z, value, slope, iter(adjoints[stages - 1]))

    with torch.enable_grad():
        starts = starts.clone().requires_grad_()
        path = integrate(field, envelope, durations, pieces, starts)[:, 1:]
    output, flat = model.output_map, (path.flatten(0, 1), nodes.flatten(0, 1))
    _, slope, at = _linearised(output, output.coefficients(), envelope, envelope.output_slope, *flat)
    slope, at = slope.unflatten(0, path.shape[:2]), at.unflatten(0, path.shape[:2])

    ends = [pad(row.expand(len(path), 1, q), (0, 0, path.shape[1] - 1, 0)) for row in identity(q, path)]
    seeds = [*ends, *(slope * signs[..., None]).unbind(2), (slope * residuals[..., None]).sum(2)]
    to_start = torch.stack(
        [torch.autograd.grad(path, starts, seed, retain_graph=True)[0] for seed in seeds], 1
    )
    to_stages = adjoints[:stages].flatten(0, 2).T.contiguous().view(len(starts), stages, -1).mT
    signed = (signs.mT @ at)[:, :, None] * identity(signs.shape[2], at)[:, :, None]
    output_rows = torch.cat([signed, (residuals.mT @ at)[:, None]], 1)
    return to_start, to_stages, terms[:stages].transpose(0, 1), output_rows


def _linearised(
    function: KernelExpansion, coefficients: Tensor, envelope: Envelope, beyond: Tensor, z: Tensor, u: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`function.linearise`, continued past the limits as `Dynamics` continues it."""
    inside = envelope.within_limits(z)
    value, slope, terms = function.linearise(inside, envelope.scaled_input(u), coefficients)
    if torch.equal(z, inside):
        return value, slope, terms
    return value + (z - inside) @ beyond.T, torch.where((z == inside)[:, None], slope, beyond), terms


def _in_blocks(values: Tensor, length: int) -> Tensor:
    """(runs, K, ...) as (blocks, runs, length, ...), padded with zeros."""
    padding = (0, 0) * (values.ndim - 2) + (0, -values.shape[1] % length)
    return pad(values, padding).unflatten(1, (-1, length)).transpose(0, 1)
