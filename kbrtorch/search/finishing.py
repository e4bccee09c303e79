"""What a model needs once its dynamics are trained: its envelope, rest point, encoder and bands."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap, CompressedMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence.evidence import Evidence, Initialisation
from kbrtorch.kernels import Gaussian
from kbrtorch.reduced.bands import CONSTANT_SIGN
from kbrtorch.reduced.encoder import RefinedMap
from kbrtorch.reduced.march import march
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import HeldOut, free_run, misses, note_errors, relative_size, score, starts_of
from kbrtorch.regression.rls import fit_rls
from kbrtorch.search.combining import Outcome
from kbrtorch.search.projection import in_batches
from kbrtorch.support.arrays import evenly_spaced, spread, to_numpy
from kbrtorch.tuning.enclosing import cover, fit_envelope, turn_region
from kbrtorch.tuning.uncertainty import BEYOND_THE_LOG, add_uncertainty

_SAMPLES = 4000
_COSTLY = 2  # a refitted encoder's error from the true starts, over that before


class _Judged(NamedTuple):
    error: float  # from the true starts, times that from starts in mid-run
    from_true_starts: float
    encoder: BalancingMap | RefinedMap


@torch.no_grad()
def finish(outcome: Outcome, model: ReducedODE, evidence: Evidence) -> None:
    """`model` is the outcome's, with any idle states added."""
    origin, data, validation = outcome.candidate.recipe.origin, evidence.runs, evidence.folds[0].validation
    if evidence.has_states and outcome.candidate.history and not model.closure.regression.hidden:
        _refine_encoder(model, origin, evidence)
    if not evidence.has_states and evidence.x_start is None:
        model.encoder = None
    starts = starts_of(model, data)
    trained, before = copy.deepcopy(model.envelope), score(model, validation)
    fit_envelope(model, data, starts, model.validation_error)
    # Training leaned on the limits, so they must stay.
    if score(model, validation) > 1.2 * before + 1e-6:
        trained.load_state_dict(model.envelope.regions(), strict=False)
        model.envelope = trained
    held_out = _report_error(outcome, model, evidence, starts)
    if not math.isfinite(model.validation_error):
        raise RuntimeError("Every model diverged on the held-out runs. Try another order, or a larger ridge.")
    turn_region(model, data, is_logged=evidence.cross_validates)
    for each in filter(None, (validation, evidence.test)):
        cover(model, each)
    if evidence.x_start is None:
        _find_rest(model, data, starts[0])
    else:
        model.envelope.z_rest.copy_(model.encode(evidence.x_start))
    if evidence.test is not None:
        held_out = [*held_out, HeldOut(misses(model, evidence.test), evidence.test)]
        model.info["selection_error"] = model.validation_error
        note_errors(model, held_out[-1:])
    add_uncertainty(model, data, held_out, evidence.varied, outcome.candidate.members[0].method)
    if model.bands is not None:
        model.bands.weights[CONSTANT_SIGN] += outcome.scatter**2
    if (varied := evidence.varied) is not None:
        model.info["varied_error"] = score(model, varied)
        model.info["worst_varied_error"] = max(
            score(model, varied.select(slice(k, k + 1))) for k in range(len(varied))
        )
    if evidence.starts is not None and model.encoder is not None:
        model.encoder = CompressedMap(evidence.starts[1], evidence.starts[0], model.encoder)
        model.info["encodes_starts"] = True
    elif not evidence.has_states:
        model.encoder = None


def _report_error(outcome: Outcome, model: ReducedODE, evidence: Evidence, starts: Tensor) -> list[HeldOut]:
    """Sets the validation error, and returns the misses that the bands should hold."""
    if (held_out := outcome.held_out) is None:
        held_out = [HeldOut(misses(model, validation := evidence.folds[0].validation), validation)]
        note_errors(model, held_out)
        return held_out
    # Those misses are the folds' models'. This one cannot be better than it is on its own runs.
    own = [HeldOut(misses(model, evidence.runs, starts), evidence.runs)]
    held_out = max(held_out, own, key=lambda each: relative_size(model, each))
    note_errors(model, held_out)
    model.info |= {
        "selection_error": outcome.candidate.error,
        "scatter": outcome.scatter,
        "trained_on_everything": True,
    }
    return [HeldOut(BEYOND_THE_LOG * found, runs) for found, runs in held_out]


