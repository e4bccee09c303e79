"""From original states to the state of a trained model."""

from __future__ import annotations

from torch import Tensor, nn

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.regression.expansion import KernelExpansion


class RefinedMap(nn.Module):
    """z = Π_q(x) + correction(Π_r(x)), with r ≥ q.

    Fine-tuning bends the model's coordinates away from the first q balanced ones. The correction follows it.
    """

    def __init__(self, balancing_map: BalancingMap, correction: KernelExpansion) -> None:
        super().__init__()
        self.balancing_map, self.correction = balancing_map, correction.requires_grad_(False)

    @property
    def x_rest(self) -> Tensor:
        return self.balancing_map.x_rest

    def forward(self, x: Tensor) -> Tensor:
        coordinates = self.balancing_map(x)
        correction = self.correction(coordinates)
        return coordinates[..., : correction.shape[-1]] + correction


class StartMap(nn.Module):
    """Of a black box's states, or of the few numbers that it begins from. Their count tells which.

    Args:
        of_states: the encoder of the states.
        function: z, from (start − usual) / units.
        usual, units: (k,).
    """

    usual: Tensor
    units: Tensor

    def __init__(
        self, of_states: BalancingMap | RefinedMap, function: KernelExpansion, usual: Tensor, units: Tensor
    ) -> None:
        super().__init__()
        self.of_states, self.function = of_states, function.requires_grad_(False)
        self.register_buffer("usual", usual)
        self.register_buffer("units", units)

    @property
    def x_rest(self) -> Tensor:
        return self.of_states.x_rest

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != len(self.usual):
            return self.of_states(x)
        return self.function((x - self.usual) / self.units)
