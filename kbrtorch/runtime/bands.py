"""The error band of a run: a variance that is a weighted sum of non-negative regressors."""

from __future__ import annotations

import weakref
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c import binding
from kbrtorch.backends.simulation import run_model
from kbrtorch.data.drive import Drive
from kbrtorch.data.lowpass import lagged
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import assign, flattened, to_numpy

_PERTURBATION = 1e-3  # the share of a draw that is applied: so little that the outputs follow it linearly
_LARGEST = 1e12  # of the posterior variance, where a perturbed run diverges

_perturbed: weakref.WeakKeyDictionary[object, tuple[Tensor, list[Dynamics]]] = weakref.WeakKeyDictionary()


@torch.no_grad()
def deviation(model: Dynamics, drive: Drive, y: Tensor, z: Tensor, first: int = 0) -> Tensor:
    """Returns the standard deviation (runs, K + 1, p) of the user's outputs, along a run of the core.

    The run is free from node `first` on. The nodes before get the same value as that one.
    """
    if model.bands is None:
        raise ValueError(
            "This model has no error bands, as it was saved by an earlier release. "
            "kbr.fine_tune(model, runs) gives it some, even with iterations=0."
        )
    first = min(first, z.shape[1] - 2)
    found = regressors(
        model, drive.grid[first:].diff(), *(each[:, first:] for each in (drive.pieces, drive.nodes, z))
    )
    variance = sum(each * weights for each, weights in zip(found, to_numpy(model.bands.weights), strict=True))
    variance = np.pad(variance, ((0, 0), (first, 0), (0, 0)), "edge")
    # The regressors grow without bound, but the true outputs keep their usual size, whatever the model does.
    widest = torch.hypot(model.envelope.y_scale, y - model.envelope.y_shift)
    std = widest.minimum(model.envelope.y_scale * torch.from_numpy(np.sqrt(variance)).to(z.device))
    return model.output_transform.std_to_user(std, y)


def regressors(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, z: Tensor
) -> Iterator[np.ndarray]:
    """Yields arrays (runs, K + 1, 1 or p), in the order that `Bands` describes.

    The first is the posterior variance of the outputs. The others stand for what no parameters could mend:
    fast changes of the inputs excite the modes that the reduction dropped, and more so far from rest.
    """
    bands, envelope, lengths = model.bands, model.envelope, to_numpy(durations)
    assert bands is not None
    posterior = _posterior_variance(model, durations, pieces, nodes, z[:, 0])
    offsets = (to_numpy(z) - to_numpy(envelope.z_rest)) / to_numpy(bands.spreads)
    distance = np.square(offsets[..., model.states.n_unlimited :]).sum(2, keepdims=True) / model.order
    yield from (posterior, lagged(lengths, posterior, bands.time_constants[2]))
    yield np.ones_like(distance)
    yield from (distance, distance**2, lagged(lengths, distance, bands.time_constants[2]))
    if model.states.n_leading:  # states that do not return to rest accumulate their errors
        elapsed = np.insert(lengths.cumsum(-1), 0, 0, axis=-1)[..., None]
        yield np.broadcast_to(elapsed / bands.time_constants[-1], distance.shape)
    gain = 1 / to_numpy(envelope.u_scale)
    u = gain * to_numpy(nodes)
    begins_at_rest = abs(offsets[:, 0]).max(1, keepdims=True) < 1e-6
    before = np.where(begins_at_rest, gain * to_numpy(envelope.u_rest), u[:, 0])
    for constant in bands.time_constants:
        high_passed = u - lagged(lengths, u, constant, before)
        activity = lagged(lengths, np.square(high_passed), constant, np.zeros_like(before))
        yield from activity.transpose(2, 0, 1)[..., None]
        yield activity.sum(2, keepdims=True) * distance


def _posterior_variance(model: Dynamics, *run: Tensor) -> np.ndarray:
    models = _perturbed_models(model)
    y = binding.run_each(models, *run)
    if y is None:
        y = np.stack([to_numpy(run_model(each, *run)[0]) for each in models])
    y[1:] -= y[0]
    mean_square = np.einsum("s...,s...->...", y[1:], y[1:]) / max(len(y) - 1, 1)
    return np.fmin(mean_square / (_PERTURBATION * to_numpy(model.envelope.y_scale)) ** 2, _LARGEST)


@torch.no_grad()
def _perturbed_models(model: Dynamics) -> list[Dynamics]:
    """Returns the model in float64, and then moved a little along each draw.

    They are kept until it changes.
    """
    assert model.bands is not None
    key, draws = binding.current_weights(model), model.bands.draws
    if key is not None and key in _perturbed and _perturbed[key][0] is draws:
        return _perturbed[key][1]
    models = []
    for draw in [0 * draws.sum(0), *draws.double()]:
        models.append(model.equations_only())
        parameters = models[-1].trained_parameters()
        assign(parameters, flattened(parameters) + _PERTURBATION * draw)
    if key is not None:
        _perturbed[key] = draws, models
    return models
