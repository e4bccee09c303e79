"""Evidence from a black box: its runs, and a few experiments for what equations would have told."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.data.drive import Drive
from kbrtorch.errors import SimulationError
from kbrtorch.evidence import extra_runs, histories, recorded
from kbrtorch.evidence.evidence import Evidence, Initialisation
from kbrtorch.evidence.integrators import Integrators, Kinds, every_kind, leading_directions
from kbrtorch.evidence.parking import Simulate, idle_outputs, park
from kbrtorch.evidence.roles import Role, of_role, settled
from kbrtorch.settings import Settings
from kbrtorch.solvers.black_box import Outcome
from kbrtorch.support.arrays import ArrayLike, identity, spread
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.simulator import Simulator, describe_failures
from kbrtorch.trajectories import Trajectories

_MOST_START_NUMBERS = 16  # that differ between the runs of a simulator that shows no states


class Given(NamedTuple):
    """The user's own runs."""

    drive: Drive
    starts: Tensor | None
    outcomes: list[Outcome]
    pace: float  # seconds for each


class _Findings(NamedTuple):
    y_rest: Tensor | None  # if it rests at its own start
    varied: Tensor  # (k,): the places in a start that differ between runs, if no states tell of them
    rests: Tensor  # (k,): whether it rests as well wherever that one lies
    kinds: Kinds  # to try
    x_start: Tensor | None = None  # its first state at its own start, if runs may begin elsewhere


def run_given(
    source: Simulator,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    simulate: Simulate,
    monitor: Monitor,
) -> Given:
    recorded.check_settings(settings)
    starts = source.starts(x0, drive.runs)
    drive = replace(drive if starts is None else drive.repeated(len(starts)), rows=None, single=False)
    began = time.monotonic()
    outcomes = simulate(drive, starts, progress=monitor.counter(f"Simulating {drive.runs} given runs"))
    return Given(drive, starts, outcomes, (time.monotonic() - began) / drive.runs)


@torch.no_grad()
def gather(
    source: Simulator, runs: Given, settings: Settings, simulate: Simulate, monitor: Monitor
) -> Evidence:
    """Run more inputs like the given ones, hold some out, and balance from the runs."""
    drive, starts, outcomes, pace = runs
    given, made = drive.runs, successes(outcomes)
    # What is on its way through a dead time is among the states, and would only mislead.
    first = source.collect(drive, made, states=not settings.dead_time or settings.decoder)
    recorded.check_states(first.x, settings)
    found = _investigate(source, first, starts, settings, simulate)
    if source.starts_are_states:
        found = found._replace(x_start=source.x_start)
    elif starts is not None and first.x is not None:
        (usual,) = successes(simulate(first.drive.select(slice(1)), None)).values()
        found = found._replace(x_start=torch.from_numpy(usual.x[0]))

    weight = 1 if first.x is None else 5 * first.x.shape[-1]  # every run's states are kept, and copied
    wanted = (
        extra_runs.count(settings, drive, source.is_linear, weight)
        if source.n_inputs or starts is not None
        else 0
    )
    rules = extra_runs.Rules(
        source.u_rest, keeps_integrals=True, parks=any(found.kinds), switches=source.switches
    )
    drive, starts, roles = extra_runs.draw(drive, starts, np.array(list(made)), wanted, rules, settings)

    def add(batch: np.ndarray, progress: Callable[[float], object]) -> None:
        found = simulate(drive.select(batch), None if starts is None else starts[batch], progress=progress)
        made.update(zip(batch.tolist(), found, strict=True))

    extra_runs.make_affordable(add, roles, given, pace, settings, monitor)
    extra = [each for k, each in made.items() if k >= len(roles) - wanted]
    if 2 * sum(each.failure is None for each in extra) < len(extra):
        warnings.warn(f"Most extra runs failed, and were left out: {describe_failures(extra)}", stacklevel=4)
    made = {k: each for k, each in made.items() if each.failure is None}
    every, kept = source.collect(drive, made, states=first.x is not None), np.array(list(made))
    near = extra_runs.stay_near(every.y, kept < given, strictly=True)
    if first.x is None:  # until there are histories, a start stands for the first state
        offsets = every.y.new_zeros(len(kept), 0) if starts is None else _offsets(source, starts)[kept]
        every.x0 = offsets[:, found.varied]
    roles = settled(roles[kept[near]], may_report=settings.tol is None)
    monitor.stage("Balancing")
    data, on_grid = (_as_arrived(every, source, each).select(near) for each in _delays(every, settings))
    return _balanced(source, data, on_grid, roles, found, first.output_names, settings)


