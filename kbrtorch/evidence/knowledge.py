"""What users say of their outputs: which are positive, and how much each matters."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kbrtorch.regression.expansion import Function
from kbrtorch.settings import Settings
from kbrtorch.solvers.black_box import Outcome, failed
from kbrtorch.support.arrays import with_logarithms
from kbrtorch.support.channels import by_channel, dead_times_of, places_of
from kbrtorch.systems.simulator import Simulator
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories, channel_names

_LEAST_WEIGHT = 1e-3  # of the largest. An output that trained nothing would not follow the states
_MOST_NOT_POSITIVE = 0.2  # of the samples of a logged output
_REMEDY = "Add a small floor to it, or leave it out of positive."


def by_position(settings: Settings, input_names: Sequence[str], output_names: Sequence[str]) -> Settings:
    """With a checked list in place of whatever form the user gave for the channels."""
    delays, weights = settings.dead_time, settings.output_weights
    if weights is not None:
        weights = by_channel(weights, output_names, "output_weights", 1)
        if not (all(0 <= each < math.inf for each in weights) and any(weights)):
            raise ValueError(
                f"output_weights must be 0 or more, and not all 0. Got {settings.output_weights}."
            )
        weights = [max(each / max(weights), _LEAST_WEIGHT) for each in weights]
    return replace(
        settings,
        dead_time=None if delays is None else dead_times_of(delays, input_names),
        positive=positive_places(settings, output_names) or None,
        output_weights=weights,
    )


def positive_places(settings: Settings, names: Sequence[str]) -> list[int]:
    chosen = settings.positive
    if chosen is None or isinstance(chosen, bool):
        return list(range(len(names) * bool(chosen)))
    return sorted(places_of(chosen, names, "positive"))


def logged_logarithms(
    recordings: list[Trajectories], places: list[int], cautions: list[str]
) -> list[Trajectories]:
    """With the logarithms of those outputs. A few samples that noise took to 0 or below are left out."""
    for k in places:
        y, name = torch.cat([each.y[..., k].flatten() for each in recordings]), recordings[0].output_names[k]
        if (count := int((y <= 0).sum())) > _MOST_NOT_POSITIVE * (~y.isnan()).sum():
            raise ValueError(f"{name} is 0 or less at {count} samples, so it has no logarithm. {_REMEDY}")
        cautions += [f"{name} is 0 or less at {count} samples, which are left out."] * bool(count)
    copies = list(map(copy.copy, recordings))
    for each in copies:
        each.y = with_logarithms(each.y, places)
    return copies


def system_logarithms(system: System, places: list[int]) -> System:
    if not places:
        return system
    for k in (k for k in places if not system.y_rest[k] > 0):
        raise ValueError(
            f"{system.output_names[k]} is {system.y_rest[k]:.3g} at rest, so it has no logarithm. {_REMEDY}"
        )
    return system.with_outputs(partial(_logarithms_of, system.equations.output, places), system.output_names)


def _logarithms_of(output: Function, places: list[int], x: Tensor, u: Tensor) -> Tensor:
    return with_logarithms(output(x, u), places)


def simulator_logarithms(source: Simulator, settings: Settings) -> Simulator:
    if settings.positive is None:
        return source
    source = copy.copy(source)
    source.afterwards = partial(_outcome_logarithms, settings, source.output_names)
    return source


def _outcome_logarithms(
    settings: Settings, names: Sequence[str] | None, run: Outcome, t: np.ndarray
) -> Outcome:
    if run.failure is not None:
        return run
    y, names = run.y.copy(), channel_names(names, "y", run.y.shape[1])
    for k in positive_places(settings, names):
        if (wrong := y[:, k] <= 0).any():
            return failed(
                f"{names[k]} is {y[wrong.argmax(), k]:.3g}, so it has no logarithm. {_REMEDY}",
                t[wrong.argmax()],
            )
        y[:, k] = np.log(y[:, k])
    return run._replace(y=y)
