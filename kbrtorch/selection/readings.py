"""Which readings of some logs deserve a race. Linear models, which train quickly, tell."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import get_args

from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.lags import LONGEST_DEAD_TIME
from kbrtorch.evidence.logs import Integrators, Logs
from kbrtorch.evidence.scoring import free_run
from kbrtorch.monitor import Monitor
from kbrtorch.selection.halving import Entrant
from kbrtorch.selection.orders import ORDER_FOR_TOL
from kbrtorch.selection.table import Table
from kbrtorch.settings import Settings
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.marquardt import LevenbergMarquardt

_SHARE = 0.03  # of the work, for each reading
_HELPS, _IS_NEEDED = 0.9, 0.5  # ratios of the linear errors with a dead time and without
_MOST_MOVES = 12
_ITERATIONS = 4
_PLAUSIBLE = 2  # an integrator may cost a linear model this factor, since a slow pole can bend a trend
_LEADING = 0.4  # and must make this share of some output's spread


def readings_of(logs: Logs, settings: Settings, monitor: Monitor) -> list[Evidence]:
    plain = logs.evidence()
    may_integrate = len(logs.slow) and settings.kernel is None
    if not (any(logs.dead_times) or may_integrate) or not settings.budget.iterations:
        return [plain]
    monitor.stage("Looking for dead time and integrators")

    def linear(evidence: Evidence) -> Entrant:
        order = settings.order or min(ORDER_FOR_TOL, evidence.rank)
        return Table(evidence, order, settings, Monitor(None, False)).best_linear(_SHARE)

    found: dict[Integrators | None, tuple[Evidence, Entrant]] = {None: (plain, linear(plain))}
    for kind in get_args(Integrators) if may_integrate else ():
        if kind == "conserved" and not logs.passes_zero.any():
            continue
        if (evidence := logs.evidence((), kind)).rank >= (settings.order or 1):
            entrant = linear(evidence)
            if _fit(entrant) < _PLAUSIBLE * _fit(found[None][1]) and _integrators_lead(entrant, evidence):
                found[kind] = evidence, entrant
    readings = [evidence for evidence, _ in found.values()]
    if not any(logs.dead_times):
        return readings
    kind = min(found, key=lambda each: (each is None, _fit(found[each][1])))
    late = linear(logs.evidence([logs.step * each for each in logs.dead_times], kind))
    samples, ratio = _refined(logs, late, found[kind][1], settings.seed)
    delays = [logs.step * each for each in samples]
    if ratio > _HELPS or not any(samples):
        return readings
    if ratio > _IS_NEEDED:
        return [*readings, logs.evidence(delays, kind)]
    return [logs.evidence(delays, each) for each in found]


def _fit(entrant: Entrant) -> float:
    """Linear models have few weights, and as many as each other, so the training error is the surer guide."""
    return min((each["training"] for each in entrant.tuner.history), default=entrant.error)


def _refined(logs: Logs, late: Entrant, plain: Entrant, seed: int) -> tuple[list[int], float]:
    """The dead times in samples that suit a linear model best, and its error over that of `plain`."""
    best = list(logs.dead_times)
    longest = min(max(best) + 3, LONGEST_DEAD_TIME)

    def retrained(start: Entrant | LevenbergMarquardt, samples: Sequence[int]) -> LevenbergMarquardt:
        runs = logs.runs([logs.step * each for each in samples], logs.step * longest).without_states()
        optimiser = LevenbergMarquardt(
            copy.deepcopy(start.model), runs.select(slice(16)), seed, None, False, 0.01
        )
        for _ in range(_ITERATIONS):
            optimiser.step(Budget(0))
        return optimiser

    kept = retrained(late, best)
    for k in (k for k, each in enumerate(logs.dead_times) if each):
        for move in (-1, 1):
            for _ in range(_MOST_MOVES):
                trial = [each + move * (j == k) for j, each in enumerate(best)]
                if not 0 <= trial[k] <= longest or (moved := retrained(kept, trial)).error >= kept.error:
                    break
                best, kept = trial, moved
    return best, kept.error / retrained(plain, [0] * len(best)).error


def _integrators_lead(entrant: Entrant, evidence: Evidence) -> bool:
    model, data = entrant.model, evidence.training
    z = free_run(model, data)[1][data.observed]
    z[:, model.closure.regression.hidden :] = 0
    return bool((model.output(z).std(0) / model.envelope.y_scale).max() > _LEADING)
