"""Simulating many runs in independent chunks, here or on an executor, with a cache on disk."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

import cloudpickle
import safetensors.torch
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.errors import SimulationError
from kbrtorch.solvers import workers
from kbrtorch.solvers.equations import Equations
from kbrtorch.support.arrays import CPU, evenly_spaced, to_numpy
from kbrtorch.support.files import PathLike, write_atomically
from kbrtorch.support.memory import check_memory

Result = dict[str, Tensor]
Advance = Callable[[Tensor, Tensor, float, float], Tensor]  # (x, input pieces, start, duration) → x

_CHUNK_NUMBERS = 65_536  # states in one batch: its stages then stay in the processor's cache
_CHUNK_NUMBERS_ON_A_GPU = 4_000_000
_WITNESS_NUMBERS = 2_000_000


class Steppable(Protocol):
    """What a job needs of a system."""

    f: Callable[..., Tensor]
    equations: Equations
    n_states: int
    n_outputs: int
    device: torch.device

    def advancer(self, starts: Tensor, tolerance: float) -> Advance: ...


@dataclass(frozen=True)
class _Job:
    system: Steppable
    drive: Drive
    starts: Tensor
    first_run: int
    states: bool
    tolerance: float

    @torch.no_grad()
    def run(self, tick: Callable[[], None] = lambda: None) -> Result:
        """Outputs at the user's times, and states at all of them or at some (to check a cache by)."""
        drive, x = self.drive, self.starts
        grid, count = drive.grid.tolist(), len(drive.t)
        rows = range(count) if drive.rows is None else drive.rows.tolist()
        row_at = {node: row for row, node in enumerate(rows)}
        kept = evenly_spaced(count, count if self.states else max(2, _WITNESS_NUMBERS // x.numel()), x.device)
        slot_of = {row: slot for slot, row in enumerate(kept.tolist())}
        states = x.new_empty(len(x), len(kept), x.shape[1])
        outputs = x.new_empty(len(x), count, self.system.n_outputs)
        advance = self.system.advancer(x, self.tolerance)
        for k, time in enumerate(grid):
            try:
                x = advance(x, drive.pieces[:, k - 1], grid[k - 1], time - grid[k - 1]) if k else x
            except SimulationError as error:
                raise SimulationError(error.reason, self.first_run + error.run, error.time) from None
            x = self.system.equations.consistent(x, drive.nodes[:, k])
            if self.system.equations.is_algebraic and x.isnan().any():
                reason = (
                    "the algebraic equations have no solution near here. Check them, or give a closer start."
                )
                raise SimulationError(reason, self.first_run + int(x.isnan().nonzero()[0, 0]), time)
            tick()
            if k in row_at:
                outputs[:, row_at[k]] = self.system.equations.output(x, drive.nodes[:, k])
                if row_at[k] in slot_of:
                    states[:, slot_of[row_at[k]]] = x
        if not outputs.isfinite().all():
            run, row, _ = (~outputs.isfinite()).nonzero()[0].tolist()
            reason = "the output is not finite. Use smaller inputs or a shorter horizon, or check h."
            raise SimulationError(reason, self.first_run + run, float(drive.t[row]))
        return {"y": outputs, "x": states, "kept": kept}

    def cache_file(self, folder: PathLike) -> Path:
        equations = self.system.equations
        x, u = equations.nearby(2)
        parts = [self.drive.grid, self.drive.t, self.drive.pieces, self.drive.nodes, self.starts]
        parts += [equations.velocity(x, u), equations.output(x, u)]
        return Path(folder) / f"{digest_of(parts, f'{self.states} {self.tolerance}').hex()}.safetensors"

    @torch.no_grad()
    def witness(self, result: Result) -> Tensor:
        """A digest of f and h along the runs, which changes if the system changes anywhere they went."""
        equations, inputs = self.system.equations, self.drive.for_user(self.drive.nodes)[:, result["kept"]]
        parts = [result["y"]]
        for x, u in zip(result["x"], inputs, strict=True):
            digest = digest_of([x, equations.velocity(x, u), equations.output(x, u)])
            parts.append(self.starts.new_tensor(list(digest)))
        return self.starts.new_tensor(list(digest_of(parts)))


def simulate_in_chunks(
    system: Steppable,
    drive: Drive,
    starts: Tensor,
    states: bool,
    tolerance: float,
    executor: Executor | None,
    cache: PathLike | None,
    progress: Callable[[float], None],
) -> tuple[Tensor, Tensor | None, list[int]]:
    """y (runs, T, p), x (runs, T, n) if asked for, and the runs that crashed their worker.

    The chunks depend on the system alone. `progress` is told each share of the work that gets done.
    """
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, got {tolerance}.")
    shape = drive.runs, len(drive.t)
    numbers = shape[0] * shape[1] * (system.n_outputs + states * system.n_states)
    check_memory(numbers, "Keeping these runs", "Pass states=False, fewer runs or fewer times.")
    y = starts.new_empty(*shape, system.n_outputs)
    x = starts.new_empty(*shape, system.n_states) if states else None
    size, pool = runs_per_chunk(system), workers.as_executor(executor)

    def job_of(first: int, count: int) -> _Job:
        runs = slice(first, first + count)
        return _Job(system, drive.select(runs), starts[runs].detach(), first, states, tolerance)

    def collect(job: _Job, result: Result, fresh: bool) -> None:
        if fresh and cache is not None:
            content = {**result, "witness": job.witness(result)}
            write_atomically(job.cache_file(cache), safetensors.torch.save(content))
        runs = slice(job.first_run, job.first_run + len(job.starts))
        y[runs] = result["y"]
        if x is not None:
            x[runs] = result["x"]

    waiting = []
    for first in range(0, drive.runs, size):
        job = job_of(first, size)
        if cache is not None and (result := _cached(job, cache)) is not None:
            collect(job, result, fresh=False)
            progress(len(job.starts) / drive.runs)
        elif pool is None:
            collect(
                job, job.run(partial(progress, len(job.starts) / drive.runs / len(drive.grid))), fresh=True
            )
        else:
            waiting.append(job)

    def crashing(jobs: list[_Job]) -> list[_Job]:
        def receive(k: int, content: bytes) -> None:
            collect(jobs[k], _decode(content, starts), fresh=True)
            progress(len(jobs[k].starts) / drive.runs)

        def start(k: int) -> Future[bytes]:  # even a thread gets a copy, since a system keeps its factors
            return workers.submit(pool, partial(_work, cloudpickle.dumps(jobs[k]), os.getpid()))

        return [jobs[k] for k in workers.run_all(start, range(len(jobs)), receive)]

    alone = [job_of(job.first_run + k, 1) for job in crashing(waiting) for k in range(len(job.starts))]
    return y, x, [job.first_run for job in crashing(alone)]


def runs_per_chunk(system: Steppable) -> int:
    """Code that takes one state at a time gains little from a batch, and more from many workers."""
    numbers = _CHUNK_NUMBERS if system.device == CPU else _CHUNK_NUMBERS_ON_A_GPU
    return max(1, min(numbers // system.n_states, getattr(system.f, "runs_per_chunk", 1024)))


def _work(job: bytes, caller: int) -> bytes:
    if os.getpid() != caller:
        torch.set_num_threads(1)  # workers share the cores, and OpenMP hangs in a forked process
    return safetensors.torch.save(cloudpickle.loads(job).run())


def _cached(job: _Job, folder: PathLike) -> Result | None:
    try:
        result = _decode(job.cache_file(folder).read_bytes(), job.starts)
        return result if torch.equal(result["witness"], job.witness(result)) else None
    except (OSError, KeyError, IndexError, safetensors.SafetensorError):
        return None


def _decode(content: bytes, like: Tensor) -> Result:
    return {name: values.to(like.device) for name, values in safetensors.torch.load(content).items()}


def digest_of(tensors: list[Tensor], text: str = "") -> bytes:
    digest = hashlib.sha256(text.encode())
    for values in tensors:
        digest.update(str(tuple(values.shape)).encode())
        digest.update(to_numpy(values).tobytes())
    return digest.digest()
