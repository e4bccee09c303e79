"""Making a twin's errors, bands and region speak of the real plant."""

from __future__ import annotations

from dataclasses import replace

import torch

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.bands import CONSTANT_SIGN
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import HeldOut, free_run, note_errors, relative_size
from kbrtorch.support.arrays import identity
from kbrtorch.tuning.enclosing import cover
from kbrtorch.tuning.uncertainty import add_uncertainty_from
from kbrtorch.twins.correction import Correction
from kbrtorch.twins.records import Records

_OF_THE_SIMULATOR = (
    *("test_error", "least_squares_test_error", "selection_error", "varied_error", "worst_varied_error"),
    *("columns", "speed_up", "interrupted"),
)
_STEP_SHARE, _MOST_HALVINGS = 0.1, 4  # of the twin's error, that its time step may add


def assess(twin: ReducedODE, model: ReducedODE, records: Records, correction: Correction) -> None:
    """`model` is what the twin was made from."""
    # With z itself as the original's state, every run below begins where the fit found that it did.
    encoder = twin.encoder
    rest = twin.envelope.z_rest
    prior = None if twin.noise is None else twin.noise.prior
    twin.encoder = BalancingMap(identity(twin.order, rest), torch.zeros_like(rest))
    data = replace(records.data, x0=correction.starts)
    twin.info = {key: each for key, each in twin.info.items() if key not in _OF_THE_SIMULATOR}
    note_errors(twin, held_out := [HeldOut(correction.misses, data)])
    twin.info |= {
        "validated_on": "parts of the logs, by cross-validation",
        "trained_on_everything": True,
        "uncorrected_error": relative_size(twin, [(correction.plain_misses, data)]),
        "correction": correction.sizes,
        "scatter": correction.scatter,
    }
    _refine_step(twin, data)
    cover(twin, data)
    add_uncertainty_from(twin, correction.draws, data, held_out, None)
    if twin.bands is not None and twin.noise is not None:
        twin.bands.weights[0].clamp_(min=1)  # held-out parts cannot show how little is known far from them
        twin.bands.weights[CONSTANT_SIGN] += min(model.validation_error, twin.validation_error) ** 2
        twin.noise.prior = twin.noise.prior if prior is None else prior  # the logs may cover little
    twin.encoder = encoder


def _refine_step(twin: ReducedODE, data: Dataset) -> None:
    """A plant may be faster than its simulator."""
    step, scale, y = twin.envelope.max_step, twin.envelope.y_scale, free_run(twin, data)[0]
    for _ in range(_MOST_HALVINGS):
        step /= 2
        change = ((finer := free_run(twin, data)[0]) - y)[data.observed] / scale
        if change.square().mean().sqrt() < _STEP_SHARE * twin.validation_error:
            step *= 2
            return
        y = finer
