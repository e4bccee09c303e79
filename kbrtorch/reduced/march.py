"""Running a model without gradients: in C where that is possible, and in torch otherwise."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from kbrtorch.arrays import identity, to_numpy
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.integration import integrate, too_coarse
from kbrtorch.reduced.native import binding

Marched = tuple[Tensor, Tensor, np.ndarray]  # y (runs, K + 1, p), z (runs, K + 1, q), flags (runs,)

_START_ITERATIONS = 12


def march(model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor) -> Marched:
    """The model's runs, in float64 if made by C. Runs that diverge are flagged, not raised."""
    result = binding.run(model, durations, pieces, nodes, starts)
    if result is None:
        with torch.no_grad():
            return march_in_torch(model, durations, pieces, nodes, starts)
    if result[2].max() >= binding.TOO_COARSE:
        raise too_coarse(float(model.envelope.max_step))
    return result


def march_in_torch(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> Marched:
    envelope = model.envelope
    starts = starts.to(envelope.z_rest.dtype).expand(len(nodes), -1)
    z = integrate(model.vector_field(), envelope, durations, pieces, starts)
    y = model.output(z, nodes.to(z.dtype))
    broken = ~torch.cat([y, z], 2).isfinite().flatten(1).all(1)
    return y, z, to_numpy(binding.OUTSIDE * envelope.leaves_region(z, nodes) + binding.NOT_FINITE * broken)


@torch.no_grad()
def fit_starts(
    model: Dynamics,
    durations: Tensor,
    pieces: Tensor,
    nodes: Tensor,
    y: Tensor,
    observed: Tensor,
    noise: float,
) -> Tensor:
    """The starts (runs, q) that best explain the outputs y (runs, K + 1, p) where `observed` (runs, K + 1).

    Levenberg–Marquardt from each of the model's anchors. States that the outputs do not reveal stay typical,
    the more so the larger the relative `noise`.
    """
    anchors, q = model.envelope.anchors.double(), model.order
    runs, tries = len(y), len(anchors)
    middle, width = anchors.mean(0), anchors.std(0).clamp_min(1e-3)
    nudge = 1e-6 if model.envelope.anchors.dtype == torch.float64 else 1e-3
    nudges = nudge * torch.cat([torch.zeros_like(middle)[None], identity(q, middle)])
    copies = torch.arange(runs, device=y.device).repeat_interleave(tries * (q + 1))
    inputs = durations if durations.ndim == 1 else durations[copies], pieces[copies], nodes[copies]

    def linearise(starts: Tensor) -> tuple[Tensor, Tensor]:
        trials = starts[:, :, None] + nudges
        outputs = march(model, *inputs, trials.view(-1, q))[0].unflatten(0, (runs, tries, q + 1))
        misfit = (outputs - y[:, None, None]) / model.envelope.y_scale * observed[:, None, None, :, None]
        oddness = noise * (trials - middle) / width
        residuals = torch.cat([misfit.flatten(3), oddness], 3).nan_to_num(1e6, 1e6, 1e6)
        return residuals[:, :, 0], (residuals[:, :, 1:] - residuals[:, :, :1]) / nudge

    starts = anchors.repeat(runs, 1, 1)
    residuals, slopes = linearise(starts)
    damping = torch.full_like(starts[..., :1, None], 1e-3)
    for _ in range(_START_ITERATIONS):
        normal = slopes @ slopes.mT
        size = normal.diagonal(0, -2, -1).mean(-1)[..., None, None] + 1e-300
        damped = normal + damping * size * identity(q, normal)
        steps = torch.linalg.solve_ex(damped, slopes @ residuals[..., None])[0]
        trial = starts - steps[..., 0].nan_to_num(0, 0, 0)
        new_residuals, new_slopes = linearise(trial)
        better = new_residuals.norm(dim=-1, keepdim=True) < residuals.norm(dim=-1, keepdim=True)
        starts, residuals = torch.where(better, trial, starts), torch.where(better, new_residuals, residuals)
        slopes = torch.where(better[..., None], new_slopes, slopes)
        damping = torch.where(better[..., None], damping / 10, damping * 10).clamp_min(1e-14)
    return starts[torch.arange(runs, device=y.device), residuals.norm(dim=-1).argmin(1)]
