"""Limits and other values for some channels, in the forms that users give them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.channels import places_of

_NO_LIMITS = np.array([[-math.inf], [math.inf]])


@dataclass(frozen=True)
class Chosen:
    """The channels at those `places` among all the `names`, to which a setting applies."""

    names: Sequence[str]
    places: Sequence[int]

    def selected(self, values: Tensor, argument: str) -> Tensor:
        """Returns one value for each, from one for all, one for each, or one for each of the `names`."""
        if values.numel() == 1 and values.ndim <= 1:
            return values.expand(len(self.places))
        if values.shape == (len(self.names),):
            return values[list(self.places)]
        if values.shape != (len(self.places),):
            raise ValueError(
                f"{argument} has shape {tuple(values.shape)}. Give one number, or one for each of "
                f"{[self.names[k] for k in self.places]}."
            )
        return values

    def items(self, values: Mapping[Any, Any], argument: str) -> list[tuple[int, Any]]:
        """Returns the mapping's entries, by their positions among the chosen channels."""
        places = places_of(values, self.names, argument)
        if others := [self.names[k] for k in places if k not in self.places]:
            raise ValueError(
                f"{argument} has {others[0]!r}, which the controller does not set. Leave it out."
            )
        return [(self.places.index(k), each) for k, each in zip(places, values.values(), strict=True)]


def limits_of(limits: Any, channels: Chosen, argument: str, unnamed: np.ndarray = _NO_LIMITS) -> np.ndarray:
    """Returns (2, channels), from (low, high) or from a mapping of channels to such pairs."""
    if isinstance(limits, Mapping):
        found = np.broadcast_to(unnamed, (2, len(channels.places))).copy()
        for k, pair in channels.items(limits, argument):
            one = Chosen([channels.names[channels.places[k]]], [0])
            found[:, k] = _pair(pair, one, argument)[:, 0]
    else:
        found = _pair(limits, channels, argument)
    for place, (low, high) in zip(channels.places, found.T, strict=True):
        if not low <= high or low == math.inf or high == -math.inf:
            raise ValueError(
                f"{argument} leaves {channels.names[place]!r} no value, from {low:g} up to {high:g}. "
                "Give (low, high), each a number or one for each channel."
            )
    return found


def _pair(pair: Any, channels: Chosen, argument: str) -> np.ndarray:
    try:
        sides = [
            np.array(to_numpy(each) if isinstance(each, Tensor) else each, object)
            for each in ((None, None) if pair is None else pair)
        ]
        filled = [
            np.where(np.equal(side, None), none, side).astype(float)  # type: ignore[call-overload]
            for side, none in zip(sides, _NO_LIMITS[:, 0], strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{argument} must be (low, high), each a number, None or one for each channel, or else a mapping "
            f"from channels to such pairs. Got {pair!r}."
        ) from error
    return np.stack([to_numpy(channels.selected(torch.from_numpy(each), argument)) for each in filled])
