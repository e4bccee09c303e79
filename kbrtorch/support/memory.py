"""Refusing a job that cannot fit, before it starts."""

from collections.abc import Iterator
from pathlib import Path

import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_memory(numbers: int, job: str, remedy: str) -> None:
    """Raise MemoryError unless `numbers` float64 values fit in the free memory."""
    free, limit = min(_allowances())
    if 8 * numbers > free:
        sizes = f"needs about {8e-9 * numbers:.1f} GB, but {max(free, 0) / 1e9:.1f} GB are free"
        raise MemoryError(f"{job} {sizes}{limit}. {remedy}")


def _allowances() -> Iterator[tuple[int, str]]:
    """The bytes that each limit leaves, and its name."""
    process = psutil.Process()
    used = process.memory_info()
    yield psutil.virtual_memory().available, ""
    if _CONTAINER_LIMIT.exists() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        yield int(limit) - used.rss, " under the container's limit"
    for name, field, flag in (("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")):
        if (
            hasattr(psutil, name)
            and (most := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY
        ):
            yield most - getattr(used, field), f" under the process's limit (ulimit {flag})"
