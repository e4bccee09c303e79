"""Fitting where a run began."""

import numpy as np
import pytest
import torch
from conftest import T, U

from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import Dataset
from kbrtorch.runtime.initial_states import PRECISE, Window, differentiable_starts, fit_in_torch, fit_starts


def fit_starts_in_torch(model, durations, pieces, nodes, y, noise):
    return fit_in_torch(model, Window(durations, pieces, nodes, y), noise, PRECISE)[:, 1]


@pytest.mark.parametrize("runs", [1, 9])
def test_starts_are_found_in_c_as_in_torch(model, cascade, runs):
    durations, pieces, nodes = Dataset.of(cascade.simulate(T[:30], U[:runs, :30], tolerance=1e-3)).inputs
    true = torch.from_numpy(np.random.default_rng(0).normal(size=(runs, 2)))
    y = run_model(model, durations, pieces, nodes, true)[0]
    y[:, ::3] = torch.nan
    for find in (fit_starts, fit_starts_in_torch):
        torch.testing.assert_close(find(model, durations, pieces, nodes, y, 1e-6), true, rtol=0, atol=1e-4)


def test_outputs_that_fit_better_than_supposed_get_more_say_in_the_start(model, cascade):
    inputs = Dataset.of(cascade.simulate(T[:12], U[:3, :12], tolerance=1e-3)).inputs
    true = model.envelope.anchors[[0, -1, 0]]
    y = run_model(model, *inputs, true)[0]
    y[2, ::2] += 0.5 * model.envelope.y_scale
    fast, converged = fit_starts(model, *inputs, y, 0.05), fit_starts_in_torch(model, *inputs, y, 0.05)
    in_c = differentiable_starts(model, run_model, Window(*inputs, y), 0.05)
    torch.testing.assert_close(in_c, converged, rtol=0, atol=1e-4)
    torch.testing.assert_close(fast, converged, rtol=0, atol=0.1)
    torch.testing.assert_close(fast[:2], true[:2], rtol=0, atol=0.05)  # the pull alone leaves over 0.2
    torch.testing.assert_close(
        fast[2:], fit_starts(model, inputs[0], inputs[1][2:], inputs[2][2:], y[2:], 0.05)
    )
