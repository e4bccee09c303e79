"""Which libraries an FMU needs and this machine lacks."""

from __future__ import annotations

import ctypes.util
import re
import zipfile
from io import BytesIO
from pathlib import PurePosixPath

_NAMED = (
    r"(\S+): cannot open shared object",  # Linux
    r"version [`'](\S+)' not found",
    r"Error loading shared library (\S+):",  # Linux with musl
    r"Library not loaded: '?([^\s']+)",  # macOS
)
_UNNAMED = r"or one of its dependencies|WinError 126"  # Windows


def missing_libraries(complaint: str, fmu: bytes) -> list[str]:
    """From the loader's `complaint`. Windows names none, so there the binaries tell which they mention."""
    if not re.search(_UNNAMED, complaint):
        return [PurePosixPath(name).name for each in _NAMED for name in re.findall(each, complaint)[:1]]
    with zipfile.ZipFile(BytesIO(fmu)) as archive:
        paths = [each for each in archive.namelist() if each.lower().endswith(".dll")]
        mentioned = {
            name.decode().lower()
            for each in paths
            for name in re.findall(rb"(?i)\0([\w.+-]{1,100}\.dll)(?=\0)", archive.read(each))
        }
    foreign = mentioned - {PurePosixPath(each).name.lower() for each in paths}
    # Those that begin so are no files, but names for parts of Windows.
    return sorted(
        each for each in foreign if not (each.startswith("api-ms-") or ctypes.util.find_library(each))
    )
