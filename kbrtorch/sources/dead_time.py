"""Refining the first guess at a log's dead times, by quickly trained models. The search then decides."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from kbrtorch.fit.budget import Budget
from kbrtorch.fit.output_error import OutputError
from kbrtorch.fit.trainer import Method, default_optimiser
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.selection.forms import SAMPLES_PER_WEIGHT
from kbrtorch.selection.search import Search
from kbrtorch.settings import Settings
from kbrtorch.sources.delays import Delays
from kbrtorch.sources.logs import Logs
from kbrtorch.support.monitor import Monitor

ORDER_FOR_TOL = 3  # of the models, if the order is left open
_HELPS = 0.9  # the ratio of the errors after a round of training and before it
_MOST_MOVES, _LATER = 12, 3  # samples earlier and later than the first guess
_ITERATIONS = 4  # in a round of training
_MOST_ROUNDS = 5  # while each helps
_RUNS = 16
_DAMPING = 0.01  # at first, since the model is already near a minimum


def likely_dead_times(logs: Logs, settings: Settings, monitor: Monitor) -> list[tuple[float, ...]]:
    """Returns what is worth trying: no dead times, and perhaps one for each input.

    The models are nonlinear, since a linear one confuses a dead time with a lag.
    """
    if settings.dead_time is not None:
        return [settings.dead_time]
    order, guess = settings.order or ORDER_FOR_TOL, logs.dead_times
    spare_states_suffice = 3 * max(guess, default=0) <= order
    if spare_states_suffice or settings.passive or not settings.budget.iterations:
        return [()]
    monitor.stage("Looking for dead time")
    try:
        model = _quick_model(logs, guess, order, settings)
    except ValueError:  # what a dead time leaves of the runs may be too short for the order
        return [()]
    samples = _refined(logs, model, settings.seed) if default_optimiser(model) == "lm" else []
    return [(), logs.in_time(samples)] if any(samples) else [()]


def _quick_model(logs: Logs, samples: Sequence[int], order: int, settings: Settings) -> Dynamics:
    data = logs.training_data(Delays(logs.in_time(samples)))
    brief = replace(settings, effort="quick", time_budget=None)
    search = Search([replace(data, folds=data.folds[:1])], min(order, data.rank), brief, Monitor())
    return search.compare_structures(with_lower_orders=False)[0].model


def _refined(logs: Logs, model: Dynamics, seed: int) -> list[int]:
    """Returns the dead times near the first guess that suit the model best."""
    best, latest = list(logs.dead_times), max(logs.dead_times) + _LATER
    kept = _retrained(logs, model, best, seed)
    for k in (k for k, each in enumerate(logs.dead_times) if each):
        moves = [-1, 1]
        for _ in range(_MOST_MOVES):
            # The present dead times get as much training as a move does.
            trials = {move: [*best[:k], best[k] + move, *best[k + 1 :]] for move in (0, *moves)}
            allowed = (move for move, each in trials.items() if 0 <= each[k] <= latest)
            trained = {move: _retrained(logs, kept.model, trials[move], seed) for move in allowed}
            move = min(trained, key=lambda each: trained[each].error)
            best, kept, moves = trials[move], trained[move], [move]
            if not move:
                break
    return best


def _retrained(logs: Logs, model: Dynamics, samples: Sequence[int], seed: int) -> OutputError:
    """Trains a copy, on the same part of the logs whatever the dead times are. Returns its loss.

    It trains until it settles, or the dead times that the model was made for would always seem the best.
    With few samples it does not, as it would only learn the noise.
    """
    runs = logs.runs(Delays(logs.in_time(samples)), skip=logs.step * (max(logs.dead_times) + _LATER))
    method = Method("lm", seed, predicts=model.observer is not None)
    optimiser = method.begin(copy.deepcopy(model), runs.without_states().select(slice(_RUNS)), _DAMPING)
    loss = optimiser.loss
    has_enough_samples = int(loss.data.known.sum()) > SAMPLES_PER_WEIGHT * model.size
    for _ in range(_MOST_ROUNDS if has_enough_samples else 1):
        before = loss.error
        for _ in range(_ITERATIONS):
            optimiser.step(Budget(0))
        if loss.error > _HELPS * before:
            break
    return loss
