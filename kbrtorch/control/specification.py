"""What a user asks of a controller, checked and with its defaults filled in."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.control.timing import Timing
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import as_tensor, to_numpy
from kbrtorch.support.channels import places_of

_NO_LIMITS = np.array([[-math.inf], [math.inf]])


@dataclass(frozen=True)
class Specification:
    """All that defines a controller, but for its model and its weights. Limits are in the user's units."""

    timing: Timing
    measured: list[int]
    unknown: Any  # as `Filter` takes them
    noise: Any
    input_limits: np.ndarray  # (2, manipulated)
    move_limits: np.ndarray  # (2, manipulated)
    output_limits: np.ndarray  # (2, outputs)
    offset_gain: float
    keep_to_region: bool
    terminal_cost: bool
    max_iterations: int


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


def roles_of_inputs(model: Dynamics, measured: Any, unknown: Any) -> tuple[list[int], list[int], list[int]]:
    """Returns the places of the manipulated inputs, the measured ones and the unknown ones."""
    names = model.channels.input_names
    are_measured, are_unknown = places_of(measured, names, "measured"), places_of(unknown, names, "unknown")
    if both := set(are_measured) & set(are_unknown):
        raise ValueError(f"{names[both.pop()]!r} is both measured and unknown. Leave it out of one.")
    manipulated = [k for k in range(len(names)) if k not in are_measured + are_unknown]
    if not manipulated:
        raise ValueError(
            f"The controller has no input to set: the model's are {names}, and none is left beside those "
            "that are measured or unknown."
        )
    return manipulated, are_measured, are_unknown


def input_limits_of(limits: Any, model: Dynamics, inputs: Chosen) -> np.ndarray:
    """Returns (2, manipulated). An input that the `limits` do not name keeps to its trained range."""
    trained = to_numpy(model.envelope.u_range).astype(float)[:, inputs.places]
    is_default = isinstance(limits, str) and limits.lower() == "trained"
    return limits_of({} if is_default else limits, inputs, "input_limits", trained)


def move_limits_of(limits: Any, inputs: Chosen) -> np.ndarray:
    """Returns (2, manipulated). One number in place of a pair limits the moves in both directions."""

    def as_pair(limit: Any) -> Any:
        return (-limit, limit) if isinstance(limit, Real) else limit

    pairs = {key: as_pair(each) for key, each in limits.items()} if isinstance(limits, Mapping) else None
    found = limits_of(as_pair(limits) if pairs is None else pairs, inputs, "move_limits")
    if (found[0] > 0).any() or (found[1] < 0).any():
        raise ValueError(
            f"move_limits must let an input stay where it is, as (-0.1, 0.1) does. Got {limits}."
        )
    return found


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


def weights_of(weights: Any, channels: Chosen, argument: str, default: np.ndarray) -> Tensor:
    """Returns a parameter (channels,), or the user's own tensor if a gradient is to reach that."""
    if isinstance(weights, Tensor) and weights.requires_grad:
        checked_weights(weights, channels, argument)
        return weights
    if isinstance(weights, Mapping):
        named = dict(channels.items(weights, argument))
        weights = [named.get(k, each) for k, each in enumerate(default)]
    values = as_tensor(default if weights is None else weights, argument)
    return torch.nn.Parameter(checked_weights(values, channels, argument).clone())


def checked_weights(weights: Tensor, channels: Chosen, argument: str) -> Tensor:
    """Returns (channels,), in float64 on the CPU."""
    values = channels.selected(as_tensor(weights, argument, "cpu"), argument)
    if (values < 0).any():
        raise ValueError(
            f"{argument} cannot be negative, got {values.tolist()}. To tune weights, tune their logarithms."
        )
    return values
