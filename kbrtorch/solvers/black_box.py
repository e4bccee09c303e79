"""Running a black box many times, here or on an executor, with a cache on disk."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from kbrtorch.solvers import workers
from kbrtorch.support.arrays import real_copy
from kbrtorch.support.files import PathLike, write_atomically


class Task(NamedTuple):
    t: np.ndarray  # (T,)
    u: np.ndarray  # (T, m): at each time, and just after it
    pieces: np.ndarray  # (T − 1, terms, m): as in a `Drive`
    start: np.ndarray | None


class Outcome(NamedTuple):
    y: np.ndarray  # (T, p)
    x: np.ndarray  # (T, n), with n = 0 if the states are not known
    seconds: float
    failure: str | None = None
    time: float = 0.0  # of the failure


Run = Callable[[Task], Any]


def run_tasks(
    run: Run,
    identity: str | None,
    tasks: Sequence[Task],
    executor: Executor | None,
    cache: PathLike | None,
    progress: Callable[[float], None],
) -> list[Outcome]:
    """No run's failure stops another. `progress` is told each share of the work that gets done."""
    files = cache_files(run, identity, tasks, cache)
    found = {k: outcome for k, file in enumerate(files) if file and (outcome := _read(file))}
    progress(len(found) / len(tasks))

    def collect(k: int, outcome: Outcome) -> None:
        found[k] = outcome
        _write(outcome, files[k])
        progress(1 / len(tasks))

    waiting = [k for k in range(len(tasks)) if k not in found]
    if (pool := workers.as_executor(executor)) is None:
        for k in waiting:
            collect(k, attempt(run, tasks[k]))
    else:
        for k in workers.run_all(
            lambda k: workers.submit(pool, partial(attempt, run, tasks[k])), waiting, collect
        ):
            collect(k, failed(workers.CRASHED, tasks[k].t[0]))
    return [found[k] for k in range(len(tasks))]


def cache_files(
    run: Run, identity: str | None, tasks: Sequence[Task], cache: PathLike | None
) -> Sequence[Path | None]:
    """Where each task's outcome is kept. With no `identity`, one run must show that they still hold."""
    if cache is None:
        return [None] * len(tasks)
    files = [_cache_file(cache, identity, task) for task in tasks]
    for task, file in zip(tasks, files, strict=True) if identity is None else ():
        if (kept := _read(file)) is not None:
            if not all(map(_agree, kept[:2], attempt(run, task)[:2])):
                for each in files:
                    each.unlink(missing_ok=True)
            break
    return files


def _agree(kept: np.ndarray, fresh: np.ndarray) -> bool:
    return kept.shape == fresh.shape and np.allclose(kept, fresh, 0, 1e-7 * np.ptp(kept, axis=0))


def recall(run: Run, task: Task, file: Path | None) -> Outcome:
    """From the cache's `file`, or else made and kept there."""
    if file is None or (outcome := _read(file)) is None:
        outcome = attempt(run, task)
        _write(outcome, file)
    return outcome


def attempt(run: Run, task: Task) -> Outcome:
    t, began = task.t, time.perf_counter()
    try:
        with np.errstate(all="ignore"):
            result = run(task)
    except Exception as error:  # whatever the user's program raises
        return failed(f"the simulator raised {type(error).__name__}: {error}", t[0])
    seconds = time.perf_counter() - began
    parts = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    try:
        y, x = (np.zeros((len(t), 0)) if each is None else _by_time(each, len(t)) for each in parts)
    except (TypeError, ValueError) as error:
        return failed(f"the simulator must return y, or y and x, as arrays of numbers ({error}).", t[0])
    length = min(len(y), len(x))
    if not y.shape[1] or max(len(y), len(x)) > len(t):
        return failed(
            f"the simulator gave y of shape {y.shape} for {len(t)} times. Return a row for each.", t[0]
        )
    if length < len(t):
        return failed(
            f"the simulator stopped early, after {length} of {len(t)} samples.", t[max(length - 1, 0)]
        )
    finite = np.isfinite(y).all(1) & np.isfinite(x).all(1)
    if not finite.all():
        return failed("the simulator gave NaN or infinity.", t[finite.argmin()])
    return Outcome(y, x, seconds)


def _by_time(values: Any, length: int) -> np.ndarray:
    """With time first. `solve_ivp` and others put it last."""
    array = real_copy(values.detach().cpu().numpy() if hasattr(values, "detach") else values, "One")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        raise ValueError(f"one has shape {array.shape}")
    return np.ascontiguousarray(array.T if len(array) != length and array.shape[1] == length else array)


def failed(reason: str, at: float) -> Outcome:
    return Outcome(
        np.zeros((0, 0)), np.zeros((0, 0)), 0.0, reason if reason.endswith(".") else f"{reason}.", float(at)
    )


def _cache_file(folder: PathLike, identity: str | None, task: Task) -> Path:
    digest = hashlib.sha256(f"{identity} {task.u.shape}".encode())
    for array in (task.t, task.u, task.pieces.sum(1), task.pieces[:, 2:], task.start):
        digest.update(b"" if array is None else array.tobytes())
    return Path(folder) / f"{digest.hexdigest()}.safetensors"


def _write(outcome: Outcome, file: Path | None) -> None:
    if outcome.failure is None and file is not None:
        arrays = {"y": outcome.y, "x": outcome.x, "seconds": np.array([outcome.seconds])}
        write_atomically(file, safetensors.numpy.save(arrays))


def _read(file: Path) -> Outcome | None:
    try:
        arrays = safetensors.numpy.load(file.read_bytes())
        return Outcome(arrays["y"], arrays["x"], float(arrays["seconds"][0]))
    except (OSError, KeyError, safetensors.SafetensorError):
        return None
