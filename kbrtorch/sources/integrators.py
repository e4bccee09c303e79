"""Integrators: lines of rest points, such as a battery's charge or a shaft's angle make.

Each source finds them in its own way, and describes them here. The search then tries them as a state group.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.similar_inputs import integrals
from kbrtorch.model.states import Conserved, Integrating, Stable, States
from kbrtorch.selection.training_data import Places
from kbrtorch.support.arrays import identity, least_squares_slopes, spread

SETTLING = 3  # the e-folds over the horizon by which a mode that counts as settled decays


@dataclass(frozen=True)
class Integrators:
    """A `StateHypothesis` that some states are integrators."""

    directions: Tensor  # (k, n), the most travelled first
    unbounded: bool  # whether nothing depends on the place along them, but for the outputs, linearly
    conserved: bool  # whether that place changes only while the input is off its rest
    settling: float  # a rate that all other modes exceed, or 0 if some are slow
    u_rest: Tensor | None = None  # the input under which they stand still, unless that is the source's own
    may_be_angle: bool = False  # whether there is one alone, on which only the outputs depend

    @property
    def kind(self) -> str:
        if self.unbounded:
            return "unbounded"
        return "conserved" if self.conserved else "bounded"

    def states(self, order: int) -> States:
        count, group = min(len(self.directions), order), Conserved if self.conserved else Integrating
        return States([group(count, bounded=not self.unbounded)], Stable(order - count, self.settling))

    def alignment(
        self, projection: BalancingMap, z: Tensor, runs: Dataset, places: Places, u_rest: Tensor
    ) -> Tensor:
        """Conserved states are also sheared, to lose whatever the other states explain of them beside ∫u."""
        order, units = z.shape[1], spread(z)
        count = min(len(self.directions), order)
        rotation = _to_first_axes(self.directions[:count] @ projection.weights / units) / units[:, None]
        if not self.conserved:
            return rotation
        assert runs.x is not None
        moves = (z - projection(runs.x[:, 0])[places[0]]) @ rotation
        causes = torch.cat([moves[:, count:], integrals(runs.durations, runs.nodes - u_rest)[places]], 1)
        slopes = least_squares_slopes(causes, moves[:, :count], 1e-6)
        shear = identity(order, z)
        shear[count:, :count] = -slopes[: order - count]
        return rotation @ shear


Kinds = list[Integrators | None]  # to try, where None stands for no integrator


def every_kind(directions: Tensor) -> Kinds:
    """Returns the kinds to try for integrators that the user names, and of which nothing else is known."""
    return [Integrators(directions, *each, 0.0) for each in ((True, False), (False, True), (False, False))]


def leading_directions(moves: Tensor, units: Tensor, least: float) -> Tensor:
    """Returns the main directions (k, n) of `moves` (N, n), along which they exceed `least` `units`."""
    _, sizes, directions = torch.linalg.svd(moves / units / len(moves) ** 0.5, full_matrices=False)
    return (directions * units)[(sizes > least) & (sizes > 0.03 * sizes[0])]


def _to_first_axes(directions: Tensor) -> Tensor:
    """Returns a matrix (q, q) that takes the `directions` (k, q) to the first axes, and the rest in order."""
    count, order = directions.shape
    others = torch.linalg.qr(directions.T, mode="complete").Q[:, count:]
    in_order = torch.linalg.eigh(
        others.T @ (torch.arange(order).to(directions)[:, None] * others)
    ).eigenvectors
    return torch.cat([torch.linalg.pinv(directions), others @ in_order], 1)
