"""Training data from a black box: its runs, and a few experiments for what equations would have told."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.data.drive import Drive
from kbrtorch.data.similar_inputs import comes_near, integrals
from kbrtorch.errors import SimulationError
from kbrtorch.selection.training_data import Initialisation, TrainingData
from kbrtorch.settings import Settings
from kbrtorch.solvers.black_box import Outcome
from kbrtorch.sources import delays, extra_runs, histories, recorded
from kbrtorch.sources.extra_runs import Given, Plan, Progress, Rules
from kbrtorch.sources.hysteresis import InputMemory, find_hysteresis
from kbrtorch.sources.integrators import Integrators, Kinds, every_kind, leading_directions
from kbrtorch.sources.knowledge import channels_of
from kbrtorch.sources.maps import Prepared, SourceMap
from kbrtorch.sources.roles import Role, of_role
from kbrtorch.sources.start_encoder import StartsAsHistories
from kbrtorch.sources.zero_input import Simulate, outputs_at_rest, zero_input_test
from kbrtorch.support.arrays import ArrayLike, identity, pad, spread
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.simulator import Simulator, check_same_sizes, describe_failures
from kbrtorch.trajectories import Trajectories

COST_OF_A_STATE = 5  # that is kept and copied, relative to one that is only simulated

_MOST_START_NUMBERS = 16  # that differ between the runs of a simulator that shows no states


class FirstRuns(NamedTuple):
    """The user's own runs, and their outcomes."""

    given: Given
    outcomes: list[Outcome]


class _Findings(NamedTuple):
    y_rest: Tensor | None  # if it rests at its own start
    varied: Tensor  # (k,): the places in a start that differ between runs, if no states tell of them
    rests: Tensor  # (k,): whether it also rests at any other value of that place
    kinds: Kinds  # to try
    x_start: Tensor | None = None  # its first state at its own start, if runs may begin elsewhere


def run_given(
    source: Simulator,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    simulate: Simulate,
    monitor: Monitor,
) -> FirstRuns:
    recorded.check_settings(settings)
    starts = source.starts(x0, drive.runs)
    drive = replace(drive if starts is None else drive.repeated(len(starts)), rows=None, single=False)
    began = time.monotonic()
    outcomes = simulate(drive, starts, progress=monitor.counter(f"Simulating {drive.runs} given runs"))
    return FirstRuns(
        Given(drive, starts, successes(outcomes), (time.monotonic() - began) / drive.runs), outcomes
    )


@torch.no_grad()
def prepare(
    source: Simulator, first_runs: FirstRuns, settings: Settings, simulate: Simulate, monitor: Monitor
) -> Prepared:
    """Runs more inputs like the given ones, holds some out, and balances from the runs."""
    (given, outcomes), t = first_runs, first_runs.given.drive.grid
    arrival = delays.from_rest(settings.dead_time, source.u_rest.tolist(), float(t[-1] - t[0]))
    recorder = _Recorder(simulate, {k: outcomes[k] for k in given.good.tolist()})
    # The memory of a dead time or a hysteresis is among the states, and would only mislead.
    has_memory = settings.dead_time or settings.hysteresis
    first = source.collect(given.drive, recorder.outcomes, states=not has_memory or settings.decoder)
    recorded.check_states(first.x, settings)
    found = _investigate(source, first, given.starts, settings, simulate)
    found = found._replace(x_start=_usual_first_state(source, first, given.starts, simulate))
    rules = Rules(
        source.u_rest,
        source.is_linear,
        state_cost=max(1, COST_OF_A_STATE * first.n_states),
        keeps_integrals=True,
        ends_at_rest=any(found.kinds),
        keeps_range=True,
        switches=source.switches,
    )
    plan, _, numbers, roles, counts = extra_runs.gather(given, rules, recorder, settings, monitor)
    warn_of_failures(recorder.outcomes, plan)
    runs = source.collect(
        plan.drive, {k: recorder.outcomes[k] for k in numbers.tolist()}, first.x is not None
    )
    if first.x is None:  # until there are histories, a start stands for the first state
        offsets = (
            runs.y.new_zeros(len(numbers), 0)
            if plan.starts is None
            else _offsets(source, plan.starts)[numbers]
        )
        runs.x0 = offsets[:, found.varied]
    of_inputs: tuple[SourceMap, ...] = ()
    if settings.hysteresis:
        memory = find_hysteresis(
            _without_starts(runs, roles == Role.TRAINS), settings, monitor, source.u_rest
        )
        runs, of_inputs = memory.applied_to(runs), (InputMemory(memory),)
    monitor.stage("Balancing")
    step = float(t.diff().median())  # regressions on windows need dead times of whole samples
    in_samples = replace(arrival, delays=tuple(step * round(each / step) for each in arrival.delays))
    data, on_grid = (Dataset.of(each.applied_to(runs)) for each in (arrival, in_samples))
    return _balanced(source, data, on_grid, roles, found, first.output_names, settings).then(
        arrival, *of_inputs, counts
    )


