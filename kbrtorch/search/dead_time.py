"""Confirming and refining the first guess at a log's dead times, by quickly trained models."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from kbrtorch.evidence.logs import Logs
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.search.forms import SAMPLES_PER_WEIGHT
from kbrtorch.search.orders import ORDER_FOR_TOL
from kbrtorch.search.search import Search
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.marquardt import LevenbergMarquardt
from kbrtorch.tuning.tuner import default_optimiser

_HELPS = 0.9  # the ratio of the errors with dead time and without
_MOST_MOVES, _LATER = 12, 3  # samples earlier and later than the first guess
_ITERATIONS = 4  # in a sitting
_MORE_SITTINGS = 4  # while each helps
_RUNS = 16


def dead_times(logs: Logs, settings: Settings, monitor: Monitor) -> tuple[float, ...]:
    """For each input, or nothing. The models bend, since to a linear one a lag and a dead time are alike."""
    if settings.dead_time is not None:
        return settings.dead_time
    order, guess = settings.order or ORDER_FOR_TOL, logs.dead_times
    if 3 * max(guess, default=0) <= order or not settings.budget.iterations:  # spare states can stand for it
        return ()
    monitor.stage("Looking for dead time")
    try:
        late, prompt = (_quick_model(logs, each, order, settings) for each in (guess, [0] * len(guess)))
    except ValueError:  # what a dead time leaves of the runs may be too short for the order
        return ()
    if default_optimiser(late) != "lm":
        return ()
    samples, error, sittings = _refined(logs, late, settings.seed)
    without = _retrained(logs, prompt, [0] * len(guess), settings.seed, sittings)  # as much training
    return logs.delays(samples) if error < _HELPS * without.error else ()


def _quick_model(logs: Logs, samples: Sequence[int], order: int, settings: Settings) -> Dynamics:
    evidence = logs.evidence(logs.delays(samples))
    brief = replace(settings, effort="quick", time_budget=None)
    search = Search(replace(evidence, folds=evidence.folds[:1]), min(order, evidence.rank), brief, Monitor())
    return search.race_structures(with_lower_orders=False).first.model


def _refined(logs: Logs, model: Dynamics, seed: int) -> tuple[list[int], float, int]:
    """The dead times near the first guess that suit the model best, its error then, and its sittings."""
    best, sittings = list(logs.dead_times), 1
    kept = _retrained(logs, model, best, seed)
    for k in (k for k, each in enumerate(logs.dead_times) if each):
        moves = [-1, 1]
        for _ in range(_MOST_MOVES):
            # Staying put gets as much training as a move does.
            trials = {move: [each + move * (j == k) for j, each in enumerate(best)] for move in (0, *moves)}
            allowed = (move for move, each in trials.items() if 0 <= each[k] <= max(logs.dead_times) + _LATER)
            trained = {move: _retrained(logs, kept.model, trials[move], seed) for move in allowed}
            # A model that was led to no dead time step by step may be one that no fresh start can find.
            move = min(trained, key=lambda each: trained[each].error / (1 if any(trials[each]) else _HELPS))
            best, kept, moves = trials[move], trained[move], [move]
            sittings += 1
            if not move:
                break
    return best, kept.error, sittings


def _retrained(
    logs: Logs, model: Dynamics, samples: Sequence[int], seed: int, sittings: int = 1
) -> LevenbergMarquardt:
    """A copy, on the same part of the logs whatever the dead times.

    It trains until it settles, or the dead times that the model was made for would always seem the best.
    With few samples it does not, as it would only learn the noise.
    """
    runs = logs.runs(logs.delays(samples), logs.step * (max(logs.dead_times) + _LATER)).without_states()
    optimiser = LevenbergMarquardt(copy.deepcopy(model), runs.select(slice(_RUNS)), seed, None, False, 0.01)
    most = sittings + _MORE_SITTINGS * (int(optimiser.data.known.sum()) > SAMPLES_PER_WEIGHT * model.size)
    for done in range(1, most + 1):
        before = optimiser.error
        for _ in range(_ITERATIONS):
            optimiser.step(Budget(0))
        if done >= sittings and optimiser.error > _HELPS * before:
            break
    return optimiser
