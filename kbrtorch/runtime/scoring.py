"""A model's runs on a dataset, and their errors. All signals here are those of the model's core.

A model runs free, with two exceptions. It predicts a dataset that `is_one_step` through its observer. And the
model of an unstable plant runs free for only its horizon, and then starts anew from its observer's state.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.simulation import observe, run_model
from kbrtorch.data.cleaning import cleaned
from kbrtorch.data.dataset import Dataset, as_recordings, in_stretches
from kbrtorch.data.drive import Drive
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.bands import deviation
from kbrtorch.runtime.field_runs import field_error, without_field
from kbrtorch.runtime.initial_states import Window, fit_starts
from kbrtorch.runtime.observer_gain import with_observer_for
from kbrtorch.support.arrays import pad, to_numpy
from kbrtorch.trajectories import Runs, check_same_order

_LEAST_SIZE = 0.05  # of its usual size, by which an output is judged that hardly moves in some runs
_MOST_NOISE = 0.2  # the relative error that the fit of an initial state assumes, however poor the model is


class HeldOut(NamedTuple):
    """The `scaled_errors` on some runs, of a model that did not train on them."""

    errors: Tensor
    runs: Dataset

    def in_horizons(self, model: Dynamics) -> HeldOut:
        """Returns the same errors, cut as the function of that name cuts the runs."""
        stretches = in_horizons(model, self.runs)
        length, errors = stretches.intervals, self.errors[:, _n_followed(model, self.runs) :]
        padded = pad(errors, (0, 0, 0, (1 - errors.shape[1]) % length), value=math.nan)
        return HeldOut(pad(in_stretches(padded, length)[:, 1:], (0, 0, 1, 0), value=math.nan), stretches)


def as_dataset(model: Dynamics, runs: Runs, cautions: list[str] | None = None) -> Dataset:
    """Returns the user's runs with the inputs and outputs of the model's core.

    False readings are left out, as in `reduce`, and named in any `cautions`.
    """
    recordings = [without_field(model, each) for each in as_recordings(runs)]
    if not model.has_field:
        recordings = cleaned(recordings, [] if cautions is None else cautions)
    first = recordings[0]
    check_same_order([model.channels.input_names, first.input_names])
    found, expected = [first.u.shape[-1], first.y.shape[-1]], [model.n_inputs, model.n_outputs]
    if first.x0 is not None and model.encoder is not None and first.x0.shape[1] not in model.encoded_sizes:
        found, expected = [*found, first.x0.shape[1]], [*expected, len(model.encoder.x_rest)]
    if found != expected:
        raise ValueError(
            f"The runs have {found} inputs, outputs and states, but the model expects {expected}."
        )
    data = Dataset.joined([Dataset.of(model.input_transform.to_core(each)) for each in recordings])
    data = data.to(model.envelope.z_rest.device)
    return replace(data, y=model.output_transform.to_core(data.y))


def knows_starts(model: Dynamics, data: Dataset) -> bool:
    """Whether the runs hold their initial states, and the model can encode them."""
    return data.z0 is not None or (data.x0 is not None and model.encoder is not None)


@torch.no_grad()
def starts_of(model: Dynamics, data: Dataset) -> Tensor:
    """Returns z at the first node of each run, (runs, q). If unknown, it is fitted to the first outputs."""
    if data.z0 is not None:
        return data.z0
    if data.x0 is not None and model.encoder is not None:
        return model.encode(data.x0)
    beginning = Window(*data.beginning).within_horizon(model)
    return fit_starts(model, *beginning, min(model.validation_error, _MOST_NOISE))


@torch.no_grad()
def free_run(model: Dynamics, data: Dataset, starts: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Returns y (runs, K + 1, p) and z (runs, K + 1, q)."""
    starts = starts_of(model, data) if starts is None else starts
    if data.is_one_step:
        return observe(with_observer_for(model, data.usual_step), *data.inputs, starts, data.measurements)[:2]
    if can_run_free(model, data):
        return run_model(model, *data.inputs, starts)[:2]

    followed, first = free_run(model, data.by_one_step, starts), _n_followed(model, data)
    y, z = (
        torch.cat([early[:, : first + 1], later[:, 1:].reshape(len(data), -1, later.shape[2])], 1)
        for early, later in zip(
            followed, free_run(model, _from_states(model, data, followed[1])), strict=True
        )
    )
    return y[:, : data.intervals + 1], z[:, : data.intervals + 1]


def can_run_free(model: Dynamics, data: Dataset) -> bool:
    """Whether it needs no observer for these runs. An unstable one needs short runs from known starts."""
    if math.isinf(model.prediction_horizon) or data.z0 is not None:
        return True
    return knows_starts(model, data) and data.horizon < model.prediction_horizon + data.usual_step / 2


