"""Putting numbers in the place of some inputs, which leaves an ordinary model with fewer."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch.closures import ProjectedClosure
from kbrtorch.kernels import Periodic, ScaledKernel
from kbrtorch.reduced.envelope import AXES, Envelope
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.regression.sections import Directions, Monomials
from kbrtorch.support.arrays import identity

_POINTS = 3000
_NEWTON_STEPS = 30
_DRIFT = 0.01  # of an integrator's usual rate. Less than that, or than thrice the model's error, is no drift


def all_over(envelope: Envelope, seed: int = 0) -> tuple[Tensor, Tensor]:
    """States (N, q) and scaled inputs (N, m), drawn evenly from the trained box."""
    box = torch.cat([envelope.z_region.nan_to_num(0, 2, -2), envelope.scaled_input(envelope.u_region)], 1)
    shares = box.new_tensor(np.random.default_rng(seed).random((_POINTS, box.shape[1])))
    z, u = box[0].lerp(box[1], shares).tensor_split([len(envelope.z_rest)], 1)
    return z, u


def substitute(model: ReducedODE, places: Sequence[int], values: Tensor, delays: list[float]) -> ReducedODE:
    """A copy in which those inputs have those `values`. Its functions are no longer pinned."""
    model, old = copy.deepcopy(model), model.envelope
    q = model.order
    kept = [k for k in range(model.n_inputs) if k not in places]
    field = model.closure.regression
    z, u = all_over(old)
    u[:, places] = (values - old.u_shift[places]) / old.u_scale[places]
    u_rest = old.u_rest.index_put((torch.tensor(places, dtype=torch.long, device=z.device),), values)

    buffers, others = dict(old.named_buffers()), [*range(q), *(q + k for k in kept)]
    buffers |= {name: buffers[name][..., kept] for name in ("u_shift", "u_scale", "u_rest", "u_region")}
    axes = old.axes[:, : min(len(others), AXES)]
    buffers |= {
        "axes": axes[others],
        "axes_region": old.axes_region[:, : axes.shape[1]] - values @ axes[q:][places],
    }

    drift = model(0.0, settled(model, u_rest), u_rest)[: field.hidden]
    stands = (drift.abs() < max(_DRIFT, 3 * model.validation_error) * field.scale[: field.hidden]).all()
    dynamics = _without(field, kept, z, u, field.conserved and bool(stands))
    if (decoder := model.decoder) is not None and decoder.function.n_inputs and len(places):
        decoder.function = _without(decoder.function, kept, z, u).requires_grad_(False)
        decoder.alone = decoder.alone if kept else None
    if decoder is not None and decoder.alone is not None and any(delays):  # it cannot see delayed inputs
        decoder.function, decoder.alone = decoder.alone, None
    if (noise := model.noise) is not None:
        constant = noise.prior[:1] + u[0, places] @ noise.prior[1:][places]
        noise.prior = torch.cat([constant, noise.prior[1:][kept], noise.prior[-q:]])
    info = model.info | {"input_names": [model.info["input_names"][k] for k in kept]}
    parts = ProjectedClosure(dynamics), _without(model.output_map, kept, z, u), Envelope(**buffers)
    twin = ReducedODE(
        *parts, model.encoder, decoder, info, delays if any(delays) else (), None, noise, model.positive
    )
    twin.bands = model.bands  # which tell its pace, until it has its own
    if rests(model):
        twin.envelope.z_rest.copy_(settled(twin))
    if field.hidden and stands and not dynamics.conserved:
        drift = twin(0.0, twin.envelope.z_rest) / dynamics.scale
        dynamics.weight[0, : field.hidden] -= drift[: field.hidden]
    return twin


def rests(model: ReducedODE) -> bool:
    """Whether its runs begin at a point of rest."""
    return bool((model(0.0, model.envelope.z_rest).abs() < 1e-6 * model.closure.regression.scale).all())


def settled(model: ReducedODE, u: Tensor | None = None) -> Tensor:
    """The point of rest under u that is next to the model's start, with the integrators where they are.

    If Newton's method finds none within the limits, it is that start.
    """
    start, count = model.envelope.z_rest, model.closure.regression.hidden
    z, scale = start.clone(), model.closure.regression.scale[count:]
    nudges = 1e-6 * identity(model.order, z)[count:]
    for _ in range(_NEWTON_STEPS):
        rates = model(0.0, torch.cat([z[None], z + nudges]), u)[:, count:]
        if (rates[0].abs() <= 1e-12 * scale).all():
            break
        move = torch.linalg.solve_ex((rates[1:] - rates[0]).T / 1e-6, rates[0]).result
        z[count:] -= move / (2 * move.norm()).clamp_min(1)
    is_found = (rates[0].abs() < 1e-7 * scale).all() and z.equal(model.envelope.within_limits(z))
    return z if is_found else start.clone()


def _without(
    old: KernelExpansion, kept: list[int], z: Tensor, u: Tensor, conserved: bool = False
) -> KernelExpansion:
    """The same function of fewer inputs. Least squares at the points finds the weights.

    That is exact wherever the form can hold the result, as it can with every default of `reduce`.
    """
    new, count = _blank(old, kept := kept if old.n_inputs else [], conserved), 2 * old.n_directions
    if old.directions is not None and new.directions is not None:
        fixed = u[0].clone()
        fixed[kept] = 0
        slopes = old.directions.vectors[:, 1 + old.n_states :]
        new.directions.vectors[:, 0] += slopes @ fixed[: slopes.shape[1]]
        new.weight[-count:] = old.weight[-count:] * old.gain()[-count:].sign()
    targets = old(z, u) - new(z, u[:, kept])
    if conserved:  # what the constants alone would add to the integrators is an error of the model
        still = u.clone()
        still[:, kept] = 0
        targets[:, : old.hidden] -= old(z, still)[:, : old.hidden]
    free = len(new.weight) - count
    design = (new.terms(z, u[:, kept]) @ new.basis())[:, :free]
    for k, gain in enumerate(new.gain().expand_as(new.weight).T[:, :free]):
        if k <= old.hidden:  # all later outputs may use the same features
            sizes = (design * gain.sign()).norm(dim=0).clamp_min(1e-300)
            inverse = torch.linalg.pinv(design * gain.sign() / sizes, rtol=1e-11) / sizes[:, None]
            inverse *= (sizes > 1e-300)[:, None]
        new.weight[:free, k] = inverse @ targets[:, k] / new.scale[k]
    return new


def _blank(old: KernelExpansion, kept: list[int], conserved: bool) -> KernelExpansion:
    q = old.n_states
    columns = [*range(1 + q), *(1 + q + k for k in kept)]  # among the affine terms
    kernel, centres, monomials, directions = copy.deepcopy(old.kernel), old.centres.detach(), None, None
    if not old.control_affine:
        centres = centres[:, (seen := [k - 1 for k in columns[1:]])]
        for each in kernel.modules():
            if isinstance(each, ScaledKernel) and each.log_length_scale.ndim:
                each.log_length_scale = nn.Parameter(each.log_length_scale[seen])
            if isinstance(each, Periodic):
                each.frequencies = nn.Parameter(each.frequencies[seen])
    # A constant times an integrator is a slope on it. If the integrator is conserved, it stays one even so.
    tilted = old.tilted or (old.conserved and len(kept) < old.n_inputs)
    if old.monomials is not None:
        rows = [k for k, each in enumerate(old.monomials.factors) if set(each) <= set(columns)]
        factors = [list(map(columns.index, old.monomials.factors[k])) for k in rows]
        norms = old.monomials.norms[rows]
        if tilted:
            norms = norms.where(norms > 0, old.monomials.norms.max())
        monomials = Monomials(factors, norms) if rows else None
    if old.directions is not None:
        vectors = old.directions.seen()
        directions = Directions(
            vectors[:, [k for k in columns if k < vectors.shape[1]]], old.directions.hidden
        )
    features = len(columns) + len(centres) * (1 + len(kept) * old.control_affine)
    features += (0 if monomials is None else len(monomials.factors)) + 2 * old.n_directions
    return KernelExpansion(
        old.weight.new_zeros(features, len(old.scale)),
        old.scale,
        centres,
        kernel,
        len(kept),
        old.control_affine,
        False,
        monomials,
        directions,
        old.hidden,
        conserved,
        tilted,
    )
