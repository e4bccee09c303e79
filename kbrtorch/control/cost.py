"""The cost of a plan in scaled units, with its terminal cost. `cost.c` evaluates it.

The terminal cost is that of the linear-quadratic regulator, from the end of the horizon on. It is written in
the velocity form, whose state ξ holds the latest change of z, the errors e of the outputs, and the moves that
a dead time still holds back. Then ξ = 0 wherever the set point is reached and held, also for a nonlinear
model, and no steady state has to be computed.
"""

from __future__ import annotations

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.control.compensation import limits_of_the_core, steepest_slopes
from kbrtorch.control.predictor import Predictor
from kbrtorch.control.specification import Specification
from kbrtorch.control.timing import Timing
from kbrtorch.support.arrays import identity, to_numpy

# Penalties, beside the sum of all the weights.
_OUTPUT_PENALTY, _REGION_PENALTY = 1e3, 10
_DOUBLINGS = 14  # of the regulator's horizon
_LEAST_MOVE_WEIGHT, _STATE_WEIGHT = 1e-7, 1e-12  # which give every Riccati equation a solution
_LARGEST = 1e14


class Weights(NamedTuple):
    """They are divided by the sum of the first ones."""

    quantities: Tensor  # of the outputs, the states, the manipulated inputs and their moves
    terminal: Tensor  # (ξ, ξ)


class Limits(NamedTuple):
    """For each of those quantities."""

    low: np.ndarray
    high: np.ndarray
    penalties: np.ndarray  # infinite for a hard limit


def scaled_limits(predictor: Predictor, specification: Specification) -> Limits:
    """The states of a nonlinear model have the trained region as their soft limits."""
    model, manipulated = predictor.model, specification.timing.manipulated
    shift, scale = (to_numpy(each)[manipulated] for each in (model.envelope.u_shift, model.envelope.u_scale))
    has_region = specification.keep_to_region and not model.is_linear
    anywhere = np.repeat([[-math.inf], [math.inf]], model.order, 1)
    groups = [
        (to_numpy(predictor.scaled_output(torch.from_numpy(specification.output_limits))), _OUTPUT_PENALTY),
        (to_numpy(model.envelope.z_region) if has_region else anywhere, _REGION_PENALTY),
        ((limits_of_the_core(model, specification) - shift) / scale, math.inf),
        (specification.move_limits * steepest_slopes(model)[manipulated] / scale, math.inf),
    ]
    low, high = np.hstack([limits for limits, _ in groups])
    return Limits(low, high, np.concatenate([np.full(each.shape[1], penalty) for each, penalty in groups]))


def scaled_weights(
    predictor: Predictor, of_outputs: Tensor, of_moves: Tensor, linear_model: Tensor | None
) -> Weights:
    """From the weights in the user's units. Without a `linear_model`, the terminal cost is zero."""
    model, timing = predictor.model, predictor.timing
    w = of_outputs * predictor.output_units**2
    v = of_moves * model.envelope.u_scale[timing.manipulated] ** 2
    if not w.any():
        raise ValueError("All output_weights are zero, so there is nothing to control. Give one a weight.")
    w, v = (each / (w.sum() + v.sum()) for each in (w, v))
    quantities = torch.cat([w, w.new_zeros(model.order + len(v)), v])
    size = model.order + len(w) + sum(timing.extra_lags)
    if linear_model is None:
        return Weights(quantities, w.new_zeros(size, size))
    of_variables = torch.cat([w.new_full((model.order,), _STATE_WEIGHT), w, w.new_zeros(size)])[:size]
    A, B = _velocity_form(linear_model, model.order, timing)
    return Weights(quantities, _cost_to_go(A, B, of_variables.diag(), v.clamp_min(_LEAST_MOVE_WEIGHT)))


def _velocity_form(jacobian: Tensor, order: int, timing: Timing) -> tuple[Tensor, Tensor]:
    """Returns A and B of ξ⁺ = A ξ + B Δu."""
    n_results = len(jacobian)
    *firsts, size = accumulate(timing.extra_lags, initial=n_results)

    def place(j: int, lag: int) -> int:
        """Of an earlier move in ξ, or of the new one after ξ."""
        return firsts[j] + lag - 1 if lag else size + j

    both = jacobian.new_zeros(size, size + len(firsts))
    both[:n_results, [*range(order), *(place(*each) for each in timing.sources)]] = jacobian
    both[order:n_results, order:n_results] = identity(n_results - order, both)
    for j, length in enumerate(timing.extra_lags):
        for lag in range(length):
            both[place(j, lag + 1), place(j, lag)] = 1
    return both[:, :size], both[:, size:]


def _cost_to_go(A: Tensor, B: Tensor, Q: Tensor, move_weights: Tensor) -> Tensor:
    """Solves the Riccati equation by doubling, and returns the cost of all the steps after the present one.

    Where the inputs cannot remove all errors, ξ settles at some S ξ, and its cost would grow for ever. So
    only the cost of (I − S) ξ counts. S is the transition to the middle of the long horizon.
    """
    one, G, P = identity(len(A), A), B / move_weights @ B.T, Q
    for doubling in range(_DOUBLINGS + 1):
        settled, reach = torch.linalg.solve_ex(one + G @ P, torch.cat([A, G], 1)).result.split(len(A), 1)
        if doubling < _DOUBLINGS:
            A, G, P = A @ settled, G + A @ reach @ A.T, P + A.T @ P @ settled
    if not P.abs().max() < _LARGEST:
        raise ValueError(
            "The model has an unstable mode that the manipulated inputs cannot hold. Check which inputs are "
            "measured or unknown, shorten dt, or pass terminal_cost=False."
        )
    cost = (one - settled).T @ (P - Q) @ (one - settled)
    return (cost + cost.T) / 2
