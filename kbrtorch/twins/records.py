"""Logs as a calibration sees them: in the model's channels, cleaned, and thinned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.jacobian import exact_rows
from kbrtorch.backends.simulation import run_model
from kbrtorch.backends.torch_jacobian import in_blocks
from kbrtorch.data.cleaning import cleaned
from kbrtorch.data.dataset import Dataset, as_recordings
from kbrtorch.data.similar_inputs import integrals
from kbrtorch.fit.output_error import correlation_length
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.transforms import InputTransform
from kbrtorch.runtime.field_runs import without_field
from kbrtorch.runtime.scoring import knows_starts
from kbrtorch.sources.spikes import without_spikes
from kbrtorch.support.arrays import evenly_spaced, pad, to_numpy
from kbrtorch.support.labels import matches, unit_of, without_unit
from kbrtorch.trajectories import Runs, Trajectories, check_unit

_MOST_STEPS = 60_000  # of all runs with their padding
_MOST_WORK = 2e8  # that, times the model's size and order
_MOST_SUBSTEPS = 300_000
_MOST_STARTS = 400  # unknown numbers
_MOST_SAMPLES, _MOST_DERIVATIVES = 8000, 2e6  # that count; and that times the model's size
_FEWEST_WHOLE_LOGS = 3  # from which each is held out whole, however they differ in length
_LEAST_NOISE = 1e-10  # a variance, relative to the output's size


def in_channels_of(model: Dynamics, logs: Runs, kept: Sequence[int]) -> list[Trajectories]:
    """Returns the logs with the model's `kept` inputs in order, and all its outputs, which may be NaN."""
    inputs, outputs, found = [model.channels.input_names[k] for k in kept], model.channels.output_names, []
    for each in (without_field(model, each) for each in as_recordings(logs)):
        places = _places(each.input_names, inputs)
        if places is None or len(places) != len(inputs):
            raise ValueError(
                f"The logs have the inputs {each.input_names}, but the twin will have {inputs}. Log all of "
                "those, or name the ones that are constant and not known in parameters=."
            )
        order, drive = sorted(range(len(places)), key=places.__getitem__), each.drive
        places = _places(each.output_names, outputs)
        if places is None:
            remedy = " For sensors in a field, calibrate model.observing(at)." if model.decoder else ""
            raise ValueError(
                f"The logs have the outputs {each.output_names}, but the model has {outputs}. "
                f"Give them the model's names, or log them all.{remedy}"
            )
        y = each.y.new_full((*each.y.shape[:-1], len(outputs)), torch.nan)
        y[..., places] = each.y
        drive = replace(drive, pieces=drive.pieces[..., order], nodes=drive.nodes[..., order])
        # A simulated plant may have other states than the model's original.
        starts = each.x0 if each.x0 is not None and each.x0.shape[-1] in model.encoded_sizes else None
        found.append(Trajectories(each.t, drive, y, x0=starts).to(model.envelope.z_rest.device))
    return found