def successes(outcomes: list[Outcome]) -> dict[int, Outcome]:
    """Of the given runs, by number. Failures are reported."""
    good = {k: each for k, each in enumerate(outcomes) if each.failure is None}
    if failed := [k for k, each in enumerate(outcomes) if each.failure is not None]:
        error = SimulationError(describe_failures(outcomes), failed[0], outcomes[failed[0]].time)
        if not good:
            raise error
        warnings.warn(f"{error} The other {len(good)} runs are used.", stacklevel=5)
    return good


def _investigate(
    source: Simulator, runs: Trajectories, starts: Tensor | None, settings: Settings, simulate: Simulate
) -> _Findings:
    """Directions of integrators are in the states, or else in the outputs, the inputs and their sums."""
    y_scale, t, usual = spread(runs.y.flatten(0, 1)), runs.drive.grid, source.x_start
    offsets = y_scale.new_zeros(1, 0) if starts is None or runs.x is not None else _offsets(source, starts)
    varied = offsets.any(0).nonzero()[:, 0]
    if len(varied) > _MOST_START_NUMBERS:
        raise ValueError(
            f"x0 varies in {len(varied)} numbers, but with no states {_MOST_START_NUMBERS} at most can be "
            "learned. Describe the starts by fewer, or let the simulator return its states."
        )
    can_rest = extra_runs.comes_near(runs.drive.nodes, source.u_rest)
    y_rest = idle_outputs(source, t, None, y_scale, simulate)[0] if can_rest else torch.nan * y_scale
    if y_rest.isnan().any():
        return _Findings(
            None, varied, varied < 0, _as_stated(runs, settings, runs.y[:, 0].mean(0), source.u_rest)
        )
    levels = y_scale.new_zeros(0, len(y_scale))
    if len(varied) and usual is not None:
        furthest = offsets.gather(0, offsets.abs().argmax(0, keepdim=True))[0]
        levels = idle_outputs(source, t, usual + furthest.diag()[varied], y_scale, simulate) - y_rest
    rests = ~levels.isnan().any(1) & (settings.integrators != 0)
    parked = None if settings.integrators == 0 else park(source, runs.drive, y_rest, y_scale, simulate)
    count = max(int(rests.sum()), 0 if parked is None else parked.count(y_scale, levels[rests]))
    if not count or settings.integrators not in (None, count):
        return _Findings(y_rest, varied, rests, _as_stated(runs, settings, y_rest, source.u_rest))
    moves = pad(levels[rests], (0, 2 * source.n_inputs))
    if parked is not None:
        own = torch.cat([parked.y, 0 * parked.areas, parked.areas], 1) if runs.x is None else parked.x
        moves = torch.cat([own[parked.stays], moves]) if runs.x is None else own[parked.stays]
    directions = torch.linalg.svd(moves / (units := moves.abs().amax(0) + 1e-300)).Vh[:count] * units
    is_linear = (
        parked is not None and parked.is_linear and len(leading_directions(parked.y, y_scale, 0)) >= count
    )
    kind = Integrators(directions, is_linear, not is_linear, 0.0 if parked is None else parked.settling)
    return _Findings(y_rest, varied, rests, [kind])


def _offsets(source: Simulator, starts: Tensor) -> Tensor:
    assert source.x_start is not None
    return starts - source.x_start


