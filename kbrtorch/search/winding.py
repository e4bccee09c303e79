"""Giving a model of an angle and of the shapes of waves the system's own, periodic outputs."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.evidence.angles import Angle
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.kernels import UNSEEN, Kernel, Periodic, Polynomial
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import free_run, score
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.regression.rls import RIDGES, blank_expansion, fit_terms
from kbrtorch.support.arrays import evenly_spaced, identity, spread

_SAMPLES, _CENTRES, _DEGREES = 4000, 300, 3
_SHARE = 0.3  # of the model's own error, that a smaller kernel may add


@torch.no_grad()
def wind(model: ReducedODE, evidence: Evidence, angle: Angle, weights: list[float] | None) -> Evidence:
    """Changes the model in place. Returns the evidence with the same outputs. `weights` are the user's."""
    envelope, old, wound = model.envelope, model.output_map, _wound(evidence, angle)
    z, u = _samples(model, evidence.runs)
    scale = wound.blank_envelope(model.order).y_scale
    # What is not periodic stays a combination of the old outputs.
    kept = z.new_zeros(model.n_outputs, len(scale))
    kept[: int((~angle.periodic).sum())] = identity(len(scale), z)[~angle.periodic]
    kept[-1, angle.periodic] = angle.trend
    kept *= envelope.y_scale[:, None] / scale

    frequencies = _frequencies(model, z, u)
    z[:, 0] += z.new_tensor(np.random.default_rng(0).uniform(0, 2 * math.pi, len(z))) / frequencies[0]
    y, u = angle.wound(model.output(z, u)), envelope.scaled_input(u)[:, : old.n_inputs]
    targets = ((y - wound.y_shift) / scale - old(z, u) @ kept)[:, angle.periodic]
    waves = _fitted(z, u, targets, Periodic(frequencies, angle.harmonics), old.pinned, model.validation_error)

    weight = pad(old.weight * old.scale @ kept, (0, 0, 0, len(waves.centres)))
    weight[old.n_unpenalised :] = weight[old.n_unpenalised :].roll(len(waves.centres), 0)
    waves.weight[1 - old.pinned] = 0
    weight[: len(waves.weight), angle.periodic] += waves.weight * waves.scale
    model.output_map = KernelExpansion(
        *(weight, torch.ones_like(scale), waves.centres.detach(), waves.kernel, old.n_inputs),
        *(False, old.pinned, old.monomials, old.directions),
    )
    envelope.y_shift, envelope.y_scale = wound.y_shift.clone(), scale
    envelope.output_slope, model.n_outputs = kept.T @ envelope.output_slope, len(scale)
    model.info |= {"output_names": wound.output_names, "output_weights": weights}
    model.info["validation_error"] = score(model, wound.folds[0].validation)
    return wound


def _wound(evidence: Evidence, angle: Angle) -> Evidence:
    def wound(runs: Dataset) -> Dataset:
        return replace(runs, y=torch.stack(list(map(angle.wound, runs.y))))

    test, varied = (None if each is None else wound(each) for each in (evidence.test, evidence.varied))
    return replace(
        evidence,
        runs=wound(evidence.runs),
        folds=[Fold(*map(wound, each)) for each in evidence.folds],
        y_shift=angle.system.y_rest,
        output_names=angle.system.output_names,
        test=test,
        varied=varied,
    )


def _samples(model: ReducedODE, runs: Dataset) -> tuple[Tensor, Tensor]:
    z, u = free_run(model, runs)[1][runs.observed], runs.nodes[runs.observed]
    inside = (z == model.envelope.within_limits(z)).all(1).nonzero()[:, 0]
    some = inside[evenly_spaced(len(inside), _SAMPLES, z.device)]
    return z[some], u[some]


def _frequencies(model: ReducedODE, z: Tensor, u: Tensor) -> Tensor:
    """The slopes of the angle by z, and by any inputs of the output map. That by the integrator is exact."""
    angles, first = model.output(z, u)[:, -1], identity(model.order, z)[0]
    exact = model.output(z[0] + first, u[0])[-1] - angles[0]
    others = torch.linalg.pinv(pad(z[:, 1:], (0, 1), value=1)) @ (angles - exact * z[:, 0])
    return pad(torch.cat([exact[None], others[:-1]]), (0, model.output_map.n_inputs))


def _fitted(
    z: Tensor, u: Tensor, targets: Tensor, periodic: Periodic, pinned: bool, own_error: float
) -> KernelExpansion:
    """With the periodic kernel times a polynomial one of the other states, of the least degree that does."""
    lengths = spread(torch.cat([z, u], 1)) * math.sqrt(z.shape[1] + u.shape[1])
    lengths[0], fits = UNSEEN, []
    kernels: list[Kernel] = [periodic, *(periodic * Polynomial(k + 1, lengths) for k in range(_DEGREES))]
    for kernel in kernels:
        function = blank_expansion(z, u, targets, kernel, _CENTRES, False, pinned)
        function.hidden = 1  # the least slope on the angle would grow without end
        fit = fit_terms(function, function.terms(z, u), targets, RIDGES)[0]
        fits.append((float(fit.leave_one_out.amin(0).max().sqrt()), function))
        if fits[-1][0] < _SHARE * own_error:
            break
    least = min(error for error, _ in fits)
    return next(function for error, function in fits if error <= (1 + _SHARE) * least)
