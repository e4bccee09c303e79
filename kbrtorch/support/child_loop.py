"""The program of a child process. It answers requests, which are pickled on standard input and output."""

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
import types
import warnings
from pathlib import Path
from typing import Any

_WATCH_EVERY = 0.2  # seconds


def _die() -> None:
    """Even while a library is stuck in a call, and with any programs that it has started."""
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


def _skip_package_initialisers() -> None:
    """They import torch, which takes seconds, and which nothing that runs here needs."""
    root = Path(__file__).parents[1]
    for initialiser in root.rglob("__init__.py"):
        package = types.ModuleType(".".join(initialiser.parent.relative_to(root.parent).parts))
        package.__path__ = [str(initialiser.parent)]
        sys.modules[package.__name__] = package


def _answer(request: bytes) -> tuple[Any, Exception | None, list[Any]]:
    """Returns the result, any error, and the warnings."""
    result, failure = None, None
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            function, arguments = pickle.loads(request)
            result = function(*arguments)
        except (
            Exception
        ) as error:  # the parent may not have a library's own classes, or may not want to load them
            failure = error if type(error).__module__ == "builtins" else RuntimeError(str(error))
    return result, failure, [str(each.message) for each in said if each.category is UserWarning]


def serve(folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this process
    replies, requests = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)  # whatever a library prints goes to the log
    threading.Thread(target=_listen, args=(requests, folder)).start()
    watch = _Watch(folder)
    watch.start()
    try:
        _skip_package_initialisers()
        while True:
            request, timeout = requests.get()
            watch.deadline = time.monotonic() + timeout
            reply = _answer(request)
            watch.deadline = math.inf
            sys.stdout.flush()
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
            del reply  # it may be large, and the next request may never come
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)


if __name__ == "__main__":
    serve(Path.cwd())
