"""The features that a correction adds to a model, at zero weight, among the states that the logs visit."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from kbrtorch.kernels import UNSEEN, Gaussian
from kbrtorch.model.blocks import Directions, Sections
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.expansion import Expansion
from kbrtorch.regression.rls import nystrom_centres
from kbrtorch.support.arrays import identity
from kbrtorch.twins.substitution import all_over

KNOTS = 6  # of the sigmoids along each axis. One more follows them, which is at rest and twice as sharp
SIGMOIDS = KNOTS + 1

_CENTRES, _REACH = 32, 0.5  # of the Gaussians. The second is in spreads, for each root of a dimension
_SHARPNESS = 1.5  # of a sigmoid, for the gap between two


def n_new_weights(function: Expansion) -> int:
    """Returns at most how many weights of new features a correction of that function has."""
    return function.n_outputs * (_CENTRES + SIGMOIDS * (function.n_columns - 1))


def add_features(
    model: Dynamics, z: Tensor, u: Tensor, to_dynamics: bool, to_outputs: bool
) -> tuple[int, int]:
    """Adds them in place, among the logged states z (N, q) and inputs u (N, m).

    Gaussians fade beyond the logs. Sigmoids along each axis level off there, and can follow a saturation, a
    dead zone or dry friction. Returns how many axes have sigmoids, in the dynamics and in the output map.
    """
    envelope, states, (dynamics, output), n_axes = model.envelope, model.states, model.functions, [0, 0]
    points = torch.cat([envelope.within_limits(z), envelope.scaled_input(u)], 1)
    spreads, rest = torch.cat(all_over(envelope), 1).std(0).clamp_min(1e-6), rest_point(model)
    if to_dynamics:
        model.states, n_unread = states.relaxed(), states.n_leading - states.n_input_driven
        larger = _with_features(dynamics, points, rest, spreads, n_unread)
        model.closure, n_axes[0] = ProjectedClosure(model.states.restrict(larger)), len(rest) - n_unread
    if to_outputs:
        read = slice(output.n_columns - 1)
        model.output_map = _with_features(
            output, points[:, read], rest[read], spreads[read], states.n_unlimited
        )
        n_axes[1] = read.stop - states.n_unlimited
    return n_axes[0], n_axes[1]


def rest_point(model: Dynamics) -> Tensor:
    """Returns z and the scaled u there, (q + m,)."""
    envelope = model.envelope
    return torch.cat([envelope.z_rest, envelope.scaled_input(envelope.u_rest)])


def _with_features(
    function: Expansion, points: Tensor, rest: Tensor, spreads: Tensor, n_unread: int
) -> Expansion:
    """None of them reads the first `n_unread` states. A function that has centres makes do with its own."""
    if n_unread == len(spreads):
        return function
    if function.block(Sections) is None:
        lengths = _REACH * math.sqrt(len(spreads)) * spreads
        lengths[:n_unread] = UNSEEN
        kernel = Gaussian(lengths)
        function = function.with_block(Sections(nystrom_centres(points, kernel, _CENTRES), kernel))
    low, high = points.aminmax(dim=0)
    gaps = (high - low).maximum(0.3 * spreads) / KNOTS
    knots = torch.cat([low[:, None] + gaps[:, None] * (torch.arange(KNOTS).to(low) + 0.5), rest[:, None]], 1)
    axes = identity(len(low), low)[:, None].expand(-1, SIGMOIDS, -1)
    vectors = torch.cat([-knots[..., None], axes], 2) * _SHARPNESS / gaps[:, None, None]
    vectors[:, KNOTS] *= 2
    return function.with_block(Directions(vectors[n_unread:].flatten(0, 1), n_unread))
