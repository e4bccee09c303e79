"""What a model needs once its dynamics are trained: its envelope, rest point, encoder and decoder."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.kernels import Gaussian
from kbrtorch.reduced.encoder import RefinedMap
from kbrtorch.reduced.march import march
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import free_run, score, starts_of
from kbrtorch.regression.rls import fit_rls
from kbrtorch.search.projection import in_batches
from kbrtorch.support.arrays import evenly_spaced, spread, to_numpy
from kbrtorch.tuning.calibration import calibrate, cover, turn_region
from kbrtorch.tuning.tuner import Method
from kbrtorch.tuning.uncertainty import add_uncertainty

_SAMPLES = 4000
_DECODER_NUMBERS = 20_000_000


@torch.no_grad()
def finish(model: ReducedODE, evidence: Evidence, method: Method, decoder: bool) -> None:
    if evidence.has_states and model.info["history"] and not model.closure.regression.hidden:
        _refine_encoder(model, evidence)
    if not evidence.has_states and evidence.x_start is None:
        model.encoder = None
    data = evidence.everything or evidence.training
    starts = starts_of(model, data)
    trained, before = copy.deepcopy(model.envelope), score(model, evidence.validation)
    calibrate(model, data, starts, model.validation_error)
    # Training leaned on the limits, so they must stay.
    if score(model, evidence.validation) > 1.2 * before + 1e-6:
        trained.load_state_dict(model.envelope.regions(), strict=False)
        model.envelope = trained
    if not model.info.get("trained_on_everything"):
        model.info["validation_error"] = score(model, evidence.validation)
    if not math.isfinite(model.validation_error):
        raise RuntimeError("Every model diverged on the held-out runs. Try another order, or a larger ridge.")
    turn_region(model, data, evidence.uncut is not None)
    typical = [each for each in (evidence.validation, evidence.audit) if each is not None]
    for each in typical:
        cover(model, each)
    if evidence.x_start is None:
        _find_rest(model, data, starts[0])
    else:
        model.envelope.z_rest.copy_(model.encode(evidence.x_start))
    add_uncertainty(model, data, typical, evidence.varied, method)
    _report_errors(model, evidence)
    if not evidence.has_states:
        model.encoder = None
    if decoder:
        _fit_decoder(model, evidence)


def _report_errors(model: ReducedODE, evidence: Evidence) -> None:
    info, varied = model.info, evidence.varied
    if evidence.audit is not None:
        info["selection_error"], info["validation_error"] = (
            model.validation_error,
            score(model, evidence.audit),
        )
    if varied is not None:
        info["varied_error"] = score(model, varied)
        info["worst_varied_error"] = max(
            score(model, varied.select(slice(k, k + 1))) for k in range(len(varied))
        )


def _pairs(model: ReducedODE, pilot: Dataset, most: int) -> tuple[Tensor, Tensor]:
    """True states (N, n), and the model's states (N, q) at the same moments."""
    assert pilot.x is not None
    places = pilot.observed.nonzero()
    runs, times = places[evenly_spaced(len(places), most, places.device)].T
    return pilot.x[runs, times], free_run(model, pilot)[1][runs, times]


def _refine_encoder(model: ReducedODE, evidence: Evidence) -> None:
    """Train Π towards the model's own states. Kept if starts in mid-run gain more than true starts lose."""
    pilot, q, plain = evidence.pilot, model.order, model.encoder
    trial = pilot.select(slice(None, None, 4)).windows(max(8, pilot.intervals // 8), keep_states=False)
    if not len(trial) or not isinstance(plain, BalancingMap):
        return
    x, z = _pairs(model, pilot.select(np.arange(len(pilot)) % 4 > 0) if len(pilot) >= 4 else pilot, _SAMPLES)
    if not z.isfinite().all():
        return
    balancing = evidence.balancings[model.info["balancing"]]

    def error() -> float:
        return score(model, trial) * score(model, evidence.validation)

    best: BalancingMap | RefinedMap = plain
    lowest = error()
    for order in sorted({q, min(2 * q, balancing.rank)}):
        wide = balancing.truncate(order)
        wide = wide.with_weights(wide.weights / spread(in_batches(wide, x)))
        wide.weights[:, :q] = plain.weights
        coordinates = in_batches(wide, x)
        kernel = Gaussian(1.5 * math.sqrt(order))
        # The floor on the ridge keeps Π tame for states that no run visited.
        ridges = [10.0**power for power in range(-8, 1)]
        fit = fit_rls(
            coordinates, z - coordinates[:, :q], kernel=kernel, ridges=ridges, pinned=evidence.pinned
        )
        model.encoder = RefinedMap(wide, fit.function)
        if (reached := error()) < lowest:
            best, lowest = model.encoder, reached
    model.encoder = best


def _fit_decoder(model: ReducedODE, evidence: Evidence) -> None:
    assert model.encoder is not None
    rest = model.encoder.x_rest
    x, z = _pairs(model, evidence.pilot, max(200, min(_SAMPLES, _DECODER_NUMBERS // len(rest))))
    kernel = Gaussian(1.5 * math.sqrt(model.order))
    fit = fit_rls(z, x - rest, kernel=kernel, ridges=[1e-10, 1e-8, 1e-6, 1e-4, 1e-2], pinned=evidence.pinned)
    model.decoder = fit.function.requires_grad_(False)


def _find_rest(model: ReducedODE, data: Dataset, first_start: Tensor) -> None:
    """For recordings: their start if the model can rest there, else where it settles at the mean input."""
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
    if shared or abs(found.fun).max() < 0.1:
        envelope.z_rest.copy_(first_start)
        envelope.u_rest.copy_(envelope.u_shift + envelope.u_scale * first_start.new_tensor(found.x))
        return
    still = envelope.u_shift.expand(1, 5001, -1)
    durations = data.durations.median().repeat(5000)
    settled = march(model, durations, still[:, :-1, None], still, envelope.anchors.mean(0))[1][0, -1]
    envelope.z_rest.copy_(settled if settled.isfinite().all() else first_start)
