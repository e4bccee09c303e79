"""Evidence from a system that can be simulated."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch import gramians
from kbrtorch.arrays import evenly_spaced, spread
from kbrtorch.balancing.balance import METHODS, default_samples
from kbrtorch.balancing.methods import Balancing
from kbrtorch.drive import Drive, make_drive
from kbrtorch.errors import SimulationError
from kbrtorch.excitation import random_inputs, similar_inputs
from kbrtorch.kernels import Gaussian, Kernel, Linear, parse
from kbrtorch.memory import check_memory
from kbrtorch.settings import Settings
from kbrtorch.systems.equations import DENSE_STATES
from kbrtorch.systems.linear import LinearSystem
from kbrtorch.systems.system import System
from kbrtorch.training.dataset import FEWEST_TO_HOLD_OUT, Dataset, split_runs, stack
from kbrtorch.training.evidence import Evidence
from kbrtorch.training.monitor import Monitor
from kbrtorch.trajectories import Trajectories

Simulate = Callable[..., Trajectories]

TOLERANCE = 5e-5  # per step; the outputs are then right to about 1e-5
_PILOT_NUMBERS = 60_000_000  # states kept in memory; all other runs keep their outputs alone
_PILOT_STEPS = 25_000
_SIMULATED_NUMBERS = 300_000_000  # states at all times of all runs, past which no extra runs are drawn
_MOST_EXTRA_RUNS = 400
_FEW_RUNS = 8  # too few to show what inputs are typical


def gather(
    system: System, drive: Drive, starts: Tensor, settings: Settings, simulate: Simulate, monitor: Monitor
) -> Evidence:
    """Simulate the given runs and more like them, hold some out, and balance."""
    drive = replace(drive, rows=None, single=False)  # the times that a signal added are trained on too
    times, per_run = len(drive.grid), len(drive.grid) * system.n_states
    check_memory(6 * per_run + 8000 * system.n_states, "Reducing this system", "Use fewer times in t.")
    extra = count_extra_runs(system, drive, settings)
    monitor.stage(f"Simulating {drive.runs} given and {extra} extra runs of {system.n_states} states")

    given = drive.runs
    drive, starts, held_out = with_extra_runs(system, drive, starts, extra, settings.seed)
    chosen = np.flatnonzero(~held_out)[: max(1, min(_PILOT_NUMBERS // per_run, _PILOT_STEPS // times))]
    # A batch costs about as much as a single run of a small system, so everything goes together if it fits.
    together = drive.runs * per_run <= _PILOT_NUMBERS // 3 or not held_out.any()
    runs, kept = _simulate(
        simulate, drive, starts, np.arange(drive.runs) if together else chosen, given, True
    )
    assert runs.x is not None
    parts, numbers = [Dataset.of(runs).without_states()], [kept]
    if together and held_out.any():
        members = np.flatnonzero(np.isin(kept, chosen))
        runs = Trajectories(runs.t, runs.drive.select(members), runs.y[members], runs.x[members])
    if not together:
        others, kept = _simulate(
            simulate, drive, starts, np.setdiff1d(np.arange(drive.runs), chosen), given, False
        )
        parts, numbers = [*parts, Dataset.of(others)], [*numbers, kept]
    pilot, data, held_out = Dataset.of(runs), Dataset.joined(parts), held_out[np.concatenate(numbers)]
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
        _balancings(system, runs, settings),
        system.u_rest,
        system.y_rest,
        system.input_names,
        system.output_names,
        feedthrough=_has_feedthrough(system, pilot),
        pinned=True,
        linear=isinstance(system, LinearSystem),
        velocity=system.equations.velocity,
    )


def count_extra_runs(system: System, drive: Drive, settings: Settings) -> int:
    if settings.extra_runs is not None:
        return settings.extra_runs
    steps = settings.budget.steps // (
        4 if isinstance(system, LinearSystem) else 1
    )  # it has few weights to fit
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
    return (
        drive,
        torch.cat([starts, first.lerp(second, starts.new_tensor(random.beta(0.5, 0.5, (extra, 1))))]),
        held_out,
    )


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


def _balancings(system: System, runs: Trajectories, settings: Settings) -> dict[str, Balancing]:
    assert runs.x is not None
    methods = [settings.method] if settings.method else _fitting_methods(system, settings)
    found = {}
    for method in methods:
        kernels: list[Kernel] = [Linear()]
        if settings.kernel is not None:
            kernels = [parse(settings.kernel)]
        elif method == "paper" or settings.closure == "kernel":
            kernels = [parse("polynomial(3)")]
        elif method == "gradient" and _worth_a_kernel(system, settings):
            kernels.append(Gaussian(3.0))
        if method != "gradient":
            reached, seen = _responses(system, runs, settings, method, kernels[0])
        elif isinstance(system, LinearSystem) and isinstance(kernels[0], Linear):
            reached, seen = (
                gramians.states(runs.x, system.x_rest),
                _responses(system, runs, settings, "hankel", Linear())[1],
            )
        else:
            swept = runs.between(0, len(runs.t) // 2 + 1) if settings.effort == "quick" else runs
            reached, seen = gramians.states(runs.x, system.x_rest), gramians.gradients(system, swept)
        for kernel in kernels:
            found[f"{method}, {kernel}"] = METHODS[method](reached, seen, kernel, system.x_rest)
    return found


def _fitting_methods(system: System, settings: Settings) -> list[str]:
    if settings.closure == "kernel":
        return ["hankel"]
    if isinstance(system, LinearSystem):
        return ["gradient", "hankel"]
    # Without autograd, each of 32 adjoints takes an evaluation of f per colour, in every interval.
    # Initial-condition responses take about 12 for each state.
    equations = system.equations
    by_responses = (
        not equations.differentiable and 16 * (equations.pattern.colours.max() + 2) > 12 * system.n_states
    )
    return ["hankel" if by_responses and system.n_states > 20 else "gradient"]


def _worth_a_kernel(system: System, settings: Settings) -> bool:
    return (
        settings.effort != "quick"
        and system.n_states <= DENSE_STATES
        and not isinstance(system, LinearSystem)
    )


def _responses(
    system: System, runs: Trajectories, settings: Settings, method: str, kernel: Kernel
) -> tuple[gramians.Samples, gramians.Samples]:
    """Impulse and initial-condition responses over the runs' horizon."""
    assert runs.x is not None
    probes = gramians.Probes(**settings.probes) if isinstance(settings.probes, dict) else settings.probes
    horizon = float(runs.t[-1] - runs.t[0])
    if settings.gramian_samples:
        t = torch.linspace(0, horizon, settings.gramian_samples, dtype=torch.float64, device=system.device)
    else:
        t = gramians.settling_times(system, default_samples(system, method, kernel, probes), horizon)
    if probes is not None or not isinstance(kernel, Linear):  # sizes are then in the user's own units
        return gramians.controllability(system, t, probes), gramians.observability(system, t, probes)
    areas = spread((runs.u - system.u_rest).flatten(0, 1)) * horizon / len(runs.t)
    offsets = runs.x.amax((0, 1)) - runs.x.amin((0, 1))
    reached = gramians.controllability(system, t, scale=areas)
    seen = gramians.observability(system, t, scale=0.01 * (offsets + 1e-6 * offsets.max()))
    importance = spread((runs.y - system.y_rest).flatten(0, 1)) ** -2
    return reached, replace(seen, weights=seen.weights * importance.repeat_interleave(len(t)))