def _as_stated(runs: Trajectories, settings: Settings, y_rest: Tensor, u_rest: Tensor) -> Kinds:
    """Integrators that the user names and no experiment has shown lie where the runs end up."""
    if not settings.integrators:
        return [None]
    sums = extra_runs.integrals(runs.t.diff(), runs.u - u_rest)[:, -1]
    ends = (
        torch.cat([runs.y[:, -1] - y_rest, 0 * sums, sums], 1)
        if runs.x is None
        else runs.x[:, -1] - runs.x[:, 0]
    )
    units = ends.abs().amax(0) + 1e-300
    return every_kind(torch.linalg.svd(ends / units).Vh[: settings.integrators] * units)


def _delays(runs: Trajectories, settings: Settings) -> tuple[list[float], list[float]]:
    """The user's, and the same in whole samples, which regressions on windows need."""
    step, delays = float(runs.t.diff().median()), list(settings.dead_time or ())
    if max(delays, default=0) > (runs.t[-1] - runs.t[0]) / 2:
        raise ValueError(f"The runs are too short beside a dead time of {max(delays):.4g}. Lengthen t.")
    return delays, [step * round(each / step) for each in delays]


def _as_arrived(runs: Trajectories, source: Simulator, delays: list[float]) -> Dataset:
    return Dataset.of(runs.with_inputs(runs.drive.delayed(delays, source.u_rest)) if delays else runs)


def _balanced(
    source: Simulator,
    data: Dataset,
    on_grid: Dataset,
    roles: np.ndarray,
    found: _Findings,
    output_names: list[str],
    settings: Settings,
) -> Evidence:
    u_shift = data.nodes[roles == Role.TRAINS].mean((0, 1)) if found.y_rest is None else source.u_rest
    y_shift = data.y[:, 0].mean(0) if found.y_rest is None else found.y_rest

    def divided(runs: Dataset) -> tuple[Dataset, Dataset]:
        training, validation = runs.select(roles == Role.TRAINS), of_role(runs, roles, Role.CHOOSES)
        return training.folds(settings.seed)[0] if validation is None else (training, validation)

    subsample, by_starts = recorded.subsample_of(divided(on_grid)[0]), None
    assert data.x0 is not None
    if data.x is not None:
        start = data.x0[0] if found.x_start is None else found.x_start
        balancings = recorded.from_states(subsample, start, settings)
        origins = [
            each for kind in found.kinds for each in recorded.initialisations(subsample, balancings, kind)
        ]
    else:
        origins, by_starts = _from_histories(subsample, u_shift, y_shift, found, settings)
        data, start = replace(data, x0=data.x0 @ by_starts), by_starts.new_zeros(by_starts.shape[1])
    training, validation = (each.without_states() for each in divided(data))
    return Evidence(
        training,
        [Fold(training, validation)],
        origins,
        u_shift,
        y_shift,
        source.input_names,
        output_names,
        feedthrough=None if source.n_inputs else False,
        has_states=by_starts is None,
        work=recorded.WORK,
        pinned=found.y_rest is not None,
        linear=source.is_linear,
        x_start=start,
        test=of_role(data, roles, Role.REPORTS),
        varied=of_role(data, roles, Role.IS_VARIED),
        delays=tuple(settings.dead_time or ()),
        starts=None
        if by_starts is None or source.x_start is None or not len(found.varied)
        else (source.x_start, identity(len(source.x_start), start)[:, found.varied] @ by_starts),
    )


def _from_histories(
    subsample: Dataset, u_shift: Tensor, y_shift: Tensor, found: _Findings, settings: Settings
) -> tuple[list[Initialisation], Tensor]:
    assert subsample.x0 is not None
    runs = replace(subsample.filled(), nodes=subsample.nodes - u_shift)
    arguments = replace(runs, y=runs.y - y_shift), subsample.x0, found.rests
    every = []
    for kind in found.kinds:
        sums = int(found.rests.sum()) + len(u_shift)
        is_charge = (
            kind is not None and kind.conserved and settings.kernel is None and len(kind.directions) <= sums
        )
        if kind is not None and is_charge:
            every.append(histories.from_sums(*arguments, kind, settings))
        if not (is_charge and found.rests.any()):  # in a window, such starts would lie on a curve
            every.append(histories.from_windows(*arguments, kind, settings))
    return histories.initialisations(subsample, every)
