"""Whether the parts of a loaded model fit together. The C code trusts every one of these."""

from __future__ import annotations

import math
from numbers import Real

import torch
from torch import Tensor, nn

from kbrtorch.closures import ProjectedClosure
from kbrtorch.reduced.decoder import Decoder
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.envelope import Envelope
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.regression.sections import Monomials

_MAY_BE_INFINITE = ("z_region", "u_region", "axes_region", "z_limits", "max_step")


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
        if isinstance(part, KernelExpansion):
            _check_expansion(part, name)
    rates = q if isinstance(model.closure, ProjectedClosure) else len(model.closure.regression.scale)
    _check_function(model.closure.regression, "closure.regression", q, m, rates)
    _check_function(model.output_map, "output_map", q, m, p)
    are_times = all(isinstance(each, Real) and 0 <= float(each) < math.inf for each in model.delays)
    _require(are_times and len(model.delays) in (0, m), "delays", "are not one time for each input")
    _require(
        all(type(each) is int and 0 <= each < p for each in model.positive), "positive", "are no outputs"
    )
    for kind, count in (("input", m), ("output", p)):
        _require(len(model.info[f"{kind}_names"]) == count, f"{kind}_names", f"are not {count}")
    _require(model.validation_error >= 0, "validation_error", "is no size")
    if (noise := model.noise) is not None:
        shapes = {"states": (2, q), "prior": (1 + m + q, q), "correlation": (q, q)}
        _check_shapes(noise, "noise", sensors=(p,), mismatch=(p,), **shapes)
        levels = torch.cat([noise.sensors, noise.mismatch, noise.states.flatten()])
        _require((levels >= 0).all() and 0 <= noise.alertness < math.inf, "noise", "has a negative level")
    if (bands := model.bands) is not None:
        signs = 6 + bool(model.closure.regression.hidden) + len(bands.time_constants) * (m + 1)
        _check_shapes(bands, "bands", draws=(len(bands.draws), model.size), weights=(signs, p), spreads=(q,))
        is_sound = (bands.weights >= 0).all() and (bands.spreads > 0).all() and min(bands.time_constants) > 0
        _require(is_sound, "bands", "has a negative size")
    if model.decoder is not None:
        _check_decoder(model.decoder, q, m, None if bands is None else len(bands.weights))
    # What only torch runs is simply tried.
    found = [model(0.0, model.envelope.z_rest), model.envelope.z_rest]
    if model.encoder is not None:
        found.append(model.encode(model.encoder.x_rest))
    _require(all(each.shape == (q,) for each in found), "encoder or closure", f"does not give {q} states")


def _check_envelope(envelope: Envelope, q: int, m: int, p: int) -> None:
    blank = Envelope.blank(q, *(torch.ones(size, device="cpu") for size in (m, m, p, p)))
    _check_shapes(envelope, "envelope", **{name: tuple(each.shape) for name, each in blank.named_buffers()})
    for name in ("u_scale", "y_scale", "max_step"):
        _require((getattr(envelope, name) > 0).all(), f"envelope.{name}", "is not positive")
    for name in _MAY_BE_INFINITE[:-1]:
        low, high = getattr(envelope, name)
        _require((low <= high).all(), f"envelope.{name}", "has a lower bound above its upper one")
    for name, allowed in {"stages": (2, 4), "stiff": (0, 1), "unbounded": range(q + 1)}.items():
        _require(getattr(envelope, name).item() in allowed, f"envelope.{name}", f"is none of {[*allowed]}")


def _check_decoder(decoder: Decoder, q: int, m: int, signs: int | None) -> None:
    k, n = len(decoder.slope), sum(each["size"] for each in decoder.quantities)
    _check_shapes(decoder, "decoder", slope=(k, q), modes=(1 + k, n))
    _check_function(decoder.function, "decoder.function", q, m, k)
    if decoder.alone is not None:
        _check_function(decoder.alone, "decoder.alone", q, 0, k)
    if decoder.errors is not None:
        by_entry = dict.fromkeys(("sizes", "total", "unexplained", "noise"), (n,))
        band = (signs or len(decoder.errors.band),)
        _check_shapes(decoder.errors, "decoder.errors", **by_entry, band=band, example=(2, n))


def _check_function(function: KernelExpansion, name: str, q: int, m: int, outputs: int) -> None:
    takes = function.n_states == q and function.n_inputs in (0, m) and function.centres.ndim == 2
    _require(takes and function.hidden in range(q + 1), name, f"does not take {q} states and {m} inputs")
    _check_shapes(function, name, scale=(outputs,))


def _check_expansion(function: KernelExpansion, name: str) -> None:
    features = function.n_unpenalised + function.n_sections + function.n_monomials + 2 * function.n_directions
    _check_shapes(function, name, weight=(features, len(function.scale)))
    if function.monomials is not None:
        _check_monomials(function.monomials, f"{name}.monomials", function.n_affine)
    if (directions := function.directions) is not None:
        fits = directions.vectors.ndim == 2 and 0 <= directions.hidden < directions.vectors.shape[1]
        _require(
            fits and directions.vectors.shape[1] <= function.n_affine, f"{name}.directions", "do not fit"
        )


def _check_monomials(monomials: Monomials, name: str, affine: int) -> None:
    _check_shapes(monomials, name, norms=(len(monomials.factors),))
    known: set[tuple[int, ...]] = {(place,) for place in range(1, affine)}
    for each in map(tuple, monomials.factors):
        divisors = {each[:k] + each[k + 1 :] for k in range(len(each))}
        is_new = len(each) > 1 and each not in known and list(each) == sorted(each)
        _require(is_new and divisors <= known, name, f"has {list(each)} out of place")
        known.add(each)


def _check_shapes(part: nn.Module, name: str, **shapes: tuple[int, ...]) -> None:
    for key, shape in shapes.items():
        found = tuple(getattr(part, key).shape)
        _require(found == shape, f"{name}.{key}", f"has shape {found}, and not {shape}")


def _require(holds: Tensor | bool, name: str, fault: str) -> None:
    if not holds:
        raise ValueError(f"{name} {fault}")
