"""Running a model without gradients: in C where that is possible, and in torch otherwise."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from kbrtorch.native import binding
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.integration import integrate, too_coarse
from kbrtorch.support.arrays import to_numpy

Marched = tuple[Tensor, Tensor, np.ndarray]  # learned y (runs, K + 1, p), z (runs, K + 1, q), flags (runs,)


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
    y = model.learned_output(z, nodes.to(z.dtype))
    broken = ~torch.cat([y, z], 2).isfinite().flatten(1).all(1)
    flags = to_numpy(binding.OUTSIDE * envelope.leaves_region(z, nodes) + binding.NOT_FINITE * broken)
    return y, z, flags.ravel()  # under vmap, for the runs of all the mapped values
