"""The ways in which a plant may differ from its simulator, each as a group of moves of the weights."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from kbrtorch.kernels import UNSEEN, Gaussian
from kbrtorch.model.blocks import Affine, Directions, Sections
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.expansion import Expansion
from kbrtorch.regression.rls import nystrom_centres
from kbrtorch.support.arrays import identity, to_numpy
from kbrtorch.twins.substitution import all_over

_CENTRES, _REACH = 32, 0.5  # of the Gaussians. The second is in spreads, for each root of a dimension
_KNOTS, _SHARPNESS = 6, 1.5  # of the sigmoids along each axis. The second is for the gap between two
_DIFFERENCE_STEP = 1e-4
_AFFINE = ("gains", "offsets", "slopes by the states", "input slopes")
_OF_INPUTS = ("offsets of the inputs", "gains of the inputs")


def n_new_weights(function: Expansion) -> int:
    """Returns at most how many weights of new features a correction of that function has."""
    return function.n_outputs * (_CENTRES + _KNOTS * (function.n_columns - 1))


def add_features(
    model: Dynamics, z: Tensor, u: Tensor, to_dynamics: bool, to_outputs: bool
) -> tuple[int, int]:
    """Adds them in place, at zero weight, among the logged states z (N, q) and inputs u (N, m).

    Gaussians fade beyond the logs. Sigmoids along each axis level off there, and can follow a dead zone.
    Returns how many axes have sigmoids, in the dynamics and in the output map.
    """
    envelope, states, (dynamics, output), n_axes = model.envelope, model.states, model.functions, [0, 0]
    points = torch.cat([envelope.within_limits(z), envelope.scaled_input(u)], 1)
    spreads = torch.cat(all_over(envelope), 1).std(0).clamp_min(1e-6)
    if to_dynamics:
        model.states, n_unread = states.relaxed(), states.n_leading - states.n_input_driven
        model.closure = ProjectedClosure(
            model.states.restrict(_with_features(dynamics, points, spreads, n_unread))
        )
        n_axes[0] = len(spreads) - n_unread
    if to_outputs:
        width = output.n_columns - 1
        model.output_map = _with_features(output, points[:, :width], spreads[:width], states.n_unlimited)
        n_axes[1] = width - states.n_unlimited
    return n_axes[0], n_axes[1]


def _with_features(function: Expansion, points: Tensor, spreads: Tensor, n_unread: int) -> Expansion:
    """None of them reads the first `n_unread` states. A function that has centres makes do with its own."""
    if n_unread == len(spreads):
        return function
    if function.block(Sections) is None:
        lengths = _REACH * math.sqrt(len(spreads)) * spreads
        lengths[:n_unread] = UNSEEN
        kernel = Gaussian(lengths)
        function = function.with_block(Sections(nystrom_centres(points, kernel, _CENTRES), kernel))
    low, high = points.aminmax(dim=0)
    gaps = (high - low).maximum(0.3 * spreads) / _KNOTS
    knots = low[:, None] + gaps[:, None] * (torch.arange(_KNOTS).to(low) + 0.5)
    axes = identity(len(low), low)[:, None].expand(-1, _KNOTS, -1)
    vectors = torch.cat([-knots[..., None], axes], 2) * _SHARPNESS / gaps[:, None, None]
    return function.with_block(Directions(vectors[n_unread:].flatten(0, 1), n_unread))


def differences(model: Dynamics, n_axes: tuple[int, int], keeps_rest: bool) -> dict[str, sparse.csr_array]:
    """Returns, by name, moves (count, size) of θ. Each changes a function by about its own size.

    Dynamics that got no new features change only their gains and their affine part.
    """
    points = all_over(model.envelope)
    dynamics, outputs = (
        {
            name: _in_parameters(model, function, moves, keeps_rest)
            for name, moves in _moves(function, count, *points).items()
            if moves.shape[0]
        }
        for function, count in zip(model.functions, n_axes, strict=True)
    )
    shared = {name: dynamics.pop(name) + outputs.pop(name, 0) for name in _OF_INPUTS if name in dynamics}
    shared["pace"] = sparse.csr_array(dynamics["gains"].sum(0)[None])
    dynamics = {name: each for name, each in dynamics.items() if n_axes[0] or name in _AFFINE}
    if model.channels.outputs_follow_field:  # what else the output map learned would not reach the field
        outputs = {"offsets": outputs["offsets"]}
    named = {"dynamics": dynamics, "outputs": outputs}
    return shared | {
        f"{part}: {name}": each for part, groups in named.items() for name, each in groups.items()
    }


def _moves(function: Expansion, n_axes: int, z: Tensor, u: Tensor) -> dict[str, sparse.csr_array]:
    """Returns (count, weights) for each group, with the weights output by output. z and u span the range."""
    q, m, features = function.n_states, function.n_inputs, to_numpy(function.features(z, u))
    sizes, rows = np.sqrt(np.square(features).mean(0)), np.arange(len(function.weight))
    sizes[sizes <= 1e-12] = math.inf
    sigmoids = hyperbolas = rows[:0]
    if n_axes:
        hyperbolas, sigmoids = rows[function.features_of(Directions)].reshape(2, -1)[:, -n_axes * _KNOTS :]
    affine, sections = (rows[function.features_of(each)] for each in (Affine, Sections))
    nonlinear = np.setdiff1d(rows, np.concatenate([affine, sections, hyperbolas, sigmoids]))

    def for_each_output(chosen: np.ndarray, lengths: np.ndarray | float = 1) -> sparse.csr_array:
        values = lengths * np.ones(len(chosen))
        of_one = sparse.csr_array((values, (np.arange(len(chosen)), chosen)), shape=(len(chosen), len(rows)))
        return sparse.csr_array(sparse.kron(sparse.eye(function.n_outputs), of_one))

    def of_unit_size(chosen: np.ndarray) -> sparse.csr_array:
        return for_each_output(chosen, 1 / sizes[chosen] / math.sqrt(max(len(chosen), 1)))

    def nearest(changes: Tensor) -> sparse.csr_array:
        """Returns the moves that come nearest to `changes` (m, N, outputs), with a small ridge."""
        scaled = features / sizes
        weights = np.linalg.solve(
            scaled.T @ scaled + 1e-6 * len(z) * np.eye(len(rows)), scaled.T @ to_numpy(changes)
        )
        return sparse.csr_array((weights.swapaxes(1, 2) / sizes).reshape(m, function.weight.numel()))

    shifted = u + _DIFFERENCE_STEP * identity(u.shape[1], u)[:m, None]
    slopes = (function(z.expand(m, -1, -1), shifted) - function(z, u)) / (_DIFFERENCE_STEP * function.scale)
    axes = [*(f"z{k + 1}" for k in range(q)), *(f"u{k + 1}" for k in range(m))][q + m - n_axes :]
    return {
        "offsets of the inputs": nearest(slopes),
        "gains of the inputs": nearest(slopes * u.T[:m, :, None]),
        "gains": sparse.csr_array(sparse.block_diag([each[None] for each in to_numpy(function.weight.T)])),
        "offsets": of_unit_size(affine[:1]),
        "slopes by the states": of_unit_size(affine[function.affine.state_features]),
        "input slopes": of_unit_size(affine[function.affine.input_features]),
        "bends": of_unit_size(nonlinear),
        "local": for_each_output(sections),
    } | {
        f"along {axis}": for_each_output(each, 1 / math.sqrt(_KNOTS))
        for axis, each in zip(axes, sigmoids.reshape(n_axes, _KNOTS), strict=True)
    }


def _in_parameters(
    model: Dynamics, function: Expansion, moves: sparse.csr_array, keeps_rest: bool
) -> sparse.csr_array:
    """Places moves of one function's weights among all of θ."""
    dynamics, envelope = model.closure.regression, model.envelope
    could_drift = model.states.n_leading > model.states.n_input_driven
    if function is dynamics and (keeps_rest or could_drift):
        # The constant takes back what a move adds at rest.
        of_one = np.eye(len(function.weight))
        of_one[:, 0] -= to_numpy(function.features(envelope.z_rest, envelope.scaled_input(envelope.u_rest)))
        moves = moves @ sparse.kron(sparse.eye(function.n_outputs), sparse.csr_array(of_one))
    first = 0 if function is dynamics else sum(each.numel() for each in dynamics.trained_parameters())
    return sparse.csr_array(moves @ sparse.eye(moves.shape[1], model.size, first))
