"""Extra runs, for every source that can be simulated: how many, with which inputs, and which to keep."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import FEWEST_TO_HOLD_OUT, fold_runs
from kbrtorch.data.drive import Drive, make_drive
from kbrtorch.data.excitation import random_inputs, varied_inputs
from kbrtorch.data.similar_inputs import comes_near, similar_inputs, varies, within_integrals
from kbrtorch.model.parameters import Parameters
from kbrtorch.settings import Settings
from kbrtorch.sources.roles import Role, final_roles
from kbrtorch.sources.run_counts import RunCounts
from kbrtorch.support.arrays import pad, to_numpy
from kbrtorch.support.monitor import Monitor

Progress = Callable[[float], object]  # takes each share of the work that gets done

_SIMULATED_NUMBERS = 300_000_000  # states at all times of all runs, past which no extra runs are drawn
_CHEAP_NUMBERS = 20_000_000  # the same count, past which a small model gets no more runs than any other
_USUAL_SIZE = 28  # order² (1 + inputs), which the cost of a training step follows
_MOST_RUNS = 800
_FEW_RUNS = 8  # too few to show what inputs are typical
_VARIED_RUNS, _FEWEST_VARIED = 15, 2
_CORNERS = (
    8  # up to so many of the first varied runs have typical inputs, and parameters at their ranges' ends
)
_VALIDATING, _REPORTING = 0.15, 0.07  # shares of the extra runs
_ALLOWANCE = 5  # times the work of training, that extra runs may take


class Given(NamedTuple):
    """The user's own runs."""

    drive: Drive
    starts: Tensor | None
    good: np.ndarray  # the numbers of those that did not fail
    seconds_per_run: float | None = None  # None if they have not been simulated yet

    @property
    def parameters(self) -> Parameters | None:
        return Parameters.among(self.drive.nodes[self.good])


@dataclass(frozen=True)
class Rules:
    """What keeps a source's extra runs physical, and what they cost."""

    u_rest: Tensor  # (m,)
    is_linear: bool
    state_cost: int = 1  # the numbers that each time of a run takes
    keeps_integrals: bool = False  # within those of the given runs, as a battery's charge must be
    ends_at_rest: bool = False  # some runs end under the rest input, which shows an integrator's drift
    keeps_range: bool = False  # a run is dropped if it goes only a little beyond the given ones
    switches: Sequence[int] = ()  # inputs that take whole values only
    is_vectorised: bool = False  # the source simulates many runs at once
    one_batch: bool = False  # so cheaply that all runs are made together, with no regard to the clock


class Plan(NamedTuple):
    """The given runs, then the varied ones, and then the extra ones."""

    drive: Drive
    starts: Tensor | None
    roles: np.ndarray
    n_given: int

    @property
    def n_varied(self) -> int:
        return int((self.roles == Role.IS_VARIED).sum())

    @property
    def n_extra(self) -> int:
        return len(self.roles) - self.n_given - self.n_varied

    def with_first(self, n_varied: int | None, n_extra: int | None) -> Plan:
        """Returns the plan with only that many of each kind. None keeps them all."""
        given, varied, extra = np.split(
            np.arange(len(self.roles)), [self.n_given, self.n_given + self.n_varied]
        )
        kept = np.concatenate([given, varied[:n_varied], extra[:n_extra]])
        starts = None if self.starts is None else self.starts[kept]
        return Plan(self.drive.select(kept), starts, self.roles[kept], self.n_given)


class Recorder(Protocol):
    """Simulates runs of one source, and keeps what training needs of them."""

    def add(self, plan: Plan, numbers: np.ndarray, progress: Progress) -> None:
        """Simulates those runs of the plan. An extra run that fails is left out."""

    def signals(self) -> tuple[np.ndarray, Tensor]:
        """Returns the numbers of the runs that worked, and signals (runs, T, c) that show their reach."""


class Gathered(NamedTuple):
    """The runs to use."""

    plan: Plan
    is_kept: np.ndarray  # for each run in the recorder's `signals`
    numbers: np.ndarray  # of the kept runs, in the plan
    roles: np.ndarray  # of the kept runs
    counts: RunCounts


def gather(given: Given, rules: Rules, recorder: Recorder, settings: Settings, monitor: Monitor) -> Gathered:
    """Has the recorder simulate runs like the given ones, and varied ones to report on."""
    plan, seconds_per_run = draw(given, rules, settings), given.seconds_per_run
    n_wanted = plan.n_extra
    if rules.one_batch:
        title = f"Simulating {plan.n_given} given and {len(plan.roles) - plan.n_given} more runs"
        recorder.add(plan, np.arange(len(plan.roles)), monitor.counter(title))
    else:
        if seconds_per_run is None:
            progress = monitor.counter(f"Simulating {plan.n_given} given runs")
            seconds_per_run = _timed(recorder, plan, np.arange(plan.n_given), progress)
        if settings.varied_runs is None:
            allowance = settings.budget.work * (1 if given.parameters is None else 2)  # for the corners too
            plan = plan.with_first(max(int(allowance / max(seconds_per_run, 1e-9)), _FEWEST_VARIED), None)
        plan = _add_while_affordable(recorder, plan, seconds_per_run, settings, monitor)
    counts = RunCounts(plan.n_given, plan.n_varied, plan.n_extra, n_wanted)
    numbers, signals = recorder.signals()
    is_kept = _stay_near(signals, numbers < plan.n_given, rules.keeps_range)
    roles = final_roles(plan.roles[numbers[is_kept]], may_report=settings.tol is None)
    return Gathered(plan, is_kept, numbers[is_kept], roles, counts)


