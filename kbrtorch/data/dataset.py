"""Runs stacked for training."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data import gaps
from kbrtorch.support.arrays import pad, to_numpy
from kbrtorch.trajectories import Runs, Trajectories, check_same_order, check_same_units

FEWEST_TO_HOLD_OUT = 4  # with fewer runs, stretches of each are held out
START_SAMPLES = 50  # outputs that fix an unknown start, and are left out of the score

_FOLDS = 5
_LEAD_IN = 0.05  # of a run, never held out. A slow plant would carry the error of a poorly fitted start along
_STRETCHES = 2  # of each run, in each fold


class Fold(NamedTuple):
    training: Dataset
    validation: Dataset


@dataclass(frozen=True)
class Dataset:
    """Runs of K intervals each. Shorter ones are padded with unobserved copies of their last sample."""

    durations: Tensor  # (runs, K)
    pieces: Tensor  # (runs, K, degree + 1, m)
    nodes: Tensor  # (runs, K + 1, m)
    y: Tensor  # (runs, K + 1, p)
    observed: Tensor  # (runs, K + 1): where y is known
    scored: Tensor  # (runs, K + 1): where it also counts towards the error. The rest may only fix a start
    x0: Tensor | None = None  # (runs, n). Without it, starts are fitted to the first outputs
    x: Tensor | None = None  # (runs, K + 1, n)
    x_dot: Tensor | None = None
    fold: Tensor | None = None  # (runs, K + 1): which one holds each sample out, or −1
    emphasis: Tensor | None = None  # (runs, K + 1): how much each sample counts
    measured: Tensor | None = None  # (runs, K + 1): where an observer may use y, if not only where `observed`
    z0: Tensor | None = None  # (runs, q): one model's own initial states, which then count as known
    is_one_step: bool = False  # whether a model predicts each sample through its observer, or else runs free

    def __len__(self) -> int:
        return len(self.y)

    @property
    def intervals(self) -> int:
        return self.durations.shape[1]

    @cached_property
    def inputs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `run_model`. Durations that all runs share are given once, which is faster."""
        shared = torch.allclose(self.durations, self.durations[:1], rtol=1e-9, atol=0)
        return self.durations[0] if shared else self.durations, self.pieces, self.nodes

    @cached_property
    def known(self) -> Tensor:
        """(runs, K + 1, p): where each output was observed."""
        return self.observed[..., None] & ~self.y.isnan()

    @property
    def is_measured(self) -> Tensor:
        """(runs, K + 1): where y was measured, whether or not a fold holds it out."""
        return self.observed if self.measured is None else self.measured

    @cached_property
    def measurements(self) -> Tensor:
        """(runs, K + 1, p): the outputs that correct an observer, and NaN elsewhere."""
        return self.y.where(self.is_measured[..., None], torch.nan)

    @cached_property
    def by_one_step(self) -> Dataset:
        """The same runs, to be predicted one sample ahead."""
        return self if self.is_one_step else replace(self, is_one_step=True)

    @cached_property
    def usual_step(self) -> float:
        """The median length of an interval."""
        return float(self.durations.median())

    @property
    def horizon(self) -> float:
        return float(self.durations.sum(1).max())

    @cached_property
    def start_samples(self) -> int:
        """How many outputs of each run fix its start, if that is not known. Unscored ones may help."""
        unscored = int((self.scored.cumsum(1) == 0).sum(1).min())
        return max(
            min(START_SAMPLES, max(2, self.intervals // 4)), min(unscored, int(_LEAD_IN * self.intervals))
        )

    @cached_property
    def beginning(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The `inputs` and the outputs of the `start_samples`, with NaN for an output that is not known."""
        (durations, pieces, nodes), count = self.inputs, self.start_samples
        y = self.y[:, :count].where(self.known[:, :count], torch.nan)
        return durations[..., : count - 1], pieces[:, : count - 1], nodes[:, :count], y

    @property
    def kind(self) -> str:
        """What it is, as validation data. Stretches understate the error, as training saw their like."""
        return "held-out runs" if self.scored.equal(self.observed) else "stretches of the training runs"

    @classmethod
    def of(cls, runs: Trajectories) -> Dataset:
        drive = runs.drive

        def on_grid(values: Tensor | None) -> Tensor | None:
            if values is None:
                return None
            values = values.detach().reshape(drive.runs, len(runs.t), -1)
            return values if drive.rows is None else values[:, latest]

        latest = torch.searchsorted(runs.t.contiguous(), drive.grid.contiguous(), right=True) - 1
        observed = (runs.t[latest] == drive.grid).expand(drive.runs, -1)
        y, x = on_grid(runs.y), on_grid(runs.x)
        assert y is not None
        inputs = drive.grid.diff().expand(drive.runs, -1), drive.pieces.detach(), drive.nodes.detach()
        x0 = None if runs.x0 is None else runs.x0.detach().clone()
        return cls(*inputs, y, observed, observed, x0, x, on_grid(runs.x_dot))

    @classmethod
    def joined(cls, parts: Sequence[Dataset]) -> Dataset:
        """All the runs together. States are kept only if every part has them."""
        intervals, terms = max(part.intervals for part in parts), max(part.pieces.shape[2] for part in parts)
        padded = [part.padded(intervals) for part in parts]
        padded = [replace(p, pieces=pad(p.pieces, (0, 0, 0, terms - p.pieces.shape[2]))) for p in padded]
        tensors = [part._tensors() for part in padded]
        shared = [name for name in tensors[0] if all(name in each for each in tensors)]
        columns: dict[str, Any] = {name: torch.cat([each[name] for each in tensors]) for name in shared}
        return cls(**columns, is_one_step=parts[0].is_one_step)

    def select(self, runs: Tensor | np.ndarray | slice) -> Dataset:
        return self._mapped(lambda values: values[runs])

    def to(self, device: torch.device) -> Dataset:
        return self._mapped(lambda values: values.to(device))

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Dataset:
        changed: dict[str, Any] = {name: change(each) for name, each in self._tensors().items()}
        return replace(self, **changed)

    def _tensors(self) -> dict[str, Tensor]:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: each for name, each in columns.items() if isinstance(each, Tensor)}

    def filled(self) -> Dataset:
        """With each unknown output on a line between its neighbours, for regressions that need them all."""
        if self.known.all():
            return self
        y = self.y.where(self.known, torch.nan)
        return replace(
            self,
            y=y.new_tensor(gaps.filled(to_numpy(y))).where(
                self.known.any(1, keepdim=True), y.nanmean((0, 1))
            ),
        )

    def with_emphasis(self) -> Dataset:
        """With an emphasis of 1 if it has none, so that `joined` keeps that of other runs."""
        return self if self.emphasis is not None else replace(self, emphasis=torch.ones_like(self.y[..., 0]))

    def holding(self, places: Sequence[int], values: Tensor) -> Dataset:
        """With those inputs held at the `values`, (k,) or (runs, k). The outputs stay as they are."""
        pieces, nodes, columns = self.pieces.clone(), self.nodes.clone(), list(places)
        pieces[..., columns] = 0
        pieces[:, :, 0, columns] = nodes[..., columns] = values[..., None, :]
        return replace(self, pieces=pieces, nodes=nodes)

    def without_states(self) -> Dataset:
        return replace(self, x=None, x_dot=None)

    def between(self, first: int, last: int) -> Dataset:
        """From node `first` to node `last`, which may lie past either end."""
        nodes = torch.arange(first, last + 1, device=self.y.device)
        rows, steps = nodes.clamp(0, self.intervals), nodes[:-1].clamp(0, self.intervals - 1)
        optional = self.x, self.x_dot, self.fold, self.emphasis, self.measured
        x, x_dot, fold, emphasis, measured = (None if each is None else each[:, rows] for each in optional)
        x0 = self.x0 if first == 0 else None if x is None else x[:, 0].clone()
        observed, scored = (mask[:, rows] & (nodes == rows) for mask in (self.observed, self.scored))
        inputs = self.durations[:, steps], self.pieces[:, steps], self.nodes[:, rows]
        z0 = None if first else self.z0
        optional = x, x_dot, fold, emphasis, measured
        return Dataset(*inputs, self.y[:, rows], observed, scored, x0, *optional, z0, self.is_one_step)

    def padded(self, intervals: int) -> Dataset:
        return self if intervals == self.intervals else self.between(0, intervals)

    def windows(self, longest: int, keep_states: bool = True) -> Dataset:
        """Each run cut into equal stretches of at most `longest` intervals."""
        length = math.ceil(self.intervals / math.ceil(self.intervals / longest))
        parts = (self.between(first, first + length) for first in range(0, self.intervals, length))
        cut = Dataset.joined([part if keep_states else part.without_states() for part in parts])
        return cut.select((cut.observed[:, 0] | (cut.x0 is None)) & (cut.known.any(2).sum(1) > 1))

    def consecutive(self, length: int) -> Dataset:
        """Every stretch of `length` intervals, run by run, each from the node where the last ends."""
        whole = self.padded(length * math.ceil(self.intervals / length))
        durations, pieces = (
            each.unflatten(1, (-1, length)).flatten(0, 1) for each in (whole.durations, whole.pieces)
        )
        by_node = whole.nodes, whole.y, whole.observed, whole.scored
        nodes, y, observed, scored = (in_stretches(each, length) for each in by_node)
        return Dataset(durations, pieces, nodes, y, observed, scored)

    def folds(self, seed: int) -> list[Fold]:
        """Each holds out another fifth: whole runs where there are enough, else stretches of each.

        A training run goes on through the stretches that are held out. Only its loss skips them.
        """
        numbers = self.fold_numbers(seed)

        def without(held: Tensor) -> Fold:
            if self.has_runs_to_spare:
                return Fold(self.select(~held.any(1)), self.select(held.any(1)))
            training = replace(self, observed=self.observed & ~held, scored=self.scored & ~held)
            return Fold(replace(training, measured=self.observed), replace(self, scored=held))

        parts = (self.observed & (numbers == k) for k in range(_FOLDS))
        return [without(held) for held in parts if held.any()]

    def fold_numbers(self, seed: int, whole_runs: bool = False) -> Tensor:
        """(runs, K + 1): which of the `folds` holds each sample out, or −1. `whole_runs` stay in one."""
        if whole_runs or self.has_runs_to_spare:
            numbers = torch.empty_like(self.observed, dtype=torch.long)
            for k, (_, held) in enumerate(fold_runs(len(self), seed)):
                numbers[held] = k
            return numbers
        sizes = self.observed.sum(1, keepdim=True)
        lead_in = (_LEAD_IN * sizes).clamp_min(self.start_samples) if self.x0 is None else 1
        number = self.observed.cumsum(1) - 1 - lead_in
        place = _STRETCHES * number / (number[:, -1:] + 1)
        # A fold has another place in each part of a run, lest a periodic input hide one phase from training.
        # The first, which may be the only one, leaves the beginning to training: nothing else may be like it.
        turn = 1 + 2 * place.floor() + torch.arange(len(self), device=place.device)[:, None]
        return (((_FOLDS * place).floor() + turn) % _FOLDS).long().where(number >= 0, -1)

    @property
    def has_runs_to_spare(self) -> bool:
        sizes = self.observed.sum(1)
        return len(self) >= FEWEST_TO_HOLD_OUT and bool(3 * sizes.max() <= sizes.sum())


def in_stretches(values: Tensor, length: int) -> Tensor:
    """Cuts (runs, K + 1, ...) into (runs · K/length, length + 1, ...), where `length` divides K."""
    return values.unfold(1, length + 1, length).movedim(-1, 2).flatten(0, 1)


def fold_runs(count: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each fold, the numbers of the runs that train, and of those held out."""
    edges = np.linspace(0, count, min(_FOLDS, count) + 1).round().astype(int)
    parts = np.split(np.random.default_rng(seed).permutation(count), edges[1:-1])
    return [(np.setdiff1d(range(count), held), np.sort(held)) for held in parts]


def stack(parts: Sequence[Dataset], shortest: int = 0) -> Dataset:
    """Runs in one batch. Very long ones are cut up, which gives runs to hold out and to batch."""
    lengths = [part.intervals for part in parts for _ in range(len(part))]
    longest = max(2000, 2 * int(np.median(lengths)))
    if len(lengths) < 16 and max(lengths) > 2000:
        longest = max(500, sum(lengths) // 128)
    longest = max(longest, shortest)
    return Dataset.joined([part.windows(longest) if part.intervals > longest else part for part in parts])


def as_recordings(runs: Runs) -> list[Trajectories]:
    """A checked, non-empty list of recordings with the same channels."""
    recordings = [runs] if isinstance(runs, Trajectories) else runs
    listed = isinstance(recordings, Sequence) and len(recordings) > 0
    if not listed or not all(isinstance(each, Trajectories) for each in recordings):
        raise TypeError("Expected a kbr.Trajectories, or a list of them that is not empty.")
    recordings = [part for each in recordings for part in each.unbroken()]
    if not recordings:
        raise ValueError("The inputs have so many long gaps that no 10 samples hang together. Fill them in.")
    check_same_units(recordings)
    check_same_order([each.input_names for each in recordings])
    shapes = {(r.u.shape[-1], r.y.shape[-1], r.n_states) for r in recordings}
    if len(shapes) > 1:
        raise ValueError(f"The runs differ in their numbers of (inputs, outputs, states): {sorted(shapes)}.")
    if any(len(r.t) < 10 and not r.n_states for r in recordings):
        raise ValueError(
            "A run has fewer than 10 samples, too few to tell its start. Leave it out, or record its states."
        )
    return list(recordings)
