"""Evidence from a system that can be simulated."""

from __future__ import annotations

import time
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
from kbrtorch.evidence import extra_runs
from kbrtorch.evidence.angles import Angle, find_angle
from kbrtorch.evidence.evidence import Evidence, Initialisation, Sampling
from kbrtorch.evidence.integrators import Integrators, Kinds, every_kind, integrators_of, slowest_directions
from kbrtorch.evidence.probing import candidate_balancings
from kbrtorch.evidence.roles import Role, of_role, settled
from kbrtorch.kernels import Linear
from kbrtorch.settings import Settings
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


@torch.no_grad()
def gather(
    system: System,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    options: dict[str, Any],
    monitor: Monitor,
) -> Evidence:
    """Simulate the given runs and more like them, with those `options`; hold some out, and balance."""
    n, simulate = system.n_states, partial(system.simulate, tolerance=TOLERANCE, **options)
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
    (kinds, angle), given = _find_integrators(system, drive, starts, settings, simulate), drive.runs
    if angle is not None:
        system, settings = angle.unwound, replace(settings, output_weights=angle.weights)
        simulate = partial(system.simulate, **simulate.keywords)
    integrators = kinds[0]
    drive, starts, roles = with_extra_runs(system, drive, starts, integrators, settings)
    batches = _Batches(drive, starts, roles, given, simulate)
    if n <= _BATCHED_STATES and system.equations.differentiable and not system.equations.is_algebraic:
        title = f"Simulating {given} given and {drive.runs - given} more runs"
        batches.add(np.arange(drive.runs), monitor.counter(title))
    else:
        began = time.monotonic()
        batches.add(np.arange(given), monitor.counter(f"Simulating {given} given runs of {n} states"))
        pace = (time.monotonic() - began) / given
        extra_runs.make_affordable(batches.add, roles, given, pace, settings, monitor)
    data, roles, runs = batches.finish(strictly=integrators is not None)
    subsample, roles = Dataset.of(runs), settled(roles, may_report=settings.tol is None)
    training, validation = data.select(roles == Role.TRAINS), of_role(data, roles, Role.CHOOSES)
    if validation is None:
        subsample, validation = stack([subsample]).folds(settings.seed)[0]
        training = subsample.without_states()

    monitor.stage("Balancing")
    balancings = candidate_balancings(system, runs, settings, linear_only=integrators is not None)

    def samplings(balancing: Balancing) -> list[Sampling]:
        """The decoder is linear, which suits a linear map alone."""
        can_decode = settings.closure == "projected" and isinstance(balancing.kernel, Linear)
        return [Sampling(), Sampling(decoded=True)][: 1 + can_decode]

    return Evidence(
        training,
        [Fold(training, validation.without_states())],
        [
            Initialisation(name, each, subsample, samplings(each), kind, system.equations)
            for kind in kinds
            for name, each in balancings.items()
        ],
        system.u_rest,
        system.y_rest,
        system.input_names,
        system.output_names,
        feedthrough=_has_feedthrough(system, subsample),
        has_states=True,
        work=_work(settings),
        pinned=system.can_rest,
        linear=system.is_linear,
        x_start=system.x_start,
        n_states=n,
        test=of_role(data, roles, Role.REPORTS),
        varied=of_role(data, roles, Role.IS_VARIED),
        angle=angle,
    )


def _work(settings: Settings) -> float:
    """On many exact runs a small model soon reaches what its order allows. Twice the work gains about 3 %."""
    if settings.effort != "normal" or settings.order is None:
        return 1
    return min(max(settings.order / _FULL_ORDER, _LEAST_WORK), 1)


def with_extra_runs(
    system: System, drive: Drive, starts: Tensor, integrators: Integrators | None, settings: Settings
) -> tuple[Drive, Tensor, np.ndarray]:
    """The inputs and starts of the given runs, the varied ones and the extra ones, and their roles."""
    wanted = extra_runs.count(
        settings, drive, system.is_linear, system.n_states, system.equations.differentiable
    )
    if not system.n_inputs and (starts == starts[0]).all():  # they would all be the same
        wanted = 0
    is_limited = (integrators is not None and not integrators.unbounded) or not system.can_rest
    rules = extra_runs.Rules(system.u_rest, keeps_integrals=is_limited, parks=integrators is not None)
    drive, more, roles = extra_runs.draw(drive, starts, np.arange(drive.runs), wanted, rules, settings)
    assert more is not None
    return drive, more, roles


def _find_integrators(
    system: System, drive: Drive, starts: Tensor, settings: Settings, simulate: Simulate
) -> tuple[Kinds, Angle | None]:
    """The kinds to try. There are several only if the user has stated a number that f does not show."""

    @cache
    def typical_runs() -> tuple[Tensor, Tensor]:
        runs, _ = _simulate(simulate, drive, starts, np.arange(min(drive.runs, 6)), drive.runs, states=True)
        assert runs is not None
        assert runs.x is not None
        return runs.x.flatten(0, 1), runs.u.flatten(0, 1)

    if (stated := settings.integrators) == 0:
        return [None], None
    found = integrators_of(system, horizon := float(drive.grid[-1] - drive.grid[0]), starts, typical_runs)
    if stated is not None and (found is None or len(found.directions) < stated):
        return every_kind(slowest_directions(system, horizon, typical_runs()[0], stated)), None
    if found is not None and found.may_be_angle and settings.allows_integrators:
        angle = find_angle(system, found.directions[0], *typical_runs(), settings.output_weights)
        if angle is not None:
            return [replace(found, unbounded=True, conserved=False)], angle
    return [found and replace(found, directions=found.directions[:stated])], None