def draw(given: Given, rules: Rules, settings: Settings) -> Plan:
    """Returns the inputs, starts and roles of all runs.

    Fewer runs than usual are the first of the usual ones. So stating how many the clock allowed repeats them.
    """
    n_varied = max(_VARIED_RUNS, settings.varied_runs or 0) if len(rules.u_rest) else 0
    plan = _drawn(given, rules, n_varied, _count(given, rules, settings), settings.seed)
    return plan.with_first(settings.varied_runs, settings.extra_runs)


def _drawn(given: Given, rules: Rules, n_varied: int, n_extra: int, seed: int) -> Plan:
    """Only reporting runs resemble given ones that report."""
    (drive, starts, good, _), random = given, np.random.default_rng(seed)
    n_given, kept, held = drive.runs, good, good
    if len(good) >= FEWEST_TO_HOLD_OUT:
        kept, held = (good[each] for each in fold_runs(len(good), seed)[0])
    roles = np.repeat([Role.TRAINS, Role.IS_VARIED, Role.TRAINS], [n_given, n_varied, n_extra])
    roles[np.setdiff1d(held, kept)] = Role.REPORTS
    if n_extra >= FEWEST_TO_HOLD_OUT:  # spread evenly, since only the first few may be affordable
        place = 0.618034 * np.arange(n_extra) % 1
        conditions = [place < _VALIDATING, place > 1 - _REPORTING]
        roles[-n_extra:] = np.select(conditions, [Role.VALIDATES, Role.REPORTS], Role.TRAINS)
    if len(roles) == n_given:
        return Plan(drive, starts, roles, n_given)
    # Training runs reach a little further than typical ones, so that those lie well inside what was learned.
    gains = random.uniform(0.8, np.where(roles == Role.TRAINS, 1.25, 1.05))
    inputs = drive.nodes[:1].repeat(len(roles), 1, 1)
    all_starts = None if starts is None else torch.cat([starts, starts[:1].expand(len(roles) - n_given, -1)])
    for role in Role:
        runs, examples = (
            n_given + np.flatnonzero(roles[n_given:] == role),
            held if role == Role.REPORTS else kept,
        )
        if len(runs) and inputs.numel():
            of_examples, of_all = drive.nodes[examples], drive.nodes[good]
            inputs[runs] = _physical_inputs(drive.grid, of_examples, of_all, gains[runs], role, rules, random)
        if all_starts is not None:
            first, second = (all_starts[random.choice(examples, len(runs))] for _ in range(2))
            all_starts[runs] = first.lerp(second, first.new_tensor(random.beta(0.5, 0.5, (len(runs), 1))))
    if (parameters := given.parameters) is not None:
        corners = parameters.corners(_CORNERS)
        runs, of_all = n_given + np.arange(len(corners)), drive.nodes[good]
        inputs[runs] = _physical_inputs(drive.grid, of_all, of_all, gains[runs], Role.REPORTS, rules, random)
        _set_parameters(inputs, runs, parameters, corners, rules)
        for role in (Role.TRAINS, Role.VALIDATES):  # runs that report stay like the given ones
            runs = n_given + np.flatnonzero(roles[n_given:] == role)
            values = parameters.design(len(runs), 2 * seed + role)
            if role == Role.TRAINS:  # every third is at a corner, until each has had one
                some = values[::3][: len(corners)]
                some[:] = corners[: len(some)]
            _set_parameters(inputs, runs, parameters, values, rules)
    terms, inputs = drive.pieces.shape[2], inputs[n_given:]
    more = make_drive(drive.grid, inputs, None, "linear" if terms == 2 else "hold").pieces
    pieces = torch.cat([drive.pieces, pad(more, (0, 0, 0, terms - more.shape[2]))])
    return Plan(Drive(drive.grid, pieces, torch.cat([drive.nodes, inputs])), all_starts, roles, n_given)


def _set_parameters(
    inputs: Tensor, runs: np.ndarray, parameters: Parameters, values: np.ndarray, rules: Rules
) -> None:
    """Gives those `runs` of the `inputs` (runs, T, m) the `values` (len(runs), k)."""
    for place, column in zip(parameters.places, inputs.new_tensor(values).T, strict=True):
        inputs[runs, :, place] = (column.round() if place in rules.switches else column)[:, None]


