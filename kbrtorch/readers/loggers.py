"""A WAV, TDMS, MDF or ULog file as channels."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from kbrtorch.readers import times
from kbrtorch.readers.channels import Channel, SeparateChannels
from kbrtorch.readers.frames import FrameTable
from kbrtorch.readers.logger_formats import Format, ask
from kbrtorch.support.isolation import read_apart
from kbrtorch.support.labels import Column, plain

_OWN_TIME = ("t", "time", "timestamp", "timestamps")


class LoggerFile(SeparateChannels):
    """Its channels keep their own times, unless the user names a channel that holds others."""

    def __init__(self, path: Path, kind: type[Format]) -> None:
        self.path, self._kind = path, kind
        listed = read_apart(path, ask, kind, path, "listed")
        if not listed:
            raise ValueError(f"{path} holds no samples. Check that the logger finished writing it.")
        self.header, self.short_names, self._keys = map(list, zip(*listed, strict=True))

    def has(self, name: str) -> bool:
        return super().has(name) or name == "time"

    def read(self, columns: Sequence[Column], time: Sequence[Column], form: str | None) -> list[Channel]:
        if len(time) == 1 and plain(str(time[0])) in _OWN_TIME and not super().has(str(time[0])):
            time = []
        places = [self.find(each) for each in (*columns, *time)]
        found = read_apart(
            self.path, ask, self._kind, self.path, "channels", [self._keys[k] for k, _ in places]
        )
        found = [each._replace(label=label) for each, (_, label) in zip(found, places, strict=True)]
        channels = list(map(self._as_numbers, found[: len(columns)]))
        if not time:
            return channels
        clock = found[len(columns) :]
        if len({len(each.values) for each in found}) > 1:
            lengths = {each.label: len(each.values) for each in found}
            raise ValueError(f"{self.path}: the channels and their times differ in length, {lengths}.")
        frame = pd.DataFrame(
            {f"{each.label} [{each.unit}]" if each.unit else each.label: each.values for each in clock}
        )
        t, unit, origin = times.read_times(FrameTable(frame, self.path), range(len(clock)), form)
        return [each._replace(t=t, origin=origin, time_unit=unit) for each in channels]

    def _as_numbers(self, channel: Channel) -> Channel:
        values = np.asarray(channel.values)
        if values.dtype.kind not in "biuf" or values.ndim != 1:
            raise ValueError(
                f"{self.path}: {channel.label} holds {values.dtype} of shape {values.shape}, and not a real "
                "number for each time. Choose another channel."
            )
        return channel._replace(values=values.astype(float))
