"""Calling other people's native code in child processes, where it cannot crash the user's process."""

from __future__ import annotations

import math
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from kbrtorch.support.warning import warn_user

Result = TypeVar("Result")


class CrashError(RuntimeError):
    """A child process ended in the middle of a call."""


class Child:
    """A Python process that works in a temporary `folder`. What it prints goes to a log there."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="kbrtorch-"))
        self._log = self.folder / "log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("child_loop.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.folder,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                start_new_session=True,  # so that it can be ended together with whatever it starts
            )
        self.end = weakref.finalize(self, _end, self._process, self.folder, os.getpid())

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def call(self, function: Callable[..., Result], *arguments: Any, timeout: float = math.inf) -> Result:
        """Returns its result, and repeats its warnings and any error. Its module must not import torch."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        request, began = pickle.dumps((function, arguments)), time.monotonic()
        try:
            pickle.dump((request, timeout), requests)
            requests.flush()
            result, error, messages = pickle.load(replies)
        except (EOFError, OSError, pickle.UnpicklingError):
            status = self._process.wait()
            if time.monotonic() - began > timeout:
                raise TimeoutError(f"was stopped after {timeout:g} s") from None
            cause = signal.strsignal(-status) if status < 0 else f"status {status}"
            raise CrashError(f"crashed its process ({cause})") from None
        except BaseException:  # as by Ctrl-C. The reply that is still to come would be taken for the next one
            self.end()
            raise
        for each in messages:
            warn_user(each)
        if error is not None:
            raise error
        return result

    def last_words(self) -> list[str]:
        """Returns the last lines that it printed."""
        with self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - 400))
            return log.read().decode(errors="replace").strip().splitlines()


class Children:
    """Gives each caller at a time a child of its own, and keeps those that still run for later calls."""

    def __init__(self) -> None:
        self._idle: list[Child] = []
        self._places, self._owner = threading.Semaphore(os.cpu_count() or 1), os.getpid()

    @contextmanager
    def borrowed(self, start: Callable[[], Child] = Child) -> Iterator[Child]:
        if self._owner != os.getpid():  # a forked worker must not talk to its parent's children
            self._idle, self._owner = [], os.getpid()
        with self._places:
            child = self._take_idle() or start()
            try:
                yield child
            finally:
                self._idle.append(child)

    def _take_idle(self) -> Child | None:
        with suppress(IndexError):
            while not (child := self._idle.pop()).is_running:
                child.end()
            return child
        return None


def _end(process: subprocess.Popen[bytes], folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            if hasattr(os, "killpg"):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
        with suppress(OSError):
            process.communicate()
        shutil.rmtree(folder, ignore_errors=True)
