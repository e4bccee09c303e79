"""Logs as a calibration sees them: in the model's channels, cleaned, and thinned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import Dataset, as_recordings
from kbrtorch.evidence.diagnosis import without_spikes
from kbrtorch.evidence.extra_runs import integrals
from kbrtorch.readers.labels import matches, unit_of, without_unit
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.field_runs import without_field
from kbrtorch.reduced.scoring import knows_starts
from kbrtorch.support.arrays import evenly_spaced, with_logarithms
from kbrtorch.trajectories import Runs, Trajectories, check_unit
from kbrtorch.tuning.by_autograd import in_blocks
from kbrtorch.tuning.sensitivities import linearise

_MOST_STEPS = 60_000  # of all runs with their padding
_MOST_WORK = 2e8  # that, times the model's size and order
_MOST_SUBSTEPS = 300_000
_MOST_STARTS = 400  # unknown numbers
_MOST_SAMPLES, _MOST_SLOPES = 8000, 2e6  # that count; and that times the model's size


def in_channels_of(model: Dynamics, logs: Runs, kept: Sequence[int]) -> list[Trajectories]:
    """With the model's `kept` inputs in order, and all its outputs. Those that were not logged are NaN."""
    inputs, outputs, found = [model.info["input_names"][k] for k in kept], model.info["output_names"], []
    for each in (without_field(model, each) for each in as_recordings(logs)):
        places = _places(each.input_names, inputs)
        if places is None or len(places) != len(inputs):
            raise ValueError(
                f"The logs have the inputs {each.input_names}, but the twin will have {inputs}. Log all of "
                "those, or name the ones that are constant and not known in parameters=."
            )
        order, drive = sorted(range(len(places)), key=places.__getitem__), each.drive
        if (places := _places(each.output_names, outputs)) is None:
            remedy = " For sensors in a field, calibrate model.observing(at)." * (model.decoder is not None)
            raise ValueError(
                f"The logs have the outputs {each.output_names}, but the model has {outputs}. "
                f"Give them the model's names, or log them all.{remedy}"
            )
        y = each.y.new_full((*each.y.shape[:-1], len(outputs)), torch.nan)
        y[..., places] = each.y
        drive = replace(drive, pieces=drive.pieces[..., order], nodes=drive.nodes[..., order])
        starts = each.x0 if model.encoder is not None else None
        found.append(Trajectories(each.t, drive, y, x0=starts).to(model.envelope.z_rest.device))
    return found


def _places(logged: list[str], names: list[str]) -> list[int] | None:
    """Where each logged channel belongs: by name as far as those agree, and the others in order."""
    bare = list(map(without_unit, names))
    found = [matches(names, each) or matches(bare, without_unit(each)) for each in logged]
    named = [each[0] if len(each) == 1 and found.count(each) == 1 else None for each in found]
    left = [k for k in range(len(names)) if k not in named]
    if None in named and len(logged) != len(names):
        return None
    places = [left.pop(0) if each is None else each for each in named]
    for label, k in zip(logged, places, strict=True):
        check_unit([unit_of(names[k]), unit_of(label)], repr(without_unit(names[k])))
    return places


