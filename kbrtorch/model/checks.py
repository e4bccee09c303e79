"""Whether the parts of a loaded model fit together. The C code relies on every one of these checks."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from kbrtorch.model.decoder import Decoder
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.envelope import Envelope
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.uncertainty import Bands, NoiseLevels

_BOXES = ("z_region", "u_region", "u_range", "axes_region", "z_limits", "u_limits", "y_limits")
_MAY_BE_INFINITE = (*_BOXES, "max_step")


@torch.no_grad()
def check(model: Dynamics) -> None:
    """Raises a ValueError that names the first part that does not fit."""
    q, m, p = model.order, model.n_inputs, model.n_outputs
    _require(q > 0 and p > 0, "envelope", "has no states or no outputs")
    for name, values in model.state_dict().items():
        is_sound = ~values.isnan() if name.endswith(_MAY_BE_INFINITE) else values.isfinite()
        _require(is_sound.all(), name, "is not finite")
    _check_envelope(model.envelope, q, m, p)
    for name, part in model.named_modules():
        if isinstance(part, Expansion):
            _check_expansion(part, name)
    rates = q if model.is_projected else model.closure.regression.n_outputs
    _check_function(model.closure.regression, "closure.regression", q, m, rates)
    _check_function(model.output_map, "output_map", q, m, p)
    are_counts = all(type(group.size) is int and group.size >= 0 for group, _ in model.states.groups)
    _require(are_counts and model.states.order == q, "states", f"are not {q}")
    if model.states.parameters is not None:
        _report("states", model.states.parameters.fault(m))
    _report("input_transform", model.input_transform.fault(m))
    _report("output_transform", model.output_transform.fault(p))
    _require(len(model.channels.input_names) == m, "input_names", f"are not {m}")
    _require(len(model.channels.output_names) == p, "output_names", f"are not {p}")
    _require(model.validation_error >= 0, "validation_error", "is no size")
    _require(model.prediction_horizon > 0, "states", "have no positive horizon")
    if model.observer is not None:
        _check_shapes(model.observer, "observer", gain=(q, p))
        _require(0 < model.observer.step < math.inf, "observer.step", "is not positive")
    if model.passive_form is not None:
        _report("passive_form", model.passive_form.fault(q, m, p))
    if model.noise is not None:
        _check_noise(model.noise, q, m, p)
    if model.bands is not None:
        _check_bands(model.bands, model)
    if model.decoder is not None:
        _check_decoder(model.decoder, q, m, None if model.bands is None else len(model.bands.weights))
    # The parts that only torch runs are simply tried.
    found = [model(0.0, model.envelope.z_rest), model.envelope.z_rest]
    if model.encoder is not None:
        found.append(model.encode(model.encoder.x_rest))
    _require(all(each.shape == (q,) for each in found), "encoder or closure", f"does not give {q} states")


def _check_envelope(envelope: Envelope, q: int, m: int, p: int) -> None:
    blank = Envelope.blank(q, *(torch.ones(size, device="cpu") for size in (m, m, p, p)))
    _check_shapes(envelope, "envelope", **{name: tuple(each.shape) for name, each in blank.named_buffers()})
    for name in ("u_scale", "y_scale", "max_step"):
        _require((getattr(envelope, name) > 0).all(), f"envelope.{name}", "is not positive")
    for name in _BOXES:
        low, high = getattr(envelope, name)
        _require((low <= high).all(), f"envelope.{name}", "has a lower bound above its upper one")
    for name, allowed in {"stages": (2, 4), "stiff": (0, 1)}.items():
        _require(getattr(envelope, name).item() in allowed, f"envelope.{name}", f"is none of {[*allowed]}")


def _check_noise(noise: NoiseLevels, q: int, m: int, p: int) -> None:
    shapes = {"states": (2, q), "prior": (1 + m + q, q), "correlation": (q, q)}
    _check_shapes(noise, "noise", sensors=(p,), mismatch=(p,), **shapes)
    levels = torch.cat([noise.sensors, noise.mismatch, noise.states.flatten()])
    _require((levels >= 0).all() and 0 <= noise.alertness < math.inf, "noise", "has a negative level")


def _check_bands(bands: Bands, model: Dynamics) -> None:
    n_regressors = bands.n_regressors(model.n_inputs, has_drift=model.states.n_leading > 0)
    shapes = {"draws": (len(bands.draws), model.size), "weights": (n_regressors, model.n_outputs)}
    _check_shapes(bands, "bands", spreads=(model.order,), **shapes)
    is_sound = (bands.weights >= 0).all() and (bands.spreads > 0).all() and min(bands.time_constants) > 0
    _require(is_sound, "bands", "has a negative size")


def _check_decoder(decoder: Decoder, q: int, m: int, n_regressors: int | None) -> None:
    k, n = len(decoder.slope), sum(each["size"] for each in decoder.quantities)
    _check_shapes(decoder, "decoder", slope=(k, q), modes=(1 + k, n))
    _check_function(decoder.function, "decoder.function", q, m, k)
    _report("decoder.transform", decoder.transform.fault(n))
    if decoder.alone is not None:
        _check_function(decoder.alone, "decoder.alone", q, 0, k)
    if decoder.errors is not None:
        by_entry = dict.fromkeys(("sizes", "total", "unexplained", "noise"), (n,))
        band = (n_regressors or len(decoder.errors.band),)
        _check_shapes(decoder.errors, "decoder.errors", **by_entry, band=band, example=(2, n))


def _check_function(function: Expansion, name: str, q: int, m: int, outputs: int) -> None:
    fits = function.n_states == q and function.n_inputs in (0, m)
    _require(fits, name, f"does not take {q} states and {m} inputs")
    _check_shapes(function, name, scale=(outputs,))


def _check_expansion(function: Expansion, name: str) -> None:
    for block in function.blocks:
        _report(f"{name}.{block.name}", block.fault(function.n_columns))
    shape = sum(each.size for each in function.blocks), function.n_outputs
    _check_shapes(function, name, weight=shape)
    if function.allowed is not None:
        _check_shapes(function, name, allowed=shape)


def _check_shapes(part: nn.Module, name: str, **shapes: tuple[int, ...]) -> None:
    for key, shape in shapes.items():
        found = tuple(getattr(part, key).shape)
        _require(found == shape, f"{name}.{key}", f"has shape {found}, and not {shape}")


def _require(holds: Tensor | bool, name: str, fault: str) -> None:
    _report(name, None if holds else fault)


def _report(name: str, fault: str | None) -> None:
    if fault is not None:
        raise ValueError(f"{name} {fault}")
