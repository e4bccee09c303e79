"""Which readings of some logs deserve a race. Linear models, which train quickly, tell."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import get_args

from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.logs import Integrators, Logs
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.scoring import free_run
from kbrtorch.search.halving import Entrant
from kbrtorch.search.orders import ORDER_FOR_TOL
from kbrtorch.search.table import Table
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.marquardt import LevenbergMarquardt
from kbrtorch.tuning.tuner import default_optimiser

_SHARE = 0.03  # of the work, for each reading
_HELPS, _IS_NEEDED = 0.93, 0.5  # ratios of the linear errors with a dead time and without
_MOST_MOVES, _LATER = 12, 3  # samples earlier and later than the first guess
_ITERATIONS = 4
_PLAUSIBLE = 2  # an integrator may cost a linear model this factor, since a slow pole can bend a trend
_LEADING = 0.4  # and must make this share of some output's spread


Screened = dict[Integrators | None, tuple[Evidence, Entrant]]  # each with its linear model


def readings_of(logs: Logs, settings: Settings, monitor: Monitor) -> list[Evidence]:
    plain, order = logs.evidence(), settings.order or ORDER_FOR_TOL
    may_integrate = len(logs.slow) and settings.kernel is None
    may_lag = 3 * max(logs.dead_times, default=0) > order  # spare states can stand for a shorter dead time
    if not (may_lag or may_integrate) or not settings.budget.iterations:
        return [plain]
    monitor.stage("Looking for dead time and integrators")
    found: Screened = {None: (plain, _table(plain, settings).best_linear(_SHARE))}
    for kind in get_args(Integrators) if may_integrate else ():
        if kind == "conserved" and not logs.passes_zero.any():
            continue
        if (evidence := logs.evidence((), kind)).rank >= (settings.order or 1):
            entrant = _table(evidence, settings).best_linear(_SHARE)
            if _fit(entrant) < _PLAUSIBLE * _fit(found[None][1]) and _integrators_lead(entrant, evidence):
                found[kind] = evidence, entrant
    readings = [evidence for evidence, _ in found.values()]
    if may_lag and default_optimiser(found[None][1].model) == "lm":
        with suppress(ValueError):  # what a dead time leaves of the runs may be too short for the order
            return _with_dead_time(logs, found, settings) or readings
    return readings


def _with_dead_time(logs: Logs, found: Screened, settings: Settings) -> list[Evidence] | None:
    """The readings with a dead time besides those found, or in their place if it is plainly needed."""
    kind = min(found, key=lambda each: (each is None, _fit(found[each][1])))
    late = _table(logs.evidence(logs.delays(logs.dead_times), kind), settings).best_linear(_SHARE)
    samples, error = _refined(logs, late, logs.dead_times, settings.seed)
    without = _retrained(logs, found[kind][1].model, [0] * len(samples), settings.seed).error
    if error >= _HELPS * without or not any(samples):
        return None
    # To a linear model of a nonlinear plant, a fast lag and more dead time are much alike.
    samples, brief = (
        list(map(min, samples, logs.dead_times)),
        replace(settings, effort="quick", time_budget=None),
    )
    table = _table(logs.evidence(logs.delays(samples), kind), brief)
    table.race()
    if not any(delays := logs.delays(_refined(logs, table.winner(), samples, settings.seed)[0])):
        return None
    if error > _IS_NEEDED * without:
        return [*(evidence for evidence, _ in found.values()), logs.evidence(delays, kind)]
    return [logs.evidence(delays, each) for each in found]


def _table(evidence: Evidence, settings: Settings) -> Table:
    return Table(evidence, settings.order or min(ORDER_FOR_TOL, evidence.rank), settings, Monitor())


def _fit(entrant: Entrant) -> float:
    """Linear models have few weights, and as many as each other, so the training error is the surer guide."""
    return min((each["training"] for each in entrant.tuner.history), default=entrant.error)


def _refined(logs: Logs, start: Entrant, samples: Sequence[int], seed: int) -> tuple[list[int], float]:
    """The dead times near `samples` that suit the model best, and its error then."""
    best = list(samples)
    kept = _retrained(logs, start.model, best, seed)
    for k in (k for k, each in enumerate(logs.dead_times) if each):
        moves = [-1, 1]
        for _ in range(_MOST_MOVES):
            # Staying put gets as much training as a move does.
            trials = {move: [each + move * (j == k) for j, each in enumerate(best)] for move in (0, *moves)}
            allowed = (move for move, each in trials.items() if 0 <= each[k] <= max(logs.dead_times) + _LATER)
            trained = {move: _retrained(logs, kept.model, trials[move], seed) for move in allowed}
            move = min(trained, key=lambda each: trained[each].error)
            best, kept, moves = trials[move], trained[move], [move]
            if not move:
                break
    return best, kept.error


def _retrained(logs: Logs, model: Dynamics, samples: Sequence[int], seed: int) -> LevenbergMarquardt:
    """A copy, on the same part of the logs whatever the dead times."""
    runs = logs.runs(logs.delays(samples), logs.step * (max(logs.dead_times) + _LATER)).without_states()
    optimiser = LevenbergMarquardt(copy.deepcopy(model), runs.select(slice(16)), seed, None, False, 0.01)
    for _ in range(_ITERATIONS):
        optimiser.step(Budget(0))
    return optimiser


def _integrators_lead(entrant: Entrant, evidence: Evidence) -> bool:
    model, data = entrant.model, evidence.training
    z = free_run(model, data)[1][data.observed]
    z[:, model.closure.regression.hidden :] = 0
    return bool((model.output(z).std(0) / model.envelope.y_scale).max() > _LEADING)
