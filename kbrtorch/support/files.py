"""Writing files so that a crash or a full disk never harms what was there."""

import errno
import os
import secrets
import shutil
from pathlib import Path

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | str) -> Path:
    """Replace `path` by `content` (text as UTF-8) in one step, making its folder if need be.

    A link stays one, a file keeps its permissions, and a pipe or a device is written to.
    """
    target, data = Path(path), content.encode() if isinstance(content, str) else content
    try:
        if target.exists() and not (target.is_file() or target.is_dir()):
            _stream(target, data)
        else:
            _replace(target.resolve(), data)
    except OSError as error:
        reason = "nothing reads from it" if error.errno == errno.ENXIO else error.strerror
        raise OSError(
            error.errno, f"Cannot write {target}: {reason}. Any earlier file there is unchanged."
        ) from error
    return target


def _stream(target: Path, data: bytes) -> None:
    no_wait = getattr(os, "O_NONBLOCK", 0)  # opening a pipe that nobody reads would wait for ever
    with os.fdopen(os.open(target, os.O_WRONLY | no_wait), "wb") as file:
        if no_wait:
            os.set_blocking(file.fileno(), True)
        file.write(data)


def _replace(target: Path, data: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, partial)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
