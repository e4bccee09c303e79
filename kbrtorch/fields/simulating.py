"""Runs of a system or a black box, each compressed where it is made. No two need fit in memory at once."""

from __future__ import annotations

import operator
import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.data.snapshots import Quantity, Snapshots
from kbrtorch.errors import SimulationError
from kbrtorch.evidence import extra_runs
from kbrtorch.evidence.experiments import Given, successes
from kbrtorch.evidence.recorded import check_settings
from kbrtorch.evidence.roles import Role
from kbrtorch.evidence.simulated import TOLERANCE
from kbrtorch.fields.basis import Basis
from kbrtorch.fields.compressed import Compressed, Runs, check_outputs
from kbrtorch.fields.compression import Pile, most_modes, sketch_run
from kbrtorch.fields.sketch import Sketch
from kbrtorch.reduced.observing import MOST_OUTPUTS
from kbrtorch.settings import Settings
from kbrtorch.solvers import workers
from kbrtorch.solvers.black_box import Outcome, failed
from kbrtorch.solvers.jobs import runs_per_chunk
from kbrtorch.support.arrays import ArrayLike, as_starts, to_numpy
from kbrtorch.support.files import PathLike
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.adapters import Source
from kbrtorch.systems.simulator import Simulator
from kbrtorch.systems.system import System
from kbrtorch.trajectories import channel_names

_COST_OF_A_STATE = 5  # beside one that is only simulated

Job = Callable[[], list[Outcome]]


@torch.no_grad()
def simulate(
    source: Source,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    executor: Any,
    cache: PathLike | None,
    monitor: Monitor,
    done: Given | None = None,
) -> Compressed:
    """The given runs, unless they are `done`, more like them, and varied ones to report on."""
    check_settings(settings)
    if isinstance(source, Simulator):
        starts = source.starts(x0, drive.runs)
    else:
        starts = None if x0 is None else as_starts(x0, "x0", drive.runs, source.n_states, source.device)
    drive = replace(drive if starts is None else drive.repeated(len(starts)), rows=None, single=False)
    given, began, runs = drive.runs, time.monotonic(), _Gatherer(source, settings, executor, cache)
    progress = monitor.counter(
        f"{'Compressing' if done else 'Simulating and compressing'} {given} given runs"
    )
    if done is None:
        runs.add(drive, starts, np.arange(given), progress)
    else:
        runs.adopt(done.outcomes, progress)
    pace, good = (time.monotonic() - began) / given + (done.pace if done else 0), runs.check(given)
    wanted = extra_runs.count(settings, drive, source.is_linear, _COST_OF_A_STATE * max(runs.size, 1))
    wanted *= bool(source.n_inputs or starts is not None)
    rules = extra_runs.Rules(source.u_rest, keeps_integrals=True, switches=getattr(source, "switches", ()))
    drive, starts, roles = extra_runs.draw(drive, starts, good, wanted, rules, settings)
    extra_runs.make_affordable(partial(runs.add, drive, starts), roles, given, pace, settings, monitor)
    return runs.compressed(drive, roles, given)


