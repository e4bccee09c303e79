"""Finding a C compiler, and keeping what it builds in a private cache."""

from __future__ import annotations

import atexit
import ctypes
import hashlib
import importlib.util
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from kbrtorch.support.files import write_atomically

LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
# No -ffast-math: it would let the compiler drop the checks for NaN.
_FAST = ("-fno-math-errno", "-ffp-contract=fast")
_NATIVE = "-mcpu=native" if platform.machine().lower() in ("arm64", "aarch64") else "-march=native"
_UNALIGNED = "-Wa,-muse-unaligned-vector-move"
# GCC 12 can infer a wrong bound for a loop from an array access that a condition guards.
_FOR_GCC = ("-fno-aggressive-loop-optimizations",)
_IS_WINDOWS = sys.platform == "win32"
_ZIG = (sys.executable, "-m", "ziglang", "cc")
_PATIENCE = 5  # seconds of compiling, after which the user is told what takes so long
_REMEDY = "Install gcc or clang, set CC, or install kbrtorch's 'compiler' extra (pip install ziglang)."


class CompilerError(RuntimeError):
    """There is no C compiler, or it does not work."""


def find_compiler() -> list[str]:
    """The first that works: the command from CC, one on the PATH, or the `ziglang` package's.

    On Windows that comes before the PATH: MinGW misaligns wide vectors on the stack (GCC bug 54412).
    """
    # Windows paths hold backslashes, which POSIX rules would drop.
    named = [each.strip('"') for each in shlex.split(os.environ.get("CC", ""), posix=not _IS_WINDOWS)]

    def found(*commands: list[str]) -> list[tuple[str, ...]]:
        return [(program, *each[1:]) for each in commands if each and (program := shutil.which(each[0]))]

    usual, zig = found(["cc"], ["gcc"], ["clang"]), [_ZIG] * bool(importlib.util.find_spec("ziglang"))
    complaints = []
    for command in [*found(named), *([*zig, *usual] if _IS_WINDOWS else [*usual, *zig])]:
        if not (complaint := _complaint(command)):
            return list(command)
        complaints.append(complaint)
    raise CompilerError(f"{complaints[0] if complaints else 'No C compiler was found.'} {_REMEDY}")


@cache
def _complaint(command: tuple[str, ...]) -> str:
    """Why it cannot build a library, as a stub or one without headers cannot. Nothing if it can."""
    try:
        _compiled(command, "#include <math.h>\ndouble f(double x) { return exp(x); }\n", _IS_WINDOWS)
    except CompilerError as error:
        return str(error)
    return ""


def compile_library(source: str, *flags: str, target: str | None = None) -> bytes:
    """The shared library built from `source`, for this machine or with Zig for another `target`."""
    if target is None:
        return _compiled((*find_compiler(), *flags), source, _IS_WINDOWS)
    return _compiled((*_ZIG, "-target", target, "-s", *flags), source, "windows" in target)


def _compiled(command: tuple[str, ...], source: str, for_windows: bool) -> bytes:
    try:
        return _compiled_in_a_folder(command, source, for_windows)
    except OSError as error:
        raise CompilerError(
            f"There is no room to compile ({error}). Set TMPDIR to a usable folder."
        ) from error


def _compiled_in_a_folder(command: tuple[str, ...], source: str, for_windows: bool) -> bytes:
    with tempfile.TemporaryDirectory(prefix="kbrtorch-") as folder:
        code, library = Path(folder, "model.c"), Path(folder, "model.dll" if for_windows else "model.so")
        code.write_text(source, encoding="utf-8")
        # Clang on Windows rejects both, and no compiler needs them there.
        line = [
            *command,
            "-shared",
            str(code),
            "-o",
            str(library),
            *([] if for_windows else ["-fPIC", "-lm"]),
        ]
        try:
            result = subprocess.run(line, capture_output=True, text=True, errors="replace", check=False)
        except OSError as error:
            raise CompilerError(f"{command[0]} cannot be run ({error}).") from error
        if result.returncode or not library.exists():
            raise CompilerError(f"{command[0]} failed: {result.stderr.strip()[-800:]}")
        return library.read_bytes()


@cache
def load_library(source: str, level: str = "-O3") -> ctypes.CDLL:
    """`source` built for this processor, from the cache if a sound copy is there. That needs no compiler."""
    key = "\n".join([source, level, *_FAST, *_FOR_GCC, os.environ.get("CC", ""), _processor()])
    name = hashlib.sha256(key.encode()).hexdigest()[:32] + LIBRARY_SUFFIX
    content = None
    for find_folder in (_user_cache, _scratch_folder):
        with suppress(OSError):  # a read-only or full disk, or one that forbids running code
            path = find_folder() / name
            if not _is_whole(path):
                content = content or _build(source, level)
                # Loaders ignore what follows a library, so the file carries its own checksum.
                write_atomically(path, content + hashlib.sha256(content).digest())
            return ctypes.CDLL(str(path))
    raise CompilerError(
        "The compiled stepper cannot be stored or loaded. Set KBRTORCH_CACHE to a usable folder."
    )


def _build(source: str, level: str) -> bytes:
    # MinGW's aligned moves would crash, so its assembler writes others, or it goes without wide vectors.
    is_gcc = "Free Software" in _compiler_identity(tuple(find_compiler()))
    flags = level, *_FAST, *_FOR_GCC * is_gcc
    message = "Compiling the C code for a model of this size. It is kept, so this happens only once."
    notice = threading.Timer(_PATIENCE, logging.getLogger("kbrtorch").warning, [message])
    notice.start()
    try:
        return compile_library(source, *flags, _NATIVE, *[_UNALIGNED] * (is_gcc and _IS_WINDOWS))
    except CompilerError:
        return compile_library(source, *flags)
    finally:
        notice.cancel()


def _is_whole(path: Path) -> bool:
    content = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


def _user_cache() -> Path:
    folder = Path(os.environ.get("KBRTORCH_CACHE") or platformdirs.user_cache_dir("kbrtorch")) / "steppers"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"Others could put code in {folder}.")
    return folder


@cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="kbrtorch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def _compiler_identity(command: tuple[str, ...]) -> str:
    return f"{command} {subprocess.run([*command, '--version'], capture_output=True, check=False).stdout!r}"


@cache
def _processor() -> str:
    """Enough to tell apart machines that share a home folder."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return str(sorted({line for line in lines if line.startswith(("model name", "flags", "Features"))}))
    return f"{platform.machine()} {platform.processor()} {platform.node()}"
