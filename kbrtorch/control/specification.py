"""What a user asks of a controller, checked and with its defaults filled in."""

from __future__ import annotations

from collections.abc import Mapping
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
from kbrtorch.support.limits import Chosen, limits_of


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
    trained = to_numpy(model.input_transform.range_for_user(model.envelope.u_range)).astype(float)
    trained = trained[:, inputs.places]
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