def _without_starts(runs: Trajectories, chosen: np.ndarray) -> list[Trajectories]:
    return [Trajectories(runs.t, runs.drive.select(chosen), runs.y[chosen], input_names=runs.input_names)]


def successes(outcomes: list[Outcome]) -> np.ndarray:
    """Returns the numbers of the given runs that worked, and reports the others."""
    good = [k for k, each in enumerate(outcomes) if each.failure is None]
    failed = [k for k, each in enumerate(outcomes) if each.failure is not None]
    if failed:
        error = SimulationError(describe_failures(outcomes), failed[0], outcomes[failed[0]].time)
        if not good:
            raise error
        warnings.warn(f"{error} The other {len(good)} runs are used.", stacklevel=5)
    return np.array(good)


def warn_of_failures(outcomes: Mapping[int, Outcome], plan: Plan) -> None:
    """Warns if most of the extra runs among the `outcomes` have failed."""
    extra = [each for k, each in outcomes.items() if k >= plan.n_given and plan.roles[k] != Role.IS_VARIED]
    if 2 * sum(each.failure is None for each in extra) < len(extra):
        warnings.warn(f"Most extra runs failed, and were left out: {describe_failures(extra)}", stacklevel=5)


class _Recorder:
    """Keeps every outcome whole, by the number of its run."""

    def __init__(self, simulate: Simulate, outcomes: dict[int, Outcome]) -> None:
        self._simulate, self.outcomes = simulate, outcomes

    def add(self, plan: Plan, numbers: np.ndarray, progress: Progress) -> None:
        starts = None if plan.starts is None else plan.starts[numbers]
        found = self._simulate(plan.drive.select(numbers), starts, progress=progress)
        self.outcomes.update(zip(numbers.tolist(), found, strict=True))

    def signals(self) -> tuple[np.ndarray, Tensor]:
        good = {k: each for k, each in self.outcomes.items() if each.failure is None}
        check_same_sizes(good.values())
        return np.array(list(good)), torch.from_numpy(np.stack([each.y for each in good.values()]))


def _usual_first_state(
    source: Simulator, runs: Trajectories, starts: Tensor | None, simulate: Simulate
) -> Tensor | None:
    if source.starts_are_states:
        return source.x_start
    if starts is None or runs.x is None:
        return None
    outcomes = simulate(runs.drive.select(slice(1)), None)
    return torch.from_numpy(outcomes[successes(outcomes)[0]].x[0])


def _investigate(
    source: Simulator, runs: Trajectories, starts: Tensor | None, settings: Settings, simulate: Simulate
) -> _Findings:
    """The integrators lie in the states, or else in the outputs, the inputs and their integrals."""
    y_scale, t, usual = spread(runs.y.flatten(0, 1)), runs.drive.grid, source.x_start
    offsets = y_scale.new_zeros(1, 0) if starts is None or runs.x is not None else _offsets(source, starts)
    varied = offsets.any(0).nonzero()[:, 0]
    if len(varied) > _MOST_START_NUMBERS:
        raise ValueError(
            f"x0 varies in {len(varied)} numbers, but with no states {_MOST_START_NUMBERS} at most can be "
            "learned. Describe the starts by fewer, or let the simulator return its states."
        )
    can_rest = comes_near(runs.drive.nodes, source.u_rest)
    y_rest = outputs_at_rest(source, t, None, y_scale, simulate)[0] if can_rest else torch.nan * y_scale
    if y_rest.isnan().any():
        kinds = _as_stated(runs, settings, runs.y[:, 0].mean(0), source.u_rest)
        return _Findings(None, varied, torch.zeros_like(varied, dtype=torch.bool), kinds)
    levels = y_scale.new_zeros(0, len(y_scale))
    if len(varied) and usual is not None:
        furthest = offsets.gather(0, offsets.abs().argmax(0, keepdim=True))[0]
        levels = outputs_at_rest(source, t, usual + furthest.diag()[varied], y_scale, simulate) - y_rest
    # After a pulse, a hysteresis keeps an offset as an integrator does.
    may_integrate = bool(settings.integrators) if settings.hysteresis else settings.integrators != 0
    rests = ~levels.isnan().any(1) & may_integrate
    left = zero_input_test(source, runs.drive, y_rest, y_scale, simulate) if may_integrate else None
    count = max(int(rests.sum()), 0 if left is None else left.count(y_scale, levels[rests]))
    if not count or settings.integrators not in (None, count):
        return _Findings(y_rest, varied, rests, _as_stated(runs, settings, y_rest, source.u_rest))
    moves, is_linear = pad(levels[rests], (0, 2 * source.n_inputs)), False
    if left is not None:
        of_signals = torch.cat([left.y, torch.zeros_like(left.areas), left.areas], 1)
        moves = torch.cat([of_signals[left.stays], moves]) if runs.x is None else left.x[left.stays]
        is_linear = left.is_linear and len(leading_directions(left.y, y_scale, 0)) >= count
    directions = _main_directions(moves, count)
    kind = Integrators(directions, is_linear, not is_linear, 0.0 if left is None else left.settling)
    return _Findings(y_rest, varied, rests, [kind])


