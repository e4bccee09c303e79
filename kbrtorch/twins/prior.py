"""The ways in which a plant may differ from its simulator, each as a group of moves of the weights."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.closures import ProjectedClosure
from kbrtorch.kernels import UNSEEN, Gaussian
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.regression.rls import nystrom_centres
from kbrtorch.regression.sections import Directions
from kbrtorch.support.arrays import identity
from kbrtorch.twins.substitution import all_over

_CENTRES, _REACH = 32, 0.5  # of the Gaussians. The second is in spreads, for each root of a dimension
_KNOTS, _SHARPNESS = 6, 1.5  # of the steps along each axis. The second is for the gap between two
_NUDGE = 1e-4
_PLAIN = ("gains", "offsets", "slopes by the states", "input slopes")


def add_sections(model: Dynamics, z: Tensor, u: Tensor, to_dynamics: bool) -> tuple[int, int]:
    """At zero weight, among the logged states z (N, q) and inputs u (N, m).

    Gaussians fade beyond those. Steps along each axis level off there, and can follow a dead zone.
    Returns how many axes have steps, in the dynamics and in the output map.
    """
    envelope, field = model.envelope, model.closure.regression
    points = torch.cat([envelope.within_limits(z), envelope.scaled_input(u)], 1)
    spreads = torch.cat(all_over(envelope), 1).std(0).clamp_min(1e-6)
    unseen = field.hidden * (not field.conserved), int(envelope.unbounded)
    if to_dynamics:
        model.closure = ProjectedClosure(_with_sections(field, points, spreads, unseen[0]))
    width = model.output_map.n_affine - 1
    model.output_map = _with_sections(model.output_map, points[:, :width], spreads[:width], unseen[1])
    return (field.n_affine - 1 - unseen[0]) * to_dynamics, width - unseen[1]


def _with_sections(old: KernelExpansion, points: Tensor, spreads: Tensor, unseen: int) -> KernelExpansion:
    """None sees the first `unseen` states. A function that has centres makes do with its own."""
    kernel, centres, count = old.kernel, old.centres.detach(), old.n_directions
    if is_new := not len(centres) and unseen < len(spreads):
        lengths = _REACH * math.sqrt(len(spreads)) * spreads
        lengths[:unseen] = UNSEEN
        centres = nystrom_centres(points, kernel := Gaussian(lengths), _CENTRES)
    low, high = points.aminmax(dim=0)
    gaps = (high - low).maximum(0.3 * spreads) / _KNOTS
    knots = low[:, None] + gaps[:, None] * (torch.arange(_KNOTS).to(low) + 0.5)
    axes = identity(len(low), low)[:, None].expand(-1, _KNOTS, -1)
    vectors = (torch.cat([-knots[..., None], axes], 2) * _SHARPNESS / gaps[:, None, None])[unseen:].flatten(
        0, 1
    )
    if old.directions is not None:
        own = old.directions.seen()
        vectors = torch.cat([pad(own, (0, vectors.shape[1] - own.shape[1])), vectors])
    affine, others, bends, steps = old.weight.split(
        [old.n_affine, old.n_sections + old.n_monomials, count, count]
    )
    more = (0, 0, 0, len(vectors) - count)
    return KernelExpansion(
        torch.cat(
            [pad(affine, (0, 0, 0, len(centres) * is_new)), others, pad(bends, more), pad(steps, more)]
        ),
        *(old.scale, centres, kernel, old.n_inputs, old.control_affine and not is_new, False, old.monomials),
        *(Directions(vectors, unseen) if len(vectors) else None, old.hidden, old.conserved, old.tilted),
    )


def differences(model: Dynamics, axes: tuple[int, int], keeps_rest: bool) -> dict[str, Tensor]:
    """By name, moves (count, size) of the `unknowns`. Each changes a function by about its own size.

    Dynamics that got no steps only change their gains and their affine part.
    """
    field, points = model.closure.regression, all_over(model.envelope)
    dynamics, outputs = (
        {
            name: _in_unknowns(model, each, moves, keeps_rest)
            for name, moves in _moves(each, count, *points).items()
            if len(moves)
        }
        for each, count in zip((field, model.output_map), axes, strict=True)
    )
    shared = {
        name: dynamics.pop(name) + outputs.pop(name, 0) for name in list(dynamics) if "the inputs" in name
    }
    shared["pace"] = dynamics["gains"].sum(0, keepdim=True)
    dynamics = {name: each for name, each in dynamics.items() if axes[0] or name in _PLAIN}
    if "observed" in model.info or model.info.get("outputs_are_modes"):
        # What else the output map learned would not reach the field.
        outputs = {"offsets": outputs["offsets"]}
    named = {"dynamics": dynamics, "outputs": outputs}
    return shared | {
        f"{part}: {name}": each for part, groups in named.items() for name, each in groups.items()
    }


def _moves(function: KernelExpansion, axes: int, z: Tensor, u: Tensor) -> dict[str, Tensor]:
    """(count, features, outputs) for each group. z and u are points all over the range."""
    weight, q, m = function.weight, function.n_states, function.n_inputs
    count, outputs = weight.shape
    features = function.terms(z, u) @ function.basis()
    sizes = features.square().mean(0).sqrt()
    one_each = identity(count, weight)
    columns = identity(outputs, weight)
    sizes = sizes.where(sizes > 1e-12, math.inf)
    places, added = torch.arange(count, device=z.device), axes * _KNOTS
    sections, monomials, bends, steps = places[function.n_affine :].split(
        [function.n_sections, function.n_monomials, function.n_directions, function.n_directions]
    )
    own = function.n_directions - added

    def for_each_output(rows: Tensor) -> Tensor:
        return (rows[:, None, :, None] * columns[:, None]).flatten(0, 1)

    def of_unit_size(chosen: Tensor) -> Tensor:
        return for_each_output((one_each / sizes)[chosen] / math.sqrt(max(len(chosen), 1)))

    # The nearest that the features come to a change of the function, with a ridge against large weights.
    scaled = features / sizes
    nearest = torch.linalg.solve(scaled.T @ scaled + 1e-6 * len(z) * one_each, scaled.T) / sizes[:, None]
    nudged = u + _NUDGE * identity(u.shape[1], u)[:m, None]
    slopes = (function(z.expand(m, -1, -1), nudged) - function(z, u)) / (_NUDGE * function.scale)
    return {
        "offsets of the inputs": nearest @ slopes,
        "gains of the inputs": nearest @ (slopes * u.T[:m, :, None]),
        "gains": weight * columns[:, None],
        "offsets": of_unit_size(places[:1]),
        "slopes by the states": of_unit_size(places[1 : 1 + q]),
        "input slopes": of_unit_size(places[1 + q : 1 + q + m]),
        "bends": of_unit_size(torch.cat([monomials, bends[:own], steps[:own]])),
        "local": for_each_output(one_each[sections]),
    } | {
        f"along {'z' if k < q else 'u'}{1 + k - q * (k >= q)}": for_each_output(
            one_each[each] / math.sqrt(_KNOTS)
        )
        for k, each in enumerate(steps[own:].view(axes, _KNOTS), q + m - axes)
    }


def _in_unknowns(model: Dynamics, function: KernelExpansion, moves: Tensor, keeps_rest: bool) -> Tensor:
    field, envelope = model.closure.regression, model.envelope
    if function is field and (keeps_rest or (field.hidden and not field.conserved)):
        # The constant takes back what a move adds at rest, or else a parked integrator would drift.
        at_rest = field.terms(envelope.z_rest, envelope.scaled_input(envelope.u_rest)) @ field.basis()
        moves = torch.cat([moves[:, :1] - (at_rest @ moves)[:, None], moves[:, 1:]], 1)
    first = 0 if function is field else sum(each.numel() for each in field.unknowns())
    return pad(moves.mT.flatten(1), (first, model.size - first - function.weight.numel()))
