"""Runs of a system or a black box, each compressed where it is made. No two need fit in memory at once."""

from __future__ import annotations

import operator
import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.data.snapshots import Quantity, Snapshots
from kbrtorch.errors import SimulationError
from kbrtorch.fields.basis import Basis
from kbrtorch.fields.compressed import Compressed, Runs, check_outputs
from kbrtorch.fields.compression import Pile, most_modes, sketch_run
from kbrtorch.fields.sketch import Sketch
from kbrtorch.runtime.observing import MOST_OUTPUTS
from kbrtorch.settings import Settings
from kbrtorch.solvers import workers
from kbrtorch.solvers.black_box import Outcome, failed
from kbrtorch.solvers.jobs import runs_per_chunk
from kbrtorch.sources import extra_runs
from kbrtorch.sources.experiments import COST_OF_A_STATE, FirstRuns, successes, warn_of_failures
from kbrtorch.sources.extra_runs import Gathered, Given, Plan, Progress, Rules
from kbrtorch.sources.recorded import check_settings
from kbrtorch.sources.roles import Role
from kbrtorch.sources.simulated import TOLERANCE
from kbrtorch.support.arrays import ArrayLike, as_starts, to_numpy
from kbrtorch.support.files import PathLike
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.adapters import Source
from kbrtorch.systems.simulator import Simulator, check_same_sizes
from kbrtorch.systems.system import System
from kbrtorch.trajectories import channel_names

Job = Callable[[], list[Outcome]]


class _Condensed(NamedTuple):
    """What a job's outcomes leave here. Their states have no rows, and a field's many outputs no columns."""

    outcomes: list[Outcome]
    n_outputs: int = 0  # before any were dropped
    field_is_outputs: bool = False


@torch.no_grad()
def simulate(
    source: Source,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    executor: Any,
    cache: PathLike | None,
    monitor: Monitor,
    first: FirstRuns | None = None,
) -> Compressed:
    """Makes the given runs, unless those are the `first`, then more like them, and some varied ones."""
    check_settings(settings)
    if isinstance(source, Simulator):
        starts = source.starts(x0, drive.runs)
    else:
        starts = None if x0 is None else as_starts(x0, "x0", drive.runs, source.n_states, source.device)
    drive = replace(drive if starts is None else drive.repeated(len(starts)), rows=None, single=False)
    count, began, recorder = drive.runs, time.monotonic(), _Recorder(source, settings, executor, cache)
    if first is None:
        only_given = Plan(drive, starts, np.full(count, Role.TRAINS), count)
        recorder.add(
            only_given, np.arange(count), monitor.counter(f"Simulating and compressing {count} given runs")
        )
        given = Given(drive, starts, recorder.successes(), 0.0)
    else:
        recorder.adopt(first.outcomes, monitor.counter(f"Compressing {count} given runs"))
        given = first.given
    given = given._replace(seconds_per_run=(given.seconds_per_run or 0) + (time.monotonic() - began) / count)
    state_cost, switches = COST_OF_A_STATE * max(recorder.size, 1), getattr(source, "switches", ())
    rules = Rules(source.u_rest, source.is_linear, state_cost, keeps_integrals=True, switches=switches)
    return recorder.compressed(extra_runs.gather(given, rules, recorder, settings, monitor))


