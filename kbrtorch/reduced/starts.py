"""Finding where runs began, from their first outputs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.native import binding
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import Marched, march
from kbrtorch.support.arrays import ArrayLike, as_tensor, identity, is_transformed, to_numpy, with_logarithms

_ITERATIONS = 12
_LOOSEST = 0.1  # of the pull. Else a slow state that hardly shows would go anywhere, to mend a trifle


def run_from_outputs(
    model: Dynamics, solver: Callable[..., Marched], drive: Drive, y_start: ArrayLike
) -> Marched:
    """The runs of `drive`, from the starts that best explain their first outputs."""
    y, durations = _on_grid(model, y_start, drive), drive.grid.diff()

    def part(first: int, known: int, last: int) -> Marched:
        early = durations[first:known], drive.pieces[:, first:known], drive.nodes[:, first : known + 1]
        starts = fit_starts(model, *early, y[:, first : known + 1], model.validation_error)
        inputs = durations[first:last], drive.pieces[:, first:last], drive.nodes[:, first : last + 1]
        y_run, z, flags = solver(model, *inputs, starts)
        if flags.any() and not is_transformed():  # what the outputs hide of a fitted start may lie anywhere
            outside = model.envelope.leaves_region(z[:, known - first :], inputs[2][:, known - first :])
            low, high = model.envelope.u_region
            outside |= ((inputs[2] < low) | (inputs[2] > high)).flatten(1).any(1)
            flags = flags & binding.NOT_FINITE | binding.OUTSIDE * to_numpy(outside)
        return y_run, z, flags

    # Within the dead time, the plant answers inputs from before the run. The state is fitted anew after it.
    known, late = y.shape[1] - 1, 0
    if model.delays:
        late = int(
            torch.searchsorted(drive.grid, drive.grid[0] + max(model.delays) - 1e-3 * durations.median())
        )
    if not late or (~y[:, late:].isnan()).any(2).sum(1).min() <= model.order:
        return part(0, known, len(durations))
    (y1, z1, flags1), (y2, z2, flags2) = part(0, late, late), part(late, known, len(durations))
    flags = flags2 | (flags1 & binding.NOT_FINITE)
    return torch.cat([y1[:, :-1], y2], 1), torch.cat([z1[:, :-1], z2], 1), flags


def _on_grid(model: Dynamics, y_start: ArrayLike, drive: Drive) -> Tensor:
    measured = as_tensor(y_start, "y_start", drive.grid.device, gaps=True)
    count = measured.shape[-2] if measured.ndim > 1 else measured.numel()
    if not 2 <= count <= len(drive.t):
        raise ValueError(f"y_start has {count} samples. It needs from 2 to len(t) = {len(drive.t)}.")
    y = with_logarithms(drive.on_grid(measured, "y_start", count, model.n_outputs), model.positive)
    if np.isnan(to_numpy(y)).all((1, 2)).any():
        raise ValueError("y_start holds only NaN. Pass more samples.")
    return y


@torch.no_grad()
def fit_starts(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, y: Tensor, noise: float
) -> Tensor:
    """The starts (runs, q) that best explain the outputs y (runs, K + 1, p), which are NaN where not known.

    Levenberg–Marquardt from the model's anchors. States that the outputs do not reveal stay typical, the more
    so the larger the relative `noise`. If the misfit proves smaller than that, it takes its place.
    """
    with binding.many_models():
        build = binding.build_for(model, len(y), _ITERATIONS * y.shape[1], durations.ndim == 1)
    if (runner := binding.find_runner(model, build, ("job.c", "starts.c"))) is None:
        return fit_starts_in_torch(model, durations, pieces, nodes, y, noise)
    anchors, measured = to_numpy(model.envelope.anchors).astype(float), to_numpy(y)
    known = measured == measured
    middle = anchors.sum(0) / len(anchors)
    width = np.sqrt(np.square(anchors - middle).sum(0) / (len(anchors) - 1))
    typical = np.concatenate([anchors.ravel(), middle, noise / np.maximum(width, 1e-3), [noise**2]])
    arrays = np.where(known, measured, 0), known / to_numpy(model.envelope.y_scale).astype(float), typical
    results = [*map(np.ascontiguousarray, arrays), np.empty((len(y), model.order))]
    inputs = [binding.with_dense_rows(each) for each in (durations, pieces, nodes, nodes)]
    binding.work_through(runner, binding.describe_job(inputs, results), len(y), 0)
    return torch.from_numpy(results[-1])


def fit_starts_in_torch(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, y: Tensor, noise: float
) -> Tensor:
    """`fit_starts` from every anchor at once, for models that C cannot run."""
    anchors, q = model.envelope.anchors.double(), model.order
    runs, tries = len(y), len(anchors)
    middle, width = anchors.mean(0), anchors.std(0).clamp_min(1e-3)
    nudge = 1e-6 if model.envelope.anchors.dtype == torch.float64 else 1e-3
    nudges = nudge * torch.cat([torch.zeros_like(middle)[None], identity(q, middle)])
    copies = torch.arange(runs, device=y.device).repeat_interleave(tries * (q + 1))
    inputs = durations if durations.ndim == 1 else durations[copies], pieces[copies], nodes[copies]
    y = y[:, None, None]

    def linearise(starts: Tensor, pull: Tensor | float) -> tuple[Tensor, Tensor]:
        trials = starts[:, :, None] + nudges
        outputs = march(model, *inputs, trials.view(-1, q))[0].unflatten(0, (runs, tries, q + 1))
        misfit = torch.where(y.isnan(), 0, (outputs - y) / model.envelope.y_scale)
        oddness = pull * (trials - middle) / width
        residuals = torch.cat([misfit.flatten(3), oddness], 3).nan_to_num(1e6, 1e6, 1e6)
        return residuals[:, :, 0], (residuals[:, :, 1:] - residuals[:, :, :1]) / nudge

    def descend(starts: Tensor, pull: Tensor | float) -> tuple[Tensor, Tensor]:
        """The best of each run's tries, and its residuals."""
        residuals, slopes = linearise(starts, pull)
        damping = torch.full_like(starts[..., :1, None], 1e-3)
        for _ in range(_ITERATIONS):
            normal = slopes @ slopes.mT
            size = normal.diagonal(0, -2, -1).mean(-1)[..., None, None] + 1e-300
            damped = normal + damping * size * identity(q, normal)
            steps = torch.linalg.solve_ex(damped, slopes @ residuals[..., None])[0]
            trial = starts - steps[..., 0].nan_to_num(0, 0, 0)
            new_residuals, new_slopes = linearise(trial, pull)
            better = new_residuals.norm(dim=-1, keepdim=True) < residuals.norm(dim=-1, keepdim=True)
            starts, residuals = trial.where(better, starts), new_residuals.where(better, residuals)
            slopes = new_slopes.where(better[..., None], slopes)
            damping = torch.where(better[..., None], damping / 10, damping * 10).clamp_min(1e-14)
        best = torch.arange(runs, device=y.device), residuals.norm(dim=-1).argmin(1)
        return starts[best], residuals[best]

    starts, residuals = descend(anchors.repeat(runs, 1, 1), noise)
    spare = ((~y.isnan()).flatten(1).sum(1) - q).clamp_min(0)
    found = (residuals[:, :-q].square().sum(1) / spare).sqrt()
    if not (found < noise).any():
        return starts
    looser = descend(
        starts[:, None].repeat(1, tries, 1), found.clamp(_LOOSEST * noise, noise).view(-1, 1, 1, 1)
    )[0]
    return looser.where(found[:, None] < noise, starts)
