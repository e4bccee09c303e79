"""Running an FMU in child processes, so that it can neither crash the user's process nor change its state."""

from __future__ import annotations

import os
import weakref
import zipfile
from functools import lru_cache
from io import BytesIO
from typing import Any

from kbrtorch.support.children import Child, Children, CrashError
from kbrtorch.systems.fmi.fmu_guest.guest import answer


class FMUError(RuntimeError):
    """The FMU refused a request, or crashed."""


class Unit:
    """An FMU's file and the arguments of its `Guest`. Each caller at a time gets a process of its own."""

    def __init__(self, content: bytes, arguments: bytes, timeout: float) -> None:
        self._content, self._arguments, self._timeout = content, arguments, timeout
        self._key, self._children = os.urandom(16), Children()
        _units[self._key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_unit, (self._key, self._content, self._arguments, self._timeout)

    def call(self, name: str, *arguments: Any) -> Any:
        with self._children.borrowed(self._start) as child:
            try:
                folder = str(child.folder / "fmu")
                return child.call(answer, folder, self._arguments, name, arguments, timeout=self._timeout)
            except TimeoutError as error:
                message = f"the FMU {error}. If it is only slow, raise timeout= or step=."
            except CrashError as error:
                message = f"the FMU {error}."
            except Exception as error:  # FMPy raises plain Exceptions
                message = f"{str(error).rstrip('.')}."
            words = " ".join(" ".join(child.last_words()).split())
            child.end()  # after an error, the FMU may be in any state
            raise FMUError(f"{message} It said: {words}" if words else message)

    def _start(self) -> Child:
        child = Child()
        with zipfile.ZipFile(BytesIO(self._content)) as archive:
            archive.extractall(child.folder / "fmu")
        return child


_units: weakref.WeakValueDictionary[bytes, Unit] = weakref.WeakValueDictionary()


def _find_unit(key: bytes, *arguments: Any) -> Unit:
    return _units.get(key) or _workers_unit(*arguments)


_workers_unit = lru_cache(2)(Unit)  # so that a worker starts its process once, and not for each job
