"""Sensitivities through torchdiffeq and autograd: the reference, and the way without a compiler.

The states along each run are already known, so the runs are cut into short blocks that torchdiffeq
integrates all at once. Autograd then gives each block's sensitivity to its start and to each evaluation of
the vector field, and a short recursion chains the blocks together.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from kbrtorch.backends.simulation import observe, run_model
from kbrtorch.backends.torch_steps import integrate, substeps
from kbrtorch.data.dataset import Dataset
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.envelope import Envelope
from kbrtorch.model.expansion import Expansion
from kbrtorch.support.arrays import identity, pad

_CHUNK_NUMBERS = 4_000_000  # kernel terms kept at once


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
def sensitivities(
    model: Dynamics, data: Dataset, starts: Tensor, residuals: Tensor, signs: Tensor, length: int
) -> tuple[Tensor, Tensor]:
    """The sums of `signs` · J over each `length` samples, (runs · rows · p, size), and Jᵀ `residuals`.

    The runs begin at `starts` (runs, q), and the other two are (runs, K, p). J is in units of y_scale.
    """
    field, output = model.closure.regression, model.output_map
    runs, q, p = len(data), model.order, model.n_outputs
    data = data.padded(length * math.ceil(data.intervals / length))
    z = run_model(model, *data.inputs, starts)[1].nan_to_num(0, 0, 0)
    arrays = [in_blocks(each, length) for each in (data.durations, data.pieces, data.nodes[:, 1:])]
    arrays += [z[:, :-1:length].transpose(0, 1), in_blocks(signs, length), in_blocks(residuals, length)]
    coefficients = field.coefficients()
    n_inner = sum(each.numel() for each in field.trained_parameters()[1:])
    stages = 4 * length * int(substeps(data.durations.max(), model.envelope.max_step))
    chunk = max(1, _CHUNK_NUMBERS // (runs * stages * (len(coefficients) + 2 * q * (q + n_inner))))
    workspace = z.new_empty(stages, chunk * runs, len(coefficients))  # reused: fresh memory is slow to touch
    widths = [q * len(coefficients), n_inner]
    carried, found = z.new_zeros(runs, q, sum(widths)), []
    for part in zip(*(each.split(chunk) for each in arrays), strict=True):
        pieces = _differentiate_blocks(model, workspace, *(each.flatten(0, 1) for each in part))
        rows = []
        for to_start, to_stages, terms in zip(*(each.split(runs) for each in pieces[:3]), strict=True):
            direct = _by_coefficients_and_inner(field, coefficients, to_stages, terms)
            # The end state's rows go on. Then come the outputs' rows, and the block's part of the gradient.
            carried, sums = (
                torch.cat([each.flatten(2) for each in direct], 2)
                .baddbmm_(to_start, carried)
                .split([q, p + 1], 1)
            )
            rows.append(sums.flatten(0, 1).clone())
        first, second = torch.cat(rows).split(widths, 1)
        of_output = _by_coefficients_and_inner(output, output.coefficients(), *pieces[3:])
        columns = [
            field.by_trained_parameters(first.unflatten(1, (q, -1)), second),
            output.by_trained_parameters(*(each.flatten(0, 1) for each in of_output)),
        ]
        found.append(torch.cat(columns, 1).unflatten(0, (-1, runs, p + 1)))
    result = torch.cat(found)
    return result[:, :, :p].transpose(0, 1).flatten(0, 2).contiguous(), result[:, :, p].sum((0, 1))


@torch.no_grad()
def through_observer(
    model: Dynamics, data: Dataset, starts: Tensor, residuals: Tensor, signs: Tensor, length: int
) -> tuple[Tensor, Tensor]:
    """As `sensitivities`, for runs through the observer. The columns of its gain follow those of θ."""
    assert model.observer is not None
    runs, q, p, gain = len(data), model.order, model.n_outputs, model.observer.gain
    y, z, _ = observe(model, *data.inputs, starts, data.measurements)
    is_present = ~data.measurements.isnan()
    innovations = ((data.measurements - y) / model.envelope.y_scale).where(is_present, 0)
    carried = z.new_zeros(runs, q, model.size + q * p)
    rows = z.new_zeros(runs, math.ceil(data.intervals / length), p, carried.shape[2])
    gradient = torch.zeros_like(carried[0, 0])
    for k, (to_start, direct) in enumerate(_of_each_interval(model, data, z.nan_to_num(0, 0, 0))):
        carried, of_outputs = (pad(direct, (0, q * p)) + to_start @ carried).split([q, p], 1)
        rows[:, k // length] += signs[:, k, :, None] * of_outputs
        gradient += (residuals[:, k, :, None] * of_outputs).sum((0, 1))
        carried = carried - gain @ (is_present[:, k + 1, :, None] * of_outputs)
        carried[..., model.size :] += torch.kron(
            identity(q, z)[None], innovations[:, k + 1, None].contiguous()
        )
    return rows.flatten(0, 2), gradient


def _of_each_interval(model: Dynamics, data: Dataset, z: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields the derivatives of (z, y) at its end, by z at its start (runs, q + p, q), and by θ."""
    field, runs, q, p = model.closure.regression, len(data), model.order, model.n_outputs
    stages = 4 * int(substeps(data.durations.max(), model.envelope.max_step))
    chunk = max(1, _CHUNK_NUMBERS // (runs * (q + p + stages) * model.size))
    workspace, ones = (
        z.new_empty(stages, chunk * runs, len(field.coefficients())),
        torch.ones_like(data.y[:, 1:]),
    )
    arrays = [in_blocks(each, 1) for each in (data.durations, data.pieces, data.nodes[:, 1:])]
    arrays += [z[:, :-1].transpose(0, 1), in_blocks(ones, 1), in_blocks(ones, 1)]
    for part in zip(*(each.split(chunk) for each in arrays), strict=True):
        to_start, *pieces = _differentiate_blocks(model, workspace, *(each.flatten(0, 1) for each in part))
        by_parameters = []
        for function, adjoints, terms in zip(model.functions, pieces[::2], pieces[1::2], strict=True):
            direct = _by_coefficients_and_inner(function, function.coefficients(), adjoints[:, :-1], terms)
            flat = function.by_trained_parameters(*(each.flatten(0, 1) for each in direct))
            by_parameters.append(flat.unflatten(0, (len(to_start), -1)))
        joined = torch.cat([by_parameters[0], pad(by_parameters[1], (0, 0, q, 0))], 2)
        yield from zip(to_start[:, : q + p].split(runs), joined.split(runs), strict=True)


def _by_coefficients_and_inner(
    function: Expansion, coefficients: Tensor, adjoints: Tensor, terms: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns derivatives by the coefficients and by the inner parameters.

    `adjoints` (N, rows, outputs, evaluations) belong to the values, and `terms` are (N, evaluations, terms).
    """
    return (
        torch.einsum("nroe,net->nrot", adjoints, terms),
        function.inner_gradient(terms[..., : function.n_columns], coefficients, adjoints),
    )


def _differentiate_blocks(
    model: Dynamics,
    workspace: Tensor,
    durations: Tensor,
    pieces: Tensor,
    nodes: Tensor,
    starts: Tensor,
    signs: Tensor,
    residuals: Tensor,
) -> tuple[Tensor, ...]:
    """Derivatives of R = q + p + 1 numbers in each of N blocks: the end state, the signed sums and r·y.

    Returns them with respect to the start (N, R, q) and to each stage (N, R, q, stages), and the terms
    there (N, stages, terms). Then likewise for the outputs at the nodes, and the last p + 1 numbers.
    """
    envelope, regression, q = model.envelope, model.closure.regression, model.order
    coefficients, terms, stages = regression.coefficients(), workspace[:, : len(starts)], 0
    adjoints = starts.new_empty(len(terms), q + model.n_outputs + 1, q, len(starts))

    def field(z: Tensor, u: Tensor) -> Tensor:
        nonlocal stages
        with torch.no_grad():
            value, slope, terms[stages] = _linearised(
                regression,
                coefficients,
                envelope,
                (envelope.dynamics_slope, envelope.dynamics_input_slope),
                z,
                u,
            )
        stages += 1
        return _Recorded.apply(z, value, slope, iter(adjoints[stages - 1]))

    with torch.enable_grad():
        starts = starts.clone().requires_grad_()
        path = integrate(field, envelope, durations, pieces, starts)[:, 1:]
    output, flat = model.output_map, (path.flatten(0, 1), nodes.flatten(0, 1))
    beyond = envelope.output_slope, envelope.output_input_slope
    scaled, slope, at = _linearised(output, output.coefficients(), envelope, beyond, *flat)
    y = (envelope.y_shift + envelope.y_scale * scaled).unflatten(0, path.shape[:2])
    is_free = y == y.clamp(*envelope.y_limits)
    signs, residuals = signs * is_free, residuals * is_free
    slope, at = slope.unflatten(0, path.shape[:2]), at.unflatten(0, path.shape[:2])

    ends = [pad(row.expand(len(path), 1, q), (0, 0, path.shape[1] - 1, 0)) for row in identity(q, path)]
    seeds = [*ends, *(slope * signs[..., None]).unbind(2), (slope * residuals[..., None]).sum(2)]
    to_start = torch.stack(
        [torch.autograd.grad(path, starts, seed, retain_graph=True)[0] for seed in seeds], 1
    )
    signed = signs.mT[:, None] * identity(signs.shape[2], at)[..., None]
    to_outputs = torch.cat([signed, residuals.mT[:, None]], 1)
    return (
        to_start,
        adjoints[:stages].permute(3, 1, 2, 0).contiguous(),
        terms[:stages].transpose(0, 1),
        to_outputs,
        at,
    )


def _linearised(
    function: Expansion,
    coefficients: Tensor,
    envelope: Envelope,
    beyond: tuple[Tensor, Tensor],
    z: Tensor,
    u: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """`function.linearise`, continued past the limits as `Dynamics` continues it."""
    inside = envelope.within_limits(z)
    (by_states, by_inputs), u = beyond, envelope.scaled_input(u)
    held = u.clamp(*envelope.u_limits)
    value, slope, terms = function.linearise(inside, held, coefficients)
    value = value + (z - inside) @ by_states.T + (u - held) @ by_inputs.T
    return value, torch.where((z == inside)[:, None], slope, by_states), terms


def in_blocks(values: Tensor, length: int) -> Tensor:
    """(runs, K, ...) as (blocks, runs, length, ...), padded with zeros."""
    padding = (0, 0) * (values.ndim - 2) + (0, -values.shape[1] % length)
    return pad(values, padding).unflatten(1, (-1, length)).transpose(0, 1)
