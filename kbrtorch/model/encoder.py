"""From original states to the state of a trained model."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.storage import storable
from kbrtorch.model.transforms import OutputTransform
from kbrtorch.support.arrays import all_finite


@storable
class RefinedMap(nn.Module):
    """z = Π_q(x) + correction(Π_r(x)), with r ≥ q.

    Fine-tuning moves the model's coordinates away from the first q balanced ones. The correction follows it.
    """

    def __init__(self, balancing_map: BalancingMap, correction: Expansion) -> None:
        super().__init__()
        self.balancing_map, self.correction = balancing_map, correction.requires_grad_(False)

    @property
    def x_rest(self) -> Tensor:
        return self.balancing_map.x_rest

    def forward(self, x: Tensor) -> Tensor:
        coordinates = self.balancing_map(x)
        correction = self.correction(coordinates)
        return coordinates[..., : correction.shape[-1]] + correction


@storable
class StartMap(nn.Module):
    """Encodes a black box's states, or the few numbers that it begins from. Their count tells which.

    Args:
        of_states: the encoder of the states.
        function: z, from (start − usual) / units.
        usual, units: (k,).
    """

    usual: Tensor
    units: Tensor

    def __init__(self, of_states: Encoder, function: Expansion, usual: Tensor, units: Tensor) -> None:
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


@storable
class TransformedMap(nn.Module):
    """Encodes a field that was learned after a transform, as a positive one is by its logarithm."""

    def __init__(self, transform: OutputTransform, then: Encoder) -> None:
        super().__init__()
        self.transform, self.then = transform, then

    @property
    def x_rest(self) -> Tensor:
        return self.transform.to_user(self.then.x_rest)

    def forward(self, x: Tensor) -> Tensor:
        transformed = self.transform.to_core(x)
        if not all_finite(transformed):
            raise ValueError("x has entries that this field cannot have, such as 0 in a positive field.")
        return self.then(transformed)


@storable
class ExtendedMap(nn.Module):
    """Encodes for a twin that has gained states. They are taken to have settled, at (1, z) · `weights`."""

    weights: Tensor

    def __init__(self, first: Encoder, weights: Tensor) -> None:
        super().__init__()
        self.first = first
        self.register_buffer("weights", weights)

    @property
    def x_rest(self) -> Tensor:
        return self.first.x_rest

    def forward(self, x: Tensor) -> Tensor:
        z = self.first(x)
        return torch.cat([z, self.weights[0] + z @ self.weights[1:]], -1)


Encoder = BalancingMap | RefinedMap | StartMap | TransformedMap | ExtendedMap


def sizes_taken_by(encoder: Encoder) -> list[int]:
    """Returns the sizes of x that it accepts, the usual one first."""
    if isinstance(encoder, ExtendedMap):
        return sizes_taken_by(encoder.first)
    size = len(encoder.x_rest)
    return [len(encoder.usual), size] if isinstance(encoder, StartMap) else [size]
