"""Training the elements of a hysteresis together with a quick model behind them."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.input_parameters import TransformedOutputError
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.hysteresis import Hysteresis
from kbrtorch.model.hysteresis_elements import Element
from kbrtorch.selection.search import Search
from kbrtorch.settings import Settings
from kbrtorch.sources.dead_time import ORDER_FOR_TOL, likely_dead_times
from kbrtorch.sources.delays import Delays
from kbrtorch.sources.hysteresis_guess import SHARPEST, SOFTEST, span_of, usual_elements
from kbrtorch.sources.logs import Logs
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.monitor import Monitor
from kbrtorch.trajectories import Trajectories

_MOST_ELEMENTS = 6  # of each input
_HIGHEST_ORDER = 10  # of the quick model
_ITERATIONS = 15
_WORTHWHILE, _TRIALS = 0.97, 3  # the ratio of errors that one more element must reach, and how many may try
_NUDGE, _LEAST_FACTOR = 1e-5, 1e-3
# The least and the largest parameters of an element.
_BOUNDS = (-math.inf, math.log(1e-3), SHARPEST), (math.inf, math.log(2), SOFTEST)


class JointFit(NamedTuple):
    error: float
    hysteresis: Hysteresis
    model: Dynamics


class JointProblem:
    """The `recordings`, with the dead times and a first model that suit them behind the `guess`."""

    def __init__(
        self, recordings: list[Trajectories], guess: Hysteresis, settings: Settings, y_limits: Tensor | None
    ) -> None:
        self._recordings, self._seed = recordings, settings.seed
        self._spans = {each: span_of(recordings, each) for each in guess.channels}
        order = min(settings.order or ORDER_FOR_TOL, _HIGHEST_ORDER)
        brief = Settings(order, effort="quick", seed=settings.seed, feedthrough=settings.feedthrough)
        brief = replace(brief, integrators=settings.integrators, dead_time=settings.dead_time)
        self._logs = Logs(list(map(guess.applied_to, recordings)), brief)
        delays = list(map(Delays, likely_dead_times(self._logs, brief, Monitor())))
        every = map(self._logs.training_data, delays)
        versions = [replace(each, folds=each.folds[:1], y_limits=y_limits) for each in every]
        search = Search(versions, max(min(order, *(each.rank for each in versions)), 1), brief, Monitor())
        search.compare_candidates()
        assert search.best is not None
        self.first_model = search.best.model
        self._delays = next(each for each, data in zip(delays, versions, strict=True) if data is search.data)

    def trained(self, hysteresis: Hysteresis, model: Dynamics) -> JointFit:
        loss = self._loss(hysteresis, copy.deepcopy(model))
        loss.train(_ITERATIONS)
        found, gains = self._with_parameters(hysteresis, to_numpy(loss.parameters))
        loss.model.envelope.u_scale /= gains
        return JointFit(loss.error, found, loss.model)

    def with_more_elements(self, fit: JointFit) -> JointFit:
        """Adds promising ones, for as long as one of them pays."""
        while len(fit.hysteresis.elements) < _MOST_ELEMENTS * len(self._spans):
            trials = (
                self.trained(_with_element(fit.hysteresis, each), fit.model) for each in self._promising(fit)
            )
            larger = next((each for each in trials if each.error < _WORTHWHILE * fit.error), None)
            if larger is None:
                break
            fit = larger
        return fit

    def _promising(self, fit: JointFit) -> list[Element]:
        """Returns the elements whose weights lower the error the most, if all other unknowns follow them."""
        loss = self._loss(fit.hysteresis, fit.model)
        elements = [each for channel, span in self._spans.items() for each in usual_elements(channel, span)]
        nudged = [
            self._runs(_with_element(fit.hysteresis, replace(each, weight=_NUDGE))) for each in elements
        ]
        counted = loss.is_known & loss.on_track()[..., None]
        residuals, slopes = np.where(counted, loss.residuals, 0), loss.slopes_towards(nudged, _NUDGE)
        jacobian = loss.jacobian(residuals, counted)
        known = jacobian.rows.reshape(-1, jacobian.rows.shape[2])
        new = jacobian.sketch(np.concatenate([counted[..., None] * slopes, residuals[..., None]], 3))
        new = new.reshape(len(known), -1)
        new -= known @ np.linalg.lstsq(known, new, rcond=1e-5)[0]
        effects, errors = new[:, :-1], new[:, -1]
        gains = np.square(errors @ effects) / (np.square(effects).sum(0) + 1e-300)
        best = np.argsort(-gains)[:_TRIALS]
        return [elements[k] for k in best if gains[k] > (1 - _WORTHWHILE) * (errors @ errors)]

    def _loss(self, hysteresis: Hysteresis, model: Dynamics) -> TransformedOutputError:
        """Each element has three parameters: its weight, its relative width's logarithm, and its softness.

        Then comes a factor of each input itself. Where that should be near zero, as for a friction force, the
        weights and the model's gain could otherwise only creep towards infinity and zero together.
        """
        rows = [(e.weight, np.log(e.width / self._spans[e.channel]), e.softness) for e in hysteresis.elements]

        def runs_for(parameters: np.ndarray) -> Dataset:
            moved, gains = self._with_parameters(hysteresis, parameters)
            runs, offsets = self._runs(moved), (1 - gains) * model.envelope.u_shift
            pieces = gains * runs.pieces
            pieces[:, :, 0] += offsets
            return replace(runs, pieces=pieces, nodes=gains * runs.nodes + offsets)

        return TransformedOutputError(model, runs_for, np.append(rows, [1] * len(self._spans)), self._seed)

    def _with_parameters(self, hysteresis: Hysteresis, parameters: np.ndarray) -> tuple[Hysteresis, Tensor]:
        """Returns the factors of the inputs apart, as gains (m,) that follow the hysteresis."""
        rows, factors = np.split(parameters, [-len(self._spans)])
        gains = np.ones(self._recordings[0].u.shape[-1])
        gains[list(self._spans)] = np.copysign(np.maximum(abs(factors), _LEAST_FACTOR), factors)
        elements = []
        for old, row in zip(hysteresis.elements, rows.reshape(-1, 3).clip(*_BOUNDS), strict=True):
            (weight, logarithm, softness), channel = row.tolist(), old.channel
            width = math.exp(logarithm) * self._spans[channel]
            elements.append(Element(channel, width, softness, weight / float(gains[channel])))
        return replace(hysteresis, elements=elements), self._recordings[0].t.new_tensor(gains)

    def _runs(self, hysteresis: Hysteresis) -> Dataset:
        return self._logs.runs(self._delays, of=list(map(hysteresis.applied_to, self._recordings)))


def _with_element(hysteresis: Hysteresis, element: Element) -> Hysteresis:
    return replace(hysteresis, elements=[*hysteresis.elements, element])
