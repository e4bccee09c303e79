"""Entries of a model's field as its outputs, and which entries tell the most."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

from kbrtorch.model.channels import Channels
from kbrtorch.model.decoder import Decoder, input_slope
from kbrtorch.model.dynamics import MEASURED_ERRORS, Dynamics
from kbrtorch.model.envelope import unlimited
from kbrtorch.model.uncertainty import Bands
from kbrtorch.runtime.disturbances import guessed_levels
from kbrtorch.support.arrays import as_vector, spread

MOST_OUTPUTS = 4096

_OF_OTHER_OUTPUTS = ("scatter", "speed_up", "output_errors", "uncorrected_error", "input_importance")
_ALERTNESS = 1 / 4**2  # of several sensors, one is often two standard deviations off by chance
_USUAL_NOISE = 0.02  # of a quantity's size
_SAMPLES_AVERAGED = 10  # by a filter, which averages noise away but not the decoder's own error


Model = TypeVar("Model", bound=Dynamics)


@torch.no_grad()
def observing(model: Model, decoder: Decoder, entries: Tensor, share_scale: bool = False) -> Model:
    """Returns a model whose outputs are those entries. It shares its encoder and decoder with `model`.

    Outputs that `share_scale` are trained and judged by their joint norm.
    """
    if len(entries) > MOST_OUTPUTS:
        raise ValueError(
            f"A model can have {MOST_OUTPUTS} outputs at most, not {len(entries)}. For more, use decode, "
            "or export with field=True."
        )
    rest, modes, errors = decoder.modes[0, entries], decoder.modes[1:, entries], decoder.errors
    if errors is None:
        sizes = spread(decoder(model.envelope, model.envelope.anchors, None, entries))
    else:
        sizes = errors.sizes[entries]
    moves = sizes > 1e-9 * rest.abs()
    if share_scale:
        sizes = sizes.square().mean().sqrt().repeat(len(sizes))
    else:
        sizes = sizes.where(moves, spread(rest[None]))
    slope = (modes / sizes).T @ decoder.slope
    by_inputs = (modes / sizes).T @ input_slope(decoder.function, model.envelope)
    observer = model.with_parts(
        observer=None,
        passive_form=None,
        closure=copy.deepcopy(model.closure),
        output_map=decoder.function.with_outputs(modes / sizes),
        envelope=model.envelope.with_buffers(
            y_shift=rest,
            y_scale=sizes,
            y_limits=unlimited(rest),
            output_slope=slope,
            output_input_slope=by_inputs,
        ),
        input_transform=copy.deepcopy(model.input_transform),
        output_transform=decoder.transform_of(entries),
        channels=_channels(model, decoder, entries),
        info=copy.deepcopy(model.info),
        bands=None,
        noise=None,
    )
    observer.forget(*MEASURED_ERRORS, *_OF_OTHER_OUTPUTS)
    if errors is None or model.noise is None or model.bands is None:
        return observer
    total, unexplained, white = (
        each[entries] / sizes for each in (errors.total, errors.unexplained, errors.noise)
    )
    observer.validation_error = float(total[moves].mean()) if moves.any() else 0.0
    observer.info["output_errors"] = total.tolist()
    observer.noise = noise = copy.deepcopy(model.noise)
    noise.sensors, noise.mismatch, noise.alertness = (
        white**2,
        unexplained**2,
        min(noise.alertness, _ALERTNESS),
    )
    no_draws, weights = total.new_zeros(0, observer.size), errors.band[:, None] * total**2
    observer.bands = Bands(no_draws, weights, model.bands.time_constants, model.bands.spreads.clone())
    return observer


def _channels(model: Dynamics, decoder: Decoder, entries: Tensor) -> Channels:
    columns = model.channels.columns
    if columns:
        columns = columns | {"outputs": [], "units": columns["units"] | {"outputs": []}}
    names = model.channels.input_names, decoder.names(entries)
    return Channels(*names, columns=columns, observed=entries.tolist())


@torch.no_grad()
def best_sensors(model: Dynamics, decoder: Decoder, count: int, among: Tensor, noise: Any) -> list[int]:
    """Each in turn lowers the field's expected error the most, given those before it.

    With P the covariance of z, a reading h z + noise of variance R lowers it by ‖slope P hᵀ‖² / (h P hᵀ + R).
    """
    among = among.unique()
    if count > len(among):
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
        given, at_rest = as_vector(noise, "noise", decoder.size, H.device), decoder.modes[0].double()
        deviation = given / decoder.transform.std_to_user(torch.ones_like(given), at_rest)
    blur = deviation[among] ** 2 / _SAMPLES_AVERAGED + (
        0 if errors is None else errors.unexplained[among] ** 2
    )
    H, chosen = H[:, among], list[int]()
    for _ in range(count):
        shared = P @ H
        variances = (shared * H).sum(0) + blur + 1e-300
        gains = (slope.T @ slope @ shared * shared).sum(0) / variances
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        P = P - shared[:, best].outer(shared[:, best]) / variances[best]
    return among[chosen].tolist()