def _offsets(source: Simulator, starts: Tensor) -> Tensor:
    assert source.x_start is not None
    return starts - source.x_start


def _main_directions(moves: Tensor, count: int) -> Tensor:
    units = moves.abs().amax(0) + 1e-300
    return torch.linalg.svd(moves / units).Vh[:count] * units


def _as_stated(runs: Trajectories, settings: Settings, y_rest: Tensor, u_rest: Tensor) -> Kinds:
    """Integrators that the user names, and that no experiment has shown, lie where the runs end up."""
    if not settings.integrators:
        return [None]
    if runs.x is not None:
        return every_kind(_main_directions(runs.x[:, -1] - runs.x[:, 0], settings.integrators))
    areas = integrals(runs.t.diff(), runs.u - u_rest)[:, -1]
    ends = torch.cat([runs.y[:, -1] - y_rest, torch.zeros_like(areas), areas], 1)
    return every_kind(_main_directions(ends, settings.integrators))


def _balanced(
    source: Simulator,
    data: Dataset,
    on_grid: Dataset,
    roles: np.ndarray,
    found: _Findings,
    output_names: list[str],
    settings: Settings,
) -> Prepared:
    u_shift = data.nodes[roles == Role.TRAINS].mean((0, 1)) if found.y_rest is None else source.u_rest
    y_shift = data.y[:, 0].mean(0) if found.y_rest is None else found.y_rest

    def divided(runs: Dataset) -> tuple[Dataset, Dataset]:
        training, validation = runs.select(roles == Role.TRAINS), of_role(runs, roles, Role.VALIDATES)
        return training.folds(settings.seed)[0] if validation is None else (training, validation)

    subsample, has_states = recorded.subsample_of(divided(on_grid)[0]), data.x is not None
    maps: tuple[SourceMap, ...] = ()
    assert data.x0 is not None
    if has_states:
        start = data.x0[0] if found.x_start is None else found.x_start
        balancings = recorded.from_states(subsample, start, settings)
        initialisations = [
            e for kind in found.kinds for e in recorded.initialisations(subsample, balancings, kind)
        ]
    else:
        initialisations, by_starts = _from_histories(subsample, u_shift, y_shift, found, settings)
        data, start = replace(data, x0=data.x0 @ by_starts), by_starts.new_zeros(by_starts.shape[1])
        usual = source.x_start if len(found.varied) else None
        matrix = by_starts if usual is None else identity(len(usual), start)[:, found.varied] @ by_starts
        maps = (StartsAsHistories(usual, matrix),)
    training, validation = (each.without_states() for each in divided(data))
    training_data = TrainingData(
        training,
        [Fold(training, validation)],
        initialisations,
        u_shift,
        y_shift,
        channels_of(source.input_names, output_names, settings),
        feedthrough=None if source.n_inputs else False,
        has_states=has_states,
        work=recorded.WORK,
        pinned=found.y_rest is not None,
        linear=source.is_linear,
        x_start=start,
        test=of_role(data, roles, Role.REPORTS),
        varied=of_role(data, roles, Role.IS_VARIED),
    )
    return Prepared(training_data, settings, maps)


def _from_histories(
    subsample: Dataset, u_shift: Tensor, y_shift: Tensor, found: _Findings, settings: Settings
) -> tuple[list[Initialisation], Tensor]:
    assert subsample.x0 is not None
    runs = replace(subsample.filled(), nodes=subsample.nodes - u_shift)
    arguments = replace(runs, y=runs.y - y_shift), subsample.x0, found.rests
    every, n_integrals = [], int(found.rests.sum()) + len(u_shift)
    for kind in found.kinds:
        if (
            kind is not None
            and kind.conserved
            and settings.kernel is None
            and len(kind.directions) <= n_integrals
        ):
            every.append(histories.from_integrals(*arguments, kind, settings))
            if found.rests.any():  # in a window, such starts would lie on a curve
                continue
        every.append(histories.from_windows(*arguments, kind, settings))
    return histories.initialisations(subsample, every)
