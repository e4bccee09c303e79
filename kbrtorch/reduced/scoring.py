"""A model's free runs on a dataset, and its error there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import Dataset, as_recordings
from kbrtorch.data.drive import Drive
from kbrtorch.reduced.bands import deviation
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.field_runs import field_score, without_field
from kbrtorch.reduced.march import march
from kbrtorch.reduced.starts import fit_starts
from kbrtorch.support.arrays import with_logarithms
from kbrtorch.trajectories import Runs, check_same_order


class HeldOut(NamedTuple):
    """The `misses` on some runs, of a model that did not train on them."""

    misses: Tensor
    runs: Dataset


def as_dataset(model: Dynamics, runs: Runs) -> Dataset:
    """Whole runs that `model` can be run on, with the outputs as it learns them."""
    recordings = [without_field(model, each) for each in as_recordings(runs)]
    check_same_order([model.info.get("input_names", []), recordings[0].input_names])
    if recordings[0].u.shape[-1] == len(model.delays):
        recordings = [each.without_dead_time(model.delays) for each in recordings]
    data = Dataset.joined(list(map(Dataset.of, recordings))).to(model.envelope.z_rest.device)
    found, expected = [data.nodes.shape[2], data.y.shape[2]], [model.n_inputs, model.n_outputs]
    if data.x0 is not None and model.encoder is not None and data.x0.shape[1] not in model.encoded_sizes:
        found, expected = [*found, data.x0.shape[1]], [*expected, len(model.encoder.x_rest)]
    if found != expected:
        raise ValueError(
            f"The runs have {found} inputs, outputs and states, but the model expects {expected}."
        )
    return replace(data, y=with_logarithms(data.y, model.positive))


def knows_starts(model: Dynamics, data: Dataset) -> bool:
    return data.x0 is not None and model.encoder is not None


@torch.no_grad()
def starts_of(model: Dynamics, data: Dataset) -> Tensor:
    """z at the first node of each run, (runs, q)."""
    if data.x0 is not None and model.encoder is not None:
        return model.encode(data.x0)
    (durations, pieces, nodes), count = data.inputs, data.start_samples
    y = data.y[:, :count].where(data.known[:, :count], torch.nan)
    early = durations[..., : count - 1], pieces[:, : count - 1], nodes[:, :count]
    return fit_starts(model, *early, y, min(model.info.get("validation_error", 0.05), 0.2))


@torch.no_grad()
def free_run(model: Dynamics, data: Dataset, starts: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """y (runs, K + 1, p) and z (runs, K + 1, q)."""
    return march(model, *data.inputs, starts_of(model, data) if starts is None else starts)[:2]


def counted_samples(model: Dynamics, data: Dataset) -> Tensor:
    """(runs, K + 1, p): those that count towards an error."""
    counted = data.known & data.scored[..., None]
    if not knows_starts(model, data):
        counted[:, : data.start_samples] = False
    return counted


def misses(model: Dynamics, data: Dataset, starts: Tensor | None = None) -> Tensor:
    """ŷ − y in free run and in units of y_scale, (runs, K + 1, p). NaN where a sample does not count."""
    found = (free_run(model, data, starts)[0] - data.y) / model.envelope.y_scale
    return found.nan_to_num(math.inf, math.inf, -math.inf).where(counted_samples(model, data), torch.nan)


def relative_sizes(model: Dynamics, parts: Sequence[tuple[Tensor, Dataset]]) -> Tensor:
    """(p,): of some `misses` together, beside their runs' outputs. NaN for an output that has none."""
    envelope, totals = model.envelope, []
    for found, data in parts:
        counted = ~found.isnan()
        y = ((data.y - envelope.y_shift) / envelope.y_scale).where(counted, 0)
        totals.append(torch.stack([found.where(counted, 0).square(), y.square(), counted]).sum((1, 2)))
    errors, sizes, counts = torch.stack(totals).sum(0)
    # An output that hardly moves in these runs is judged by its usual size.
    return (errors / sizes.maximum(0.05**2 * counts)).sqrt()


def relative_size(model: Dynamics, parts: Sequence[tuple[Tensor, Dataset]]) -> float:
    """The mean of the `relative_sizes`, by the outputs' weights."""
    sizes = relative_sizes(model, parts)
    weights = output_weights(model)[~sizes.isnan()].to(sizes)
    error = float(sizes[~sizes.isnan()] @ weights / weights.sum())
    return error if math.isfinite(error) else math.inf


def output_weights(model: Dynamics) -> Tensor:
    """(p,), with a mean square of 1."""
    weights = model.envelope.y_scale.new_tensor(model.info.get("output_weights") or [1] * model.n_outputs)
    return weights / weights.square().mean().sqrt()


def note_errors(model: Dynamics, parts: Sequence[tuple[Tensor, Dataset]]) -> None:
    """Make those `misses` the ones that the model reports."""
    sizes = relative_sizes(model, parts).tolist()
    model.info["validation_error"] = relative_size(model, parts)
    model.info["output_errors"] = [None if math.isnan(each) else each for each in sizes]


def score(model: Dynamics, data: Dataset, starts: Tensor | None = None) -> float:
    """The relative L2 error in free run, averaged over outputs. Infinite if a run diverges."""
    return relative_size(model, [(misses(model, data, starts), data)])


def errors_on(model: Dynamics, test: Runs) -> dict[str, float]:
    """For `model.info`. Where the outputs are only modes, the field's error stands for theirs."""
    if (field := field_score(model, test)) is None:
        return {"test_error": score(model, as_dataset(model, test))}
    are_modes = model.info.get("outputs_are_modes")
    return {
        "test_error": field if are_modes else score(model, as_dataset(model, test)),
        "test_field_error": field,
    }


def first_run(model: Dynamics, data: Dataset) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None]:
    """t from 0, u, y, the model's y and any std of that, where the first run was observed."""
    run, seen = data.select(slice(1)), data.observed[0]
    t, (y, z) = pad(run.durations[0].cumsum(0), (1, 0)), free_run(model, run)
    std = None if model.bands is None else deviation(model, Drive(t, run.pieces, run.nodes), y, z)[0, seen]
    return (
        t[seen],
        run.nodes[0, seen],
        model.from_learned(run.y[0, seen]),
        model.from_learned(y[0, seen]),
        std,
    )
