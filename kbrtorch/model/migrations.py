"""Bringing the contents of an older model file up to the present format, one version at a time.

Each migration changes in place the description of the model's arguments, and the tensors by their names.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from kbrtorch.model.blocks import Directions
from kbrtorch.model.channels import REPORTED, Channels
from kbrtorch.model.dead_time import dead_time_of
from kbrtorch.model.decoder import Decoder
from kbrtorch.model.encoder import TransformedMap
from kbrtorch.model.envelope import REGION_MARGIN, no_axes, no_input_limits, unlimited
from kbrtorch.model.expansion import KernelExpansion
from kbrtorch.model.logarithm import logarithm_of
from kbrtorch.model.states import Conserved, Integrating, Stable, States
from kbrtorch.model.storage import Description, build, build_arguments, describe, tensor_names
from kbrtorch.model.uncertainty import Bands

Tensors = dict[str, Tensor]


def _from_format_1(model: Description, tensors: Tensors) -> None:
    """Format 1 had steps of four stages, and a plain box as its region. What else it lacks is optional."""
    defaults = {"stages": 4, "unbounded": 0, "settling": 0}
    added = {name: torch.tensor(value, device="cpu") for name, value in defaults.items()}
    rest = tensors["envelope.z_rest"]
    _add_to_envelope(model, tensors, added | no_axes(len(rest) + len(tensors["envelope.u_rest"]), rest))


def _add_to_envelope(model: Description, tensors: Tensors, added: Tensors) -> None:
    for name, values in added.items():
        tensors[f"envelope.{name}"] = values
        model["envelope"]["arguments"][name] = {"tensor": f"envelope.{name}"}


def _from_format_2(model: Description, tensors: Tensors) -> None:
    """In format 2 the filter's disturbances were independent, and a decoder had no modes."""
    if "decoder.weight" in tensors:
        _factor_decoder(model, tensors)
    if "noise.states" in tensors:
        tensors["noise.correlation"] = torch.ones_like(tensors["noise.states"][0]).diag()
        added = {"correlation": {"tensor": "noise.correlation"}, "alertness": {"value": 0.0}}
        model["noise"]["arguments"] |= added


def _from_format_3(model: Description, tensors: Tensors) -> None:
    """Format 3 had flags in place of blocks, state groups and transforms, and kept settings in `info`.

    Its inputs and outputs had no limits, and the inputs' range is known only with the region's margin.
    """
    info = model["info"]["value"]
    positive = model.pop("positive", {"value": []})["value"]
    parts = {
        "states": _state_groups(model, tensors),
        "input_transform": dead_time_of(model.pop("delays", {"value": []})["value"]),
        "output_transform": logarithm_of(positive),
        "channels": Channels(**{name: info[name] for name in REPORTED if name in info}),
        "ridge": info.get("fixed_ridge"),
        "validation_error": info["validation_error"],
    }
    model |= {name: describe(each, {}) for name, each in parts.items()}
    _convert_expansions(model, tensors)
    rest, *shifts = (tensors[f"envelope.{name}"] for name in ("z_rest", "u_shift", "y_shift"))
    _add_to_envelope(model, tensors, no_input_limits(len(rest), *shifts) | {"y_limits": unlimited(shifts[1])})
    low, high = tensors["envelope.u_region"]
    margin = ((high - low) * REGION_MARGIN / (1 + 2 * REGION_MARGIN)).nan_to_num(0, 0, 0)
    _add_to_envelope(model, tensors, {"u_range": torch.stack([low + margin, high - margin])})
    if "class" in model["decoder"]:
        model["decoder"]["arguments"]["is_field"] = {"value": "fields" in info}
        _mend_band_of_twin(tensors)
        _mend_positive_field(model, tensors, positive)


MIGRATIONS: tuple[Callable[[Description, Tensors], None], ...] = (
    _from_format_1,
    _from_format_2,
    _from_format_3,
)


