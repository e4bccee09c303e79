"""Learning the hysteresis of inputs, together with quickly trained models. The search then sees only v."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.hysteresis import Hysteresis
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.settings import Settings
from kbrtorch.sources.hysteresis_fit import JointFit, JointProblem
from kbrtorch.sources.hysteresis_guess import guesses, span_of
from kbrtorch.sources.lags import Lags
from kbrtorch.sources.maps import SourceMap, Training
from kbrtorch.sources.output_limits import core_limits
from kbrtorch.support.arrays import evenly_spaced
from kbrtorch.support.monitor import Monitor
from kbrtorch.trajectories import Trajectories

_SAMPLES, _MOST_OUTPUTS = 8000, 8  # that it is learned from
_ROUNDS = 2
_SHORTEST_RUN, _FEWEST = 30, 300  # samples, below which a hysteresis cannot be told from chance
_NEGLIGIBLE, _CLEARLY = 0.01, 0.85  # an error, and a ratio of squared errors
_WIDEST = 1 / 3  # of the input's range. A wider element seldom saturates, and can stand in for a slow mode


@dataclass(frozen=True)
class InputMemory(SourceMap):
    """The inputs were passed through this `hysteresis`."""

    hysteresis: Hysteresis

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        model.input_transform = copy.deepcopy(self.hysteresis).with_late_part(model.input_transform)
        return model


@dataclass(frozen=True)
class HysteresisAdvice(SourceMap):
    """It changes nothing, but adds a caution if the `recordings` show a hysteresis that the model lacks."""

    recordings: list[Trajectories]

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        some = _subsample(self.recordings)
        n_samples = sum(each.y[..., 0].numel() for each in some)
        if model.validation_error < _NEGLIGIBLE or len(some[0].t) < _SHORTEST_RUN or n_samples < _FEWEST:
            return model
        lags = [round(each / model.usual_step) for each in model.delays] or [0] * model.n_inputs
        if not training.selection.candidate.recipe.feedthrough:
            # Under feedback, a weight on the present input would describe the controller.
            lags = [max(each, 1) for each in lags]
        if max(lags, default=0) > len(some[0].t) // 2:
            return model
        moving = (k for k in range(model.n_inputs) if span_of(some, k))
        misfits = {some[0].input_names[k]: guesses(some, k, lags, _WIDEST)[0].misfit for k in moving}
        names = [name for name, misfit in misfits.items() if misfit < _CLEARLY]
        if names:
            training.data.cautions.append(
                f"{', '.join(names)} seems to act through backlash or another hysteresis. This model can "
                f"imitate that only at the logged pace, and will creep. Reduce with hysteresis={names}."
            )
        return model


@torch.no_grad()
def find_hysteresis(
    recordings: list[Trajectories], settings: Settings, monitor: Monitor, u_rest: Tensor | None = None
) -> Hysteresis:
    """`u_rest` is that of a simulator, whose input may or may not jump from there as a run begins."""
    monitor.stage("Learning the hysteresis")
    some, first = _subsample(recordings), recordings[0]
    for channel in settings.hysteresis:
        if not span_of(some, channel):
            raise ValueError(
                f"{first.input_names[channel]} never changes, so its hysteresis cannot be learned. Record "
                "with it moved up and down."
            )
    step, lags = float(first.t.diff().median()), Lags(some).dead_times()
    if settings.dead_time:
        lags = [round(each / step) for each in settings.dead_time]
    guessed = [[each.element for each in guesses(some, channel, lags)] for channel in settings.hysteresis]
    best = Hysteresis([each[0] for each in guessed], step, np.zeros((2, first.u.shape[-1])).tolist())
    best = best if u_rest is None else replace(best, earlier=u_rest.tolist())
    fits, limits = list[JointFit](), None
    if settings.output_limits is not None:
        limits = _some_outputs(core_limits(settings).to(first.t))
    for _ in range(_ROUNDS):  # the first model has imitated what the guess lacked, and may not unlearn that
        problem = JointProblem(some, best, settings, limits)
        fit = problem.trained(best, problem.first_model)
        for element in itertools.chain(*(each[1:] for each in guessed)):  # training seldom changes the kind
            others = [each for each in fit.hysteresis.elements if each.channel != element.channel]
            alone = replace(fit.hysteresis, elements=[*others, element])
            fit = min(fit, problem.trained(alone, problem.first_model), key=lambda each: each.error)
        if u_rest is not None:
            earlier = None if best.earlier else u_rest.tolist()
            other = replace(fit.hysteresis, earlier=earlier, begins_at_first_input=earlier is None)
            fit = min(fit, problem.trained(other, fit.model), key=lambda each: each.error)
        fits.append(problem.with_more_elements(fit))
        best = min(fits, key=lambda each: each.error).hysteresis
    given = torch.cat([each.u.flatten(0, -2) for each in recordings])
    passed = torch.cat([best.applied_to(each).u.flatten(0, -2) for each in recordings])
    margins = torch.stack(given.aminmax(dim=0)) - torch.stack(passed.aminmax(dim=0))
    return replace(best, margins=margins.tolist())


def _some_outputs(values: Tensor) -> Tensor:
    return values[..., evenly_spaced(values.shape[-1], _MOST_OUTPUTS, values.device)]


def _subsample(recordings: Sequence[Trajectories]) -> list[Trajectories]:
    """Returns the beginnings of the first runs, with a few outputs and no states."""
    some, left = [], _SAMPLES
    for each in recordings:
        if not each.y.shape[-1]:
            raise ValueError(
                "A hysteresis is learned from outputs, and these runs have none. Give some as y."
            )
        if left > _SAMPLES // 10:
            part = each.between(0, left)
            runs = slice(max(left // len(part.t), 1))
            y = _some_outputs(part.y.reshape(part.drive.runs, len(part.t), -1)[runs])
            some.append(Trajectories(part.t, part.drive.select(runs), y, input_names=each.input_names))
            left -= y.shape[0] * y.shape[1]
    return some
