"""Refusing a job that cannot fit, before it starts."""

from pathlib import Path

import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_memory(numbers: int, job: str, remedy: str) -> None:
    """Raise MemoryError unless `numbers` float64 values fit in the free memory."""
    free = psutil.virtual_memory().available
    if _CONTAINER_LIMIT.exists() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        free = min(free, int(limit) - psutil.Process().memory_info().rss)
    if 8 * numbers > free:
        raise MemoryError(
            f"{job} needs about {8e-9 * numbers:.1f} GB, but {free / 1e9:.1f} GB are free. {remedy}"
        )
