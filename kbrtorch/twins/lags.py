"""New states for a plant that has a mode which its simulator lacks.

Each is a first-order lag ẇ = rate (s − w) of an input, or of an output's linear part. The equations read it
through w − s, which is zero in any steady state. That describes an actuator's or a sensor's lag, a heat
capacity, or a slow polarisation.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.lowpass import lagged
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.encoder import ExtendedMap
from kbrtorch.model.expansion import Expansion
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.selection.growth import with_lags, with_states
from kbrtorch.support.arrays import identity, pad, to_numpy

FASTEST = 1.5  # rate, times the model's step, at which that step is still stable

_RATE_RATIO, _MOST_RATES = 3, 6  # between the rates that are tried
_SLOWEST = 5  # rate, times the length of the logs
_MOST_SOURCES = 8  # of the inputs, and as many of the outputs
_DIFFERENCE_STEP = 1e-4
_UNSETTLED = 0.25  # the variance of w − s, for the filter's first guess


class Lag(NamedTuple):
    name: str  # of the channel that it follows
    source: Tensor  # (q + m,), the weights of z and of the scaled inputs in s
    rate: float


def can_gain_states(model: Dynamics) -> bool:
    """A passive model would cease to be so. Kernel sections cannot take a new argument."""
    functions = [*model.functions, *_decoder_functions(model)]
    return model.passive_form is None and all(each.accepts_new_columns for each in functions)


def possible_lags(model: Dynamics, data: Dataset) -> Iterator[Lag]:
    """Yields lags of the inputs and the outputs, at rates between those of the logs' samples and length."""
    envelope, names, q = model.envelope, model.channels, model.order
    of_inputs = identity(q + model.n_inputs, envelope.z_rest)[q:]
    of_outputs = pad(envelope.output_slope, (0, model.n_inputs))
    of_outputs[:, : model.states.n_leading] = 0  # a lag of an integrator would be no new mode
    is_logged = data.known.any(1).any(0) & of_outputs.any(1)
    sources = list(zip(names.input_names, of_inputs, strict=True))[:_MOST_SOURCES]
    sources += [(names.output_names[k], of_outputs[k]) for k in is_logged.nonzero()[:_MOST_SOURCES, 0]]
    fastest = 0.5 / max(float(envelope.max_step), float(data.durations.quantile(0.1)))
    slowest = min(_SLOWEST / data.horizon, fastest)
    count = min(1 + math.ceil(math.log(fastest / slowest, _RATE_RATIO)), _MOST_RATES)
    for name, source in sources:
        yield from (Lag(name, source, rate) for rate in np.geomspace(fastest, slowest, count).tolist())


def effects_of(lag: Lag, model: Dynamics, data: Dataset, starts: Tensor, on_inputs: bool) -> list[Tensor]:
    """Returns how the outputs (runs, K + 1, p) change if w − s is added to each one, or to each input."""
    (durations, pieces, nodes), envelope = data.inputs, model.envelope
    y, z, _ = run_model(model, durations, pieces, nodes, starts)
    source = torch.cat([z, envelope.scaled_input(nodes)], 2) @ lag.source[:, None]
    settled = torch.cat([starts, envelope.scaled_input(envelope.u_rest).expand(len(starts), -1)], 1)
    start = to_numpy(settled @ lag.source[:, None])
    difference = (
        source.new_tensor(lagged(to_numpy(durations), to_numpy(source), 1 / lag.rate, start)) - source
    )
    effects = [difference * each for each in envelope.y_scale.diag()[data.known.any(1).any(0)]]
    for unit in envelope.u_scale.diag()[: _MOST_SOURCES if on_inputs else 0]:
        change, changed = _DIFFERENCE_STEP * difference * unit, pieces.clone()
        changed[:, :, 0] += change[:, :-1]
        effects.append(
            (run_model(model, durations, changed, nodes + change, starts)[0] - y) / _DIFFERENCE_STEP
        )
    return effects


def with_lag(model: ReducedODE, lag: Lag) -> ReducedODE:
    """Returns a copy with one more state, which nothing reads yet. Its bands must then be renewed."""
    q, envelope = model.order, model.envelope
    grown = with_lags(copy.deepcopy(model), lag.source[None], lag.source.new_tensor([lag.rate]))
    of_states, of_inputs = lag.source[:q, None], lag.source[q:, None]
    if grown.encoder is not None:
        at_rest = envelope.scaled_input(envelope.u_rest)[None] @ of_inputs
        grown.encoder = ExtendedMap(grown.encoder, torch.cat([at_rest, of_states]))
    if (decoder := grown.decoder) is not None:
        decoder.function, decoder.slope = with_states(decoder.function, q + 1), pad(decoder.slope, (0, 1))
        decoder.alone = decoder.alone and with_states(decoder.alone, q + 1)
        decoder.requires_grad_(False)
    if (noise := grown.noise) is not None:
        extend = torch.cat([identity(q, of_states), of_states], 1)
        mean, covariance = noise.prior[:-q] @ extend, extend.T @ noise.prior[-q:] @ extend
        mean[1:, q:] += of_inputs
        covariance[q, q] += _UNSETTLED
        noise.prior = torch.cat([mean, covariance])
    return grown


def settled_starts(lag: Lag, model: Dynamics, starts: Tensor) -> Tensor:
    """Returns the `starts` (runs, q) with the new state, as it is after a long time under the rest input."""
    u = model.envelope.scaled_input(model.envelope.u_rest).expand(len(starts), -1)
    return torch.cat([starts, torch.cat([starts, u], 1) @ lag.source[:, None]], 1)


def _decoder_functions(model: Dynamics) -> list[Expansion]:
    decoder = model.decoder
    return [] if decoder is None else [decoder.function, *filter(None, [decoder.alone])]
