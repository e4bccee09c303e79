"""Plans as a function that autograd can differentiate, through their optimality conditions.

A plan's variables V are its states, inputs and outputs. With its active limits fixed, it makes the Lagrangian
L = cost(V) + μᵀ c(V) stationary, where c = 0 says that each interval's results follow from its arguments.
For a loss ℓ(V), the implicit function theorem gives

    [∇²L  ∇cᵀ] [a]   [∇ℓ]
    [∇c    0 ] [b] = [ 0 ],        dℓ/dθ = −∂/∂θ (aᵀ ∇L + bᵀ c).

∇²L holds the model's curvature too, which the optimiser leaves out. It comes from central differences of the
compiled adjoint, for all intervals of all problems in one call.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor
from torch.autograd.function import once_differentiable

from kbrtorch.backends.c.adjoint import run_with_adjoint
from kbrtorch.control.compiled import Library, Solutions
from kbrtorch.control.cost import Weights, scaled_weights
from kbrtorch.control.design import Design
from kbrtorch.control.variables import Variables
from kbrtorch.support.arrays import pad, to_numpy

_NUDGE = 1e-5
_HARD_PENALTY = 1e8  # its error and that of rounding are then about equal
_DAMPING = 1e-12


class Planning(torch.autograd.Function):
    """Gives the scaled manipulated inputs (problems, N, manipulated), the scaled outputs, and the outcomes.

    After the arguments of `Library.plan` come the two kinds of weights, and the model's trained parameters.
    """

    @staticmethod
    def forward(ctx: Any, library: Library, *tensors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        starts, references, inputs = map(to_numpy, tensors[:3])
        solutions, variables = library.plan(starts, references, inputs), Variables(library.design)
        V = variables.of(solutions, inputs)
        ctx.problem = library.design, variables, solutions, V, references.copy()
        ctx.originals = [(each.device, each.dtype) for each in tensors]
        outcomes = torch.from_numpy(solutions.outcomes)
        ctx.mark_non_differentiable(outcomes)
        return (
            torch.from_numpy(V[:, variables.decisions]),
            torch.from_numpy(V[:, variables.planned]),
            outcomes,
        )

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_u: Tensor, by_y: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        design, variables, solutions, V, references = ctx.problem
        seeds = np.zeros_like(V)
        seeds[:, variables.decisions], seeds[:, variables.planned] = to_numpy(by_u), to_numpy(by_y)
        with torch.enable_grad():
            conditions = _Conditions(
                design, variables, solutions, V, references, any(ctx.needs_input_grad[6:])
            )
            by_V, *others = conditions.gradients(seeds)
        by_V[:, variables.decisions] = 0  # the first of them share a row with inputs that are given
        found = [by_V[:, variables.states[0]], others[0], by_V[:, variables.given], *others[1:]]
        converted = [each.to(*original) for each, original in zip(found, ctx.originals, strict=False)]
        return None, *converted, *[None] * (len(ctx.originals) - len(found))


class _Conditions:
    """The optimality conditions of some solved problems, as functions of all that a gradient may reach."""

    def __init__(
        self,
        design: Design,
        variables: Variables,
        solutions: Solutions,
        V: np.ndarray,
        references: np.ndarray,
        with_parameters: bool,
    ) -> None:
        self._design, self._variables, predictor = design, variables, design.predictor
        given_weights = np.split(design.given_weights, [predictor.model.n_outputs])
        self._leaves = [torch.from_numpy(each).requires_grad_() for each in (V, references, *given_weights)]
        self._V, self._references = self._leaves[:2]
        parameters = [each.requires_grad_(with_parameters) for each in predictor.model.trained_leaves()]
        self._leaves += parameters if with_parameters else []
        linear_model = None
        if design.specification.terminal_cost:
            linear_model = (
                predictor.mean_jacobian(run_with_adjoint) if with_parameters else predictor.linear_model
            )
        self._weights: Weights = scaled_weights(predictor, self._leaves[2], self._leaves[3], linear_model)
        self._sides = variables.active_sides(solutions, V)
        self._penalties = np.where(self._sides, design.limits.penalties.clip(max=_HARD_PENALTY), 0)

    def gradients(self, seeds: np.ndarray) -> tuple[Tensor, ...]:
        """Returns those of the loss by V, the references, the weights and the parameters. `seeds` is ∇ℓ."""
        variables, slopes = self._variables, self._cost_slopes()
        multipliers, a, b = self._adjoint(to_numpy(slopes), seeds)
        of_cost = (torch.from_numpy(variables.differences(a)) * slopes).sum()
        # aᵀ ∇(μᵀ c) is a derivative along a, and the mean of its two points serves for bᵀ c.
        lengths = np.abs(a).max(1).clip(1e-300)[:, None, None]
        arguments, moves = self._V[:, variables.arguments], _NUDGE * a[:, variables.arguments] / lengths
        points = arguments + torch.from_numpy(np.stack([moves, -moves]))
        factors = [b / 2 + sign * multipliers * lengths / (2 * _NUDGE) for sign in (1, -1)]
        results = self._design.predictor.results(points, run_with_adjoint)
        of_model = (torch.from_numpy(np.stack(factors)) * results).sum()
        return torch.autograd.grad(of_model - of_cost, self._leaves, materialize_grads=True)

    def _cost_slopes(self) -> Tensor:
        """Returns half the cost's derivatives by the `differences`, (problems, N · quantities + ξ)."""
        limits, (weights, terminal), variables = self._design.limits, self._weights, self._variables
        quantities, last = variables.split(variables.differences(self._V))
        references = self._references[:, variables.reference_rows]
        errors = quantities - pad(references, (0, len(weights) - references.shape[2]))
        # At a hard limit the excess is too small to be known. Only its derivative matters.
        is_soft = (self._sides != 0) & np.isfinite(limits.penalties)
        low, high = self._widened_limits()
        bounds = low.where(torch.from_numpy(self._sides < 0), high)
        excess = quantities - bounds.where(torch.from_numpy(is_soft), quantities.detach())
        of_limits = torch.from_numpy(self._penalties) * excess
        order = self._design.predictor.model.order
        last_errors = last - pad(references[:, -1], (order, last.shape[1] - order - references.shape[2]))
        return torch.cat([(weights * errors + of_limits).flatten(1), last_errors @ terminal], 1)

    def _widened_limits(self) -> tuple[Tensor, Tensor]:
        """Returns (problems, 1, quantities) twice. The states' take in the start, as in optimiser.c."""
        limits, first = self._design.limits, self._design.predictor.model.n_outputs
        start = self._V[:, None, self._variables.states[0]]
        margins = first, len(limits.low) - first - start.shape[2]
        return (
            pad(start, margins, value=math.inf).minimum(torch.from_numpy(limits.low)),
            pad(start, margins, value=-math.inf).maximum(torch.from_numpy(limits.high)),
        )

    def _adjoint(self, slopes: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns μ and b (problems, intervals, q + p), and a (problems, V). All problems form one system."""
        variables, predictor, count = self._variables, self._design.predictor, len(seeds)
        arguments = self._V.detach()[:, variables.arguments[:, None]]
        points = torch.stack([arguments + sign * _NUDGE * predictor.columns for sign in (1, -1)])
        results = predictor.results(points.requires_grad_(), run_with_adjoint)
        jacobians = to_numpy(results[0] - results[1]).swapaxes(2, 3) / (2 * _NUDGE)

        by_columns, D = variables.selection(variables.columns, count), variables.difference_matrix(count)
        by_results = variables.selection(variables.results, count)
        constraints = by_results - _block_diagonal(jacobians) @ by_columns
        multipliers = splu(sp.csc_array(by_results @ constraints.T)).solve(
            -by_results @ (D.T @ slopes.ravel())
        )
        multipliers = multipliers.reshape(count, *variables.results.shape)

        (by_points,) = torch.autograd.grad(
            (results * torch.from_numpy(multipliers[:, :, None])).sum(), points
        )
        curvatures = to_numpy((by_points[0] - by_points[1]) @ predictor.columns.T) / (2 * _NUDGE)
        hessian = (
            D.T @ self._cost_curvatures(count) @ D - by_columns.T @ _block_diagonal(curvatures) @ by_columns
        )

        free = variables.selection(np.append(variables.results, variables.decisions), count)
        reduced = free @ hessian @ free.T + _DAMPING * sp.eye_array(free.shape[0])
        system = sp.block_array([[reduced, free @ constraints.T], [constraints @ free.T, None]], format="csc")
        right = np.append(free @ seeds.ravel(), np.zeros(multipliers.size))
        a, b = np.split(splu(system).solve(right), [free.shape[0]])
        return multipliers, (free.T @ a).reshape(seeds.shape), b.reshape(multipliers.shape)

    def _cost_curvatures(self, count: int) -> sp.csr_array:
        """Returns half the cost's second derivatives by the `differences`."""
        weights, terminal = map(to_numpy, self._weights)
        diagonal = np.pad((weights + self._penalties).reshape(count, -1), ((0, 0), (0, len(terminal))))
        of_one = sp.block_diag([sp.csr_array((diagonal.shape[1] - len(terminal),) * 2), terminal])
        return sp.csr_array(sp.diags_array(diagonal.ravel()) + sp.kron(sp.eye_array(count), of_one))


def _block_diagonal(blocks: np.ndarray) -> sp.csr_array:
    """Returns that of all the matrices in `blocks` (..., rows, columns)."""
    listed = blocks.reshape(-1, *blocks.shape[-2:])
    return sp.csr_array(sp.bsr_array((listed, np.arange(len(listed)), np.arange(len(listed) + 1))))
