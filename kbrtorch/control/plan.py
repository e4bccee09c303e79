"""Optimal plans from known states, in batches and with gradients, in the user's units."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kbrtorch.control.compensation import Compensation
from kbrtorch.control.compiled import CONVERGED, DIVERGED, Library
from kbrtorch.control.gradients import Planning
from kbrtorch.errors import SimulationError
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.hysteresis import Hysteresis
from kbrtorch.support.arrays import CPU, ArrayLike, as_tensor
from kbrtorch.support.memory import check_memory


class Plan(NamedTuple):
    """The leading axes are those of the problems, and are left out for a single one."""

    u: Tensor  # (..., horizon, m): all the model's inputs, each row held for one step
    y: Tensor  # (..., horizon, p): the outputs at the end of each of those steps
    cost: Tensor  # (...,): Σ w (y − reference)² + Σ v (Δu)² over those, without the terminal cost
    converged: Tensor  # (...,)


def make_plan(
    library: Library,
    weights: tuple[Tensor, Tensor],
    trained: Dynamics,
    z: ArrayLike,
    reference: ArrayLike,
    u_last: ArrayLike | None,
    earlier: ArrayLike | None,
) -> Plan:
    """As `MPC.plan`. The `weights` and the `trained` model are those that the library was built for."""
    predictor, specification = library.design.predictor, library.design.specification
    model, timing = predictor.model, specification.timing
    envelope, manipulated = model.envelope, timing.manipulated
    starts = _as_rows(z, "z", model.order)
    last = _as_rows(envelope.u_rest if u_last is None else u_last, "u_last", model.n_inputs)
    sent = _sent(last, earlier, timing.past)
    batch = _common_batch(starts.shape[:-1], sent.shape[:-2])
    wanted = _as_references(reference, timing.horizon, model.n_outputs, batch)
    batch = _common_batch(batch, wanted.shape[:-2])
    count = math.prod(batch)
    check_memory(
        3 * count * timing.intervals * len(library.design.limits.low), "Planning", "Plan fewer at once."
    )
    starts = starts.expand(*batch, -1).reshape(count, model.order)
    wanted, sent = (each.expand(*batch, -1, -1).reshape(count, *each.shape[-2:]) for each in (wanted, sent))

    has_hysteresis = isinstance(model.input_transform, Hysteresis)
    compensation = Compensation(trained, specification, sent) if has_hysteresis else None
    of_core = sent[:, -timing.past - 1 :] if compensation is None else compensation.sent
    scaled = (
        starts,
        predictor.scaled_output(wanted.clamp(*model.output_limits)),
        envelope.scaled_input(of_core),
    )
    decisions, outputs, outcomes = Planning.apply(library, *scaled, *weights, *trained.trained_leaves())
    if (outcomes == DIVERGED).any():
        reason = "the model diverged in its plan. Check z and the reference, or shorten the horizon."
        raise SimulationError(reason, int((outcomes == DIVERGED).nonzero()[0]), 0.0)
    chosen = envelope.u_shift[manipulated] + envelope.u_scale[manipulated] * decisions
    u = of_core[:, -1:].repeat(1, timing.horizon, 1)
    if compensation is None:
        within = chosen.detach().clamp(*torch.from_numpy(specification.input_limits))
        u[..., manipulated] = within + (chosen - chosen.detach())  # the clamp removes only rounding
        y = (predictor.output_origins + predictor.output_units * outputs).clamp(*model.output_limits)
    else:
        u[..., manipulated] = chosen
        u, y = compensation.follow(starts, u)
    moves = u.diff(dim=1, prepend=sent[:, -1:])[..., manipulated]
    cost = ((y - wanted).square() @ weights[0] + moves.square() @ weights[1]).sum(1)
    return Plan(*(each.reshape((*batch, *each.shape[1:])) for each in (u, y, cost, outcomes == CONVERGED)))


def _as_rows(values: ArrayLike, name: str, size: int) -> Tensor:
    rows = torch.atleast_1d(as_tensor(values, name, CPU))
    if rows.shape[-1] != size:
        raise ValueError(f"{name} has shape {tuple(rows.shape)}, expected ({size},) or (problems, {size}).")
    return rows


def _sent(last: Tensor, earlier: ArrayLike | None, past: int) -> Tensor:
    """Returns the earlier inputs, and the last twice. The oldest is repeated to make `past` + 1 at least."""
    before = last[..., None, :] if earlier is None else as_tensor(earlier, "earlier", CPU)
    if before.ndim < 2 or before.shape[-1] != last.shape[-1]:
        raise ValueError(f"earlier has shape {tuple(before.shape)}, expected (..., steps, {last.shape[-1]}).")
    batch = _common_batch(last.shape[:-1], before.shape[:-2])
    sent = torch.cat([before.expand(*batch, -1, -1), last[..., None, :].expand(*batch, 2, -1)], -2)
    count = sent.shape[-2]
    return sent[..., torch.arange(min(count - past - 1, 0), count, device=CPU).clamp_min(0), :]


def _as_references(reference: ArrayLike, horizon: int, n_outputs: int, batch: torch.Size) -> Tensor:
    """Returns (..., horizon, p). The rows of a matrix are either the horizon's steps or the problems."""
    wanted = as_tensor(reference, "reference", CPU)
    given = tuple(wanted.shape)
    if wanted.ndim == 0:
        wanted = wanted.expand(n_outputs)
    if n_outputs == 1 and wanted.ndim == 1 and len(wanted) > 1:
        wanted = wanted[:, None]
    if wanted.shape[-1] != n_outputs or (wanted.ndim > 2 and wanted.shape[-2] not in (1, horizon)):
        raise ValueError(
            f"reference has shape {given}. Give ({n_outputs},) or ({horizon}, {n_outputs}), or for several "
            f"problems (problems, 1, {n_outputs}) or (problems, {horizon}, {n_outputs})."
        )
    if wanted.ndim == 2 and batch[-1:] == (len(wanted),) == (horizon,) != (1,):
        raise ValueError(
            f"The {horizon} rows of reference may be the steps of the horizon or the problems. Give "
            "reference[None] for the first, or reference[:, None] for the second."
        )
    if wanted.ndim == 2 and len(wanted) != horizon and batch[-1:] != (len(wanted),) and len(wanted) > 1:
        raise ValueError(
            f"reference has {len(wanted)} rows, but the horizon has {horizon} steps. For that many problems "
            "from one state, give reference[:, None]."
        )
    is_by_problem = wanted.ndim == 2 and len(wanted) not in (1, horizon)
    if wanted.ndim == 1 or is_by_problem:
        wanted = wanted[..., None, :]
    return wanted.expand(*wanted.shape[:-2], horizon, n_outputs)


def _common_batch(*shapes: torch.Size) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError as error:
        raise ValueError(
            f"z, reference and the inputs hold different numbers of problems: {list(map(tuple, shapes))}. "
            "Give each the same number, or one for all."
        ) from error