class _Recorder:
    """Keeps the runs' outputs. Their states are only ever seen as sketches.

    Attributes:
        size: of a state, or 0 if the source shows none.
    """

    def __init__(self, source: Source, settings: Settings, executor: Any, cache: PathLike | None) -> None:
        self._source, self._settings, self._cache = source, settings, cache
        self._pool = workers.as_executor(executor)
        self._pile = Pile(most_modes(settings.order), workers.dask_client(executor))
        self._made: dict[int, Outcome] = {}  # in the order of the pile
        self._example, self.size = _Condensed([]), 0

    def add(self, plan: Plan, numbers: np.ndarray, progress: Progress) -> None:
        drive, starts = plan.drive, plan.starts
        chunk = 1 if isinstance(self._source, Simulator) else runs_per_chunk(self._source)
        batches = [numbers[first : first + chunk] for first in range(0, len(numbers), chunk)]
        jobs = [
            partial(_condensed, job, self._settings.field, self._pile.most, os.getpid())
            for job in self._jobs(drive, starts, batches)
        ]
        client, held, waiting, turn = self._pile.client, dict[int, Any](), dict[int, _Condensed](), 0

        def start(k: int) -> Future[Any]:
            assert self._pool is not None
            if client is None:
                return workers.submit(self._pool, jobs[k])
            both = workers.submit(client, jobs[k])
            held[k] = client.submit(operator.itemgetter(1), both)
            return self._pool.submit(_outcomes_alone, both)

        def collect(k: int, result: tuple[_Condensed, Any]) -> None:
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
                collect(
                    k, (_Condensed([failed(workers.CRASHED, float(drive.grid[0]))] * len(batches[k])), None)
                )

    def adopt(self, outcomes: list[Outcome], progress: Progress) -> None:
        for k, each in enumerate(outcomes):
            self._keep(np.array([k]), *_condensed([each].copy, False, self._pile.most, os.getpid()))
            progress(1 / len(outcomes))

    def successes(self) -> np.ndarray:
        """Returns the numbers of the given runs that worked. Equations should have no others."""
        for k, each in self._made.items():
            if each.failure is not None and isinstance(self._source, System):
                raise SimulationError(each.failure, k, each.time)
        return successes(list(self._made.values()))

    def signals(self) -> tuple[np.ndarray, Tensor]:
        """Two leading coordinates show how far a field went."""
        good = {k: each for k, each in self._made.items() if each.failure is None}
        self._y, self._basis = torch.from_numpy(np.stack([each.y for each in good.values()])), None
        if not self.size:
            return np.array(list(good)), self._y
        runs, times = self._y.shape[:2]
        self._basis = Basis(self._pile.result(), range(0, runs * times, times), [Quantity("x", self.size)])
        return np.array(list(good)), torch.tensor(self._basis.coordinates[:, :2]).view(runs, times, -1)

    def compressed(self, gathered: Gathered) -> Compressed:
        (plan, is_kept, numbers, roles, counts), source, y = (
            gathered,
            self._source,
            self._y.to(gathered.plan.drive.grid),
        )
        warn_of_failures(self._made, plan)
        groups = [each for each in (roles != Role.IS_VARIED, roles == Role.IS_VARIED) if each.any()]
        places = [np.flatnonzero(is_kept)[each] for each in groups]
        if self._basis is not None:
            self._basis.keep_runs(np.concatenate(places))
        return Compressed(
            [Runs(plan.drive.select(numbers[each]), y[at]) for each, at in zip(groups, places, strict=True)],
            self._basis,
            self._settings,
            source.input_names,
            channel_names(source.output_names if y.shape[2] else None, "y", y.shape[2]),
            source=source,
            has_varied=len(groups) > 1,
            n_given_outputs=self._example.n_outputs,
            field_is_outputs=self._example.field_is_outputs,
            maps=(counts,),
        )

    def _keep(self, numbers: np.ndarray, condensed: _Condensed, sketches: Any) -> None:
        self._made.update(zip(numbers.tolist(), condensed.outcomes, strict=True))
        check_same_sizes(each for each in self._made.values() if each.failure is None)
        good = [each for each in condensed.outcomes if each.failure is None]
        if not good:
            return
        check_outputs(good[0].y.shape[1])
        self._example, self.size = condensed, good[0].x.shape[1]
        if self.size:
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


def _outcomes_alone(result: tuple[_Condensed, Any]) -> tuple[_Condensed, None]:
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


def _condensed(job: Job, is_field: bool, most: int, caller: int) -> tuple[_Condensed, list[Sketch] | None]:
    """Runs the job where it is called, and also returns the sketch of all its states."""
    if os.getpid() != caller:
        torch.set_num_threads(1)  # workers share the cores
    outcomes, runs, whole = [], [], job()
    for each in whole:
        x = each.y if is_field and not each.x.size else each.x
        y = each.y[:, :0].copy() if is_field and each.y.shape[1] > MOST_OUTPUTS else each.y
        outcomes.append(each._replace(y=y, x=x[:0].copy()))
        if x.size:
            runs.append(Snapshots.of(x))
    blocks = (block for each in runs for block in each.by_run()[0])
    field_is_outputs = is_field and not any(each.x.size for each in whole)
    condensed = _Condensed(outcomes, max(each.y.shape[1] for each in whole), field_is_outputs)
    return condensed, sketch_run(blocks, runs[0].quantities, most) if runs else None