class _Gatherer:
    """Their outputs come here. Their states are only ever seen as sketches.

    Attributes:
        size: of a state, or 0 if the source shows none.
    """

    def __init__(self, source: Source, settings: Settings, executor: Any, cache: PathLike | None) -> None:
        self._source, self._settings, self._cache = source, settings, cache
        self._pool = workers.as_executor(executor)
        self._pile = Pile(most_modes(settings.order), workers.dask_client(executor))
        self._made: dict[int, Outcome] = {}  # in the order of the pile
        self.size = 0

    def add(
        self, drive: Drive, starts: Tensor | None, numbers: np.ndarray, progress: Callable[[float], object]
    ) -> None:
        chunk = 1 if isinstance(self._source, Simulator) else runs_per_chunk(self._source)
        batches = [numbers[first : first + chunk] for first in range(0, len(numbers), chunk)]
        jobs = [
            partial(_condensed, job, self._settings.field, self._pile.most, os.getpid())
            for job in self._jobs(drive, starts, batches)
        ]
        client, held, waiting, turn = self._pile.client, dict[int, Any](), dict[int, list[Outcome]](), 0

        def start(k: int) -> Future[Any]:
            assert self._pool is not None
            if client is None:
                return workers.submit(self._pool, jobs[k])
            both = workers.submit(client, jobs[k])
            held[k] = client.submit(operator.itemgetter(1), both)
            return self._pool.submit(_outcomes_alone, both)

        def collect(k: int, result: tuple[list[Outcome], Any]) -> None:
            nonlocal turn
            waiting[k], held[k] = result[0], held.get(k, result[1])
            progress(len(batches[k]) / len(numbers))
            while turn in waiting:  # in order, so that the result does not depend on the workers
                self._keep(batches[turn], waiting.pop(turn), held.pop(turn))
                turn += 1

        if self._pool is None:
            for k, job in enumerate(jobs):
                collect(k, job())
        else:
            for k in workers.run_all(start, range(len(jobs)), collect):
                collect(k, ([failed(workers.CRASHED, float(drive.grid[0]))] * len(batches[k]), None))

    def adopt(self, outcomes: list[Outcome], progress: Callable[[float], object]) -> None:
        for k, each in enumerate(outcomes):
            self._keep(np.array([k]), *_condensed([each].copy, False, self._pile.most, os.getpid()))
            progress(1 / len(outcomes))

    def check(self, given: int) -> np.ndarray:
        """The numbers of the given runs that worked. Equations should have no others."""
        outcomes = [self._made[k] for k in range(given)]
        for k, each in enumerate(outcomes):
            if each.failure is not None and isinstance(self._source, System):
                raise SimulationError(each.failure, k, each.time)
        return np.array(list(successes(outcomes)))

    def compressed(self, drive: Drive, roles: np.ndarray, given: int) -> Compressed:
        made = {k: each for k, each in self._made.items() if each.failure is None}
        numbers, source, times = np.array(list(made)), self._source, len(drive.grid)
        y = drive.grid.new_tensor(np.stack([each.y for each in made.values()]))
        basis = None
        if self.size:
            basis = Basis(self._pile.result(), range(0, len(made) * times, times), [Quantity("x", self.size)])
        seen = y if basis is None else y.new_tensor(basis.coordinates[:, :2]).view(len(made), times, -1)
        kept = np.flatnonzero(extra_runs.stay_near(seen, numbers < given, strictly=False))
        is_varied = roles[numbers[kept]] == Role.IS_VARIED
        groups = [each for each in (kept[~is_varied], kept[is_varied]) if len(each)]
        if basis is not None:
            basis.keep_runs(np.concatenate(groups))
        names = channel_names(source.output_names if y.shape[2] else None, "y", y.shape[2])
        runs = [Runs(drive.select(numbers[each]), y[each]) for each in groups]
        return Compressed(
            runs, basis, self._settings, source.input_names, names, source=source, has_varied=len(groups) > 1
        )

    def _keep(self, numbers: np.ndarray, outcomes: list[Outcome], sketches: Any) -> None:
        for number, each in zip(numbers.tolist(), outcomes, strict=True):
            others = (other for other in self._made.values() if other.failure is None)
            if (
                each.failure is None
                and (first := next(others, each))
                and (first.y.shape, first.x.shape) != (each.y.shape, each.x.shape)
            ):
                raise ValueError(
                    "The simulator's runs differ in their numbers of outputs or states. Give all the same."
                )
            self._made[number] = each
        if good := [each for each in outcomes if each.failure is None]:
            check_outputs(good[0].y.shape[1])
            if size := good[0].x.shape[1]:
                self.size = size
                self._pile.add(sketches)

    def _jobs(self, drive: Drive, starts: Tensor | None, batches: list[np.ndarray]) -> list[Job]:
        source, cache = self._source, self._cache
        if isinstance(source, System):
            return [
                partial(
                    _run_system, source, drive.select(each), None if starts is None else starts[each], cache
                )
                for each in batches
            ]
        numbers = np.concatenate(batches)
        return [
            partial(_listed, job)
            for job in source.jobs(drive.select(numbers), None if starts is None else starts[numbers], cache)
        ]


def _listed(job: Callable[[], Outcome]) -> list[Outcome]:
    return [job()]


def _outcomes_alone(result: tuple[list[Outcome], Any]) -> tuple[list[Outcome], None]:
    return result[0], None


def _run_system(system: System, drive: Drive, starts: Tensor | None, cache: PathLike | None) -> list[Outcome]:
    found, left = dict[int, Outcome](), np.arange(drive.runs)
    while len(left):
        x0 = None if starts is None else starts[left]
        try:
            runs = system.simulate(drive.grid, drive.select(left), x0=x0, tolerance=TOLERANCE, cache=cache)
        except SimulationError as error:
            found[left[error.run]], left = failed(error.reason, error.time), np.delete(left, error.run)
        else:
            assert runs.x is not None
            found |= {
                k: Outcome(to_numpy(y), to_numpy(x), 0.0)
                for k, y, x in zip(left.tolist(), runs.y, runs.x, strict=True)
            }
            break
    return [found[k] for k in range(drive.runs)]


def _condensed(job: Job, is_field: bool, most: int, caller: int) -> tuple[list[Outcome], list[Sketch] | None]:
    """The outcomes, with no rows left of their states, and the sketch of all those."""
    if os.getpid() != caller:
        torch.set_num_threads(1)  # workers share the cores
    outcomes, runs = [], []
    for each in job():
        x = each.y if is_field and not each.x.size else each.x
        y = each.y[:, :0].copy() if is_field and each.y.shape[1] > MOST_OUTPUTS else each.y
        outcomes.append(each._replace(y=y, x=x[:0].copy()))
        runs += [Snapshots.of(x)] if x.size else []
    blocks = (block for each in runs for block in each.by_run()[0])
    return outcomes, sketch_run(blocks, runs[0].quantities, most) if runs else None
