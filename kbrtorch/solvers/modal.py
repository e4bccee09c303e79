"""Integrating M q″ + D q′ + K q = force(q, q′, u) in the modes of K and M.

A structure's high modes ring far faster than anything of interest, and a general solver must follow every
swing. Here each mode is stepped exactly, by Krogstad's exponential method, so only the force limits the step.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from torch import Tensor

from kbrtorch.data.drive import evaluate

MOST_UNKNOWNS = 3000  # the modes are a dense matrix of this size squared
_MOST_HALVINGS = 9
_CURVATURE_SHARE = 0.02


class Modes:
    """The mass-normalised modes `shapes` (n, n), with their stiffnesses and dampings (n,)."""

    def __init__(self, shapes: Tensor, duals: Tensor, stiffness: Tensor, damping: Tensor) -> None:
        self.shapes, self.duals, self.stiffness, self.damping = shapes, duals, stiffness, damping.diagonal()
        coupling = damping - self.damping.diag()  # goes with the force, unless the damping is classical
        scale = self.damping.abs().sqrt()
        self.coupling = coupling if (coupling.abs() > 1e-7 * scale * scale[:, None]).any() else None

    @classmethod
    def of(cls, M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, device: torch.device) -> Modes | None:
        """None unless M is positive definite, K symmetric, and both small enough."""
        if M.shape[0] > MOST_UNKNOWNS or any(
            abs(each - each.T).max() > 1e-9 * abs(each).max() for each in (M, K)
        ):
            return None
        try:
            values, shapes = scipy.linalg.eigh(K.toarray(), M.toarray())
        except np.linalg.LinAlgError:
            return None
        arrays = shapes, M @ shapes, values, shapes.T @ (D @ shapes)
        return cls(*(torch.from_numpy(np.ascontiguousarray(each)).to(device) for each in arrays))


class ModalIntegrator:
    """Advances runs x = (q, q′) by steps of 2⁻ᵏ intervals, which all runs share.

    Args:
        modes: of the linear part.
        force: of x (runs, 2n) and u (runs, m), giving (runs, n).
        tolerance: the error allowed in a step, relative to the largest displacement and speed so far.
    """

    def __init__(self, modes: Modes, force: Callable[[Tensor, Tensor], Tensor], tolerance: float) -> None:
        self.modes, self._force, self._tolerance = modes, force, tolerance
        self._halvings, self._reach = 0, modes.stiffness.new_zeros(())
        self._matrices = lru_cache(32)(self._find_matrices)

    def advance(self, x: Tensor, pieces: Tensor, duration: float) -> Tensor | None:
        """x at the end of the interval, or None if the force is too stiff for this method."""
        state = x.unflatten(1, (2, -1)) @ self.modes.duals
        first, done = self._modal_force(state, pieces, 0), 0.0
        while done < 1:
            share = min(2.0**-self._halvings, 1 / done.as_integer_ratio()[1])  # `done` is a multiple of it
            there, last, error = self._step(state, first, pieces, done, share, duration)
            reach = there.norm(dim=2).maximum(self._reach)
            excess = float((error.norm(dim=2) / (self._tolerance * reach + 1e-300)).nan_to_num(1e9).max())
            if excess <= 1:
                state, first, done, self._reach = there, last, done + share, reach
                self._halvings -= bool(excess < 0.04 and self._halvings)
            elif self._halvings == _MOST_HALVINGS:
                return None
            else:
                self._halvings += 1
        return (state @ self.modes.shapes.T).flatten(1)

    def _modal_force(self, state: Tensor, pieces: Tensor, fraction: float) -> Tensor:
        modes = self.modes
        force = self._force((state @ modes.shapes.T).flatten(1), evaluate(pieces, fraction)) @ modes.shapes
        return (force if modes.coupling is None else force - state[:, 1] @ modes.coupling.T)[:, None]

    def _step(
        self, state: Tensor, first: Tensor, pieces: Tensor, done: float, share: float, duration: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The new state (runs, 2, n), the force there (runs, 1, n), and an estimate of the error."""
        h = float(f"{share * duration:.10e}")  # steps of an even grid differ in their last digits
        (half, half_1, half_2, _), (whole, phi_1, phi_2, phi_3) = self._matrices(h / 2), self._matrices(h)
        midway, coasted = ((each * state[:, None]).sum(2) for each in (half, whole))
        midway, coasted = midway + half_1 * first, coasted + phi_1 * first
        second = self._modal_force(midway, pieces, done + share / 2) - first
        third = self._modal_force(midway + 2 * half_2 * second, pieces, done + share / 2) - first
        fourth = self._modal_force(coasted + 2 * phi_2 * third, pieces, done + share) - first
        there = coasted + (2 * phi_2 - 4 * phi_3) * (second + third) + (4 * phi_3 - phi_2) * fourth
        last = self._modal_force(there, pieces, done + share)
        # The stages may disagree, and the force may curve more than its parabola shows.
        disagreement = (4 * phi_3 - phi_2) * (last - first - fourth)
        curvature = phi_3 * (fourth - second - third)
        return there, last, disagreement.abs() + _CURVATURE_SHARE * curvature.abs()

    def _find_matrices(self, h: float) -> tuple[Tensor, ...]:
        """exp(hA) (2, 2, n), and h φ_k(hA) (2, n) applied to a unit force, for k = 1, 2 and 3."""
        stiffness = self.modes.stiffness
        pace = stiffness.abs().sqrt().clamp_min(1 / h)  # scales q, so that the matrices are balanced
        joint = stiffness.new_zeros(len(stiffness), 5, 5)
        joint[:, 0, 1], joint[:, 1, 0], joint[:, 1, 1] = (
            h * pace,
            -h * stiffness / pace,
            -h * self.modes.damping,
        )
        joint[:, 1, 2] = joint[:, 2, 3] = joint[:, 3, 4] = 1
        found = torch.linalg.matrix_exp(joint)[:, :2].permute(1, 2, 0).contiguous()
        found[0] /= pace
        found[:, 0] *= pace
        return found[:, :2], *(h * found[:, 2:]).unbind(1)
