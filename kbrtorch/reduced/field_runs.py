"""A model's field beside the snapshots of true runs, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from kbrtorch.data.dataset import as_recordings
from kbrtorch.data.snapshots import Snapshots
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march
from kbrtorch.trajectories import Runs, Trajectories


def snapshots_for(model: Dynamics, runs: Trajectories) -> Snapshots | None:
    """Of the field that the model decodes, if the runs hold it: as their states, or else as their outputs."""
    if model.decoder is None or not (runs.n_states or runs.y.shape[-1] == model.decoder.size):
        return None
    snapshots, own = runs.snapshots or Snapshots.of(runs.y), model.decoder.quantities
    names = [each.name for each in snapshots.quantities]
    if snapshots.shape[-1] != model.decoder.size or (
        1 < len(names) == len(own) and names != [each["name"] for each in own]
    ):
        raise ValueError(
            f"The runs have {snapshots.shape[-1]} entries of {names}, but the model expects "
            f"{model.decoder.size} of {[each['name'] for each in own]}."
        )
    return snapshots


def blocks_of(model: Dynamics, snapshots: Snapshots) -> Iterator[tuple[int, slice, Tensor]]:
    """The run, the rows and the values of each block, as the model holds numbers."""
    for run, blocks in enumerate(snapshots.by_run()):
        first = 0
        for block in blocks:
            x = model.envelope.z_rest.new_tensor(block.read())
            yield run, slice(first, first := first + len(x)), x


@torch.no_grad()
def without_field(model: Dynamics, runs: Trajectories) -> Trajectories:
    """With only its first snapshots, and with the modes' amplitudes if those are the model's outputs."""
    if "fields" not in model.info or (snapshots := snapshots_for(model, runs)) is None:
        return runs
    y, starts = runs.y, snapshots.between(slice(1)).whole()[:, 0]
    if model.info.get("outputs_are_modes"):
        parts = [
            model.checked_decoder().project(x)[:, : model.n_outputs] for *_, x in blocks_of(model, snapshots)
        ]
        y = torch.cat(parts).view(*runs.u.shape[:-1], -1)
    elif not y.shape[-1]:
        raise ValueError("These runs have no outputs, but the model has some. Pass y too.")
    return Trajectories(runs.t, runs.drive, y, x0=starts)


@torch.no_grad()
def compared(model: Dynamics, runs: Runs) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of true snapshots (rows, n), and the model's in free run from each first one."""
    for each in as_recordings(runs):
        each = each.without_dead_time(model.delays) if model.delays else each
        if (snapshots := snapshots_for(model, each)) is None:
            continue
        drive = each.drive.to(model.envelope.z_rest.device)
        starts = model.encode(snapshots.between(slice(1)).whole()[:, 0])
        z, u = (
            march(model, drive.grid.diff(), drive.pieces, drive.nodes, starts)[1].to(starts),
            drive.nodes.to(starts),
        )
        z, u = (z, u) if drive.rows is None else (z[:, drive.rows], u[:, drive.rows])
        for run, rows, x in blocks_of(model, snapshots):
            yield x, model.checked_decoder()(model.envelope, z[run, rows], u[run, rows])


def field_score(model: Dynamics, runs: Runs) -> float | None:
    """‖x̂ − x‖ / ‖x − x_rest‖, averaged over quantities. None unless the model and the runs have a field."""
    if "fields" not in model.info or model.decoder is None:
        return None
    rest = model.decoder.modes[0]
    total = None
    for true, guess in compared(model, runs):
        found = torch.stack([guess.sub_(true).square_().sum(0), true.sub_(rest).square_().sum(0)])
        total = found if total is None else total + found
    if total is None:
        return None
    wrong, whole = torch.stack(
        [each.sum(1) for name, each in model.decoder.split(total).items() if name in model.info["fields"]], 1
    )
    return float((wrong / whole.clamp_min(1e-300)).sqrt().mean().nan_to_num(torch.inf))
