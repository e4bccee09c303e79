"""Evidence from a system that can be simulated."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.arrays import ArrayLike, as_starts, evenly_spaced, spread, to_numpy
from kbrtorch.drive import Drive, make_drive
from kbrtorch.errors import SimulationError
from kbrtorch.evidence.dataset import FEWEST_TO_HOLD_OUT, Dataset, split_runs, stack
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.probing import candidate_balancings
from kbrtorch.evidence.splicing import similar_inputs
from kbrtorch.excitation import random_inputs
from kbrtorch.memory import check_memory
from kbrtorch.monitor import Monitor
from kbrtorch.settings import Settings
from kbrtorch.systems.linear import LinearSystem
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories

Simulate = Callable[..., Trajectories]

TOLERANCE = 5e-5  # per step; the outputs are then right to about 1e-5
_PILOT_NUMBERS = 60_000_000  # states kept in memory; all other runs keep their outputs alone
_PILOT_STEPS = 25_000
_SIMULATED_NUMBERS = 300_000_000  # states at all times of all runs, past which no extra runs are drawn
_CHEAP_NUMBERS = 20_000_000  # likewise, past which a small model gets no more runs than any other
_USUAL_SIZE = 28  # order² (1 + inputs), which the cost of a training step follows
_MOST_EXTRA_RUNS = 800
_FEW_RUNS = 8  # too few to show what inputs are typical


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
    starts = as_starts(system.x_rest if x0 is None else x0, "x0", drive.runs, n, system.device)
    # The times that a signal added are trained on too.
    drive = replace(drive.repeated(len(starts)), rows=None, single=False)
    times, per_run = len(drive.grid), len(drive.grid) * n
    check_memory(6 * per_run + 8000 * n, "Reducing this system", "Use fewer times in t.")
    extra = count_extra_runs(system, drive, settings)
    monitor.stage(f"Simulating {drive.runs} given and {extra} extra runs of {n} states")

    given = drive.runs
    drive, starts, held_out = with_extra_runs(system, drive, starts, extra, settings.seed)
    pilots = np.flatnonzero(~held_out)[: max(1, min(_PILOT_NUMBERS // per_run, _PILOT_STEPS // times))]
    # A batch costs about as much as a single run of a small system, so everything goes together if it fits.
    together = drive.runs * per_run <= _PILOT_NUMBERS // 3 or not held_out.any()
    first = np.arange(drive.runs) if together else pilots
    runs, numbers = _simulate(simulate, drive, starts, first, given, states=True)
    data = Dataset.of(runs).without_states()
    if len(rest := np.setdiff1d(np.arange(drive.runs), first)):
        others, more = _simulate(simulate, drive, starts, rest, given, states=False)
        data, numbers = Dataset.joined([data, Dataset.of(others)]), np.concatenate([numbers, more])
    elif held_out.any():
        assert runs.x is not None
        members = np.flatnonzero(np.isin(numbers, pilots))
        # Least squares should see the largest excursions too, or its model may be wild there.
        size = to_numpy(((runs.y - system.y_rest) / spread(runs.y.flatten(0, 1))).abs().amax((1, 2)))
        largest = np.argsort(-size * ~held_out[numbers], kind="stable")[: len(members) // 6]
        members = np.union1d(members, largest)
        runs = Trajectories(runs.t, runs.drive.select(members), runs.y[members], runs.x[members])
    pilot, held_out = Dataset.of(runs), held_out[numbers]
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
        candidate_balancings(system, runs, settings),
        system.u_rest,
        system.y_rest,
        system.input_names,
        system.output_names,
        feedthrough=_has_feedthrough(system, pilot),
        pinned=True,
        linear=isinstance(system, LinearSystem),
        equations=system.equations,
    )


def count_extra_runs(system: System, drive: Drive, settings: Settings) -> int:
    if settings.extra_runs is not None:
        return settings.extra_runs
    steps = settings.budget.steps
    if isinstance(system, LinearSystem):  # its model has few weights to fit
        steps //= 4
    elif settings.order and settings.effort != "quick" and system.equations.differentiable:
        # The error of a small model lies mostly in rare, large excursions, and it trains fast on many runs.
        factor = _USUAL_SIZE / (max(settings.order, 2) ** 2 * (1 + system.n_inputs))
        steps = max(steps, min(int(factor * steps), _CHEAP_NUMBERS // system.n_states))
    wanted = max(min(steps, _SIMULATED_NUMBERS // system.n_states) // len(drive.grid), 3 * _FEW_RUNS)
    return min(max(wanted - drive.runs, 0), _MOST_EXTRA_RUNS)


def with_extra_runs(
    system: System, drive: Drive, starts: Tensor, extra: int, seed: int
) -> tuple[Drive, Tensor, np.ndarray]:
    """The given runs, then the extra ones, and which of them all to hold out."""
    given, random = drive.runs, np.random.default_rng(seed)
    held_out = np.zeros(given + extra, bool)
    if given >= FEWEST_TO_HOLD_OUT:
        held_out[split_runs(given, seed)[1]] = True
    if extra >= FEWEST_TO_HOLD_OUT:
        held_out[given + split_runs(extra, seed)[1]] = True
    if not extra:
        return drive, starts, held_out
    # Training runs reach a little further than typical ones, so that those lie well inside what was learned.
    gains = np.where(held_out[given:], random.uniform(0.8, 1.05, extra), random.uniform(0.8, 1.25, extra))
    bounds = torch.stack(drive.nodes.flatten(0, 1).aminmax(dim=0))
    inputs = similar_inputs(drive.grid, drive.nodes, bounds, system.u_rest, gains, random)
    if given < _FEW_RUNS:
        low, high = bounds[0].minimum(system.u_rest), bounds[1].maximum(system.u_rest)
        inputs[::2] = random_inputs(drive.grid, low, high, len(inputs[::2]), rest=system.u_rest, seed=seed)
    terms = drive.pieces.shape[2]
    more = make_drive(drive.grid, inputs, system.n_inputs, "linear" if terms == 2 else "hold").pieces
    pieces = torch.cat([drive.pieces, torch.nn.functional.pad(more, (0, 0, 0, terms - more.shape[2]))])
    drive = Drive(drive.grid, pieces, torch.cat([drive.nodes, inputs]))
    first, second = (starts[random.integers(given, size=extra)] for _ in range(2))
    between = first.lerp(second, starts.new_tensor(random.beta(0.5, 0.5, (extra, 1))))
    return drive, torch.cat([starts, between]), held_out


def _simulate(
    simulate: Simulate, drive: Drive, starts: Tensor, runs: np.ndarray, given: int, states: bool
) -> tuple[Trajectories, np.ndarray]:
    """The `runs`, less any extra ones that blow up: the user never asked for those."""
    for failures in range(5):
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
            if not len(runs):
                break
    raise ValueError("The system blows up under inputs like the given ones. Pass extra_runs=0.")


@torch.no_grad()
def _has_feedthrough(system: System, pilot: Dataset) -> bool:
    assert pilot.x is not None
    some = evenly_spaced(pilot.nodes[..., 0].numel(), 200, system.device)
    x, u, output = pilot.x.flatten(0, 1)[some], pilot.nodes.flatten(0, 1)[some], system.equations.output
    return not torch.equal(output(x, u), output(x, system.u_rest))
