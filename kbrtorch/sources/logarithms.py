"""Positive outputs: every kind of source with their logarithms, and the map that restores them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.encoder import TransformedMap
from kbrtorch.model.expansion import Function
from kbrtorch.model.logarithm import Logarithm, logarithm_of
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.settings import Settings
from kbrtorch.solvers.black_box import Outcome, failed
from kbrtorch.sources.knowledge import positive_places
from kbrtorch.sources.maps import SourceMap, Training
from kbrtorch.systems.simulator import Simulator
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories, channel_names

_MOST_NOT_POSITIVE = 0.2  # of the samples of a logged output
_REMEDY = "Add a small floor to it, or use output_limits=(0, None) in place of positive."


@dataclass(frozen=True)
class Logarithms(SourceMap):
    """The outputs at `places` were replaced by their logarithms. They may also have served as the field."""

    places: Sequence[int] | None
    field_is_outputs: bool = False

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        if not self.places:
            return model
        transform = logarithm_of(self.places)
        if not model.channels.outputs_are_modes:
            model.output_transform = transform
        if self.field_is_outputs:
            model.checked_decoder().transform = transform
            model.encoder = model.encoder and TransformedMap(transform, model.encoder)
        return model


def of_recordings(
    recordings: list[Trajectories], places: list[int], cautions: list[str]
) -> list[Trajectories]:
    """Returns copies. A few samples that noise took to 0 or below are left out, and `cautions` says so."""
    transform = Logarithm(places)
    y = torch.cat([each.y[..., places].flatten(0, -2) for each in recordings])
    for place, count, n_known in zip(
        places, (y <= 0).sum(0).tolist(), y.isfinite().sum(0).tolist(), strict=True
    ):
        name = recordings[0].output_names[place]
        if count > _MOST_NOT_POSITIVE * n_known:
            raise ValueError(f"{name} is 0 or less at {count} samples, so it has no logarithm. {_REMEDY}")
        if count:
            cautions.append(f"{name} is 0 or less at {count} samples, which are left out.")
    copies = list(map(copy.copy, recordings))
    for each in copies:
        each.y = transform.to_core(each.y)
    return copies


def of_system(system: System, places: list[int] | None) -> System:
    if not places:
        return system
    for k in places:
        if not system.y_rest[k] > 0:
            name, value = system.output_names[k], system.y_rest[k]
            raise ValueError(f"{name} is {value:.3g} at rest, so it has no logarithm. {_REMEDY}")
    return system.with_outputs(partial(_logarithms_of, system.equations.output, places), system.output_names)


def _logarithms_of(output: Function, places: list[int], x: Tensor, u: Tensor) -> Tensor:
    return Logarithm(places).to_core(output(x, u))


def of_simulator(source: Simulator, settings: Settings) -> Simulator:
    """A run in which such an output is not positive counts as failed."""
    if settings.positive is None:
        return source
    source = copy.copy(source)
    source.afterwards = partial(_of_outcome, settings, source.output_names)
    return source


def _of_outcome(settings: Settings, names: Sequence[str] | None, run: Outcome, t: np.ndarray) -> Outcome:
    if run.failure is not None:
        return run
    y, names = run.y.copy(), channel_names(names, "y", run.y.shape[1])
    places = positive_places(settings, names)
    wrong = np.argwhere(y[:, places] <= 0)
    if len(wrong):
        row, k = wrong[0]
        name, value = names[places[k]], y[row, places[k]]
        return failed(f"{name} is {value:.3g}, so it has no logarithm. {_REMEDY}", t[row])
    y[:, places] = np.log(y[:, places])
    return run._replace(y=y)