def _factor_decoder(model: Description, tensors: Tensors) -> None:
    """The decoder was one function, with an output for each state less its value at rest."""
    function = _take_expansion(model["decoder"], tensors)
    rest = next(values for name, values in tensors.items() if re.fullmatch(r"encoder\..*x_rest", name))
    modes, weights = torch.linalg.qr((function.weight.detach().double() * function.scale).T)
    function.weight, function.scale = nn.Parameter(weights.T.to(rest)), rest.new_ones(len(weights))
    anchors = tensors["envelope.anchors"]
    slope = function.linearise(anchors, anchors[:, :0], function.coefficients().detach())[1].mean(0).to(rest)
    whole = {"name": "x", "size": len(rest), "components": 1, "on": None, "gain": 1.0}
    decoder = Decoder(function, None, slope, torch.cat([rest[None], modes.T.to(rest)]), [whole], None, None)
    model["decoder"] = _put(decoder, "decoder.", tensors)


def _state_groups(model: Description, tensors: Tensors) -> States:
    flags = model["closure"]["arguments"]["regression"]["arguments"]
    count, conserved, tilted = (
        flags.get(name, {"value": 0})["value"] for name in ("hidden", "conserved", "tilted")
    )
    for name in ("unbounded", "settling"):
        del model["envelope"]["arguments"][name]
    is_bounded, rate = not tensors.pop("envelope.unbounded"), float(tensors.pop("envelope.settling"))
    kind = Conserved if conserved else Integrating
    leading = [kind(count, is_bounded, rests_on_axis=not tilted)] if count else []
    return States(leading, Stable(len(tensors["envelope.z_rest"]) - count, rate))


def _convert_expansions(arguments: Description, tensors: Tensors) -> None:
    """Replaces every `KernelExpansion` among the arguments, at any depth, by an `Expansion`."""
    for name, part in arguments.items():
        if part.get("class") == "KernelExpansion":
            arguments[name] = _put(_take_expansion(part, tensors), _prefix_of(part), tensors)
        elif "arguments" in part:
            _convert_expansions(part["arguments"], tensors)


def _take_expansion(description: Description, tensors: Tensors) -> KernelExpansion:
    """Builds a function of an older format, and removes its tensors."""
    described, prefix = dict(description["arguments"]), _prefix_of(description)
    directions = described.pop("directions", {}).get("arguments")
    arguments: dict[str, Any] = build_arguments(described, tensors)
    if directions is not None:
        arguments["directions"] = Directions(
            build(directions["vectors"], tensors), directions["hidden"]["value"]
        )
    own = {name: tensors.pop(name) for name in list(tensors) if name.startswith(prefix)}
    of_kernel = f"{prefix}kernel."
    scales = {name.removeprefix(of_kernel): each for name, each in own.items() if name.startswith(of_kernel)}
    arguments["kernel"].load_state_dict(scales)
    return KernelExpansion(**arguments)


def _prefix_of(function: Description) -> str:
    return function["arguments"]["weight"]["tensor"].removesuffix("weight")


def _put(part: nn.Module, prefix: str, tensors: Tensors) -> Description:
    tensors |= part.state_dict(prefix=prefix)
    return describe(part, tensor_names(part, prefix))


def _mend_band_of_twin(tensors: Tensors) -> None:
    """A twin's decoder kept band weights for inputs that had become constants, but not which those were."""
    band, weights = tensors.get("decoder.errors.band"), tensors.get("bands.weights")
    if band is not None and weights is not None and len(band) > len(weights):
        n_inputs = len(tensors["envelope.u_rest"])
        n_removed = (len(band) - len(weights)) // Bands.N_TIME_CONSTANTS
        fixed, by_input, others = Bands.split_by_input(band, n_inputs + n_removed)
        averaged = by_input.mean(1, keepdim=True).expand(-1, n_inputs)
        tensors["decoder.errors.band"] = Bands.join_by_input(fixed, averaged, others)


def _mend_positive_field(model: Description, tensors: Tensors, positive: list[int]) -> None:
    """Where positive outputs were the field itself, the decoder gave their logarithms."""
    rest, y_shift = tensors["decoder.modes"][0], tensors["envelope.y_shift"]
    if not positive or rest.shape != y_shift.shape or not torch.allclose(rest, y_shift, 1e-4, 1e-6):
        return
    transform = logarithm_of(positive)
    model["decoder"]["arguments"]["transform"] = describe(transform, {})
    if "class" in model["encoder"]:
        encoder = build(model["encoder"], tensors)
        own = {name: tensors.pop(name) for name in list(tensors) if name.startswith("encoder.")}
        encoder.load_state_dict({name.removeprefix("encoder."): each for name, each in own.items()})
        model["encoder"] = _put(TransformedMap(transform, encoder), "encoder.", tensors)
