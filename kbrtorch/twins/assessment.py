"""Making a twin's errors, bands and region speak of the real plant."""

from __future__ import annotations

from dataclasses import replace

import torch

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.region import widen_region
from kbrtorch.fit.uncertainty import add_uncertainty_from
from kbrtorch.model.dynamics import MEASURED_ERRORS
from kbrtorch.model.uncertainty import Bands
from kbrtorch.runtime.importance import input_importance
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import HeldOut, free_run, pooled_error, set_validation_error
from kbrtorch.support.arrays import identity
from kbrtorch.twins.correction import Correction
from kbrtorch.twins.records import Records

_OF_THE_SIMULATOR = (*MEASURED_ERRORS, "speed_up", "interrupted", "input_importance", "cut_short")
_STEP_SHARE, _MOST_HALVINGS = 0.1, 4  # of the twin's error, that its time step may add


def assess(correction: Correction, records: Records) -> None:
    """Changes the correction's twin in place."""
    twin = correction.twin
    encoder, rest, simulators_error = twin.encoder, twin.envelope.z_rest, twin.validation_error
    prior = None if twin.noise is None else twin.noise.prior
    # With z itself as the original's state, every run below begins where the fit found that it did.
    twin.encoder = BalancingMap(identity(twin.order, rest), torch.zeros_like(rest))
    data = replace(records.data, x0=correction.starts)
    held_out = [HeldOut(correction.errors, data)]
    twin.forget(*_OF_THE_SIMULATOR)
    set_validation_error(twin, held_out)
    twin.info |= {
        "validated_on": "parts of the logs, by cross-validation",
        "trained_on_everything": True,
        "uncorrected_error": pooled_error(twin, [(correction.uncorrected_errors, data)]),
        "correction": correction.sizes,
        "new_states": correction.new_states,
        "scatter": correction.spread,
    }
    _refine_step(twin, data)
    widen_region(twin, data)
    add_uncertainty_from(twin, correction.draws, data, held_out, None)
    if twin.bands is not None and twin.noise is not None:
        # Held-out parts cannot show what is unknown far away.
        twin.bands.weights[Bands.POSTERIOR].clamp_(min=1)
        twin.bands.weights[Bands.CONSTANT] += min(simulators_error, twin.validation_error) ** 2
        twin.noise.prior = twin.noise.prior if prior is None else prior  # the logs may cover little
    twin.info["input_importance"] = input_importance(twin, data)
    twin.encoder, twin.observer = encoder, None


def _refine_step(twin: ReducedODE, data: Dataset) -> None:
    """Halves the time step while that matters, since a plant may be faster than its simulator."""
    step, scale, y = twin.envelope.max_step, twin.envelope.y_scale, free_run(twin, data)[0]
    for _ in range(_MOST_HALVINGS):
        step /= 2
        finer = free_run(twin, data)[0]
        if ((finer - y)[data.observed] / scale).square().mean().sqrt() < _STEP_SHARE * twin.validation_error:
            step *= 2
            return
        y = finer
