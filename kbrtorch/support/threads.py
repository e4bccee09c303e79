"""Sharing the cores politely.

torch's own threads spin at a barrier after each small operation, so one busy core stalls them all. Training
therefore keeps torch and BLAS to one thread, and hands large pieces of work to threads as they come free.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits

Piece = TypeVar("Piece")

_GLANCE = 0.1  # seconds. On Windows, Ctrl-C does not end a wait

_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


def thread_count() -> int:
    """What the user allowed through `torch.set_num_threads`."""
    return _allowed.get() or torch.get_num_threads()


@contextmanager
def torch_on_one_thread() -> Iterator[None]:
    before, token = torch.get_num_threads(), _allowed.set(thread_count())
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
        _allowed.reset(token)


def share_out(
    work: Callable[[Piece], object], pieces: Iterable[Piece], stop: Callable[[], object] | None = None
) -> None:
    """Call `work`, which should let go of the interpreter lock, on every piece.

    If pieces take long, `stop` must end those in progress. This thread then only waits, and so sees Ctrl-C.
    """
    pieces = list(pieces)
    helpers, waiting = min(thread_count(), len(pieces)) - (stop is None), iter(pieces)

    def drain() -> None:
        try:
            for piece in waiting:
                work(piece)
        finally:
            list(waiting)  # after an error or Ctrl-C, the others stop too

    if helpers < 1:
        drain()
        return
    with ThreadPoolExecutor(helpers) as pool:
        try:
            futures = [pool.submit(drain) for _ in range(helpers)]
            if stop is None:
                drain()
            while wait(futures, _GLANCE).not_done:
                pass
        except BaseException:
            list(waiting)
            if stop is not None:
                stop()
            raise
    for future in futures:
        future.result()
