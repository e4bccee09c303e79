"""Putting numbers in the place of some inputs, which leaves an ordinary model with fewer."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.blocks import ColumnChange
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.envelope import AXES, Envelope
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.states import States
from kbrtorch.model.transforms import InputTransform
from kbrtorch.model.uncertainty import Bands
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import identity

_POINTS = 3000
_NEWTON_STEPS = 30
_DRIFT = 0.01  # of a state's usual rate. Less than that, or than thrice the model's error, is no drift


def all_over(envelope: Envelope, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Returns states (N, q) and scaled inputs (N, m), drawn evenly from the trained box."""
    box = torch.cat([envelope.z_region.nan_to_num(0, 2, -2), envelope.scaled_input(envelope.u_region)], 1)
    shares = box.new_tensor(np.random.default_rng(seed).random((_POINTS, box.shape[1])))
    z, u = box[0].lerp(box[1], shares).tensor_split([len(envelope.z_rest)], 1)
    return z, u


def substitute(
    model: ReducedODE, places: Sequence[int], values: Tensor, transform: InputTransform
) -> ReducedODE:
    """Returns a copy in which those inputs have those `values`. Its functions are no longer pinned.

    `transform` is for the inputs that remain.
    """
    model, old, places = copy.deepcopy(model), model.envelope, list(places)
    kept, leading = [k for k in range(model.n_inputs) if k not in places], slice(model.states.n_leading)
    (z, u), u_rest, scale = all_over(old), old.u_rest.clone(), model.closure.regression.scale
    u[:, places], u_rest[places] = (values - old.u_shift[places]) / old.u_scale[places], values
    drift = model(0.0, settled(model, u_rest), u_rest)[leading] / scale[leading]
    stands_still = bool((drift.abs() < max(_DRIFT, 3 * model.validation_error)).all())
    # A constant times a conserved state is a slope on that state.
    states = model.states.relaxed().for_inputs(kept) if places else model.states
    states = states if stands_still else states.without_conservation()

    decoder, noise = model.decoder, model.noise
    if decoder is not None:
        if decoder.function.n_inputs and places:
            decoder.function = _substituted(decoder.function, kept, z, u).requires_grad_(False)
            decoder.alone = decoder.alone if kept else None
        if decoder.alone is not None and transform.memory:  # `decode` is given only the present inputs
            decoder.function, decoder.alone = decoder.alone, None
        if decoder.errors is not None:
            decoder.errors.band = Bands.for_inputs(decoder.errors.band, model.n_inputs, kept)
    if noise is not None:
        constant = noise.prior[:1] + u[0, places] @ noise.prior[1:][places]
        noise.prior = torch.cat([constant, noise.prior[1:][kept], noise.prior[-model.order :]])
    twin = model.with_parts(  # its old bands tell its usual step, until it has its own
        closure=ProjectedClosure(_substituted(model.closure.regression, kept, z, u, states)),
        output_map=_substituted(model.output_map, kept, z, u),
        envelope=_without_inputs(old, kept, places, values),
        states=states,
        input_transform=transform,
        channels=replace(
            model.channels, input_names=[model.channels.input_names[k] for k in kept], columns={}
        ),
    )
    if rests(model):
        twin.envelope.z_rest.copy_(settled(twin))
    if stands_still:  # what drift is left is an error of the model. It is the constant's to take back
        twin.closure.regression.weight[0, leading] -= (twin(0.0, twin.envelope.z_rest) / scale)[leading]
    return twin


def rests(model: ReducedODE) -> bool:
    """Whether its runs begin at a point of rest."""
    return bool((model(0.0, model.envelope.z_rest).abs() < 1e-6 * model.closure.regression.scale).all())


def settled(model: ReducedODE, u: Tensor | None = None) -> Tensor:
    """Returns the rest point under u that is next to the model's start. Only the stable states move to it.

    If Newton's method finds none within the limits, it returns that start.
    """
    start, stable = model.envelope.z_rest, model.states.stable
    z, scale = start.clone(), model.closure.regression.scale[stable]
    steps = 1e-6 * identity(model.order, z)[stable]
    for _ in range(_NEWTON_STEPS):
        rates = model(0.0, torch.cat([z[None], z + steps]), u)[:, stable]
        if (rates[0].abs() <= 1e-12 * scale).all():
            break
        move = torch.linalg.solve_ex((rates[1:] - rates[0]).T / 1e-6, rates[0]).result
        z[stable] -= move / (2 * move.norm()).clamp_min(1)
    is_found = (rates[0].abs() < 1e-7 * scale).all() and z.equal(model.envelope.within_limits(z))
    return z if is_found else start.clone()


def _without_inputs(old: Envelope, kept: list[int], places: list[int], values: Tensor) -> Envelope:
    q = len(old.z_rest)
    names = ["u_shift", "u_scale", "u_rest", "u_region", "u_range", "u_limits"]
    names += ["dynamics_input_slope", "output_input_slope"]
    by_input = {name: getattr(old, name)[..., kept] for name in names}
    axes = old.axes[:, : min(q + len(kept), AXES)]
    axes_region = old.axes_region[:, : axes.shape[1]] - values @ axes[q:][places]
    return old.with_buffers(**by_input, axes=torch.cat([axes[:q], axes[q:][kept]]), axes_region=axes_region)


def _substituted(
    old: Expansion, kept: list[int], z: Tensor, u: Tensor, states: States | None = None
) -> Expansion:
    """Returns the same function of the `kept` inputs. Dynamics also obey their `states`.

    Least squares at the points z and u finds what the blocks cannot carry over. That is exact wherever the
    form can hold the result, as it can with every default of `reduce`.
    """
    q, kept = old.n_states, kept if old.n_inputs else []
    places = [*range(1 + q), *(1 + q + kept.index(k) if k in kept else None for k in range(old.n_inputs))]
    constants = torch.cat([z.new_zeros(1 + q), u[0, : old.n_inputs]])
    constants[[each is not None for each in places]] = 0
    change = ColumnChange(places, q, len(kept), constants)
    changing = [old.affine] if len(kept) == old.n_inputs else old.blocks
    new = old.rebuilt({each.name: each.with_columns(change) for each in changing})
    new.allowed = None
    targets = old(z, u)
    if states is not None:
        states.restrict(new)
        # What the constants alone would add to conserved states is an error of the model.
        at_rest = u.clone()
        at_rest[:, kept] = 0
        targets[:, : states.n_input_driven] -= old(z, at_rest)[:, : states.n_input_driven]
    refitted = np.zeros(len(new.weight), bool)
    for each in changing:
        refitted[new.features_of(each)] = not each.inner_parameters()
    features, errors = new.features(z, u[:, kept]), (targets - new(z, u[:, kept])) / new.scale
    allowed = (new.gain() != 0).expand_as(new.weight) & torch.from_numpy(refitted).to(z.device)[:, None]
    for rows in allowed.unique(dim=1).T:
        outputs, design = (rows == allowed.T).all(1), features[:, rows]
        sizes = design.norm(dim=0).clamp_min(1e-300)
        changes = torch.linalg.pinv(design / sizes, rtol=1e-11) @ errors[:, outputs] / sizes[:, None]
        new.weight[rows[:, None] & outputs] += changes.where(sizes[:, None] > 1e-300, 0).flatten()
    return new
