"""Handing jobs to an executor's workers, so that a job which kills its worker costs no other."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from typing import Any

import cloudpickle

CRASHED = "its worker crashed. In a pool of processes, another run may have been the cause."


def as_executor(given: Any) -> Executor | None:
    """A Dask client serves as one too."""
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False)
    if given is not None and not hasattr(given, "submit"):
        raise TypeError(f"executor must be an Executor or a Dask client, got {type(given).__name__}.")
    return given


def dask_client(given: Any) -> Any:
    """The client that is given, or that a given executor belongs to, if any."""
    client, distributed = getattr(given, "_client", given), sys.modules.get("distributed")
    return client if distributed is not None and isinstance(client, distributed.Client) else None


def submit(executor: Any, job: Callable[[], Any]) -> Any:
    """Its future. Dask would take a job that it has seen for done, or for failed, but for the token."""
    return executor.submit(_call, _Carried(job), secrets.token_hex(8))


def run_all(
    start: Callable[[int], Future[Any]], numbers: Iterable[int], collect: Callable[[int, Any], None]
) -> list[int]:
    """`start` each job, and `collect` each result as it comes. Returns the jobs that killed their worker.

    A crash fails every job that the worker held, so those are tried again one by one.
    """
    suspects = _run_together(start, numbers, collect)
    return [k for k in suspects if len(suspects) == 1 or _run_together(start, [k], collect)]


def _run_together(
    start: Callable[[int], Future[Any]], numbers: Iterable[int], collect: Callable[[int, Any], None]
) -> list[int]:
    futures, lost = {}, []
    try:
        for k in numbers:
            try:
                futures[start(k)] = k
            except BrokenExecutor:
                lost.append(k)
        for future in as_completed(futures):
            k, error = futures.pop(future), future.exception()
            if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                lost.append(k)
            else:
                collect(k, future.result())
    finally:  # after an error or Ctrl-C
        for each in futures:
            each.cancel()
    return sorted(lost)


def _call(job: Callable[[], Any], _token: str) -> Any:
    return job()


class _Carried:
    """A function that even a process pool's own pickle can carry. Threads get the function itself."""

    def __init__(self, job: Callable[[], Any]) -> None:
        self._job = job

    def __call__(self) -> Any:
        return self._job()

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self._job),)
