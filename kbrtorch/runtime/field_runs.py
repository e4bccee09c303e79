"""A model's field beside the snapshots of true runs, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import as_recordings
from kbrtorch.data.snapshots import Snapshots
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.trajectories import Runs, Trajectories


def snapshots_for(model: Dynamics, runs: Trajectories) -> Snapshots | None:
    """Returns the field that the model decodes, if the runs hold it as their states or their outputs."""
    if model.decoder is None:
        return None
    n_outputs = runs.y.shape[-1]
    outputs_are_field = n_outputs == model.decoder.size and model.channels.could_be_field(n_outputs)
    if not (runs.n_states or outputs_are_field):
        return None
    snapshots = runs.snapshots or Snapshots.of(runs.y)
    names, expected = (
        [each.name for each in snapshots.quantities],
        [e["name"] for e in model.decoder.quantities],
    )
    names_differ = 1 < len(names) == len(expected) and names != expected
    if snapshots.shape[-1] != model.decoder.size or names_differ:
        raise ValueError(
            f"The runs have {snapshots.shape[-1]} entries of {names}, but the model expects "
            f"{model.decoder.size} of {expected}."
        )
    return snapshots


def blocks_of(model: Dynamics, snapshots: Snapshots) -> Iterator[tuple[int, slice, Tensor]]:
    """Yields the run, the rows and the values of each block. The values are as the decoder learned them."""
    transform = model.checked_decoder().transform
    for run, blocks in enumerate(snapshots.by_run()):
        first = 0
        for block in blocks:
            x = transform.to_core(model.envelope.z_rest.new_tensor(block.read()))
            yield run, slice(first, first + len(x)), x
            first += len(x)


def first_snapshots(snapshots: Snapshots) -> Tensor:
    """Returns the first of each run, (runs, n)."""
    return torch.from_numpy(snapshots.between(slice(1)).whole()[:, 0])


def core_runs(model: Dynamics, runs: Trajectories) -> tuple[Trajectories, Snapshots]:
    """Returns runs that hold the field with the core's inputs, and the snapshots that remain."""
    if not runs.n_states:  # the outputs are the field, and so tell where each run begins
        runs = Trajectories(runs.t, runs.drive, runs.y, x=runs.y)
    transformed = model.input_transform.to_core(runs)
    assert transformed.snapshots is not None
    return transformed, transformed.snapshots


@torch.no_grad()
def without_field(model: Dynamics, runs: Trajectories) -> Trajectories:
    """Returns the runs with only their first snapshots, and with the modes if those are the outputs."""
    snapshots = snapshots_for(model, runs) if model.has_field else None
    if snapshots is None:
        return runs
    y, output_names = runs.y, None
    if model.channels.outputs_are_modes:
        project = model.checked_decoder().project
        parts = [project(x)[:, : model.n_outputs] for *_, x in blocks_of(model, snapshots)]
        y = torch.cat(parts).view(*runs.u.shape[:-1], -1)
    elif y.shape[-1]:
        output_names = runs.output_names
    else:
        raise ValueError("These runs have no outputs, but the model has some. Pass y too.")
    starts = first_snapshots(snapshots)
    return Trajectories(
        runs.t, runs.drive, y, x0=starts, input_names=runs.input_names, output_names=output_names
    )


@torch.no_grad()
def compared(model: Dynamics, runs: Runs) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields blocks of true snapshots (rows, n), and the model's in free run from each first one."""
    for recording in as_recordings(runs):
        if snapshots_for(model, recording) is None:
            continue
        transformed, snapshots = core_runs(model, recording)
        drive = transformed.drive.to(model.envelope.z_rest.device)
        starts = model.encode(first_snapshots(snapshots))
        z = run_model(model, drive.grid.diff(), drive.pieces, drive.nodes, starts)[1].to(starts)
        u = drive.nodes.to(starts)
        if drive.rows is not None:
            z, u = z[:, drive.rows], u[:, drive.rows]
        for run, rows, x in blocks_of(model, snapshots):
            yield x, model.checked_decoder()(model.envelope, z[run, rows], u[run, rows])


def field_error(model: Dynamics, runs: Runs) -> float | None:
    """Returns ‖x̂ − x‖ / ‖x − x_rest‖, averaged over quantities, or None unless both have a field."""
    if not model.has_field:
        return None
    decoder, sums = model.checked_decoder(), None
    for true, predicted in compared(model, runs):
        errors, offsets = predicted.sub_(true), true.sub_(decoder.modes[0])
        of_block = torch.stack([errors.square_().sum(0), offsets.square_().sum(0)])
        sums = of_block if sums is None else sums + of_block
    if sums is None:
        return None
    by_quantity = decoder.split(sums)
    errors, sizes = torch.stack([by_quantity[name].sum(1) for name in decoder.moving_quantities], 1)
    return float((errors / sizes.clamp_min(1e-300)).sqrt().mean().nan_to_num(torch.inf))
