"""Columns of tables as channels with their own times, as when each signal of a run has its own file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from kbrtorch.readers import times
from kbrtorch.readers.channels import Channel, SeparateChannels
from kbrtorch.readers.delimited import TextTable
from kbrtorch.readers.frames import FrameTable
from kbrtorch.readers.tables import Table, checked_numbers
from kbrtorch.readers.variables import ArrayTable
from kbrtorch.support.labels import Column


def clock_of(table: Table, time: Sequence[Column]) -> list[Column]:
    """Returns the columns of its times: the user's with any date beside them, or else a frame's own."""
    if not time and isinstance(table, FrameTable) and table.own_time is not None:
        return [table.own_time]
    return table.with_date(time[0]) if isinstance(table, TextTable) and len(time) == 1 else list(time)


def channels_in(
    table: Table, columns: Sequence[Column], clock: Sequence[Column], form: str | None
) -> list[Channel]:
    """Returns a channel for each column of a table that has been loaded."""
    t, unit, origin = times.read_times(table, clock, form) if clock else (None, "", None)
    found = []
    for column in columns:
        values, names = checked_numbers(table, column, allows_gaps=True), table.labels(column)
        if values.shape != (len(values) if t is None else len(t), 1):
            raise ValueError(
                f"{table.path}: {column!r} has shape {values.shape}, and not one value for each time. "
                f"Name one of {names[:10]}."
            )
        found.append(Channel(names[0], table.unit(column), values[:, 0], t, origin, unit))
    return found


class SeveralFiles(SeparateChannels):
    """A channel is called by its column, by `file.column`, or by its file if that has no other."""

    def __init__(self, tables: Sequence[Table | SeparateChannels], time: Sequence[Column]) -> None:
        self.path = ", ".join(str(each.path) for each in tables[:3]) + ", …" * (len(tables) > 3)
        self._places: list[tuple[Table | SeparateChannels, str | int]] = []
        self.header, self.short_names = [], []
        for table in tables:
            stem, columns = Path(str(table.path)).stem, _signals_in(table, time)
            for column, name in columns.items():
                self._places.append((table, column))
                self.header.append(stem if len(columns) == 1 else f"{stem}.{name}")
                self.short_names.append(name)

    def find(self, column: Column) -> tuple[int, str]:
        stem, _, name = str(column).partition(".")
        is_alone = (stem, name) in zip(self.header, self.short_names, strict=True)
        return (self.header.index(stem), str(column)) if is_alone else super().find(column)

    def has(self, name: str) -> bool:
        return super().has(name) or super().has(name.partition(".")[0])

    def read(self, columns: Sequence[Column], time: Sequence[Column], form: str | None) -> list[Channel]:
        places, found = [self.find(each) for each in columns], dict[int, Channel]()
        for table in dict.fromkeys(self._places[k][0] for k, _ in places):
            own = {k: self._places[k][1] for k, _ in places if self._places[k][0] is table}
            if isinstance(table, SeparateChannels):
                channels = table.read(list(own.values()), time, form)
            else:
                clock = clock_of(table, time)
                if isinstance(table, TextTable):
                    table.load(list(own.values()), clock)
                channels = channels_in(table, list(own.values()), clock, form)
            found |= zip(own, channels, strict=True)
        return [found[k]._replace(label=label) for k, label in places]


def _signals_in(table: Table | SeparateChannels, time: Sequence[Column]) -> dict[str | int, str]:
    """Returns the name of each column but the times."""
    if isinstance(table, SeparateChannels):
        return dict(enumerate(table.short_names))
    if isinstance(table, ArrayTable):
        return {name: name for name in table.signal_names()}
    return {k: table.labels(k)[0] for k in table.positions_besides(clock_of(table, time))}
