"""Which columns of a file hold a model's times, inputs and outputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jsonargparse import Namespace

from kbrtorch.readers.delimited import Spelling
from kbrtorch.readers.opening import open_table
from kbrtorch.readers.recordings import Columns, as_columns
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.labels import Column, without_unit
from kbrtorch.trajectories import channel_names


class Layout:
    """As the flags have it, else as in training, else where nothing else fits.

    Args:
        model: whose channels are sought.
        path: the file.
        flags: those of `FormatConfig`, with `inputs` and `outputs`.
        absent: the inputs that the file is not expected to hold.

    Attributes:
        time, step: one of them.
        spelling: to read the file with.
    """

    def __init__(self, model: ReducedODE, path: str, flags: Namespace, absent: Sequence[int] = ()) -> None:
        self._model, self._path, self._flags = model, path, flags
        self._trained = trained = model.channels.columns
        names = [
            each
            for k, each in enumerate(trained.get("inputs", model.channels.input_names))
            if k not in absent
        ]
        self._usual = [
            each for k, each in enumerate(channel_names(None, "u", model.n_inputs)) if k not in absent
        ]
        self.spelling = Spelling(flags.delimiter, flags.decimal, flags.encoding, flags.time_format)
        self._table = open_table(path, self.spelling, [each for each in names if isinstance(each, str)], None)
        self._names = list(map(self._as_here, names))
        self.time, self.step = self._clock()
        if flags.time is flags.time_format is None:  # without it, the same numbers would be other times
            self.spelling = replace(self.spelling, time_format=trained.get("time_format"))

    def inputs(self, outputs: Columns = ()) -> Columns:
        """`outputs` are the columns that are known to be no inputs."""
        names, table = self._names, self._table
        if self._flags.inputs is not None:
            return self._flags.inputs
        if all(isinstance(each, str) and table.has(each) for each in names):
            return names
        if table.has("u"):
            return "u"
        were_named = names != self._usual and all(isinstance(each, str) for each in names)
        others = self._besides(outputs)
        if len(others) == len(names) and not (table.header and were_named):
            return others
        if names and not table.header and all(isinstance(each, int) for each in names):
            return names
        raise ValueError(f"{self._path} has no columns called {names}. Name the inputs with --inputs.")

    def outputs(self) -> Columns:
        """As many of the model's as the file holds."""
        if self._flags.outputs is not None:
            return self._flags.outputs
        names = self._model.channels.output_names
        for wanted in (names, self._trained.get("outputs", []), ["y"]):
            here = (each for each in map(self._as_here, wanted) if isinstance(each, str))
            if found := list(filter(self._table.has, here)):
                return list[Column](found)
        raise ValueError(
            f"{self._path} has no column called any of {names}. Name the outputs with --outputs."
        )

    def _clock(self) -> tuple[Columns | None, float | None]:
        trained, table = self._trained.get("time"), self._table
        if self._flags.time is not None or self._flags.step is not None:
            return self._flags.time, self._flags.step
        if isinstance(trained, list):
            return list(map(self._as_here, trained)), None
        trained = self._as_here(trained)
        if usual := [each for each in (trained, "t", "time") if isinstance(each, str) and table.has(each)]:
            return usual[0], None
        if table.header and isinstance(trained, str):
            raise ValueError(f"{self._path} has no column {trained!r} of times. Pass --time or --step.")
        if step := self._trained.get("step"):
            return None, step
        return trained if isinstance(trained, int) else 0, None

    def _as_here(self, column: Column | None) -> Any:
        """A label may have come with another unit, or none."""
        return without_unit(column) if isinstance(column, str) and not self._table.has(column) else column

    def _besides(self, columns: Columns) -> list[Any]:
        return self._table.positions_besides(
            as_columns(columns) + ([] if self.time is None else as_columns(self.time))
        )
