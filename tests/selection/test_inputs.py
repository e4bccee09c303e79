"""Logs with inputs that explain nothing, and inputs far beyond the log's."""

import numpy as np
import pytest
import scipy.signal
import torch
from plants import WHITE, levels, log_of

import kbrtorch as kbr


@pytest.mark.slow
def test_the_importance_of_each_input_is_the_share_of_the_output_that_it_causes():
    u = np.hstack([levels(400, seed) for seed in range(6)])
    parts = scipy.signal.lfilter([0, 0.2], [1, -0.8], (u - u.mean(0)) * [2, 0, -1, 0, 0, 0], 0)
    y = parts.sum(1) + 0.05 * WHITE[0, :400]
    model = kbr.reduce(kbr.Trajectories(np.arange(400), u, y), order=1, effort="quick", iterations=6)
    np.testing.assert_allclose(model.info["input_importance"], parts.std(0) / y.std(), atol=0.04)
    assert max(model.info["input_importance"][k] for k in (1, 3, 4, 5)) < 0.01
    assert "input importance: u1 " in str(model)


@pytest.fixture(scope="module")
def curved():
    u = levels(500, 0)
    t, y = log_of(lambda x, v: [v + 0.5 * v**3 - x[0]], lambda x, v: x[0], u, [0], noise=0.01)
    return kbr.reduce(kbr.Trajectories(t, u, y), order=1, effort="quick", iterations=8, feedthrough=True)


def test_the_summary_shows_whether_nonlinearity_paid(curved):
    assert curved.info["linear_error"] > 3 * curved.validation_error
    assert "best linear model" in str(curved)


@pytest.mark.filterwarnings("ignore::kbrtorch.ExtrapolationWarning")
def test_far_from_the_data_a_model_is_linear_in_every_back_end(curved):
    t, u = 0.1 * np.arange(60), torch.from_numpy(levels(60, 1)) * 100
    y = curved.simulate(t, u).y
    assert kbr.relative_error(curved.simulate(t, 2 * u).y, 2 * y) < 0.02
    assert 1 < float(curved.simulate([0, 20], [100, 100]).y[1]) / 100 < 2  # the plant's gain is from 1 to 1.5
    torch.testing.assert_close(curved.simulate(t, u.expand(9, -1, -1)).y[-1], y)
    gradients = []
    for sensitivities in ("autograd", "compiled"):
        inputs = u.div(50).requires_grad_()
        run = curved.rollout(t, inputs, sensitivities=sensitivities)
        torch.testing.assert_close(run.y.detach(), curved.simulate(t, u / 50).y)
        gradients += torch.autograd.grad(run.y.square().sum(), inputs)
    torch.testing.assert_close(*gradients)
