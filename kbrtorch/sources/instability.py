"""An unstable plant, as a hypothesis for the search."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.model.states import States, Unstable
from kbrtorch.selection.training_data import Places
from kbrtorch.support.arrays import identity

GROWTH = 2  # e-folds of the fastest mode, which make the prediction horizon


@dataclass(frozen=True)
class Instability:
    """A `StateHypothesis` that some mode grows, so that a model can predict only for that `horizon`."""

    horizon: float
    kind: str = "unstable"
    u_rest: None = None

    @classmethod
    def of_steps(cls, count: int, step: float) -> Instability:
        return cls(float(f"{count * step:.9g}"))

    def states(self, order: int) -> States:
        return States([], Unstable(order, self.horizon))

    def alignment(
        self, projection: BalancingMap, z: Tensor, runs: Dataset, places: Places, u_rest: Tensor
    ) -> Tensor:
        return identity(z.shape[1], z)
