"""The ways in which a plant may differ from its simulator, each as a group of moves of the weights."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from torch import Tensor

from kbrtorch.model.blocks import Affine, Directions, Sections
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.expansion import Expansion
from kbrtorch.support.arrays import identity, to_numpy
from kbrtorch.twins.features import KNOTS, SIGMOIDS, rest_point
from kbrtorch.twins.substitution import all_over

# The names of some groups, or their beginnings.
OUTPUTS, TURNS, LAGS, RATES = "outputs", "dynamics: turns", "lags", "lags: rates"

_DIFFERENCE_STEP = 1e-4
_AFFINE = ("gains", "offsets", "slopes by the states", "input slopes")
_OF_INPUTS = ("offsets of the inputs", "gains of the inputs")

Groups = dict[str, sparse.csr_array]


def differences(model: Dynamics, n_axes: tuple[int, int], keeps_rest: bool, n_lags: int) -> Groups:
    """Returns, by name, moves (count, size) of θ. Each changes a function by about its own size.

    Dynamics that got no new features change only their gains and their affine part.
    """
    points = all_over(model.envelope)
    dynamics, outputs = (
        {
            name: _in_parameters(model, function, moves, keeps_rest)
            for name, moves in _with_lags(_moves(function, count, *points), model, function, n_lags).items()
            if moves.shape[0]
        }
        for function, count in zip(model.functions, n_axes, strict=True)
    )
    found = {name: dynamics.pop(name) + outputs.pop(name, 0) for name in _OF_INPUTS if name in dynamics}
    found["pace"] = sparse.csr_array(dynamics["gains"].sum(0)[None])
    if n_lags:
        found |= {RATES: dynamics.pop("rates"), f"{LAGS}: in the dynamics": dynamics.pop(LAGS)}
    found |= {f"dynamics: {name}": each for name, each in dynamics.items() if n_axes[0] or name in _AFFINE}
    if n_axes[0]:
        found[TURNS] = _turns(model, n_axes[0])
    if model.channels.outputs_follow_field:  # what else the output map learned would not reach the field
        outputs = {"offsets": outputs["offsets"]}
    return found | {f"{OUTPUTS}: {name}": each for name, each in outputs.items()}


def _moves(function: Expansion, n_axes: int, z: Tensor, u: Tensor) -> Groups:
    """Returns (count, weights) for each group, with the weights output by output. z and u span the range."""
    q, m, features = function.n_states, function.n_inputs, to_numpy(function.features(z, u))
    sizes, rows = np.sqrt(np.square(features).mean(0)), np.arange(len(function.weight))
    sizes[sizes <= 1e-12] = math.inf
    sigmoids = hyperbolas = rows[:0]
    if n_axes:
        hyperbolas, sigmoids = rows[function.features_of(Directions)].reshape(2, -1)[:, -n_axes * SIGMOIDS :]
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
    found = {
        "offsets of the inputs": nearest(slopes),
        "gains of the inputs": nearest(slopes * u.T[:m, :, None]),
        "gains": sparse.csr_array(sparse.block_diag([each[None] for each in to_numpy(function.weight.T)])),
        "offsets": of_unit_size(affine[:1]),
        "slopes by the states": of_unit_size(affine[function.affine.state_features]),
        "input slopes": of_unit_size(affine[function.affine.input_features]),
        "bends": of_unit_size(nonlinear),
        "local": for_each_output(sections),
    }
    by_axis = sigmoids.reshape(n_axes, SIGMOIDS)
    for axis, each in zip(axes, by_axis, strict=True):
        found[f"along {axis}"] = for_each_output(each[:KNOTS], 1 / math.sqrt(KNOTS))
        found[f"at rest along {axis}"] = for_each_output(each[KNOTS:])
    for k in range(m if n_axes else 0):  # a nonlinear actuator acts on all outputs as its input does
        shapes = np.eye(len(rows))[by_axis[k - m]] / math.sqrt(KNOTS)
        found[f"shape of u{k + 1}"] = sparse.csr_array(sparse.kron(to_numpy(slopes[k].mean(0))[None], shapes))
    return found


def _turns(model: Dynamics, n_axes: int) -> sparse.csr_array:
    """Returns moves of θ that turn and sharpen the dynamics' new sigmoids, and keep their values at rest.

    The model's own axes are seldom those along which the plant is nonlinear.
    """
    function, rest = model.closure.regression, to_numpy(rest_point(model))
    directions = function.block(Directions)
    assert directions is not None
    of_one = np.column_stack([-rest, np.eye(len(rest))])[directions.n_unread :]
    lengths = to_numpy(directions.vectors[-n_axes * SIGMOIDS :, 1:].norm(dim=1))
    moves = sparse.csr_array(sparse.kron(np.diag(lengths), of_one))
    first = function.weight.numel() + directions.vectors.numel() - moves.shape[1]
    return sparse.csr_array(moves @ sparse.eye(moves.shape[1], model.size, first))


def _with_lags(moves: Groups, model: Dynamics, function: Expansion, n_lags: int) -> Groups:
    """Adds the moves that read the last `n_lags` states. In a lag's equation only the rate may change."""
    if not n_lags:
        return moves
    dynamics, n_own, n_features = model.closure.regression, model.order - n_lags, len(function.weight)
    unsettled = np.zeros((n_lags, n_features))  # the weights of s − w
    unsettled[:, : function.affine.size] = to_numpy(dynamics.weight[: function.affine.size, n_own:].T)
    readers = sparse.eye(n_own if function is dynamics else function.n_outputs, function.n_outputs)
    if function is dynamics:
        of_others = {name: _without_columns(each, n_own * n_features) for name, each in moves.items()}
        moves = of_others | {"rates": moves["gains"][n_own:]}
    return moves | {LAGS: sparse.csr_array(sparse.kron(readers, unsettled))}


def _without_columns(moves: sparse.csr_array, first: int) -> sparse.csr_array:
    """Returns the moves with zeros from that column on, and without any of which nothing is left."""
    kept = sparse.csr_array(moves.multiply(np.arange(moves.shape[1]) < first))
    return kept[np.flatnonzero(abs(kept).sum(1))]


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