def _count(given: Given, rules: Rules, settings: Settings) -> int:
    """Returns how many extra runs to draw. The user or the clock may stop short of them."""
    drive, starts, steps = given.drive, given.starts, settings.budget.steps
    if not len(rules.u_rest) and (starts is None or (starts == starts[0]).all()):  # all would be the same
        return 0
    if rules.is_linear:  # its model has few weights to fit
        steps //= 4
    elif settings.order and settings.effort != "quick" and rules.is_vectorised:
        # The error of a small model lies mostly in rare, large excursions, and it trains fast on many runs.
        factor = _USUAL_SIZE / (max(settings.order, 2) ** 2 * (1 + drive.nodes.shape[2]))
        steps = max(steps, min(int(factor * steps), _CHEAP_NUMBERS // rules.state_cost))
    wanted = max(min(steps, _SIMULATED_NUMBERS // rules.state_cost) // len(drive.grid), 3 * _FEW_RUNS)
    return max(min(wanted - drive.runs, _MOST_RUNS), settings.extra_runs or 0)


def _add_while_affordable(
    recorder: Recorder, plan: Plan, seconds_per_run: float, settings: Settings, monitor: Monitor
) -> Plan:
    """Simulates in growing batches while there is time, and returns the part of the plan that was made.

    Only the clock can tell what a simulator costs. Runs in one batch share their time steps, so the clock
    may shorten only the last batch. Stating the number of runs then gives the same batches.
    """
    first_extra = plan.n_given + plan.n_varied
    if plan.n_varied:
        progress = monitor.counter(f"Simulating {plan.n_varied} varied runs")
        recorder.add(plan, np.arange(plan.n_given, first_extra), progress)
    if not plan.n_extra:
        return plan
    progress, done, count = monitor.counter(f"Simulating up to {plan.n_extra} extra runs"), 0, plan.n_extra
    left = _ALLOWANCE * settings.budget.work if settings.extra_runs is None else np.inf
    while done < count and min(_FEW_RUNS, count - done) * seconds_per_run <= left:
        size = min(max(_FEW_RUNS, 2 * done), count - done)
        if size * seconds_per_run > left:
            size = int(left / seconds_per_run)
            count = done + size
        numbers = first_extra + done + np.arange(size)
        seconds_per_run = _timed(recorder, plan, numbers, part_of(progress, size / plan.n_extra))
        done, left = done + size, left - size * seconds_per_run
    return plan.with_first(None, done)


def part_of(progress: Progress, share: float) -> Progress:
    """Returns the progress of a part that is this `share` of the work."""
    return lambda done: progress(share * done)


def _timed(recorder: Recorder, plan: Plan, numbers: np.ndarray, progress: Progress) -> float:
    """Adds those runs, and returns the seconds that each took."""
    began = time.monotonic()
    recorder.add(plan, numbers, progress)
    return (time.monotonic() - began) / len(numbers)


def _physical_inputs(
    t: Tensor,
    examples: Tensor,
    all_given: Tensor,
    gains: np.ndarray,
    role: Role,
    rules: Rules,
    random: np.random.Generator,
) -> Tensor:
    """Returns inputs like the `examples`. A parameter, which has one value in a run, spans `all_given`."""
    bounds, widest = (torch.stack(each.flatten(0, 1).aminmax(dim=0)) for each in (examples, all_given))
    bounds, rest, n_given = bounds.where(varies(all_given), widest), rules.u_rest, len(all_given)
    inputs, moves = similar_inputs(t, examples, bounds, rest, gains, random), varies(examples)
    (low, high), seed = bounds, int(random.integers(2**31))
    if n_given < _FEW_RUNS:
        if n_given == 1 and len(rest) == 1:  # a constant is then a step from rest, and no parameter
            moves = torch.ones_like(moves)
        if comes_near(examples, rest) or n_given == 1:
            low, high = low.minimum(rest), high.maximum(rest)
        designed = random_inputs(t, low, high, len(inputs[::2]), rest=rest, seed=seed)
        inputs[::2] = designed.where(moves, inputs[::2])
    if role == Role.IS_VARIED:
        inputs = varied_inputs(t, low, high, len(inputs), seed).where(moves, inputs)
    if rules.ends_at_rest:
        for run in inputs[1::4]:
            run[int(random.uniform(0.2, 0.8) * len(t)) :, moves] = rest[moves]
    if rules.keeps_integrals and comes_near(examples, rest):
        inputs = (rest + within_integrals(t, inputs - rest, t, examples - rest)).where(moves, inputs)
    inputs[..., list(rules.switches)] = inputs[..., list(rules.switches)].round()
    return inputs


def _stay_near(signals: Tensor, is_given: np.ndarray, strictly: bool) -> np.ndarray:
    """Returns which runs (runs, T, c) do not go far beyond the given ones. Such a run would only mislead."""
    low, high = signals[is_given].flatten(0, 1).aminmax(dim=0)
    room = (0.5 if strictly and is_given.sum() >= _FEW_RUNS else 5) * (high - low)
    is_near = ((signals >= low - room) & (signals <= high + room)) | (room == 0)
    return to_numpy(is_near.flatten(1).all(1))
