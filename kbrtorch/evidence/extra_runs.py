"""Extra runs: how many, their inputs, and which of them to keep."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import FEWEST_TO_HOLD_OUT, fold_runs
from kbrtorch.data.drive import Drive, make_drive
from kbrtorch.data.excitation import random_inputs, varied_inputs
from kbrtorch.evidence.roles import Role
from kbrtorch.settings import Settings
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.monitor import Monitor

_CUTS = 3  # at most, in a run that is spliced from others
_SIMULATED_NUMBERS = 300_000_000  # states at all times of all runs, past which no extra runs are drawn
_CHEAP_NUMBERS = 20_000_000  # likewise, past which a small model gets no more runs than any other
_USUAL_SIZE = 28  # order² (1 + inputs), which the cost of a training step follows
_MOST_RUNS = 800
_FEW_RUNS = 8  # too few to show what inputs are typical
_VARIED_RUNS, _FEWEST_VARIED = 15, 2
_CHOOSING, _REPORTING = 0.15, 0.07  # shares of the extra runs
_ALLOWANCE = 5  # times the work of training, that extra runs may take


@dataclass(frozen=True)
class Rules:
    """What keeps extra runs physical."""

    rest: Tensor  # (m,)
    keeps_integrals: bool = False  # within those of the given runs, as a battery's charge must be
    parks: bool = False  # some runs end at the rest input
    switches: Sequence[int] = ()  # inputs that take whole values only


def count(
    settings: Settings, drive: Drive, is_linear: bool, states: int = 1, is_batched: bool = False
) -> int:
    """How many to draw. `make_affordable` may stop short of them."""
    if settings.extra_runs is not None:
        return settings.extra_runs
    steps = settings.budget.steps
    if is_linear:  # its model has few weights to fit
        steps //= 4
    elif settings.order and settings.effort != "quick" and is_batched:
        # The error of a small model lies mostly in rare, large excursions, and it trains fast on many runs.
        factor = _USUAL_SIZE / (max(settings.order, 2) ** 2 * (1 + drive.nodes.shape[2]))
        steps = max(steps, min(int(factor * steps), _CHEAP_NUMBERS // states))
    wanted = max(min(steps, _SIMULATED_NUMBERS // states) // len(drive.grid), 3 * _FEW_RUNS)
    return min(max(wanted - drive.runs, 0), _MOST_RUNS)


def make_affordable(
    add: Callable[[np.ndarray, Callable[[float], object]], object],
    roles: np.ndarray,
    given: int,
    pace: float,
    settings: Settings,
    monitor: Monitor,
) -> None:
    """Have `add` simulate the runs after the `given` ones, in growing batches, while there is time.

    Only the clock can tell what a simulator costs. `pace` is the seconds that a given run took.
    `add` gets the runs' numbers, and a function to tell each share of them that is done.
    """
    varied = np.flatnonzero(roles == Role.IS_VARIED)
    extra = np.arange(given + len(varied), len(roles))
    if settings.varied_runs is None:
        varied = varied[: max(_FEWEST_VARIED, int(settings.budget.work / max(pace, 1e-9)))]
    if len(varied):
        add(varied, monitor.counter(f"Simulating {len(varied)} varied runs"))
    if not len(extra):
        return
    progress, done = monitor.counter(f"Simulating up to {len(extra)} extra runs"), 0
    left = _ALLOWANCE * settings.budget.work if settings.extra_runs is None else np.inf
    while done < len(extra) and min(_FEW_RUNS, len(extra) - done) * pace <= left:
        size = int(min(max(_FEW_RUNS, 2 * done), len(extra) - done, left / max(pace, 1e-9) + 0.5))
        batch, began = extra[done : done + size], time.monotonic()
        add(batch, lambda share: progress(share * size / len(extra)))  # noqa: B023  (called at once)
        seconds = time.monotonic() - began
        done, left, pace = done + size, left - seconds, seconds / size


def draw(
    drive: Drive, starts: Tensor | None, good: np.ndarray, extra: int, rules: Rules, settings: Settings
) -> tuple[Drive, Tensor | None, np.ndarray]:
    """The given runs, then varied ones, then extra ones like the `good` given ones, and the role of each.

    Only runs that report are spliced from the inputs of given runs that report.
    """
    given, seed, random = drive.runs, settings.seed, np.random.default_rng(settings.seed)
    varied = (_VARIED_RUNS if settings.varied_runs is None else settings.varied_runs) * bool(len(rules.rest))
    kept, held = (
        (good[each] for each in fold_runs(len(good), seed)[0])
        if len(good) >= FEWEST_TO_HOLD_OUT
        else (good, good)
    )
    roles = np.repeat([Role.TRAINS, Role.IS_VARIED, Role.TRAINS], [given, varied, extra])
    roles[np.setdiff1d(held, kept)] = Role.REPORTS
    if extra >= FEWEST_TO_HOLD_OUT:  # spread evenly, since only the first few may be affordable
        place = 0.618034 * np.arange(extra) % 1
        roles[-extra:] = np.select(
            [place < _CHOOSING, place > 1 - _REPORTING], [Role.CHOOSES, Role.REPORTS], Role.TRAINS
        )
    if not varied + extra:
        return drive, starts, roles
    # Training runs reach a little further than typical ones, so that those lie well inside what was learned.
    gains = random.uniform(0.8, np.where(roles == Role.TRAINS, 1.25, 1.05))
    inputs = drive.nodes[:1].repeat(len(roles), 1, 1)
    begins = None if starts is None else starts[:1].repeat(len(roles), 1)
    for role in Role:
        runs, donors = given + np.flatnonzero(roles[given:] == role), held if role == Role.REPORTS else kept
        if len(runs) and inputs.numel():
            inputs[runs] = _physical_inputs(
                drive.grid, drive.nodes[donors], drive.nodes[good], gains[runs], role, rules, random
            )
        if starts is not None and begins is not None:
            first, second = (starts[random.choice(donors, len(runs))] for _ in range(2))
            begins[runs] = first.lerp(second, starts.new_tensor(random.beta(0.5, 0.5, (len(runs), 1))))
    terms, inputs = drive.pieces.shape[2], inputs[given:]
    more = make_drive(drive.grid, inputs, None, "linear" if terms == 2 else "hold").pieces
    pieces = torch.cat([drive.pieces, pad(more, (0, 0, 0, terms - more.shape[2]))])
    if starts is not None and begins is not None:
        starts = torch.cat([starts, begins[given:]])
    return Drive(drive.grid, pieces, torch.cat([drive.nodes, inputs])), starts, roles


def _physical_inputs(
    t: Tensor,
    donors: Tensor,
    everyone: Tensor,
    gains: np.ndarray,
    role: Role,
    rules: Rules,
    random: np.random.Generator,
) -> Tensor:
    """Like the `donors`. Parameters, of which each run shows one value, take the range of `everyone`."""
    bounds, widest = (torch.stack(each.flatten(0, 1).aminmax(dim=0)) for each in (donors, everyone))
    bounds, rest, given = bounds.where(varies(everyone), widest), rules.rest, len(everyone)
    inputs, moves = similar_inputs(t, donors, bounds, rest, gains, random), varies(donors)
    (low, high), seed = bounds, int(random.integers(2**31))
    if given < _FEW_RUNS:
        moves = moves | (given == 1 == len(rest))  # a lone step from rest
        if comes_near(donors, rest) or given == 1:
            low, high = low.minimum(rest), high.maximum(rest)
        inputs[::2] = random_inputs(t, low, high, len(inputs[::2]), rest=rest, seed=seed).where(
            moves, inputs[::2]
        )
    if role == Role.IS_VARIED:
        inputs = varied_inputs(t, low, high, len(inputs), seed).where(moves, inputs)
    if rules.parks:
        for run in inputs[1::4]:
            run[int(random.uniform(0.2, 0.8) * len(t)) :, moves] = rest[moves]
    if rules.keeps_integrals and comes_near(donors, rest):
        inputs = (rest + within_integrals(t, inputs - rest, t, donors - rest)).where(moves, inputs)
    inputs[..., list(rules.switches)] = inputs[..., list(rules.switches)].round()
    return inputs


def varies(inputs: Tensor) -> Tensor:
    """Which channels are not parameters, which keep one value in each run."""
    return (inputs != inputs[:, :1]).flatten(0, 1).any(0)


def comes_near(inputs: Tensor, rest: Tensor) -> bool:
    """Whether the rest input is of a kind with `inputs` (runs, T, m), and not just a default."""
    if not inputs.numel():
        return True
    low, high = inputs.flatten(0, 1).aminmax(dim=0)
    return bool(((rest - rest.clamp(low, high)).abs() <= high - low).all())


def integrals(durations: Tensor, inputs: Tensor) -> Tensor:
    """Of held `inputs` (runs, K + 1, m), up to each node."""
    return pad((inputs[:, :-1] * durations[..., None]).cumsum(1), (0, 0, 1, 0))


def within_integrals(t: Tensor, inputs: Tensor, given_t: Tensor, given: Tensor) -> Tensor:
    """`inputs` (runs, T, m), each shrunk until its integral keeps within those of the `given` ones."""
    low, high = integrals(given_t.diff(), given).flatten(0, 1).aminmax(dim=0)
    room = 0.02 * (high - low) + 1e-300
    reached = integrals(t.diff(), inputs)
    excess = torch.maximum(reached.amax(1) / (high + room), reached.amin(1) / (low - room))
    return inputs / excess.clamp_min(1)[:, None]


def stay_near(y: Tensor, is_given: np.ndarray, strictly: bool) -> np.ndarray:
    """Which runs y (runs, T, p) do not go far beyond the given ones. Such a run would only mislead."""
    low, high = y[is_given].flatten(0, 1).aminmax(dim=0)
    room = (0.5 if strictly and is_given.sum() >= _FEW_RUNS else 5) * (high - low)
    return to_numpy((((y >= low - room) & (y <= high + room)) | (room == 0)).flatten(1).all(1))


def similar_inputs(
    t: Tensor, donors: Tensor, bounds: Tensor, rest: Tensor, gains: np.ndarray, random: np.random.Generator
) -> Tensor:
    """New inputs (runs, T, m) with the pace, shapes and sizes of `donors` (R, T, m), within `bounds` (2, m).

    Each is a few stretches of donors, shifted in time, slightly stretched, perhaps upside down, and brought
    to the size of one donor times its gain. A channel that never changes within a run is a parameter, and
    gets a new constant value, from between two given ones that are neighbours.
    """
    elapsed, centre = to_numpy(t - t[0]), to_numpy(rest.clamp(*bounds))
    (low, high), samples = to_numpy(bounds), to_numpy(donors) - centre
    constant = (samples == samples[:, :1]).all((0, 1))
    sizes, middles = abs(samples).max(1), (samples.max(1) + samples.min(1)) / 2
    # Upside down, a channel that dwells at one end of its range, as pulses do, would be nothing like itself.
    even = abs((samples.mean(1) - middles).mean(0)) < 0.1 * np.ptp(samples, axis=1).mean(0)

    def stretch(donor: int) -> np.ndarray:
        # Playing on backwards at the donor's end adds no jump that the user's inputs do not have.
        position = (random.uniform(0, 2 * elapsed[-1]) + random.uniform(0.8, 1.25) * elapsed) / elapsed[-1]
        position = (1 - abs(1 - position % 2)) * elapsed[-1]
        values = samples[donor, np.searchsorted(elapsed, position, side="right") - 1]
        values = np.where(even & (random.random() < 0.5), 2 * middles[donor] - values, values)
        return values / np.where(sizes[donor] > 0, sizes[donor], 1)

    inputs, knots = [], np.vstack([samples[:, 0], low - centre, high - centre])
    for run, gain in enumerate(gains):
        values = stretch(donor := run % len(samples))
        for cut in np.sort(random.uniform(0, 1.3 * elapsed[-1], _CUTS)):
            values = np.where(elapsed[:, None] < cut, values, stretch(int(random.integers(len(samples)))))
        values = (centre + gain * sizes[donor] * values).clip(low, high)
        inputs.append(
            np.where(constant, centre + np.quantile(knots, random.random(len(low)), 0).diagonal(), values)
        )
    return donors.new_tensor(np.stack(inputs))
