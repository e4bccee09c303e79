"""The error band of a run."""

from __future__ import annotations

import weakref
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.data.lowpass import lagged
from kbrtorch.native import binding
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march
from kbrtorch.support.arrays import assign, flattened, to_numpy

CONSTANT_SIGN = 2  # its place among the `signs`

_NUDGE = 1e-3  # of a draw: so little that the outputs follow it linearly
_LARGEST = 1e12  # of a sign, where a nudged run is lost

_ensembles: weakref.WeakKeyDictionary[object, tuple[Tensor, list[Dynamics]]] = weakref.WeakKeyDictionary()


@torch.no_grad()
def deviation(model: Dynamics, drive: Drive, y: Tensor, z: Tensor) -> Tensor:
    """The standard deviation of the error, (runs, K + 1, p), along the learned y and z under `drive`."""
    if model.bands is None:
        raise ValueError(
            "This model has no error bands, as it was saved by an earlier release. "
            "kbr.fine_tune(model, runs) gives it some, even with iterations=0."
        )
    found = signs(model, drive.grid.diff(), drive.pieces, drive.nodes, z)
    variance = sum(sign * weights for sign, weights in zip(found, to_numpy(model.bands.weights), strict=True))
    # The signs grow without bound, but the truth keeps its usual size, whatever the model does.
    widest = torch.hypot(model.envelope.y_scale, y - model.envelope.y_shift)
    std = widest.minimum(model.envelope.y_scale * torch.from_numpy(np.sqrt(variance)).to(z.device))
    std[..., model.positive] *= y[..., model.positive].exp()
    return std


def signs(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, z: Tensor
) -> Iterator[np.ndarray]:
    """Signs of trouble, each (runs, K + 1, 1 or p) and not negative.

    The first is the variance that the draws of the weights give the outputs. The others stand for what no
    weights could mend: fast moves of the inputs stir the modes that were dropped, and more so far from rest.
    """
    bands, envelope, lengths = model.bands, model.envelope, to_numpy(durations)
    assert bands is not None
    yield (scatter := _scatter(model, durations, pieces, nodes, z[:, 0]))
    yield lagged(lengths, scatter, bands.time_constants[2])
    offsets = (to_numpy(z) - to_numpy(envelope.z_rest)) / to_numpy(bands.spreads)
    reach = np.square(offsets[..., int(envelope.unbounded) :]).sum(2, keepdims=True) / model.order
    yield np.ones_like(reach)
    yield from (reach, reach**2, lagged(lengths, reach, bands.time_constants[2]))
    if model.closure.regression.hidden:  # an integrator keeps its errors
        elapsed = np.insert(lengths.cumsum(-1), 0, 0, axis=-1)[..., None]
        yield np.broadcast_to(elapsed / bands.time_constants[-1], reach.shape)
    gain = 1 / to_numpy(envelope.u_scale)
    u = gain * to_numpy(nodes)
    from_rest = abs(offsets[:, 0]).max(1, keepdims=True) < 1e-6
    before = np.where(from_rest, gain * to_numpy(envelope.u_rest), u[:, 0])
    for constant in bands.time_constants:
        stir = lagged(lengths, np.square(u - lagged(lengths, u, constant, before)), constant, 0 * before)
        yield from stir.transpose(2, 0, 1)[..., None]
        yield stir.sum(2, keepdims=True) * reach


def _scatter(model: Dynamics, *run: Tensor) -> np.ndarray:
    members = _ensemble(model)
    y = binding.run_each(members, *run)
    if y is None:
        y = np.stack([to_numpy(march(each, *run)[0]) for each in members])
    y[1:] -= y[0]
    total = np.einsum("s...,s...->...", y[1:], y[1:])
    return np.fmin(total / (max(len(y) - 1, 1) * (_NUDGE * to_numpy(model.envelope.y_scale)) ** 2), _LARGEST)


@torch.no_grad()
def _ensemble(model: Dynamics) -> list[Dynamics]:
    """The model in float64, and then nudged along each draw. They are kept until the model changes."""
    assert model.bands is not None
    key, draws = binding.current_weights(model), model.bands.draws
    if key is not None and key in _ensembles and _ensembles[key][0] is draws:
        return _ensembles[key][1]
    members = []
    for draw in [0 * draws.sum(0), *draws.double()]:
        members.append(model.bare())
        assign(unknowns := members[-1].unknowns(), flattened(unknowns) + _NUDGE * draw)
    if key is not None:
        _ensembles[key] = draws, members
    return members
