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

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.data.drive import Drive, make_drive
from kbrtorch.errors import SimulationError
from kbrtorch.evidence import extra_runs, recorded
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.integrators import SETTLING, Integrators, leading_directions
from kbrtorch.evidence.roles import Role, of_role, settled
from kbrtorch.settings import Settings
from kbrtorch.solvers.black_box import Outcome
from kbrtorch.support.arrays import ArrayLike, spread
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.simulator import Simulator, describe_failures

Simulate = Callable[..., list[Outcome]]  # of a drive and starts, and optionally with `progress`

_SETTLED = 5e-3  # of the size of a response


class Given(NamedTuple):
    """The user's own runs."""

    drive: Drive
    starts: Tensor | None
    outcomes: list[Outcome]
    pace: float  # seconds for each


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
    drive, began = (
        replace(drive if starts is None else drive.repeated(len(starts)), rows=None, single=False),
        time.monotonic(),
    )
    outcomes = simulate(drive, starts, progress=monitor.counter(f"Simulating {drive.runs} given runs"))
    return Given(drive, starts, outcomes, (time.monotonic() - began) / drive.runs)


@torch.no_grad()
def gather(
    source: Simulator, runs: Given, settings: Settings, simulate: Simulate, monitor: Monitor
) -> Evidence:
    """Run more inputs like the given ones, hold some out, and balance from the runs."""
    drive, starts, outcomes, pace = runs
    given, made = drive.runs, successes(outcomes)
    first = source.collect(drive, made, states=True)
    recorded.check_states(first.x, settings)
    y_scale, y_rest = spread(first.y.flatten(0, 1)), _output_at_rest(source, drive, first.y, simulate)
    integrators = (
        None if y_rest is None else _park(source, first.drive, first.x is not None, y_rest, y_scale, simulate)
    )

    weight = 1 if first.x is None else 5 * first.x.shape[-1]  # every run's states are kept, and copied
    wanted = (
        extra_runs.count(settings, drive, source.is_linear, weight)
        if source.n_inputs or starts is not None
        else 0
    )
    rules = extra_runs.Rules(
        source.u_rest, keeps_integrals=True, parks=integrators is not None, switches=source.switches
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
    data, kept = Dataset.of(source.collect(drive, made, states=True)), np.array(list(made))
    near = extra_runs.stay_near(data.y, kept < given, strictly=True)
    data, roles = data.select(near), settled(roles[kept[near]], may_report=settings.tol is None)
    monitor.stage("Balancing")
    return _balanced(source, data, roles, y_rest, integrators, first.output_names, settings)


def successes(outcomes: list[Outcome]) -> dict[int, Outcome]:
    """Of the given runs, by number. Failures are reported."""
    good = {k: each for k, each in enumerate(outcomes) if each.failure is None}
    if failed := [k for k, each in enumerate(outcomes) if each.failure is not None]:
        error = SimulationError(describe_failures(outcomes), failed[0], outcomes[failed[0]].time)
        if not good:
            raise error
        warnings.warn(f"{error} The other {len(good)} runs are used.", stacklevel=5)
    return good


def _output_at_rest(source: Simulator, drive: Drive, y: Tensor, simulate: Simulate) -> Tensor | None:
    """y at the source's own start, if it stays there under the rest input."""
    if not extra_runs.comes_near(drive.nodes, source.u_rest):
        return None
    (idle,) = simulate(make_drive(drive.grid, source.u_rest.expand(1, len(drive.grid), -1), None), None)
    stays = idle.failure is None and (np.ptp(idle.y, axis=0) <= 1e-4 * spread(y.flatten(0, 1)).numpy()).all()
    return torch.from_numpy(idle.y[0]) if stays else None


def _park(
    source: Simulator, drive: Drive, has_states: bool, y_rest: Tensor, y_scale: Tensor, simulate: Simulate
) -> Integrators | None:
    """Drive, rest, drive alike, and rest again. An integrator stays where it was left.

    Directions are in the states, or else in the outputs, the inputs and their integrals.
    """
    if not source.n_inputs:
        return None
    steps, rest = len(drive.grid) - 1, source.u_rest
    durations = drive.grid.diff()
    durations, pulses = torch.cat([durations[: steps // 2], durations]), drive.nodes[:, : steps // 2] - rest
    areas = (pulses * durations[: steps // 2, None]).sum(1)
    chosen = (
        (areas / spread(areas)).norm(dim=1).argsort(descending=True)[: min(source.n_inputs, len(y_scale))]
    )
    cycle = torch.nn.functional.pad(pulses[chosen], (0, 0, 0, steps))
    u = torch.cat([cycle, cycle, 0 * cycle[:, :1]], 1)
    t = torch.cat([drive.grid[:1], drive.grid[0] + durations.repeat(2).cumsum(0)])
    u = extra_runs.within_integrals(t, u, drive.grid, drive.nodes - rest) if not source.switches else u
    outcomes = simulate(make_drive(t, rest + u, None), None)
    if any(each.failure is not None for each in outcomes):
        return None
    y, x = (torch.from_numpy(np.stack([getattr(each, name) for each in outcomes])) for name in "yx")
    end = len(durations) - 1  # the last sample before the second drive
    scaled = (y - y_rest) / y_scale
    left = scaled[:, end]
    stay = ((left - scaled[:, end - steps // 4]).norm(dim=1) < _SETTLED * left.norm(dim=1)) & (
        left.norm(dim=1) > 0.02
    )
    if not stay.any():
        return None
    again = scaled[:, end + 1 : -1] - left[:, None] - scaled[:, : end + 1]
    area = (u[:, : end + 1] * durations[:, None]).sum(1)
    moves = (x[:, end] - x[:, 0] if has_states else torch.cat([left * y_scale, 0 * area, area], 1))[stay]
    count = len(leading_directions(left[stay], torch.ones_like(y_scale), 0.02))
    directions = leading_directions(moves, moves.abs().amax(0) + 1e-300, 0)[: max(count, 1)]
    unbounded = bool(again.abs().max() < 2 * _SETTLED * scaled[:, : end + 1].abs().max())
    return Integrators(
        directions,
        unbounded,
        not unbounded,
        SETTLING / float(drive.grid[-1] - drive.grid[0]) * bool(stay.all()),
    )


def _balanced(
    source: Simulator,
    data: Dataset,
    roles: np.ndarray,
    y_rest: Tensor | None,
    integrators: Integrators | None,
    output_names: list[str],
    settings: Settings,
) -> Evidence:
    training, validation = data.select(roles == Role.TRAINS), of_role(data, roles, Role.CHOOSES)
    u_shift = training.nodes.mean((0, 1)) if y_rest is None else source.u_rest
    y_shift = data.y[:, 0].mean(0) if y_rest is None else y_rest
    if validation is None:
        training, validation = training.folds(settings.seed)[0]
    subsample = recorded.subsample_of(training)
    if data.x0 is not None:
        start = data.x0[0] if source.x_start is None else source.x_start
        balancings = recorded.from_states(subsample, start, settings)
    else:
        more = (
            []
            if integrators is None
            else [extra_runs.integrals(subsample.durations, subsample.nodes - u_shift)]
        )
        at_start = torch.cat([y_shift, u_shift, *(0 * u_shift for _ in more)])
        subsample, balancings = recorded.from_windows(subsample, settings, at_start, *more)
        start = next(iter(balancings.values())).full_map.x_rest
        training, validation, data = (
            replace(each, x0=start.expand(len(each), -1)) for each in (training, validation, data)
        )
        if integrators is not None:
            integrators = replace(
                integrators,
                directions=integrators.directions.repeat_interleave(len(start) // len(at_start), 1),
            )
    training = training.without_states()
    return Evidence(
        training,
        [Fold(training, validation.without_states())],
        recorded.initialisations(subsample, balancings, integrators),
        u_shift,
        y_shift,
        source.input_names,
        output_names,
        feedthrough=None if source.n_inputs else False,
        has_states=data.x0 is not None,
        work=recorded.WORK,
        pinned=y_rest is not None,
        linear=source.is_linear,
        x_start=start,
        test=of_role(data, roles, Role.REPORTS),
        varied=of_role(data, roles, Role.IS_VARIED),
    )
