"""The order of frames: by the numbers in their files' names, and after a solver's restart."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

# In run1.10.vtu the point parts two whole numbers, and in T_1.25.vtu it is a decimal point.
_SPELLINGS = (r"(\d+(?:\.\d+)?(?:[eE][-+]\d+)?)", r"(\d+)")


def in_order(names: Sequence[str]) -> list[str]:
    """Sorts by the numbers in the names, read in the way that spaces them most evenly."""
    spelling = _best_spelling(names)
    return sorted(names, key=lambda name: _split(name, spelling))


def numbers_in(names: Sequence[str]) -> np.ndarray:
    """Returns for each name the first number that is not the same in all, or nothing if there is none."""
    return _counter(names, _best_spelling(names))


def kept_after_restarts(times: Sequence[float]) -> list[bool]:
    """Where the time falls, a solver has begun again. What it had written from that time on is abandoned."""
    kept, limit = [], math.inf
    for time, earlier in zip(times[::-1], [*times[-2::-1], -math.inf], strict=False):
        kept.append(time < limit)
        limit = min(limit, time) if earlier > time else limit
    return kept[::-1]


def first_fall(times: Sequence[float]) -> str:
    """Describes where the time falls, if it does."""
    return next((f"the time falls from {a:g} to {b:g}" for a, b in pairwise(times) if b < a), "")


def restart_warning(source: object, times: Sequence[float]) -> str:
    count = kept_after_restarts(times).count(False)
    return (
        f"In {source} {first_fall(times)}, as after a restart. The {count} entries that the restart "
        "replaces are left out. To keep them, remove the later ones."
    )


def _split(name: str, spelling: str) -> list[Any]:
    return [float(each) if k % 2 else each for k, each in enumerate(re.split(spelling, name))]


def _counter(names: Sequence[str], spelling: str) -> np.ndarray:
    columns = zip(*(_split(name, spelling)[1::2] for name in names), strict=False)
    return np.array(next((each for each in columns if len(set(each)) > 1), ()))


def _best_spelling(names: Sequence[str]) -> str:
    def unevenness(spelling: str) -> float:
        steps = np.diff(np.sort(_counter(names, spelling)))
        return round(steps.max() / steps.min(), 6) if len(steps) and steps.min() > 0 else math.inf

    return min(_SPELLINGS, key=unevenness)
