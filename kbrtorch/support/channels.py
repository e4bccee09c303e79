"""Inputs and outputs, as users name them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from kbrtorch.support.labels import matches


def places_of(chosen: Any, names: Sequence[str], argument: str) -> list[int]:
    """The positions among `names` of one channel or of several, each by its name or its position."""
    listed = [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else list(chosen)
    places = []
    for each in listed:
        if isinstance(each, str):
            found = matches(names, each)
        else:
            is_position = isinstance(each, Integral) and not isinstance(each, bool)
            found = [int(each) % len(names)] if is_position and -len(names) <= int(each) < len(names) else []
        if len(found) != 1:
            raise ValueError(
                f"{argument} has {each!r}, which is {'not just one' if found else 'none'} of {list(names)}. "
                "Give a name, or a position from 0."
            )
        if found[0] in places:
            raise ValueError(f"{argument} has {names[found[0]]!r} twice. Give each once.")
        places += found
    return places


def by_channel(values: Any, names: Sequence[str], argument: str, default: float) -> list[float]:
    """A number for each of `names`, from one for all, a list of them, or a mapping of some channels."""
    if isinstance(values, Mapping):
        given = dict(zip(places_of(values, names, argument), values.values(), strict=True))
        return [float(given.get(k, default)) for k in range(len(names))]
    listed = list(values) if isinstance(values, Iterable) else [values] * len(names)
    if len(listed) != len(names):
        raise ValueError(f"{argument} has {len(listed)} numbers. Give one for each of {list(names)}.")
    return list(map(float, listed))


def dead_times_of(values: Any, names: Sequence[str]) -> tuple[float, ...]:
    """One for each of the inputs `names`, or nothing if all are zero."""
    times = by_channel(values, names, "dead_time", 0)
    if not all(0 <= each < math.inf for each in times):
        raise ValueError(f"dead_time must hold times of 0 or more, got {values}.")
    return tuple(times) if any(times) else ()