def _pairs(model: ReducedODE, subsample: Dataset, most: int) -> tuple[Tensor, Tensor]:
    """True states (N, n), and the model's states (N, q) at the same moments."""
    assert subsample.x is not None
    places = subsample.observed.nonzero()
    runs, times = places[evenly_spaced(len(places), most, places.device)].T
    return subsample.x[runs, times], free_run(model, subsample)[1][runs, times]


def _refine_encoder(model: ReducedODE, origin: Initialisation, evidence: Evidence) -> None:
    """Train Π towards the model's own states. Kept if starts in mid-run gain more than true starts lose."""
    subsample, q, plain = origin.subsample, model.order, model.encoder
    trial = subsample.select(slice(None, None, 4)).windows(
        max(8, subsample.intervals // 8), keep_states=False
    )
    if not len(trial) or not isinstance(plain, BalancingMap) or origin.balancing.rank < q:
        return
    x, z = _pairs(
        model,
        subsample.select(np.arange(len(subsample)) % 4 > 0) if len(subsample) >= 4 else subsample,
        _SAMPLES,
    )
    if not z.isfinite().all():
        return
    balancing, x0 = origin.balancing, evidence.runs.x0
    # Training took a start that all runs share to be z = 0, whether or not they could rest there.
    pinned = evidence.pinned or (x0 is not None and bool((x0 == plain.x_rest).all()))

    def judged(encoder: BalancingMap | RefinedMap) -> _Judged:
        model.encoder = encoder
        own = score(model, evidence.folds[0].validation)
        return _Judged(own * score(model, trial), own, encoder)

    def refitted(x: Tensor, z: Tensor, order: int) -> _Judged:
        wide = balancing.truncate(order)
        wide = wide.with_weights(wide.weights / spread(in_batches(wide, x)))
        wide.weights[:, :q] = plain.weights
        coordinates = in_batches(wide, x)
        kernel = Gaussian(1.5 * math.sqrt(order))
        # The floor on the ridge keeps Π tame for states that no run visited.
        ridges = [10.0**power for power in range(-8, 1)]
        fit = fit_rls(coordinates, z - coordinates[:, :q], kernel=kernel, ridges=ridges, pinned=pinned)
        return judged(RefinedMap(wide, fit.function))

    before, orders = judged(plain), sorted({q, min(2 * q, balancing.rank)})
    best = min(before, *(refitted(x, z, each) for each in orders), key=lambda each: each.error)
    if not pinned and x0 is not None and best.from_true_starts > _COSTLY * before.from_true_starts:
        # Among all the samples, the starts were too few to be kept.
        starts = x0[torch.arange(count := len(x) // 4, device=x.device) * len(x0) // count]
        x, z = torch.cat([x, starts]), torch.cat([z, plain(starts)])
        best = min(best, *(refitted(x, z, each) for each in orders), key=lambda each: each.error)
    model.encoder = best.encoder


def _find_rest(model: ReducedODE, data: Dataset, first_start: Tensor) -> None:
    """For recordings: their start if the model can rest there, else where it settles at the mean input.

    With an integrator it settles nowhere, and would run off, so it keeps their start.
    """
    envelope = model.envelope
    z, seen = free_run(model, data)[1], data.observed
    usual = model(0.0, z[seen], data.nodes[seen]).square().mean(0).sqrt()

    def drift(scaled: np.ndarray) -> np.ndarray:
        u = envelope.u_shift + envelope.u_scale * first_start.new_tensor(scaled)
        return to_numpy(model(0.0, first_start, u) / usual)

    bounds = to_numpy(envelope.scaled_input(envelope.u_region)) + np.array([[-1e-6], [1e-6]])
    if not model.n_inputs:
        envelope.z_rest.copy_(first_start)
        return
    found = least_squares(drift, bounds.mean(0), bounds=bounds)
    shared = data.x0 is not None and len(data) > 1 and bool((data.x0 == data.x0[0]).all())
    if shared or model.closure.regression.hidden or abs(found.fun).max() < 0.1:
        envelope.z_rest.copy_(first_start)
        envelope.u_rest.copy_(envelope.u_shift + envelope.u_scale * first_start.new_tensor(found.x))
        return
    still = envelope.u_shift.expand(1, 5001, -1)
    durations = data.durations.median().repeat(5000)
    settled = march(model, durations, still[:, :-1, None], still, envelope.anchors.mean(0))[1][0, -1]
    envelope.z_rest.copy_(settled if settled.isfinite().all() else first_start)
