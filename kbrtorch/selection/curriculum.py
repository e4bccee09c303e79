"""The first training of a model that oscillates by itself, where the error of a whole run is no guide.

A slight error of frequency or growth puts a run out of phase. So a model trains on windows that begin at
true states, and these lengthen until they are whole runs.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.budget import Budget, Prices
from kbrtorch.fit.trainer import Method, Trainer
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import error_of
from kbrtorch.support.monitor import Monitor

_WINDOWS = (32, 12, 4, 2, 1)  # in a run, at each stage
_ITERATIONS = (3, 6)  # in a stage, at least and at most
_HALVING_ITERATIONS = 11  # that one of several models costs on average, as most are dropped early
_FLOOR = 0.02  # of the outputs' size, below which samples count alike
_SMALLEST_RUN = 0.1  # likewise for whole runs


class Curriculum:
    """Ever longer windows of `runs`, which have their states. Their first fold is held out."""

    def __init__(self, runs: Dataset) -> None:
        assert runs.fold is not None
        held = runs.fold == 0
        held_out = replace(runs, scored=runs.scored & held)
        self._held_out = [_windows(held_out, min(count, _WINDOWS[1])) for count in _WINDOWS]
        training = emphasised(replace(runs, observed=runs.observed & ~held, scored=runs.scored & ~held))
        self._stages = [_windows(training, count) for count in _WINDOWS]

    def first_error(self, model: ReducedODE) -> float:
        """Returns the error on short windows, which tell apart models that all lose the phase."""
        return error_of(model, self._held_out[0])

    def least_work(self, model: ReducedODE) -> float:
        return _ITERATIONS[0] * len(_WINDOWS) * Prices.of(model, self._stages[-1], compiled=True).iteration

    def train(self, model: ReducedODE, method: Method, budget: Budget, monitor: Monitor) -> None:
        for done, stage in enumerate(self._stages):
            share = budget.share(1 / (len(self._stages) - done))
            Trainer(model, stage, method).train_unchecked(stage, _ITERATIONS[1], share)
            monitor.advance("windows/", done + 1, training=error_of(model, stage))

    def best_of(
        self, models: list[ReducedODE], method: Method, budget: Budget, monitor: Monitor
    ) -> ReducedODE:
        """Trains as many as are affordable. From the second stage on, only the better half goes on."""
        prices = accumulate(
            _HALVING_ITERATIONS * Prices.of(each, self._stages[0], True).iteration for each in models
        )
        models = models[: max(1, sum(total < budget.left for total in prices))]
        for done, (stage, held_out) in enumerate(zip(self._stages, self._held_out, strict=True)):
            of_stage = budget.share(1 / (len(self._stages) - done))
            for k, model in enumerate(models):
                trainer, share = Trainer(model, stage, method), of_stage.share(1 / (len(models) - k))
                trainer.train_unchecked(stage, _ITERATIONS[0], budget)
                trainer.train_unchecked(stage, _ITERATIONS[1], share)
            errors = {each: error_of(each, held_out) for each in models}
            models = sorted(models, key=errors.__getitem__)[: math.ceil(len(models) / 2) if done else None]
            monitor.advance("larger_model/", done + 1, validation=errors[models[0]])
        return models[0]


def _windows(runs: Dataset, count: int) -> Dataset:
    windows = runs.windows(max(math.ceil(runs.intervals / count), 4), keep_states=False)
    return windows.select(windows.scored[:, 1:].any(1))


def favouring_small_runs(runs: Dataset, y_rest: Tensor) -> Dataset:
    """Parameters can make one response far smaller than another, and so small runs get more weight.

    It is the geometric mean of the weights that the absolute and the relative error would give them.
    """
    squares = (runs.y - y_rest).square().where(runs.known, torch.nan).nanmean(1)
    squares = (squares / squares.nanmean(0) + _SMALLEST_RUN**2).log().nanmean(1).exp().nan_to_num(1)
    emphasis = squares.pow(-0.25)[:, None].expand_as(runs.observed)
    return replace(runs, emphasis=emphasis / (squares[:, None] * emphasis.square()).mean().sqrt())


def emphasised(runs: Dataset) -> Dataset:
    """Each sample counts by its relative error, since the small beginning of a run decides its phase."""
    y = runs.filled().y
    squares = (y - y[:, 0].mean(0)).square().sum(2)
    emphasis = (squares + squares[:, 0].mean() + _FLOOR**2 * squares.mean()).rsqrt()
    return replace(runs, emphasis=emphasis / emphasis.square().mean().sqrt())
