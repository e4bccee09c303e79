"""Refusing a job that cannot fit, before it starts."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ALLOCATORS = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc")


def check_memory(numbers: int, job: str, remedy: str) -> None:
    """Raise MemoryError unless `numbers` float64 values fit in the free memory."""
    free, limit = min(_allowances())
    if 8 * numbers > free:
        sizes = f"needs about {8e-9 * numbers:.1f} GB, but {max(free, 0) / 1e9:.1f} GB are free"
        raise MemoryError(f"{job} {sizes}{limit}. {remedy}")


@contextmanager
def explaining_memory(job: str, remedy: str) -> Iterator[None]:
    """No estimate is exact. Where an allocator gives out all the same, say so as `check_memory` would."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        is_raw = isinstance(error, MemoryError) and " are free" not in str(error)
        if not (is_raw or _ALLOCATORS.search(str(error))):
            raise
        raise MemoryError(f"{job} ran out of memory{min(_allowances())[1]}. {remedy}") from error


def _allowances() -> Iterator[tuple[int, str]]:
    """The bytes that each limit leaves, and its name."""
    process = psutil.Process()
    used = process.memory_info()
    yield psutil.virtual_memory().available, ""
    limit = _CONTAINER_LIMIT.read_text().strip() if _CONTAINER_LIMIT.exists() else ""
    if limit.isdigit():
        yield int(limit) - used.rss, " under the container's limit"
    for name, field, flag in (("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")):
        if not hasattr(psutil, name):
            continue
        most = process.rlimit(getattr(psutil, name))[0]
        if most != psutil.RLIM_INFINITY:
            yield most - getattr(used, field), f" under the process's limit (ulimit {flag})"
