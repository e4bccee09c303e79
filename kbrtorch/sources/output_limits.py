"""Limits of the outputs: giving them to the search, and to a model whose outputs were learned otherwise."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kbrtorch.model.logarithm import logarithm_of
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings
from kbrtorch.sources.maps import Prepared, SourceMap, Training
from kbrtorch.support.monitor import percent

_ROUNDING = 1e-13  # of a logarithm, so that its exponential keeps the limit too
_FAR, _OFTEN = 0.1, 0.01  # a share of an output's size beyond a limit, and a share of its samples


@dataclass(frozen=True)
class OutputLimits(SourceMap):
    """`limits` (2, p) are those of the core's outputs."""

    limits: Tensor

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        model.envelope.y_limits.copy_(self.limits)
        return model


def with_output_limits(prepared: Prepared) -> Prepared:
    """Training knows of the limits if it sees the user's own outputs, and not their modes or an angle."""
    if prepared.settings.output_limits is None:
        return prepared
    limits, versions = core_limits(prepared.settings).to(prepared.data.y_shift), []
    for each in prepared.versions:
        data = each.data
        if all(change.keeps_outputs for change in each.maps):
            data = replace(data, y_limits=limits, cautions=data.cautions + _exceeded(data, limits))
        versions.append(replace(each, data=data, alternatives=()))
    return Prepared.any_of(versions).then(OutputLimits(limits))


def core_limits(settings: Settings) -> Tensor:
    """Returns the checked `output_limits` (2, p), with the logarithms of a positive output's."""
    given = torch.tensor(settings.output_limits, dtype=torch.float64, device="cpu")
    limits, positive = logarithm_of(settings.positive or ()).to_core(given), settings.positive or []
    if limits[1].isnan().any():
        raise ValueError("output_limits keep a positive output at 0 or below. Raise its upper limit.")
    limits[:, positive] += limits.new_tensor([[_ROUNDING], [-_ROUNDING]])
    return limits.where(~limits.isnan(), -math.inf)


def _exceeded(data: TrainingData, limits: Tensor) -> list[str]:
    y = data.runs.y[data.runs.observed]
    is_far = (y - y.clamp(*limits)).abs() > _FAR * data.blank_envelope(1).y_scale
    shares = zip(data.channels.output_names, is_far.double().mean(0).tolist(), strict=True)
    return [
        f"{name} lies well outside its output_limits at {percent(share)} of the samples, and the model "
        "cannot follow it there. Check the limits and their units."
        for name, share in shares
        if share > _OFTEN
    ]
