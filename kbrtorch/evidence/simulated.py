"""Evidence from a system that can be simulated."""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kbrtorch.arrays import ArrayLike, as_starts, evenly_spaced, spread, to_numpy
from kbrtorch.drive import Drive
from kbrtorch.errors import SimulationError
from kbrtorch.evidence import extra_runs
from kbrtorch.evidence.dataset import Dataset, stack
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.lines import Lines, lines_of
from kbrtorch.evidence.probing import candidate_balancings
from kbrtorch.memory import check_memory
from kbrtorch.monitor import Monitor
from kbrtorch.settings import Settings
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories

Simulate = Callable[..., Trajectories]

TOLERANCE = 5e-5  # per step; the outputs are then right to about 1e-5
_PILOT_NUMBERS = 60_000_000  # states kept in memory; all other runs keep their outputs alone
_PILOT_STEPS = 25_000
_BATCHED_STATES = 200  # up to which a batch of runs in torch costs little more than one


@torch.no_grad()
def gather(
    system: System,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    simulate: Simulate,
    monitor: Monitor,
) -> Evidence:
    """Simulate the given runs and more like them, hold some out, and balance."""
    n = system.n_states
    if (settings.order or 0) > n and settings.kernel is None:
        raise ValueError(f"order is {settings.order}, above the numerical rank of {n} states. Lower it.")
    starts = as_starts(system.x_start if x0 is None else x0, "x0", drive.runs, n, system.device)
    if not system.n_inputs and system.can_rest and (starts == system.x_rest).all():
        raise ValueError("With no inputs, the system stays at its rest point. Pass typical starts as x0.")
    # The times that a signal added are trained on too.
    drive = replace(drive.repeated(len(starts)), rows=None, single=False)
    check_memory(6 * len(drive.grid) * n + 8000 * n, "Reducing this system", "Use fewer times in t.")
    lines, given = _find_lines(system, drive, starts, simulate), drive.runs
    batches = _Batches(*with_extra_runs(system, drive, starts, lines, settings), given, simulate)
    wanted = batches.drive.runs - given
    if n <= _BATCHED_STATES and system.equations.differentiable and not system.equations.is_algebraic:
        batches.add(
            np.arange(given + wanted), monitor.counter(f"Simulating {given} given and {wanted} extra runs")
        )
    else:
        began = time.monotonic()
        batches.add(np.arange(given), monitor.counter(f"Simulating {given} given runs of {n} states"))
        pace = (time.monotonic() - began) / given
        progress = monitor.counter(f"Simulating up to {wanted} extra runs") if wanted else None
        for batch in extra_runs.affordable(given, wanted, pace, settings):
            batches.add(batch, progress, wanted)
    data, held_out, runs = batches.finish(strictly=lines is not None)
    pilot = Dataset.of(runs)
    if held_out.any():
        training, validation = data.select(~held_out), data.select(held_out)
    else:
        pilot, validation = stack([pilot]).split(settings.seed)
        training = pilot.without_states()

    monitor.stage("Balancing")
    return Evidence(
        training,
        validation.without_states(),
        pilot,
        candidate_balancings(system, runs, settings, linear_only=lines is not None),
        system.u_rest,
        system.y_rest,
        system.input_names,
        system.output_names,
        feedthrough=_has_feedthrough(system, pilot),
        has_states=True,
        pinned=system.can_rest,
        linear=system.is_linear,
        equations=system.equations,
        x_start=system.x_start,
        lines=lines,
    )


def with_extra_runs(
    system: System, drive: Drive, starts: Tensor, lines: Lines | None, settings: Settings
) -> tuple[Drive, Tensor, np.ndarray]:
    """The inputs and starts of the given runs and then of the extra ones, and which of them to hold out."""
    wanted = extra_runs.count(
        settings, drive, system.is_linear, system.n_states, system.equations.differentiable
    )
    if not system.n_inputs and (starts == starts[0]).all():  # they would all be the same
        wanted = 0
    is_limited = (lines is not None and not lines.unbounded) or not system.can_rest
    rules = extra_runs.Rules(system.u_rest, keeps_integrals=is_limited, parks=lines is not None)
    drive, more, held_out = extra_runs.draw(
        drive, starts, np.arange(drive.runs), wanted, rules, settings.seed
    )
    assert more is not None
    return drive, more, held_out


