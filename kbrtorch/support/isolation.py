"""Binary files are read in a child process, since a damaged one can crash the library that reads it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import Any

from kbrtorch.support.children import Children, CrashError, Result

_READING = "Reading "  # begins a line by which a child tells where in a series it is

_readers = Children()
_is_child = False


def read_apart(source: object, function: Callable[..., Result], *arguments: Any) -> Result:
    """Returns `function(*arguments)`, which reads `source`. Its module must not import torch."""
    with ExitStack() as stack:
        try:
            child = stack.enter_context(_readers.borrowed()) if _can_start_python() else None
        except OSError:  # there is no temporary folder, or no process may be started
            child = None
        if child is None:
            return function(*arguments)
        try:
            return child.call(_from_folder, Path.cwd(), source, function, arguments)
        except CrashError as error:
            places = [line.removeprefix(_READING) for line in child.last_words() if line.startswith(_READING)]
            raise ValueError(
                f"{places[-1] if places else source} cannot be read: its reader {error}. "
                "The file is damaged, or of a kind that the reader does not know. Write it again."
            ) from None


def announce(place: object) -> None:
    """Notes in a child's log what is read next, so that a crash can be told with its file."""
    if _is_child:
        print(f"\n{_READING}{place}", file=sys.stderr, flush=True)


def _can_start_python() -> bool:
    """In a program that embeds Python, `sys.executable` is that program."""
    return not _is_child and Path(sys.executable or "").name.lower().startswith(("python", "pypy"))


def _from_folder(folder: Path, source: object, function: Callable[..., Result], arguments: Any) -> Result:
    global _is_child
    _is_child = True
    announce(source)
    with chdir(folder):
        return function(*arguments)