class _Batches:
    """Runs as they come in. The first that train make the subsample, and keep their states."""

    def __init__(
        self, drive: Drive, starts: Tensor, roles: np.ndarray, given: int, simulate: Simulate
    ) -> None:
        self._drive, self._starts, self._roles, self._given = drive, starts, roles, given
        self._simulate, self._per_run = simulate, len(drive.grid) * starts.shape[1]
        most = max(1, min(_SUBSAMPLE_NUMBERS // self._per_run, _SUBSAMPLE_STEPS // len(drive.grid)))
        holds_out = np.isin(roles, [Role.CHOOSES, Role.REPORTS]).any()
        self._subsample = np.flatnonzero(roles == Role.TRAINS)[: most if holds_out else None]
        self._y: dict[int, Tensor] = {}
        self._x: dict[int, Tensor] = {}

    def add(self, numbers: np.ndarray, progress: Callable[[float], object]) -> None:
        # One batch costs less than two, so all keep their states if they fit.
        fits = (len(self._x) + len(numbers)) * self._per_run <= _SUBSAMPLE_NUMBERS // 3
        with_states = np.isin(numbers, self._subsample) | fits
        for states in (True, False):
            part = numbers[with_states == states]
            share = len(part) / len(numbers)
            simulate = partial(self._simulate, progress=lambda done, share=share: progress(share * done))
            runs, part = _simulate(
                simulate,
                self._drive,
                self._starts,
                part,
                self._given,
                states,
                np.flatnonzero(self._roles == Role.IS_VARIED),
            )
            if runs is not None:
                self._y.update(zip(part.tolist(), runs.y, strict=True))
                self._x.update(() if runs.x is None else zip(part.tolist(), runs.x, strict=True))

    def finish(self, strictly: bool) -> tuple[Dataset, np.ndarray, Trajectories]:
        """The runs that stayed near the given ones, their roles, and the subsample."""
        numbers = np.array(sorted(self._y))
        y = torch.stack([self._y[k] for k in numbers])
        near = extra_runs.stay_near(y, numbers < self._given, strictly)
        numbers, y, t = numbers[near], y[near], self._drive.grid
        data = Dataset.of(Trajectories(t, self._drive.select(numbers), y, x0=self._starts[numbers]))
        # Least squares should see the largest excursions too, or its model may be wild there.
        size = to_numpy(((y - y[:, :1]) / spread(y.flatten(0, 1))).abs().amax((1, 2)))
        eligible = np.isin(numbers, list(self._x)) & (self._roles[numbers] == Role.TRAINS)
        chosen = np.isin(numbers, self._subsample)
        chosen[np.argsort(-size * eligible, kind="stable")[: chosen.sum() // 6]] = True
        chosen &= eligible
        x = torch.stack([self._x.pop(k) for k in numbers[chosen]])
        self._x.clear()
        return (
            data,
            self._roles[numbers],
            Trajectories(t, self._drive.select(numbers[chosen]), y[np.flatnonzero(chosen)], x),
        )


def _simulate(
    simulate: Simulate,
    drive: Drive,
    starts: Tensor,
    runs: np.ndarray,
    given: int,
    states: bool,
    varied: np.ndarray | None = None,
) -> tuple[Trajectories | None, np.ndarray]:
    """The `runs`, less any extra ones that blow up: the user never asked for those."""
    failures = 0
    while len(runs):
        try:
            return simulate(drive.grid, drive.select(runs), x0=starts[runs], states=states), runs
        except SimulationError as error:
            failed = int(runs[error.run])
            if failed < given:
                raise SimulationError(error.reason, failed, error.time) from None
            if varied is not None and failed in varied:  # more of them may, which says nothing of the others
                runs = runs[~np.isin(runs, varied)]
                continue
            runs = runs[runs != failed] if failures < _MOST_FAILURES else runs[runs < given]
            if failures == _MOST_FAILURES:
                warnings.warn(
                    "The system blows up under inputs like the given ones, so few were added.", stacklevel=5
                )
            failures += 1
    return None, runs


@torch.no_grad()
def _has_feedthrough(system: System, subsample: Dataset) -> bool:
    assert subsample.x is not None
    some = evenly_spaced(subsample.observed.numel(), 200, system.device)
    x = subsample.x.flatten(0, 1)[some]
    u = subsample.nodes.flatten(0, 1)[some]
    output = system.equations.output
    y, at_rest = output(x, u), output(system.equations.consistent(x, system.u_rest), system.u_rest)
    return not ((y - at_rest).abs() <= 1e-8 * system.equations.is_algebraic * spread(y)).all()
