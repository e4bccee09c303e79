"""Training data from a system whose equations are known."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.methods import Balancing
from kbrtorch.data.dataset import Dataset, Fold, stack
from kbrtorch.data.drive import Drive
from kbrtorch.errors import SimulationError
from kbrtorch.kernels import Linear
from kbrtorch.selection.training_data import Initialisation, Sampling, TrainingData
from kbrtorch.settings import Settings
from kbrtorch.sources import extra_runs
from kbrtorch.sources.angle_outputs import AngleOutputs
from kbrtorch.sources.angles import Angle, find_angle
from kbrtorch.sources.bilinearity import is_bilinear
from kbrtorch.sources.extra_runs import Gathered, Given, Plan, Progress, Rules
from kbrtorch.sources.integrators import Integrators, Kinds, every_kind
from kbrtorch.sources.knowledge import channels_of
from kbrtorch.sources.maps import Prepared, SourceMap
from kbrtorch.sources.probing import candidate_balancings
from kbrtorch.sources.roles import Role, of_role
from kbrtorch.sources.slow_modes import integrators_of, slowest_directions
from kbrtorch.support.arrays import ArrayLike, as_starts, evenly_spaced, spread, to_numpy
from kbrtorch.support.memory import check_memory
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories

Simulate = Callable[..., Trajectories]

TOLERANCE = 5e-5  # per step; the outputs are then right to about 1e-5
_SUBSAMPLE_NUMBERS = 60_000_000  # states kept in memory; all other runs keep their outputs alone
_SUBSAMPLE_STEPS = 25_000
_LEAST_WORK, _FULL_ORDER = 0.45, 7
_MOST_FAILURES = 3
_BATCHED_STATES = 200  # up to which a batch of runs in torch costs little more than one
_TYPICAL_RUNS = 6  # that show where the integrators lie


@torch.no_grad()
def prepare(
    system: System,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    options: dict[str, Any],
    monitor: Monitor,
) -> Prepared:
    """Simulates the given runs and more like them, holds some out, and balances.

    `options` go to `simulate`.
    """
    given, options = _checked(system, drive, x0, settings), options | {"tolerance": TOLERANCE}
    kinds, angle = _find_integrators(system, given, settings, partial(system.simulate, **options))
    maps, own_settings = tuple[SourceMap, ...](), settings
    if angle is not None:
        maps = (AngleOutputs(angle, channels_of(system.input_names, system.output_names, settings)),)
        system, own_settings = angle.system_with_angle, replace(settings, output_weights=angle.weights)
    recorder, rules = _Recorder(partial(system.simulate, **options)), rules_for(system, kinds[0])
    gathered = extra_runs.gather(given, rules, recorder, settings, monitor)
    (data, runs), roles = recorder.runs(gathered), gathered.roles
    subsample, training = Dataset.of(runs), data.select(roles == Role.TRAINS)
    validation = of_role(data, roles, Role.VALIDATES)
    if validation is None:
        subsample, validation = stack([subsample]).folds(settings.seed)[0]
        training = subsample.without_states()
    monitor.stage("Balancing")
    balancings = candidate_balancings(
        system, runs, own_settings, linear_only=kinds[0] is not None or settings.passive
    )
    initialisations = [
        Initialisation(name, each, subsample, samplings_for(each, settings), kind, system.equations)
        for kind in kinds
        for name, each in balancings.items()
    ]
    training_data = TrainingData(
        training,
        [Fold(training, validation.without_states())],
        initialisations,
        system.u_rest,
        system.y_rest,
        channels_of(system.input_names, system.output_names, own_settings),
        feedthrough=has_feedthrough(system, subsample),
        has_states=True,
        work=_work(settings),
        pinned=system.can_rest,
        linear=system.is_linear,
        bilinear=given.parameters is not None and is_bilinear(system.equations, subsample, given.parameters),
        x_start=system.x_start,
        n_states=system.n_states,
        test=of_role(data, roles, Role.REPORTS),
        varied=of_role(data, roles, Role.IS_VARIED),
    )
    return Prepared(training_data, settings, maps if rules.one_batch else (*maps, gathered.counts))


def rules_for(system: System, integrators: Integrators | None) -> Rules:
    equations, has_bounded_integrators = (
        system.equations,
        integrators is not None and not integrators.unbounded,
    )
    return Rules(
        system.u_rest,
        system.is_linear,
        state_cost=system.n_states,
        keeps_integrals=has_bounded_integrators or not system.can_rest,
        ends_at_rest=integrators is not None,
        keeps_range=integrators is not None,
        is_vectorised=equations.differentiable,
        one_batch=equations.differentiable
        and system.n_states <= _BATCHED_STATES
        and not equations.is_algebraic,
    )


def _checked(system: System, drive: Drive, x0: ArrayLike | None, settings: Settings) -> Given:
    n = system.n_states
    if (settings.order or 0) > n and settings.kernel is None:
        raise ValueError(f"order is {settings.order}, above the numerical rank of {n} states. Lower it.")
    starts = as_starts(system.x_start if x0 is None else x0, "x0", drive.runs, n, system.device)
    if not system.n_inputs and system.can_rest and (starts == system.x_rest).all():
        raise ValueError("With no inputs, the system stays at its rest point. Pass typical starts as x0.")
    # The times that a signal added are trained on too.
    drive = replace(drive.repeated(len(starts)), rows=None, single=False)
    kept = min(drive.runs * len(drive.grid) * n, _SUBSAMPLE_NUMBERS)  # and copied once
    check_memory(
        max(6 * len(drive.grid) * n, 2 * kept) + 8000 * n, "Reducing this system", "Use fewer times in t."
    )
    return Given(drive, starts, np.arange(drive.runs))


def samplings_for(balancing: Balancing, settings: Settings) -> list[Sampling]:
    """States are decoded linearly, which suits only a linear map."""
    can_decode = settings.closure == "projected" and isinstance(balancing.kernel, Linear)
    return [Sampling(decoded=each, displaced=True) for each in (False, True)] if can_decode else [Sampling()]


def _work(settings: Settings) -> float:
    """On many exact runs a small model soon reaches what its order allows. Twice the work gains about 3 %."""
    if settings.effort != "normal" or settings.order is None:
        return 1
    return min(max(settings.order / _FULL_ORDER, _LEAST_WORK), 1)


def _find_integrators(
    system: System, given: Given, settings: Settings, simulate: Simulate
) -> tuple[Kinds, Angle | None]:
    """Returns the kinds to try.

    There are several only if the user has stated a number that f does not show.
    """
    (drive, starts, good, _), stated = given, settings.integrators
    assert starts is not None

    @cache
    def typical_runs() -> tuple[Tensor, Tensor]:
        some = good[:_TYPICAL_RUNS]
        runs = simulate(drive.grid, drive.select(some), x0=starts[some])
        assert runs.x is not None
        return runs.x.flatten(0, 1), runs.u.flatten(0, 1)

    if stated == 0:
        return [None], None
    horizon = float(drive.grid[-1] - drive.grid[0])
    found = integrators_of(system, horizon, starts, typical_runs)
    if stated is not None and (found is None or len(found.directions) < stated):
        return every_kind(slowest_directions(system, horizon, typical_runs()[0], stated)), None
    if found is not None and found.may_be_angle and settings.allows_integrators and not settings.passive:
        angle = find_angle(system, found.directions[0], *typical_runs(), settings.output_weights)
        if angle is not None:
            return [replace(found, unbounded=True, conserved=False)], angle
    return [found and replace(found, directions=found.directions[:stated])], None


class _Recorder:
    """Keeps the outputs of all runs.

    The first training runs make the subsample, and keep their states too.
    """

    def __init__(self, simulate: Simulate) -> None:
        self._simulate, self._y, self._x = simulate, dict[int, Tensor](), dict[int, Tensor]()

    def add(self, plan: Plan, numbers: np.ndarray, progress: Progress) -> None:
        # One batch costs less than two, so all runs keep their states if they fit.
        all_fit = (len(self._x) + len(numbers)) * _numbers_per_run(plan) <= _SUBSAMPLE_NUMBERS // 3
        with_states = np.isin(numbers, _subsample(plan)) | all_fit
        for states in (True, False):
            part = numbers[with_states == states]
            own_progress = extra_runs.part_of(progress, len(part) / len(numbers))
            runs, part = _simulate(partial(self._simulate, states=states, progress=own_progress), plan, part)
            if runs is not None:
                self._y.update(zip(part.tolist(), runs.y, strict=True))
                self._x.update(() if runs.x is None else zip(part.tolist(), runs.x, strict=True))

    def signals(self) -> tuple[np.ndarray, Tensor]:
        numbers = np.array(sorted(self._y))
        return numbers, torch.stack([self._y[k] for k in numbers])

    def runs(self, gathered: Gathered) -> tuple[Dataset, Trajectories]:
        """Returns all the kept runs, and the subsample."""
        (drive, starts, *_), numbers = gathered.plan, gathered.numbers
        assert starts is not None
        y = torch.stack([self._y[k] for k in numbers])
        data = Dataset.of(Trajectories(drive.grid, drive.select(numbers), y, x0=starts[numbers]))
        # Least squares should see the largest excursions too, or its model may be wild there.
        size = to_numpy(((y - y[:, :1]) / spread(y.flatten(0, 1))).abs().amax((1, 2)))
        eligible = np.isin(numbers, list(self._x)) & (gathered.roles == Role.TRAINS)
        chosen = np.isin(numbers, _subsample(gathered.plan))
        chosen[np.argsort(-size * eligible, kind="stable")[: chosen.sum() // 6]] = True
        chosen &= eligible
        x = torch.stack([self._x.pop(k) for k in numbers[chosen]])
        self._x.clear()
        return data, Trajectories(drive.grid, drive.select(numbers[chosen]), y[np.flatnonzero(chosen)], x)


def _numbers_per_run(plan: Plan) -> int:
    assert plan.starts is not None
    return len(plan.drive.grid) * plan.starts.shape[1]


def _subsample(plan: Plan) -> np.ndarray:
    """Returns the numbers of its runs. If no whole run is held out, stretches of all of them will be."""
    most = max(1, min(_SUBSAMPLE_NUMBERS // _numbers_per_run(plan), _SUBSAMPLE_STEPS // len(plan.drive.grid)))
    holds_out = np.isin(plan.roles, [Role.VALIDATES, Role.REPORTS]).any()
    return np.flatnonzero(plan.roles == Role.TRAINS)[: most if holds_out else None]


def _simulate(simulate: Simulate, plan: Plan, numbers: np.ndarray) -> tuple[Trajectories | None, np.ndarray]:
    """Returns the runs and their numbers, without any extra ones that blow up.

    The user never asked for those.
    """
    assert plan.starts is not None
    failures = 0
    while len(numbers):
        try:
            return simulate(plan.drive.grid, plan.drive.select(numbers), x0=plan.starts[numbers]), numbers
        except SimulationError as error:
            failed = int(numbers[error.run])
            if failed < plan.n_given:
                raise SimulationError(error.reason, failed, error.time) from None
            if plan.roles[failed] == Role.IS_VARIED:  # more of them may, which says nothing of the others
                numbers = numbers[plan.roles[numbers] != Role.IS_VARIED]
            elif failures < _MOST_FAILURES:
                numbers, failures = numbers[numbers != failed], failures + 1
            else:
                numbers = numbers[numbers < plan.n_given]
                warnings.warn(
                    "The system blows up under inputs like the given ones, so few were added.", stacklevel=5
                )
    return None, numbers


@torch.no_grad()
def has_feedthrough(system: System, subsample: Dataset) -> bool:
    assert subsample.x is not None
    some, equations = evenly_spaced(subsample.observed.numel(), 200, system.device), system.equations
    x, u = subsample.x.flatten(0, 1)[some], subsample.nodes.flatten(0, 1)[some]
    y, at_rest = (
        equations.output(x, u),
        equations.output(equations.consistent(x, system.u_rest), system.u_rest),
    )
    tolerance = 1e-8 if equations.is_algebraic else 0
    return not ((y - at_rest).abs() <= tolerance * spread(y)).all()
