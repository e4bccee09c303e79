"""Gradients of outputs with respect to earlier states, by integrating the adjoint equation backwards."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from kbrtorch.solvers.algebraic import correction
from kbrtorch.solvers.equations import DENSE_STATES, Equations
from kbrtorch.solvers.integrator import Force, Integrator
from kbrtorch.solvers.matrices import on_rows
from kbrtorch.solvers.sparse import Factor, KeptFactors, column_differences
from kbrtorch.support.arrays import evenly_spaced

_TOLERANCE = 3e-3  # the gradients only choose a subspace
_FEW_COLOURS = 30


class _AdjointFlow:
    """Eᵀ μ' = Jᵀ μ in reversed time, with J frozen at the middle of the interval.

    Only one evaluation of f is ever on autograd's tape, so memory does not grow with the horizon.
    """

    autonomous = True

    def __init__(
        self, equations: Equations, x: Tensor, u: Tensor, size: Tensor, autograd: bool, kept: KeptFactors
    ) -> None:
        self._kept = kept
        self.equations, self.x, self.u, self.size = equations, x, u, size
        self.taped = None
        if autograd:
            with torch.enable_grad():
                self.taped = equations.force(x.requires_grad_(), u)
            if not self._pull_back(torch.ones_like(x)).isfinite().all():  # such as √x at 0
                self.taped = None

    @cached_property
    def _values(self) -> np.ndarray:
        return self.equations.jacobians(self.x.detach(), self.u, self.size)

    @cached_property
    def _transposed(self) -> sp.csc_array:
        return self.equations.pattern.block_diagonal(self._values).T

    def _pull_back(self, adjoints: Tensor) -> Tensor:
        if self.taped is None:
            return on_rows(self._transposed.dot, adjoints.flatten()).view_as(adjoints)
        return torch.autograd.grad(self.taped, self.x, adjoints, retain_graph=True)[0]

    def of_runs(self, runs: Tensor) -> Force:
        if len(runs) == len(self.x):
            return lambda x, _: self._pull_back(x)
        return lambda x, _: self._pull_back(torch.zeros_like(self.x).index_copy_(0, runs, x))[runs]

    def linearised(self, x: Tensor, fraction: Tensor, runs: Tensor, size: Tensor) -> Factor:
        return self._kept.factor(self._values[runs.tolist()], runs)


@torch.no_grad()
def output_gradients(
    equations: Equations, t: Tensor, u: Tensor, x: Tensor, directions: Tensor, lags: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """∂(direction · y(t_end)) / ∂x(t_end − lag), for end times spread evenly over the runs.

    Args:
        equations: those that made the runs.
        t: times, (T,).
        u: inputs, (runs, T, m).
        x: states, (runs, T, n).
        directions: one weighting of the outputs for each adjoint, (B, p).
        lags: increasing numbers of steps, (L,).

    Returns:
        The gradients (N, n), the states where they were taken (N, n), and their indices into `lags` (N,).
    """
    count = len(directions)
    ends = (len(t) - 1 - evenly_spaced(count * (len(t) - 1), count, t.device) // count).tolist()  # descending
    runs = torch.arange(count, device=t.device) % len(x)
    size = (x.amax((0, 1)) - x.amin((0, 1))).expand(count, -1)
    mass = equations.mass and equations.mass.transposed()
    adjoints = _final_gradients(equations, x[runs, ends], u[runs, ends], directions, size)
    # Through the algebraic variables to the differential ones.
    if mass is not None and equations.is_algebraic:
        values = equations.jacobians(x[runs, ends], u[runs, ends], size)
        multipliers = correction(mass, equations.pattern, values, transpose=True)(adjoints)
        adjoints = adjoints + on_rows(
            equations.pattern.block_diagonal(values).T.dot, multipliers.flatten()
        ).view_as(adjoints)
    adjoints = adjoints if mass is None else mass.solve(adjoints)
    kept = KeptFactors(equations.pattern, transpose=True)
    integrator = Integrator(
        adjoints, torch.zeros_like(x[0, 0]), mass, _TOLERANCE, lambda: not equations.pattern.is_banded
    )
    integrator.floor, integrator.units = 1e-2, 1 / equations.units
    # With few colours, a sparse Jacobian costs less than the many passes of autograd that it replaces.
    autograd = equations.differentiable and (
        x.shape[2] > DENSE_STATES or equations.pattern.colours.max() > _FEW_COLOURS
    )
    integrator.stiff_steps = 20 if autograd else 3
    index_of = {lag: index for index, lag in enumerate(lags.tolist())}
    times, gradients, states, indices = t.tolist(), [], [], []
    for k in range(len(t) - 1, -1, -1):
        started = sum(end > k for end in ends)
        if started:
            active = runs[:started]
            middle = (x[active, k] + x[active, k + 1]) / 2
            if equations.is_algebraic:  # the variables at the next node already belong to the next input
                middle = x[active, k]
            flow = _AdjointFlow(
                equations, middle, u[active, k], size[:started], autograd and not integrator.stiff, kept
            )
            adjoints = integrator.advance(flow, adjoints, times[k], times[k + 1] - times[k], started)
        due = [b for b, end in enumerate(ends) if end - k in index_of]
        gradients.append(adjoints[due])
        states.append(x[runs[due], k])
        indices += [index_of[ends[b] - k] for b in due]
    found = torch.cat(gradients)
    return found if mass is None else mass.times(found), torch.cat(states), lags.new_tensor(indices)


def _final_gradients(equations: Equations, x: Tensor, u: Tensor, directions: Tensor, size: Tensor) -> Tensor:
    if equations.differentiable:
        with torch.enable_grad():
            (gradients,) = torch.autograd.grad(
                (equations.output(x.requires_grad_(), u) * directions).sum(), x
            )
        if gradients.isfinite().all():
            return gradients
    x, rows = x.detach(), []
    steps = equations.difference_steps(x, size)
    for state, held, direction, step in zip(x, u, directions, steps, strict=True):
        jacobian = column_differences(partial(equations.output, u=held), state, step)
        rows.append(on_rows(jacobian.T.dot, direction))
    return torch.stack(rows)
