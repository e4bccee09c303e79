"""Keeping an FMU at arm's length, so that it can neither crash the user's process nor change its state."""

from __future__ import annotations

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
import zipfile
from contextlib import suppress
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any


class FMUError(RuntimeError):
    """The FMU refused a request, or crashed."""


class Unit:
    """An FMU's file and the arguments of its `Guest`. Each caller at a time gets a process of its own."""

    def __init__(self, content: bytes, arguments: bytes, timeout: float) -> None:
        self._content, self._arguments, self._timeout, self._owner = content, arguments, timeout, os.getpid()
        self._key = os.urandom(16)
        _units[self._key] = self
        self._idle: list[_Process] = []
        self._places = threading.Semaphore(os.cpu_count() or 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_unit, (self._key, self._content, self._arguments, self._timeout)

    def call(self, name: str, *arguments: Any) -> Any:
        if self._owner != os.getpid():  # a forked worker must not talk to its parent's processes
            self._idle, self._owner = [], os.getpid()
        with self._places:
            try:
                process = self._idle.pop()
            except IndexError:
                process = _Process(self._content, self._arguments)
            try:
                result = process.call(name, arguments, self._timeout)
            except BaseException:
                process.end()
                raise
            self._idle.append(process)
            return result


_units: weakref.WeakValueDictionary[bytes, Unit] = weakref.WeakValueDictionary()


def _find_unit(key: bytes, *arguments: Any) -> Unit:
    return _units.get(key) or _workers_unit(*arguments)


_workers_unit = lru_cache(2)(Unit)  # so that a worker starts its process once, and not for each job


class _Process:
    def __init__(self, content: bytes, arguments: bytes) -> None:
        folder = Path(tempfile.mkdtemp(prefix="kbrtorch-"))
        self._log, self._greeting, here = folder / "log", arguments, Path(__file__).parent
        paths = os.pathsep.join(map(os.path.abspath, [str(here), *sys.path]))
        with self._log.open("wb") as log:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", "fmu_guest"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=folder,
                env=os.environ | {"PYTHONPATH": paths},
                start_new_session=True,  # so that it can be ended together with whatever it starts
            )
        self.end = weakref.finalize(self, _end, self._child, folder, os.getpid())
        with zipfile.ZipFile(BytesIO(content)) as archive:
            archive.extractall(folder / "fmu")

    def call(self, name: str, arguments: tuple[Any, ...], timeout: float) -> Any:
        requests, replies = self._child.stdin, self._child.stdout
        assert requests is not None
        assert replies is not None
        began = time.monotonic()
        try:
            requests.write(self._greeting + pickle.dumps((name, arguments, timeout)))
            requests.flush()
            self._greeting = b""
            succeeded, result = pickle.load(replies)
        except (EOFError, OSError, pickle.UnpicklingError):
            status = self._child.wait()
            cause = signal.strsignal(-status) if status < 0 else f"status {status}"
            what = f"crashed its process ({cause})."
            if time.monotonic() - began > timeout:
                what = f"was stopped after {timeout:g} s. If it is only slow, raise timeout= or step=."
            raise FMUError(f"the FMU {what}{self._last_words()}") from None
        if not succeeded:
            raise FMUError(f"{result.rstrip('.')}.{self._last_words()}")
        return result

    def _last_words(self) -> str:
        with self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - 400))
            words = " ".join(log.read().decode(errors="replace").split())
        return f" It said: {words}" if words else ""


def _end(child: subprocess.Popen[bytes], folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            if hasattr(os, "killpg"):
                os.killpg(child.pid, signal.SIGKILL)
            child.kill()
        with suppress(OSError):
            child.communicate()
        shutil.rmtree(folder, ignore_errors=True)
