"""Fixed-step integration through torchdiffeq, with the same steps as the C stepper."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint
from torchdiffeq._impl.odeint import SOLVERS

from kbrtorch.data.drive import evaluate
from kbrtorch.model.envelope import Envelope
from kbrtorch.model.expansion import Function
from kbrtorch.support.arrays import identity, is_transformed, to_numpy

MOST_SUBSTEPS = 1_000_000  # in one interval
_RK4_TIMES = (0, 1 / 3, 2 / 3, 1)  # torchdiffeq's rk4 is the 3/8 rule
_EXPONENTIAL_TIMES = (0, 0.5, 0.5, 1)  # the first two are the midpoint rule's
_SINGLE_BLUR = 1e-3  # the share by which rounding may lengthen an interval of a grid in float32
_METHODS = {2: "midpoint", 4: "rk4"}


def substeps(durations: Tensor, max_step: Tensor) -> Tensor:
    ratios = durations.detach() / max_step.to(durations.dtype)
    counts = (ratios * (1 - _SINGLE_BLUR * (ratios.dtype == torch.float32))).ceil().clamp_min(1)
    if counts.max() > MOST_SUBSTEPS:
        raise too_coarse(float(max_step))
    return counts.long()


def too_coarse(max_step: float) -> ValueError:
    return ValueError(
        f"An interval of t needs over {MOST_SUBSTEPS} of the model's steps of {max_step:.3g}. "
        "Check the unit of t, or use a finer grid."
    )


def integrate(
    field: Function, envelope: Envelope, durations: Tensor, pieces: Tensor, start: Tensor
) -> Tensor:
    """z at the ends of all intervals, (runs, K + 1, q).

    torchdiffeq sees a clock that counts steps. It can then neither miss a switch of the input nor
    interpolate, and each run may have its own durations.

    Args:
        field: F(z, u).
        envelope: gives the step and the method.
        durations: (K,) or (runs, K).
        pieces: the input polynomials, (runs, K, degree + 1, m).
        start: (runs, q).
    """
    durations = torch.atleast_2d(durations)
    counts = substeps(durations.amax(0), envelope.max_step)
    steps = (durations / counts).to(start.dtype).repeat_interleave(counts, 1).T[..., None]
    stiff, stages = bool(envelope.stiff), int(envelope.stages)
    times = _RK4_TIMES if stages == 4 and not stiff else _EXPONENTIAL_TIMES[:stages]
    inputs = _stage_inputs(pieces.to(start.dtype), to_numpy(counts).tolist(), times)
    if stiff:
        slope, method = (
            _exponential_increments(field, envelope.dynamics_slope, steps, inputs, stages),
            "euler",
        )
    else:
        stage_steps = (h for h in steps.unbind() for _ in times)
        slope, method = lambda _, z: next(stage_steps) * field(z, next(inputs)), _METHODS[stages]
    counts_in = start.dtype if len(steps) < 2**24 else torch.float64
    clock = torch.arange(len(steps) + 1, dtype=counts_in, device=start.device)
    if is_transformed():
        z = _stacked_steps(slope, start, clock, method)
    else:
        z = odeint(slope, start, clock, method=method)
    return z[torch.cat([counts[:1] * 0, counts.cumsum(0)])].transpose(0, 1)


def _stacked_steps(slope: Function, z: Tensor, clock: Tensor, method: str) -> Tensor:
    """What `odeint` gives. That writes into an array of its own, which `vmap` does not allow."""
    solver, path = SOLVERS[method](func=slope, y0=z, rtol=0, atol=0), [z]
    for now, later in itertools.pairwise(clock):
        path.append(
            path[-1] + solver._step_func(lambda t, z, **_: slope(t, z), now, later - now, later, path[-1])[0]
        )
    return torch.stack(path)


def _stage_inputs(pieces: Tensor, counts: list[int], times: tuple[float, ...]) -> Iterator[Tensor]:
    for piece, count in zip(pieces.unbind(1), counts, strict=True):
        for step in range(count):
            yield from (evaluate(piece, (step + time) / count) for time in times)


def _exponential_increments(
    field: Function, L: Tensor, steps: Tensor, inputs: Iterator[Tensor], stages: int
) -> Callable[[Tensor, Tensor], Tensor]:
    """Krogstad's or midpoint steps, exact for the linear part L z, as increments for Euler's method."""
    # Steps that differ only by rounding share their matrices.
    group = torch.from_numpy(
        np.unique((np.log(to_numpy(steps), dtype=float) * 1e11).round(), return_inverse=True)[1]
    )
    group = group.view(steps.shape).to(steps.device)
    distinct = steps.new_zeros(int(group.max()) + 1, 1, 1)
    distinct = distinct.scatter(0, group.reshape(-1, 1, 1), steps.reshape(-1, 1, 1))
    table = exponential_matrices(L, distinct)
    groups = iter(group[..., 0] if len(distinct) > 1 else group[:, :1, 0])

    def increment(_: Tensor, z: Tensor) -> Tensor:
        matrices = table[next(groups)]
        first = field(z, next(inputs))

        def times(index: int, vectors: Tensor) -> Tensor:
            if len(matrices) == 1:
                return vectors @ matrices[0, index].T
            return (matrices[:, index] @ vectors[..., None])[..., 0]

        def defect(move: Tensor) -> Tensor:
            return field(z + move, next(inputs)) - first - move @ L.T

        half, whole = times(0, first), times(2, first)
        second = defect(half)
        if stages == 2:
            return whole + times(3, second)
        third = defect(half + times(1, second))
        fourth = defect(whole + times(3, third))
        return whole + times(4, second + third) + times(5, fourth)

    return increment


def exponential_matrices(L: Tensor, steps: Tensor) -> Tensor:
    """The six of Krogstad's method, (N, 6, q, q), for steps (N, 1, 1)."""
    half_1, half_2, _ = (steps * phi for phi in _phi_functions(steps / 2 * L))
    phi_1, phi_2, phi_3 = (steps * phi for phi in _phi_functions(steps * L))
    return torch.stack([half_1 / 2, half_2, phi_1, 2 * phi_2, 2 * phi_2 - 4 * phi_3, 4 * phi_3 - phi_2], 1)


def _phi_functions(A: Tensor) -> tuple[Tensor, ...]:
    """φ₁, φ₂ and φ₃ of the matrices A (N, q, q), where φ_k(A) = Σ_j A^j/(j + k)!."""
    q = A.shape[-1]
    shift = identity(4 * q, A).roll(q, 1).triu()
    exponential = torch.linalg.matrix_exp(shift + torch.nn.functional.pad(A, (0, 3 * q, 0, 3 * q)))
    return exponential[:, :q, q:].split(q, 2)
