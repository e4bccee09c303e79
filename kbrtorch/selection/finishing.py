"""What a model needs once its dynamics are trained: its envelope, rest point, reported errors and bands."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.region import bound_combinations, widen_region
from kbrtorch.fit.time_step import fit_envelope
from kbrtorch.fit.uncertainty import BEYOND_THE_LOG, add_uncertainty
from kbrtorch.model.uncertainty import Bands
from kbrtorch.runtime.importance import input_importance
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import (
    HeldOut,
    error_of,
    free_run,
    pooled_error,
    scaled_errors,
    set_validation_error,
    starts_of,
)
from kbrtorch.selection.distillation import Selection
from kbrtorch.selection.encoder import refit_encoder
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.selection.varied_errors import varied_errors
from kbrtorch.support.arrays import to_numpy

_HARMFUL = 1.2  # the ratio of errors at which a new envelope is given up
_NEARLY_STILL = 0.1  # of the usual rates
_SETTLING_STEPS, _REST_ITERATIONS = 5000, 30
_TO_THE_MEAN = 1e-6  # the weight that picks one among many equilibria


@torch.no_grad()
def finish(model: ReducedODE, selection: Selection, data: TrainingData) -> None:
    """Completes in place a copy of the selected model, which may have got idle states."""
    candidate, validation = selection.candidate, data.folds[0].validation
    if data.has_states and candidate.history and not model.states.n_leading:
        refit_encoder(model, candidate.recipe.initialisation, data)
    if not data.has_states and data.x_start is None:
        model.encoder = None
    starts = starts_of(model, data.runs)
    _fit_final_envelope(model, data, starts)
    held_out = _report_error(model, selection, data, starts)
    if not math.isfinite(model.validation_error):
        raise RuntimeError("Every model diverged on the held-out runs. Try another order, or a larger ridge.")
    bound_combinations(model, data.runs, is_logged=data.cross_validates)
    for each in filter(None, (validation, data.test)):
        widen_region(model, each)
    if data.x_start is not None:
        model.envelope.z_rest.copy_(model.encode(data.x_start))
    elif model.passive_form is None:  # otherwise it rests at z = 0
        whole = min(data.whole_first_run, key=lambda each: error_of(model, each), default=None)
        _find_rest(model, data.runs, (starts if whole is None else starts_of(model, whole))[0])
    if data.test is not None:
        held_out = [*held_out, HeldOut(scaled_errors(model, data.test), data.test)]
        model.info["selection_error"] = model.validation_error
        set_validation_error(model, held_out[-1:])
    add_uncertainty(model, data.runs, held_out, data.varied, candidate.trainers[0].method)
    if model.bands is not None:
        model.bands.weights[Bands.CONSTANT] += selection.spread**2
    if selection.spread and not data.outputs_are_coordinates:  # a field's error is assessed on its entries
        _add_to_errors(model, selection.spread)
    model.info["input_importance"] = input_importance(model, data.runs)
    if model.observer is not None and not model.observer.is_trained:  # its noise levels give a faster one
        model.observer = None
    if (varied := data.varied) is not None:
        model.info |= varied_errors(data, varied, lambda some: error_of(model, varied.select(some)))


def _fit_final_envelope(model: ReducedODE, data: TrainingData, starts: Tensor) -> None:
    """If training has relied on its limits, they stay, and only the region is new."""
    validation = data.folds[0].validation
    trained, before = copy.deepcopy(model.envelope), error_of(model, validation)
    # Distillation has widened the limits of the inputs.
    model.envelope.u_limits.copy_(data.blank_envelope(model.order).u_limits)
    fit_envelope(model, data.runs, starts, model.validation_error)
    if error_of(model, validation) > _HARMFUL * before + 1e-6:
        model.envelope = trained.with_buffers(**model.envelope.regions())


def _report_error(
    model: ReducedODE, selection: Selection, data: TrainingData, starts: Tensor
) -> list[HeldOut]:
    """Sets the validation error, and returns the errors that the bands should cover."""
    if selection.held_out is None:
        validation = data.folds[0].validation
        held_out = [HeldOut(scaled_errors(model, validation), validation)]
        set_validation_error(model, held_out)
        return held_out
    # Those errors are the folds' models'. This one cannot be better than it is on its own training runs.
    own = [HeldOut(scaled_errors(model, data.runs, starts), data.runs)]
    held_out = max(selection.held_out, own, key=lambda each: pooled_error(model, each))
    set_validation_error(model, held_out)
    model.info["selection_error"] = selection.candidate.error
    model.info |= {"scatter": selection.spread, "trained_on_everything": True}
    return [HeldOut(BEYOND_THE_LOG * errors, runs) for errors, runs in held_out]


def _add_to_errors(model: ReducedODE, spread: float) -> None:
    """Held-out parts of a log are too like the rest of it. The ensemble `spread` stands for new inputs."""
    info = model.info
    info["held_out_error"] = model.validation_error
    model.validation_error = math.hypot(model.validation_error, spread)
    info["output_errors"] = [
        None if each is None else math.hypot(each, spread) for each in info["output_errors"]
    ]


def _find_equilibrium(model: ReducedODE) -> None:
    """An unstable model settles nowhere, so its rest point is the equilibrium nearest to its mean state."""
    envelope, mean = model.envelope, model.envelope.anchors.mean(0)
    units = envelope.dynamics_slope.norm(dim=1) + 1 / model.prediction_horizon

    def residuals(offsets: np.ndarray) -> np.ndarray:
        of_states, of_inputs = mean.new_tensor(offsets).split([model.order, model.n_inputs])
        rates = model(0.0, mean + of_states, envelope.u_shift + envelope.u_scale * of_inputs)
        return np.concatenate([to_numpy(rates / units), _TO_THE_MEAN * offsets])

    found = mean.new_tensor(least_squares(residuals, np.zeros(model.order + model.n_inputs)).x)
    envelope.z_rest.copy_(mean + found[: model.order])
    envelope.u_rest.copy_(envelope.u_shift + envelope.u_scale * found[model.order :])


def _find_rest(model: ReducedODE, runs: Dataset, first_start: Tensor) -> None:
    """For recordings: their start if the model can rest there, or else where it settles at the mean input.

    A start that all runs share is kept in any case. So is that of a model whose states do not all settle.
    """
    envelope = model.envelope
    if not model.n_inputs:
        envelope.z_rest.copy_(first_start)
        return
    if math.isfinite(model.prediction_horizon):
        _find_equilibrium(model)
        return
    z, seen = free_run(model, runs)[1], runs.observed
    usual_rates = model(0.0, z[seen], runs.nodes[seen]).square().mean(0).sqrt()

    def unscaled(scaled: np.ndarray) -> Tensor:
        return envelope.u_shift + envelope.u_scale * first_start.new_tensor(scaled)

    def drift(scaled: np.ndarray) -> np.ndarray:
        return to_numpy(model(0.0, first_start, unscaled(scaled)) / usual_rates)

    bounds = to_numpy(envelope.scaled_input(envelope.u_region)) + np.array([[-1e-6], [1e-6]])
    stillest = least_squares(drift, bounds.mean(0), bounds=bounds, max_nfev=_REST_ITERATIONS)
    is_shared = runs.x0 is not None and len(runs) > 1 and bool((runs.x0 == runs.x0[0]).all())
    if is_shared or model.states.n_leading or abs(stillest.fun).max() < _NEARLY_STILL:
        envelope.z_rest.copy_(first_start)
        envelope.u_rest.copy_(unscaled(stillest.x))
        return
    u, durations = (
        envelope.u_shift.expand(1, _SETTLING_STEPS + 1, -1),
        runs.durations.median().repeat(_SETTLING_STEPS),
    )
    settled = run_model(model, durations, u[:, :-1, None], u, envelope.anchors.mean(0))[1][0, -1]
    envelope.z_rest.copy_(settled if settled.isfinite().all() else first_start)
