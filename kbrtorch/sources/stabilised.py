"""Training data from the equations of an unstable system, by runs under state feedback.

In open loop the growing mode would hide all the others. So a regulator holds the system near its rest point,
with the user's inputs added to its own, and the model learns from the sum.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from kbrtorch import gramians
from kbrtorch.balancing.methods import gradient
from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.data.drive import Drive
from kbrtorch.data.similar_inputs import similar_inputs
from kbrtorch.errors import SimulationError
from kbrtorch.kernels import Linear
from kbrtorch.selection.training_data import Initialisation, TrainingData
from kbrtorch.settings import Settings
from kbrtorch.solvers.equations import step_scale
from kbrtorch.sources import simulated
from kbrtorch.sources.growing_modes import GrowingModes
from kbrtorch.sources.instability import GROWTH, Instability
from kbrtorch.sources.knowledge import channels_of
from kbrtorch.sources.maps import Prepared
from kbrtorch.support.arrays import ArrayLike, as_starts, evenly_spaced, spread, to_numpy
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories

_FEWEST_STEPS = 12  # in a horizon
_FEWEST_HORIZONS = 12  # in a run, so that the slow modes are excited too
_MOST_STEPS, _MOST_NUMBERS = 3000, 30_000_000  # in a run, and of the states in all runs
_FEWEST_RUNS = 5
_GAINS = (0.6, 1.1)  # of the extra runs

_TRIALS = 6  # each with inputs that are half as large


@torch.no_grad()
def prepare(
    system: System,
    modes: GrowingModes,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    monitor: Monitor,
) -> Prepared:
    """Runs the system under its regulator, with inputs that are made smaller if it cannot hold them."""
    monitor.stage("Simulating the unstable system under a regulator")
    usual, horizon = float(drive.grid.diff().median()), GROWTH / modes.rate
    step = usual / math.ceil(_FEWEST_STEPS * usual / horizon)
    starts = as_starts(system.x_start if x0 is None else x0, "x0", drive.runs, system.n_states, system.device)
    t, added = _added_inputs(system, drive.repeated(len(starts)), step, horizon, settings)
    starts = starts[torch.arange(len(added), device=starts.device) % len(starts)]
    for trial in range(_TRIALS):
        runs = _regulated(system, modes, starts, t, added / 2**trial)
        if runs is not None:
            data = _training_data(
                system, modes, runs, Instability.of_steps(round(horizon / step), step), settings
            )
            if trial:
                data.cautions.append(
                    f"The system is unstable, and could be held only under inputs of 1/{2**trial} the size."
                )
            return Prepared(data, settings)
    raise ValueError(
        "The system is unstable, and a linear regulator cannot hold it near its rest point. Pass x0 closer "
        "to that, or simulate it under a controller of your own and reduce those runs."
    )


def _added_inputs(
    system: System, drive: Drive, step: float, horizon: float, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Returns even times, and the given and the extra inputs less the rest input, (runs, T, m)."""
    duration = float(drive.grid[-1] - drive.grid[0])
    count = round(max(min(duration / step, _MOST_STEPS), _FEWEST_HORIZONS * horizon / step))
    t = step * torch.arange(count + 1).to(drive.grid)
    # Inputs that end too soon go on as those of the next run.
    laps, times = ((t + 1e-6 * step) // duration).long(), (t + 1e-6 * step) % duration
    runs = (torch.arange(drive.runs, device=t.device)[:, None] + laps) % drive.runs
    given = drive.nodes[runs, torch.searchsorted(drive.grid, drive.grid[0] + times, right=True) - 1]
    n_extra = (
        settings.budget.steps // (2 * count) - len(given)
        if settings.extra_runs is None
        else settings.extra_runs
    )
    random, bounds = np.random.default_rng(settings.seed), torch.stack(given.flatten(0, 1).aminmax(dim=0))
    gains = random.uniform(*_GAINS, max(n_extra, _FEWEST_RUNS - len(given), 1))
    u = torch.cat([given, similar_inputs(t, given, bounds, system.u_rest, gains, random)])
    return t, u[: max(_MOST_NUMBERS // (count * system.n_states), _FEWEST_RUNS)] - system.u_rest


def _regulated(
    system: System, modes: GrowingModes, starts: Tensor, t: Tensor, added: Tensor
) -> Trajectories | None:
    """Returns the runs, with the inputs that the system got. None if the regulator loses one.

    A run is lost once it is further from that of the linearised loop than any of those has been from rest.
    """
    step, sizes = float(t[1]), to_numpy(step_scale(added.square().mean((0, 1)).sqrt()))
    W, F, G, gain = map(starts.new_tensor, modes.regulator(step, sizes))
    advance, inputs, states = system.advancer(starts, simulated.TOLERANCE), [], [starts]
    linear = (starts - system.x_rest) @ W.T
    furthest = linear.norm(dim=1).max()
    for k, own in enumerate(added.unbind(1)):
        coordinates = (states[-1] - system.x_rest) @ W.T
        if not (coordinates - linear).norm(dim=1).max() <= furthest:
            return None
        inputs.append(system.u_rest + own - coordinates @ gain.T)
        linear = linear @ F.T + (own - linear @ gain.T) @ G.T
        furthest = furthest.maximum(linear.norm(dim=1).max())
        try:
            states.append(advance(states[-1], inputs[-1][:, None], k * step, step).clone())
        except SimulationError:
            return None
    u, x = torch.stack(inputs, 1), torch.stack(states[:-1], 1)
    return Trajectories(
        t, u, system.equations.output(x.flatten(0, 1), u.flatten(0, 1)).unflatten(0, u.shape[:2]), x
    )


def _training_data(
    system: System, modes: GrowingModes, runs: Trajectories, instability: Instability, settings: Settings
) -> TrainingData:
    every = Dataset.of(runs)
    is_held_out = torch.zeros_like(every.observed[:, 0])
    is_held_out[evenly_spaced(len(every), 1 + len(every) // _FEWEST_RUNS, every.y.device)[1:]] = True
    subsample, validation = every.select(~is_held_out), every.select(is_held_out).without_states()
    assert subsample.x is not None
    sizes = to_numpy(spread(every.y.flatten(0, 1))) / np.array(settings.output_weights or 1)
    factor = every.y.new_tensor(modes.observability(sizes, every.horizon))
    reached, seen = (
        gramians.states(subsample.x, system.x_rest),
        gramians.Samples(factor, torch.ones_like(factor[0])),
    )
    balancing, training = gradient(reached, seen, Linear(), system.x_rest), subsample.without_states()
    samplings = simulated.samplings_for(balancing, settings)
    return TrainingData(
        training,
        [Fold(training, validation)],
        [Initialisation("under a regulator", balancing, subsample, samplings, instability, system.equations)],
        system.u_rest,
        system.y_rest,
        channels_of(system.input_names, system.output_names, settings),
        feedthrough=simulated.has_feedthrough(system, subsample),
        has_states=True,
        pinned=True,
        linear=system.is_linear,
        x_start=system.x_start,
        n_states=system.n_states,
    )
