"""Sources whose channels each have their own times, as opposed to tables with a row for each time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kbrtorch.support import labels
from kbrtorch.support.labels import Column


class Channel(NamedTuple):
    label: str
    unit: str
    values: np.ndarray  # (T,)
    t: np.ndarray | None  # (T,), if it has times
    origin: Fraction | None  # the second from which t counts, or None if t is in the file's own numbers
    time_unit: str = "s"


class SeparateChannels(ABC):
    """A long table, a logger's binary file, or a file for each signal.

    Attributes:
        path: names it in messages.
        header: the channels' full names.
        short_names: by which they are known too, where that leaves no doubt.
    """

    path: object
    header: list[str]
    short_names: list[str]

    @abstractmethod
    def read(self, columns: Sequence[Column], time: Sequence[Column], form: str | None) -> list[Channel]:
        """Returns a channel for each column. `time` and its `form` are the user's, for times in a table."""

    def has(self, name: str) -> bool:
        return bool(labels.matches(self.header, name) or labels.matches(self.short_names, name))

    def positions_besides(self, columns: Sequence[Column]) -> list[int]:
        names = [each for each in columns if isinstance(each, str)]
        taken = {
            k
            for name in names
            for every in (self.header, self.short_names)
            for k in labels.matches(every, name)
        }
        return [k for k in range(len(self.header)) if k not in taken]

    def find(self, column: Column) -> tuple[int, str]:
        """Returns its position, and its name in the form that was asked for."""
        if isinstance(column, str) and not labels.matches(self.header, column):
            found = labels.matches(self.short_names, column)
            if len(found) > 1:
                names = [self.header[k] for k in found[:10]]
                raise ValueError(
                    f"{self.path} has {len(found)} channels called {column!r}. Name one of {names}."
                )
            if found:
                return found[0], self.short_names[found[0]]
        place = labels.find(self.header, len(self.header), column, self.path)
        is_unique = self.short_names.count(self.short_names[place]) == 1
        return place, self.short_names[place] if is_unique and isinstance(column, int) else self.header[place]
