"""Answers requests, which are pickled on standard input and output. The FMU prints to standard error."""

from __future__ import annotations

import math
import os
import pickle
import queue
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from .guest import Guest

_WATCH_EVERY = 0.2  # seconds


def _die() -> None:
    """Even while the FMU is stuck in a call, and with any programs that it has started."""
    if hasattr(os, "killpg"):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


def _leave(folder: Path) -> None:
    os.chdir(folder.parent)
    shutil.rmtree(folder, ignore_errors=True)
    _die()


def _listen(requests: queue.SimpleQueue[Any], folder: Path) -> None:
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        _leave(folder)


class _Watch(threading.Thread):
    """Ends the process at the `deadline`, or after its parent, whose forks might keep the pipe open."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._parent, self._folder, self.deadline = os.getppid(), folder, math.inf

    def run(self) -> None:
        while os.getppid() == self._parent:
            if time.monotonic() > self.deadline:
                _die()
            time.sleep(_WATCH_EVERY)
        _leave(self._folder)


def serve(folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this process
    replies, requests = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)
    threading.Thread(target=_listen, args=(requests, folder)).start()
    watch = _Watch(folder)
    watch.start()
    try:
        guest = Guest(str(folder / "fmu"), **requests.get())
        while True:
            name, arguments, timeout = requests.get()
            watch.deadline = time.monotonic() + timeout
            try:
                reply = True, getattr(guest, name)(*arguments)
            except Exception as error:  # FMPy raises plain Exceptions
                reply = False, str(error)
            watch.deadline = math.inf
            sys.stdout.flush()
            pickle.dump(reply, replies)
            replies.flush()
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)


if __name__ == "__main__":
    serve(Path.cwd())
