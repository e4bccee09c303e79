"""The checked container for runs, and the error measure between two of them."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data import gaps
from kbrtorch.data.drive import Drive, Input, make_drive
from kbrtorch.data.snapshots import ONLY_STEADY, Snapshots, stays_lazy
from kbrtorch.support.arrays import ArrayLike, Device, as_signal, as_starts, as_tensor, as_times, to_numpy
from kbrtorch.support.memory import check_memory


class Trajectories:
    """Runs on one time grid. Runs of unequal length are a list of these.

    Args:
        t: increasing times, (T,).
        u: inputs, (runs, T, m), or None if there are none. One run may drop the first axis, here and below.
            Short gaps in it are bridged, and long ones split the run.
        y: outputs, (runs, T, p). NaN, or a masked value, is a missing sample. Without y, x is a field.
        x: states, (runs, T, n), if known. A field, or any x of over 256 MB, is left where it is, and may be
            a memory map, an h5py, Zarr or Dask array, or a list of those with one for each run. A dict of
            them holds several named fields, each in its own unit.
        x_dot: their time derivatives, if known.
        x0: the first state of each run, (runs, n), if only that is known.
        interpolation: how u behaves between samples: "hold" or "linear".
        input_names: labels for plots and exports.
        output_names: likewise.
    """

    def __init__(
        self,
        t: ArrayLike,
        u: Input | None,
        y: ArrayLike | None = None,
        x: ArrayLike | Any | None = None,
        x_dot: ArrayLike | None = None,
        *,
        x0: ArrayLike | None = None,
        interpolation: str = "hold",
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        if y is x is None:
            raise ValueError("Runs need outputs y, or the snapshots x of a field.")
        if y is None and np.shape(t) in ((), (1,)):
            raise ValueError(f"t holds a single time. {ONLY_STEADY}")
        self._lazy = Snapshots.of(x) if x_dot is None and stays_lazy(x, is_field=y is None) else None
        if u is None:
            shape = np.shape(y) if y is not None else self._lazy.shape if self._lazy else np.shape(x)  # type: ignore[arg-type]
            u = torch.zeros(*shape[:-2], len(as_times(t)), 0)
        self._breaks: np.ndarray | None = None  # (runs, T): where an input is missing for too long
        self.columns: dict[str, Any] = {}  # that it was read from, and their units
        if not (
            callable(u) or isinstance(u, Drive) or (isinstance(u, list | tuple) and any(map(callable, u)))
        ):
            u = self._bridged(as_times(t), u, interpolation)
        self.drive = make_drive(t, u, None, interpolation)
        self.t = self.drive.t
        self.u = self.drive.for_user(self.drive.nodes)
        self.y = self.u.new_zeros(*self.u.shape[:-1], 0) if y is None else self._like_inputs(y, "y")
        self.x_dot = None
        self.input_names = channel_names(input_names, "u", self.u.shape[-1])
        self.output_names = channel_names(output_names, "y", self.y.shape[-1])
        if self._lazy is not None:
            self._lazy.check_fit(self.drive.runs, len(self.t))
            return
        self.x = None if x is None else self._like_inputs(x, "x")
        if x_dot is not None and self.x is None:
            raise ValueError("x_dot was given without x. Pass the states too.")
        if x_dot is not None and self.x is not None:
            self.x_dot = self._like_inputs(x_dot, "x_dot", self.x.shape[-1])
        self.x0 = None if self.x is None else self.x[..., 0, :].reshape(self.drive.runs, -1)
        if x0 is not None and self.x is None:
            starts = torch.atleast_2d(as_tensor(x0, "x0", self.t.device))
            self.x0 = as_starts(starts, "x0", self.drive.runs, starts.shape[-1])

    @cached_property
    def x(self) -> Tensor | None:
        """States that were left where they are, read whole."""
        assert self._lazy is not None
        check_memory(math.prod(self._lazy.shape), "Reading all these snapshots", "Take a part, by between().")
        return torch.from_numpy(self._lazy.whole()).to(self.t.device).view(*self.u.shape[:-1], -1)

    @cached_property
    def x0(self) -> Tensor | None:
        assert self._lazy is not None
        return torch.from_numpy(self._lazy.between(slice(1)).whole()[:, 0]).to(self.t.device)

    @property
    def snapshots(self) -> Snapshots | None:
        """The states, to be read few at a time."""
        return None if self._states is None else Snapshots.of(self._states)

    @property
    def n_states(self) -> int:
        """0 if they are not known."""
        return 0 if self._states is None else self._states.shape[-1]

    @property
    def _states(self) -> Snapshots | Tensor | None:
        return self.x if self._lazy is None else self._lazy

    @property
    def _starts(self) -> Tensor | None:
        """Where no states tell them."""
        return self.x0 if self._states is None else None

    def _bridged(self, t: Tensor, u: Any, interpolation: str) -> Tensor:
        samples = as_signal(u, "u", len(t), device=t.device, gaps=True)
        missing = to_numpy(samples.isnan())
        if not missing.any():
            return samples
        if missing.all(-2).any():
            raise ValueError("An input is missing for a whole run. Leave that run or that input out.")
        self._breaks = np.array([gaps.long_gaps(run) for run in missing.reshape(-1, *missing.shape[-2:])])
        action = (
            "Short gaps are bridged, and long ones split the run."
            if self._breaks.any()
            else "They are bridged."
        )
        first = int(np.argwhere(missing)[0, -2])
        warnings.warn(f"u lacks {missing.sum()} values, the first at sample {first}. {action}", stacklevel=3)
        return samples.new_tensor(gaps.filled(to_numpy(samples), to_numpy(t), interpolation == "hold"))

    def unbroken(self) -> list[Trajectories]:
        """Itself, or if an input has long gaps, the stretches of at least 10 samples between them."""
        if self._breaks is None or not self._breaks.any():
            return [self]
        found = []
        for k, breaks in enumerate(self._breaks):
            y = self.y if self.y.ndim == 2 else self.y[k]
            x, x_dot = (
                each if each is None or len(each.shape) == 2 else each[k]
                for each in (self._states, self.x_dot)
            )
            drive = replace(self.drive.select(slice(k, k + 1)), single=True)
            run = self._with(drive, y, x, x_dot, None if self._starts is None else self._starts[k])
            edges = gaps.stretches(~breaks)
            found += [run.between(first, end) for first, end in edges.tolist() if end - first >= 10]
        return found

    def _like_inputs(self, values: ArrayLike, name: str, channels: int | None = None) -> Tensor:
        signal = as_signal(values, name, len(self.t), channels, self.t.device, gaps=name == "y")
        runs = 1 if signal.ndim == 2 else len(signal)
        if runs != self.drive.runs:
            raise ValueError(f"{name} holds {runs} runs, but u holds {self.drive.runs}. They must match.")
        if not signal.shape[-1]:
            raise ValueError(f"{name} has no channels. Pass at least one.")
        return signal.reshape(*self.u.shape[:-1], signal.shape[-1])

    def between(self, start: int | None, stop: int | None) -> Trajectories:
        """The samples `start` to `stop` of every run, counted as in a slice."""
        drive = self.drive
        kept = slice(start, stop)
        rows = torch.arange(len(self.t), device=self.t.device) if drive.rows is None else drive.rows
        rows = rows[kept]
        if len(rows) < 2:
            raise ValueError(
                f"Samples {start} to {stop} of {len(self.t)} leave fewer than 2. Widen the range."
            )
        first, last = int(rows[0]), int(rows[-1])
        part = Drive(
            drive.grid[first : last + 1],
            drive.pieces[:, first:last],
            drive.nodes[:, first : last + 1],
            None if drive.rows is None else rows - first,
            drive.single,
        )
        x, x_dot = (
            each.between(kept)
            if isinstance(each, Snapshots)
            else None
            if each is None
            else each[..., kept, :]
            for each in (self._states, self.x_dot)
        )
        runs = self._with(part, self.y[..., kept, :], x, x_dot, None if first else self._starts)
        runs._breaks = None if self._breaks is None else self._breaks[:, kept]
        return runs

    def without_dead_time(self, delays: Sequence[float], skip: float = 0) -> Trajectories:
        """With each input as it arrives after its delay, from when all are known, and at least `skip` in."""
        if not (skip := max([skip, *delays])):
            return self
        first = int(torch.searchsorted(self.t.contiguous(), self.t[0] + skip - 1e-3 * self.t.diff().median()))
        if first > len(self.t) - 10:
            raise ValueError(
                f"A run hardly outlasts the dead time of {skip:.4g}. Leave it out, or record more."
            )
        return self.with_inputs(self.drive.delayed(delays)).between(first, None)

    def with_inputs(self, drive: Drive) -> Trajectories:
        return self._with(drive, self.y, self._states, self.x_dot, self._starts)

    def with_gaps_in_inputs(self, missing: np.ndarray, interpolation: str) -> Trajectories:
        """Returns the runs as if their inputs had not been logged where `missing` (runs, T, m) is true."""
        u = np.where(missing.reshape(self.u.shape), np.nan, to_numpy(self.u))
        bridged = self.u.new_tensor(gaps.filled(u, to_numpy(self.t), interpolation == "hold"))
        runs = self.with_inputs(make_drive(self.t, bridged, None, interpolation))
        runs._breaks = np.array([gaps.long_gaps(each) for each in missing])
        return runs

    def to(self, device: Device) -> Trajectories:
        """The same runs on `device`. `reduce` uses it for its large stages, and leaves the model there."""
        if self.t.device == torch.device(device):
            return self
        runs = self.with_inputs(self.drive.to(device))
        runs._breaks = self._breaks
        return runs

    def _with(self, drive: Drive, y: Tensor, x: Any, x_dot: Any, x0: Tensor | None) -> Trajectories:
        names: dict[str, Any] = {"input_names": self.input_names, "output_names": self.output_names}
        runs = Trajectories(drive.t, drive, y if y.shape[-1] else None, x, x_dot, x0=x0, **names)
        runs.columns = self.columns
        return runs

    def __repr__(self) -> str:
        states = f", states={self.n_states}" if self.n_states else ""
        return (
            f"Trajectories(runs={self.drive.runs}, times={len(self.t)}, "
            f"inputs={self.u.shape[-1]}, outputs={self.y.shape[-1]}{states})"
        )


Runs = Trajectories | Sequence[Trajectories]


def check_same_units(runs: Sequence[Trajectories]) -> None:
    for kind in ("time", "inputs", "outputs"):
        listed = [run.columns["units"][kind] for run in runs if run.columns]
        for k, units in enumerate(zip(*listed, strict=False)):
            check_unit(units, "the time" if kind == "time" else f"{kind[:-1]} {k + 1}")


def check_same_order(input_names: Sequence[list[str]]) -> None:
    for each in input_names:
        if each != input_names[0] and sorted(each) == sorted(input_names[0]):
            raise ValueError(
                f"The inputs are {input_names[0]} in one place and {each} in another. Read them by name."
            )


def check_unit(units: Sequence[str], what: str) -> None:
    """Raise unless those of `units` that are known are the same."""
    spellings = {"sec": "s", "second": "s", "seconds": "s", "L": "l", "volt": "V", "volts": "V", "degC": "°C"}
    known = {
        re.sub(
            r"[^\W\d]+", lambda word: spellings.get(word[0], spellings.get(word[0].lower(), word[0])), each
        ): each
        for each in units
        if each
    }
    if len(known) > 1:
        first, second, *_ = known.values()
        raise ValueError(
            f"The unit of {what} is {first} in one place and {second} in another. Convert one of them."
        )


def channel_names(names: Sequence[str] | None, prefix: str, count: int) -> list[str]:
    """`names` after a check of their number, or u1, u2, ... by default."""
    if names is None:
        return [f"{prefix}{k + 1}" for k in range(count)]
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"Expected a list of {count} names for {prefix}, got {names!r}.")
    return [str(name) for name in names]


def relative_error(predicted: ArrayLike, true: ArrayLike, rest: ArrayLike = 0.0) -> float:
    """‖predicted − true‖ / ‖true − rest‖, pooled over runs and times, then averaged over outputs.

    Both are (..., T, p). Outputs that never leave `rest` have no relative error and are left out, as
    are samples that `true` lacks.
    """
    reference = as_tensor(true, "true", gaps=True).detach()
    estimate = as_tensor(predicted, "predicted", reference.device).detach()
    reference, estimate = (
        values[:, None] if values.ndim == 1 else values for values in (reference, estimate)
    )
    if estimate.shape != reference.shape:
        raise ValueError(f"predicted has shape {tuple(estimate.shape)}, but true {tuple(reference.shape)}.")
    size = (reference - as_tensor(rest, "rest", reference.device)).nan_to_num(0).flatten(0, -2).norm(dim=0)
    if not size.any():
        raise ValueError("The true outputs never leave rest, so no relative error exists. Excite the system.")
    return float(((estimate - reference).nan_to_num(0).flatten(0, -2).norm(dim=0) / size)[size > 0].mean())