def _places(logged: list[str], names: list[str]) -> list[int] | None:
    """Returns where each logged channel belongs: by name as far as those agree, and the others in order."""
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
        data: the runs, with the inputs and outputs of the model's core.
        cautions: what was wrong with them.
        held_out_by: (runs, K + 1, 1), the fold of each time, or −1.
        stride: of each so many intervals, one sample of each output counts.
        counted: (runs, K, p), those samples. The first time of a run has none.
        runs, outputs, folds: (N,), of each of them. −1 is no fold.
    """

    def __init__(
        self,
        model: Dynamics,
        logs: list[Trajectories],
        transform: InputTransform,
        seed: int,
    ) -> None:
        self.cautions = list[str]()
        logs = [without_spikes(each, k, self.cautions) for k, each in enumerate(cleaned(logs, self.cautions))]
        parts = [Dataset.of(transform.to_core(each)) for each in logs]
        data = _affordable([replace(each, y=model.output_transform.to_core(each.y)) for each in parts], model)
        steps = int((data.durations / model.envelope.max_step).ceil().sum())
        if steps > _MOST_SUBSTEPS:
            raise ValueError(
                f"The logs last for {steps:,} of the model's steps of {model.envelope.max_step:.3g}, and "
                f"{_MOST_SUBSTEPS:,} can be fitted at most. Check the unit of their times, or use a part."
            )
        self.knows_starts, known = knows_starts(model, data), data.known[:, 1:]
        if not known.any():
            raise ValueError("The outputs are missing everywhere in the logs. Check their columns.")
        numbers = data.fold_numbers(seed, whole_runs=len(data) >= _FEWEST_WHOLE_LOGS)
        if not self.knows_starts:
            numbers[:, : data.start_samples] = -1
        self.data, self.held_out_by = data, numbers[..., None]
        self.stride = math.ceil(int(known.sum()) / min(_MOST_SAMPLES, _MOST_DERIVATIVES / model.size))
        blocks = in_blocks(known, self.stride).transpose(0, 1)  # (runs, blocks, stride, p)
        self.counted = (blocks & (blocks.cumsum(2) == 1)).flatten(1, 2)[:, : data.intervals]
        self.runs, times, self.outputs = to_numpy(self.counted).nonzero()
        self.folds, self._y_scale = to_numpy(numbers)[self.runs, times + 1], model.envelope.y_scale
        self._places = self.runs, times + 1, self.outputs
        self._y, self._units = self.take(data.y), to_numpy(self._y_scale)[self.outputs]

    def take(self, values: Tensor) -> np.ndarray:
        """Returns the samples (N,) that count, of `values` (runs, K + 1, p)."""
        return to_numpy(values)[self._places]

    def residuals(self, y: Tensor) -> np.ndarray:
        """Returns the errors (N,) of the outputs y, in units of each output's size."""
        return (self.take(y) - self._y) / self._units

    def in_units(self, changes: Tensor) -> np.ndarray:
        """Returns the changes (N,) of the residuals, for those of the outputs (runs, K + 1, p)."""
        return self.take(changes) / self._units

    def outputs_of(self, model: Dynamics, starts: Tensor) -> Tensor:
        return run_model(model, *self.data.inputs, starts)[0]

    def errors(self, y: Tensor) -> Tensor:
        """As `residuals`, at all samples (runs, K + 1, p), with NaN where none was logged."""
        return ((y.nan_to_num(math.inf) - self.data.y) / self._y_scale).where(self.data.known, torch.nan)

    def jacobian(self, model: Dynamics, starts: Tensor) -> np.ndarray:
        """Returns that of the residuals by θ, (N, size)."""
        return exact_rows(model, self.data, to_numpy(starts), to_numpy(self.counted), self.stride)

    def noise(self, residuals: np.ndarray) -> np.ndarray:
        """Returns for each residual the mean square of its output's, times their correlation length."""
        found = np.zeros_like(residuals)
        for output in np.unique(self.outputs):
            own, length = self.outputs == output, correlation_length(self.series(residuals[:, None], output))
            found[own] = np.square(residuals[own]).mean() * (length if math.isfinite(length) else 1)
        return found.clip(_LEAST_NOISE)

    def series(self, values: np.ndarray, output: int) -> np.ndarray:
        """Returns one output's part of `values` (N, c), as (runs, samples, c) padded with zeros."""
        own = self.outputs == output
        counts = np.bincount(self.runs[own])
        found = np.zeros((len(counts), counts.max(), values.shape[1]))
        found[np.arange(counts.max()) < counts[:, None]] = values[own]
        return found


def _affordable(parts: list[Dataset], model: Dynamics) -> Dataset:
    """Runs stay whole if they can, as a free start hides a drift. Of too many, some are taken evenly."""
    runs = [part.select(slice(k, k + 1)) for part in parts for k in range(len(part))]
    excess = sum(each.intervals for each in runs) / _MOST_SAMPLES
    if excess > 1:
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
    """Joins up to `most` intervals into one that is no longer than `step`, and holds their mean input."""
    factor = int(min(1.001 * step / float(run.durations.median()), most))
    if factor < 2:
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