def in_horizons(model: Dynamics, data: Dataset) -> Dataset:
    """Returns the runs cut into stretches of the model's horizon, which start at its observer's states."""
    return _from_states(model, data, free_run(model, data.by_one_step)[1])


def _from_states(model: Dynamics, data: Dataset, z: Tensor) -> Dataset:
    first = _n_followed(model, data)
    length = min(max(round(model.prediction_horizon / data.usual_step), 1), data.intervals - first)
    return replace(
        data.between(first, data.intervals).consecutive(length), z0=z[:, first:-1:length].flatten(0, 1)
    )


def _n_followed(model: Dynamics, data: Dataset) -> int:
    """Returns the intervals for which the observer settles, before an unstable model first runs free."""
    return 0 if knows_starts(model, data) else min(data.start_samples, data.intervals) - 1


def counted_samples(model: Dynamics, data: Dataset) -> Tensor:
    """Returns the samples (runs, K + 1, p) that count towards an error. Those that fix a start do not."""
    counted = data.known & data.scored[..., None]
    if not knows_starts(model, data):
        counted[:, : data.start_samples] = False
    return counted


def scaled_errors(model: Dynamics, data: Dataset, starts: Tensor | None = None) -> Tensor:
    """Returns (ŷ − y)/y_scale in free run, (runs, K + 1, p), with NaN where a sample does not count."""
    errors = (free_run(model, data, starts)[0] - data.y) / model.envelope.y_scale
    return errors.nan_to_num(math.inf, math.inf, -math.inf).where(counted_samples(model, data), torch.nan)


@np.errstate(all="ignore")
def errors_by_output(model: Dynamics, parts: Sequence[tuple[Tensor, Dataset]]) -> np.ndarray:
    """Returns the relative L2 error (p,) over pairs of `scaled_errors` and runs. NaN means no samples."""
    shift, scale = to_numpy(model.envelope.y_shift), to_numpy(model.envelope.y_scale)
    totals = np.zeros((3, model.n_outputs))
    for scaled, data in parts:
        errors, y = to_numpy(scaled), (to_numpy(data.y) - shift) / scale
        counted = ~np.isnan(errors)
        if data.emphasis is not None:
            errors, y = (each * to_numpy(data.emphasis)[..., None] for each in (errors, y))
        totals += [np.where(counted, each, 0).sum((0, 1)) for each in (errors * errors, y * y, 1)]
    squared_errors, squared_outputs, counts = totals
    return np.sqrt(squared_errors / np.maximum(squared_outputs, _LEAST_SIZE**2 * counts))


def pooled_error(model: Dynamics, parts: Sequence[tuple[Tensor, Dataset]]) -> float:
    """Returns the weighted mean of the `errors_by_output`. It is infinite if a run diverges."""
    errors = errors_by_output(model, parts)
    is_known = ~np.isnan(errors)
    if not is_known.any():
        return math.inf
    weights = output_weights(model)[is_known]
    return float(errors[is_known] @ weights / weights.sum())


def error_of(model: Dynamics, data: Dataset, starts: Tensor | None = None) -> float:
    """Returns the relative L2 error in free run, averaged over the outputs."""
    return pooled_error(model, [(scaled_errors(model, data, starts), data)])


def output_weights(model: Dynamics) -> np.ndarray:
    """Returns (p,), with a mean square of 1."""
    weights = np.array(model.channels.output_weights or [1.0] * model.n_outputs)
    return weights / np.sqrt(np.square(weights).mean())


def set_validation_error(model: Dynamics, parts: Sequence[tuple[Tensor, Dataset]]) -> None:
    """Makes those `scaled_errors` the ones that the model reports."""
    model.validation_error = pooled_error(model, parts)
    errors = errors_by_output(model, parts).tolist()
    model.info["output_errors"] = [None if math.isnan(each) else each for each in errors]


def errors_on(model: Dynamics, test: Runs) -> dict[str, float]:
    """Returns the test errors for `model.info`. Outputs that are only modes are judged by the field."""
    of_field = field_error(model, test)
    if of_field is None:
        return {"test_error": error_of(model, as_dataset(model, test))}
    of_outputs = of_field if model.channels.outputs_are_modes else error_of(model, as_dataset(model, test))
    return {"test_error": of_outputs, "test_field_error": of_field}


def first_run(model: Dynamics, data: Dataset) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None]:
    """Returns, for a plot of the first run: t from 0, u, the true y, the model's y, and any std of that."""
    run, seen, to_user = data.select(slice(1)), data.observed[0], model.output_transform.to_user
    t, (y, z) = pad(run.durations[0].cumsum(0), (1, 0)), free_run(model, run)
    std = None if model.bands is None else deviation(model, Drive(t, run.pieces, run.nodes), y, z)[0, seen]
    return t[seen], run.nodes[0, seen], to_user(run.y[0, seen]), to_user(y[0, seen]), std
