"""Entries of a model's field as its outputs, and which entries tell the most."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from kbrtorch.reduced.decoder import Decoder
from kbrtorch.reduced.disturbances import guessed_levels
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.uncertainty import Bands
from kbrtorch.support.arrays import as_vector, spread

MOST_OUTPUTS = 4096

_OF_OTHER_OUTPUTS = (
    *("test_error", "least_squares_test_error", "selection_error", "scatter"),
    *("varied_error", "worst_varied_error", "columns", "speed_up", "outputs_are_modes"),
    *("output_errors", "output_weights", "uncorrected_error"),
)
_ALERTNESS = 1 / 4**2  # of several sensors, one is often two standard deviations off by chance
_USUAL_NOISE = 0.02  # of a quantity's size
_SAMPLES_AVERAGED = 10  # by a filter, which averages noise away but not the decoder's own error


@torch.no_grad()
def observing(model: Dynamics, decoder: Decoder, entries: Tensor, alike: bool = False) -> dict[str, Any]:
    """The parts of a model whose outputs are those entries. The large ones are shared with `model`.

    Outputs that are `alike` share one scale, so that training keeps to their joint norm.
    """
    if len(entries) > MOST_OUTPUTS:
        raise ValueError(
            f"A model can have {MOST_OUTPUTS} outputs at most, not {len(entries)}. For more, use decode, "
            "or export with field=True."
        )
    closure, envelope, noise, output = copy.deepcopy(
        (model.closure, model.envelope, model.noise, decoder.function)
    )
    rest, modes, errors = decoder.modes[0, entries], decoder.modes[1:, entries], decoder.errors
    sizes = (
        spread(decoder(envelope, envelope.anchors, None, entries))
        if errors is None
        else errors.sizes[entries]
    )
    moves = sizes > 1e-9 * rest.abs()
    sizes = (
        sizes.square().mean().sqrt().repeat(len(sizes)) if alike else sizes.where(moves, spread(rest[None]))
    )
    output.weight = torch.nn.Parameter((output.weight * output.scale) @ modes / sizes)
    output.scale = torch.ones_like(sizes)
    if output.directions is not None:
        output.directions.requires_grad_()
    envelope.y_shift, envelope.y_scale, envelope.output_slope = rest, sizes, (modes / sizes).T @ decoder.slope
    info = copy.deepcopy({key: each for key, each in model.info.items() if key not in _OF_OTHER_OUTPUTS})
    info |= {"output_names": decoder.names(entries), "observed": entries.tolist()}
    if columns := model.info.get("columns"):
        info["columns"] = columns | {"outputs": [], "units": columns["units"] | {"outputs": []}}
    bands = None
    if errors is None or noise is None or model.bands is None:
        noise = None
    else:
        total, unexplained, white = (
            each[entries] / sizes for each in (errors.total, errors.unexplained, errors.noise)
        )
        info["validation_error"] = float(total[moves].mean()) if moves.any() else 0.0
        info["output_errors"] = total.tolist()
        noise.sensors, noise.mismatch = white**2, unexplained**2
        noise.alertness = min(noise.alertness, _ALERTNESS)
        unknowns = sum(each.numel() for each in (*closure.regression.unknowns(), *output.unknowns()))
        weights = errors.band[:, None] * total**2
        bands = Bands(
            total.new_zeros(0, unknowns), weights, model.bands.time_constants, model.bands.spreads.clone()
        )
    return {
        "closure": closure,
        "output_map": output,
        "envelope": envelope,
        "encoder": model.encoder,
        "decoder": model.decoder,
        "info": info,
        "delays": model.delays,
        "bands": bands,
        "noise": noise,
    }


@torch.no_grad()
def best_sensors(model: Dynamics, decoder: Decoder, count: int, among: Tensor, noise: Any) -> list[int]:
    """Each in turn lowers the field's expected error the most, given those before it.

    With P the covariance of z, a reading h z + noise of variance R lowers it by ‖slope P hᵀ‖² / (h P hᵀ + R).
    """
    if count > len(among := among.unique()):
        raise ValueError(f"There are only {len(among)} entries to place {count} sensors at.")
    slope, errors = decoder.slope.double(), decoder.errors
    H = slope.T @ decoder.modes[1:].double()
    P = (model.noise or guessed_levels(model)).prior[-model.order :].double()
    if noise is None:
        sizes = (P @ H * H).sum(0) if errors is None else errors.sizes**2
        deviation = decoder.by_entry(
            [_USUAL_NOISE * float(each.mean()) ** 0.5 for each in decoder.split(sizes).values()]
        )
    else:
        deviation = as_vector(noise, "noise", decoder.size, H.device)
    blur = deviation[among] ** 2 / _SAMPLES_AVERAGED + (
        0 if errors is None else errors.unexplained[among] ** 2
    )
    H, chosen = H[:, among], list[int]()
    for _ in range(count):
        shared = P @ H
        variances = (shared * H).sum(0) + blur + 1e-300
        gains = (slope.T @ slope @ shared * shared).sum(0) / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        P = P - shared[:, best].outer(shared[:, best]) / variances[best]
    return among[chosen].tolist()