def _find_lines(system: System, drive: Drive, starts: Tensor, simulate: Simulate) -> Lines | None:
    def typical_runs() -> tuple[Tensor, Tensor]:
        runs, _ = _simulate(simulate, drive, starts, np.arange(min(drive.runs, 6)), drive.runs, states=True)
        assert runs is not None
        assert runs.x is not None
        return runs.x.flatten(0, 1), runs.u.flatten(0, 1)

    return lines_of(system, float(drive.grid[-1] - drive.grid[0]), starts, typical_runs)


class _Batches:
    """Runs as they come in. The first that train are the pilots, which keep their states."""

    def __init__(
        self, drive: Drive, starts: Tensor, held_out: np.ndarray, given: int, simulate: Simulate
    ) -> None:
        self.drive, self._starts, self._held_out, self._given = drive, starts, held_out, given
        self._simulate, self._per_run = simulate, len(drive.grid) * starts.shape[1]
        most = max(1, min(_PILOT_NUMBERS // self._per_run, _PILOT_STEPS // len(drive.grid)))
        self._pilots = np.flatnonzero(~held_out)[: most if held_out.any() else None]
        self._y: dict[int, Tensor] = {}
        self._x: dict[int, Tensor] = {}

    def add(
        self, numbers: np.ndarray, progress: Callable[[float], None] | None, total: int | None = None
    ) -> None:
        # One batch costs less than two, so all keep their states if they fit.
        fits = (len(self._x) + len(numbers)) * self._per_run <= _PILOT_NUMBERS // 3
        with_states = np.isin(numbers, self._pilots) | fits
        for states in (True, False):
            part = numbers[with_states == states]
            share = len(part) / (total or len(numbers))
            simulate = partial(
                self._simulate, progress=lambda done, share=share: progress and progress(share * done)
            )
            runs, part = _simulate(simulate, self.drive, self._starts, part, self._given, states)
            if runs is not None:
                self._y.update(zip(part.tolist(), runs.y, strict=True))
                self._x.update(() if runs.x is None else zip(part.tolist(), runs.x, strict=True))

    def finish(self, strictly: bool) -> tuple[Dataset, np.ndarray, Trajectories]:
        """The runs that stayed near the given ones, which of them are held out, and the pilots."""
        numbers = np.array(sorted(self._y))
        y = torch.stack([self._y[k] for k in numbers])
        near = extra_runs.stay_near(y, numbers < self._given, strictly)
        numbers, y, t = numbers[near], y[near], self.drive.grid
        data = Dataset.of(Trajectories(t, self.drive.select(numbers), y, x0=self._starts[numbers]))
        # Least squares should see the largest excursions too, or its model may be wild there.
        size = to_numpy(((y - y[:, :1]) / spread(y.flatten(0, 1))).abs().amax((1, 2)))
        eligible, chosen = (
            np.isin(numbers, list(self._x)) & ~self._held_out[numbers],
            np.isin(numbers, self._pilots),
        )
        chosen[np.argsort(-size * eligible, kind="stable")[: chosen.sum() // 6]] = True
        chosen &= eligible
        x = torch.stack([self._x.pop(k) for k in numbers[chosen]])
        self._x.clear()
        return (
            data,
            self._held_out[numbers],
            Trajectories(t, self.drive.select(numbers[chosen]), y[np.flatnonzero(chosen)], x),
        )


def _simulate(
    simulate: Simulate, drive: Drive, starts: Tensor, runs: np.ndarray, given: int, states: bool
) -> tuple[Trajectories | None, np.ndarray]:
    """The `runs`, less any extra ones that blow up: the user never asked for those."""
    for failures in itertools.count():
        if not len(runs):
            break
        try:
            return simulate(drive.grid, drive.select(runs), x0=starts[runs], states=states), runs
        except SimulationError as error:
            failed = int(runs[error.run])
            if failed < given:
                raise SimulationError(error.reason, failed, error.time) from None
            runs = runs[runs != failed] if failures < 3 else runs[runs < given]
            if failures == 3:
                warnings.warn(
                    "The system blows up under inputs like the given ones, so few were added.", stacklevel=5
                )
    return None, runs


@torch.no_grad()
def _has_feedthrough(system: System, pilot: Dataset) -> bool:
    assert pilot.x is not None
    some = evenly_spaced(pilot.observed.numel(), 200, system.device)
    x, u, output = pilot.x.flatten(0, 1)[some], pilot.nodes.flatten(0, 1)[some], system.equations.output
    y, at_rest = output(x, u), output(system.equations.consistent(x, system.u_rest), system.u_rest)
    return not ((y - at_rest).abs() <= 1e-8 * system.equations.is_algebraic * spread(y)).all()
