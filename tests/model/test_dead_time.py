"""The input transform that delays each input."""

import pickle

import numpy as np
import pytest
import torch
import torchdiffeq
from conftest import U_TEST, T

import kbrtorch as kbr


@pytest.mark.parametrize("delay", [0.18, 0.2, 0.02])
def test_every_way_of_running_keeps_a_dead_time(model, delay):
    pulse = kbr.signals.Pulse(0.6, 1.2)
    expected = model.simulate(T, kbr.signals.Pulse(0.6 + delay, 1.2)).y
    model.delays = [delay]
    for u in (pulse, pulse(T + 1e-9)):
        torch.testing.assert_close(model.simulate(T, u).y, expected, atol=1e-5, rtol=0)
    run = model.simulate(T, U_TEST[0])
    assert torch.equal(run.u, U_TEST[0])
    torch.testing.assert_close(model.rollout(T, U_TEST[0]).y, run.y)
    stepper = model.stepper(np.float64(0.06))
    for k in range(100):
        stepper = pickle.loads(pickle.dumps(stepper)) if k == 50 else stepper
        np.testing.assert_allclose(stepper.step(U_TEST[0, k]), run.y[k + 1], atol=1e-10)
    driven = model.driven_by(pulse)
    with torch.no_grad():
        z = torchdiffeq.odeint(
            driven, model.envelope.z_rest, T, options=driven.options(T), rtol=1e-5, atol=1e-7
        )
    torch.testing.assert_close(model.output(z), expected, atol=1e-3, rtol=0)