class Records:
    """Runs, and the N samples of them that count.

    Attributes:
        data: the runs, with their inputs as they arrive.
        held_out_by: (runs, K + 1, 1), the fold of each time, or −1.
        stride: of each so many intervals, one sample of each output counts.
        counted: (runs, K, p), those samples. The first time of a run has none.
        runs, outputs, folds: (N,), of each of them. −1 is no fold.
    """

    def __init__(
        self,
        model: Dynamics,
        logs: list[Trajectories],
        delays: Sequence[float],
        seed: int,
        cautions: list[str],
    ) -> None:
        cleaned = (without_spikes(each, k, cautions) for k, each in enumerate(logs))
        parts = [Dataset.of(each.without_dead_time(delays)) for each in cleaned]
        data = _affordable(
            [replace(each, y=with_logarithms(each.y, model.positive)) for each in parts], model
        )
        if (steps := int((data.durations / model.envelope.max_step).ceil().sum())) > _MOST_SUBSTEPS:
            raise ValueError(
                f"The logs last for {steps:,} of the model's steps of {model.envelope.max_step:.3g}, and "
                f"{_MOST_SUBSTEPS:,} can be fitted at most. Check the unit of their times, or use a part."
            )
        self.knows_starts = knows_starts(model, data)
        if not (known := data.known[:, 1:]).any():
            raise ValueError("The outputs are missing everywhere in the logs. Check their columns.")
        numbers = data.fold_numbers(seed)
        if not self.knows_starts:
            numbers[:, : data.start_samples] = -1
        self.data, self.held_out_by = data, numbers[..., None]
        self.stride = math.ceil(int(known.sum()) / min(_MOST_SAMPLES, _MOST_SLOPES / model.size))
        blocks = in_blocks(known, self.stride).transpose(0, 1)  # (runs, blocks, stride, p)
        self.counted = (blocks & (blocks.cumsum(2) == 1)).flatten(1, 2)[:, : data.intervals]
        self.runs, times, self.outputs = self.counted.nonzero().T
        self.folds = numbers[self.runs, times + 1]
        self._y, self.y_scale = self.take(data.y), model.envelope.y_scale

    def take(self, values: Tensor) -> Tensor:
        """(..., N), from `values` (..., runs, K + 1, p)."""
        return values[..., 1:, :][..., self.counted]

    def residuals(self, y: Tensor) -> Tensor:
        """(..., N), in units of each output's size."""
        return (self.take(y) - self._y) / self.y_scale[self.outputs]

    def misses(self, y: Tensor) -> Tensor:
        """Likewise at all samples, (runs, K + 1, p), with NaN where none was logged."""
        return ((y.nan_to_num(math.inf) - self.data.y) / self.y_scale).where(self.data.known, torch.nan)

    def slopes(self, model: Dynamics, starts: Tensor) -> Tensor:
        """Of the residuals by the model's `unknowns`, (N, size)."""
        return slopes_at(model, self.data, starts, self.counted, self.stride)

    def series(self, values: Tensor, output: int) -> Tensor:
        """One output's part of `values` (N, c), as (runs, samples, c) with zeros after each run's end."""
        mine = self.outputs == output
        parts = values[mine].split(torch.bincount(self.runs[mine]).tolist())
        return torch.nn.utils.rnn.pad_sequence(list(parts), batch_first=True)


def slopes_at(model: Dynamics, data: Dataset, starts: Tensor, counted: Tensor, stride: int) -> Tensor:
    """The exact Jacobian at the `counted` samples (runs, K, p). An output has one in a stride at most."""
    weights, (runs, times, outputs) = counted.to(starts.dtype), counted.nonzero().T
    linear = linearise(model, data, starts, 0 * weights, weights, np.random.default_rng(0), length=stride)
    rows = linear.rows[runs, times // stride * model.n_outputs + outputs]
    return linear.convert(rows * linear.signs[counted][:, None])


def _affordable(parts: list[Dataset], model: Dynamics) -> Dataset:
    """Runs stay whole if they can, as a free start hides a drift. Of too many, some are taken evenly."""
    runs = [part.select(slice(k, k + 1)) for part in parts for k in range(len(part))]
    if (excess := sum(each.intervals for each in runs) / _MOST_SAMPLES) > 1:
        runs = [_coarser(each, model.usual_step, 2 * excess) for each in runs]
    total, longest = sum(each.intervals for each in runs), max(each.intervals for each in runs)
    most = min(_MOST_STEPS, int(_MOST_WORK / model.size / model.order))
    if len(runs) * longest > most:
        longest = min(longest, most // 4, 2 * total // len(runs))
        cut = (each.windows(longest) for each in runs)
        runs = [part.select(slice(k, k + 1)) for part in cut for k in range(len(part))]
    count = min(most // longest, _MOST_STARTS // model.order)
    return Dataset.joined([runs[k] for k in evenly_spaced(len(runs), count, "cpu").tolist()])


def _coarser(run: Dataset, step: float, most: float) -> Dataset:
    """With up to `most` intervals as one, but none longer than `step`. Each holds the mean of its inputs."""
    if (factor := int(min(1.001 * step / float(run.durations.median()), most))) < 2:
        return run
    times = pad(run.durations[0].cumsum(0), (1, 0))
    blocks = ((times / run.durations.median() + 0.5) // factor).long()
    kept = blocks.diff(prepend=blocks[:1] - 1) > 0
    for known in run.known[0].T:  # a slow sensor's readings may lie anywhere
        places = known.nonzero()[:, 0]
        kept[places[blocks[places].diff(prepend=blocks[:1] - 1) > 0]] = True
    kept[-1], powers = True, torch.arange(1, run.pieces.shape[2] + 1, device=times.device)[:, None]
    areas = integrals(run.durations, pad((run.pieces / powers).sum(2), (0, 0, 0, 1)))[:, kept]
    durations = times[kept].diff()[None]
    pieces = (areas.diff(dim=1) / durations[..., None])[:, :, None]
    nodes, y, observed = (each[:, kept] for each in (run.nodes, run.y, run.observed))
    return Dataset(durations, pieces, nodes, y, observed, observed, run.x0)
