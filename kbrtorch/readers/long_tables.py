"""A table with a row for each reading: its time, the tag of its signal, and its value."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kbrtorch.readers.channels import Channel, SeparateChannels
from kbrtorch.readers.delimited import TextTable
from kbrtorch.readers.frames import FrameTable
from kbrtorch.readers.table_channels import channels_in, clock_of
from kbrtorch.support import labels
from kbrtorch.support.labels import Column, plain

_WIDEST = 16  # columns
_VALUE = re.compile(r"(.*[\W_])?(val|value|valeur|valor|wert|messwert|reading|state)|(tag|var)value")
_UNIT = re.compile(r"(.*[\W_])?(units?|uom|einheit)")


class LongTable(SeparateChannels):
    """Its channels are the distinct cells in the column of `tags`."""

    def __init__(self, table: TextTable | FrameTable, tags: int) -> None:
        self.path, self._table, self._tags = table.path, table, tags
        self._codes, self.header = _distinct(table.cells(tags))
        self.short_names = self.header

    @classmethod
    def of(cls, table: TextTable | FrameTable, names: Sequence[str]) -> LongTable | None:
        """Returns None unless a column of the table holds some of the `names` that its header lacks."""
        absent = [name for name in names if not table.has(name)]
        if not (absent and 3 <= max(table.width, len(table.header)) <= _WIDEST):
            return None
        if isinstance(table, TextTable):
            table.load(table.columns_of_words(), [])
        for column in table.columns_of_words():
            tags = _distinct(table.cells(column))[1]
            if 2 * len(tags) <= len(table.cells(column)) and any(
                labels.matches(tags, each) for each in absent
            ):
                return cls(table, column)
        return None

    def has(self, name: str) -> bool:
        return super().has(name) or self._table.has(name)

    def read(self, columns: Sequence[Column], time: Sequence[Column], form: str | None) -> list[Channel]:
        table, places = self._table, [self.find(each) for each in columns]
        clock = clock_of(table, time)
        others = table.positions_besides([*clock, self._tags])
        values, units = self._column_of_values(others), self._labelled(_UNIT, others)[:1]
        if isinstance(table, TextTable):
            table.load([values, *units], clock)
        found = []
        for place, label in places:
            own = table.with_rows(np.flatnonzero(self._codes == place))
            unit = next((name for each in units for name in _distinct(own.cells(each))[1]), "")
            (channel,) = channels_in(own, [values], clock, form)
            found.append(channel._replace(label=label, unit=labels.unit_of(label) or unit))
        return found

    def _labelled(self, pattern: re.Pattern[str], columns: list[int]) -> list[int]:
        return [k for k in columns if pattern.fullmatch(plain(labels.without_unit(self._table.labels(k)[0])))]

    def _column_of_values(self, others: list[int]) -> int:
        numeric = [k for k in others if k not in self._table.columns_of_words()]
        for found in (self._labelled(_VALUE, others), numeric, others):
            if len(found) == 1:
                return found[0]
        names = [self._table.labels(k)[0] for k in others]
        raise ValueError(
            f"{self.path} has a row for each reading, but any of {names} may hold the values. "
            "Call that column 'value'."
        )


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Returns the number of each cell's text, and those texts. Outer spaces do not count."""
    codes, found = pd.factorize(cells)
    of_stripped, names = pd.factorize(np.array([str(each).strip() for each in found], object))
    return np.append(of_stripped, -1)[codes], list(names)
