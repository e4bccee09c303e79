"""Fields in the frames of a series, as an array that is read when it is needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from kbrtorch.data.snapshots import Quantity, Snapshots
from kbrtorch.readers.frame_values import FirstFrame, describe, read_frames
from kbrtorch.readers.series import Series
from kbrtorch.support.isolation import read_apart

_READ_AT_ONCE = 2**22  # numbers


def snapshots_of(series: Series, names: Sequence[str] | None, on: str | None) -> Snapshots:
    """A small series is read now, and of a large one the first and the last frame."""
    first, mesh = read_apart(series.place(0), describe, series, names, on)
    frames: Any = Frames(series, first, range(len(series)))
    if np.prod(frames.shape) <= _READ_AT_ONCE:
        frames = np.asarray(frames)
    else:
        np.asarray(frames[-1:])
        frames = replace(frames, first=replace(first, points=None))  # one warning of moved points is enough
    return Snapshots([frames], [Quantity(*each) for each in first.fields], None, range(len(series)), mesh)


@dataclass(frozen=True)
class Frames:
    """(T, n), with the fields side by side."""

    is_portable: ClassVar[bool] = True

    series: Series
    first: FirstFrame
    rows: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), sum(each.size for each in self.first.fields)

    def __getitem__(self, rows: slice) -> Frames:
        return replace(self, rows=self.rows[rows])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        place = self.series.place(self.rows[0])
        return np.asarray(read_apart(place, read_frames, self.series, self.first, self.rows), dtype)
