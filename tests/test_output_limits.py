"""Outputs that never leave their limits, and that may sit at one."""

import copy

import numpy as np
import pytest
import torch
from conftest import FEW, TWO_INPUTS
from ways_out import STEP, T, check_exports, check_gradients

import kbrtorch as kbr
from kbrtorch.backends.jacobian import linearise
from kbrtorch.data.dataset import Dataset
from kbrtorch.model.observer import Observer

U, U_TEST = (kbr.random_inputs(T, -1, 1, runs, seed=runs) for runs in (16, 3))


def lags(output):
    return kbr.System(
        lambda x, u: torch.cat([4 * (u - x[..., :1]), 3 * (30 * x[..., :1] - x[..., 1:])], -1), output, 2, 1
    )


@pytest.fixture
def clipped(two_by_two):
    model = copy.deepcopy(two_by_two)
    model.envelope.y_limits.copy_(torch.tensor([[-0.1, -torch.inf], [0.2, 0.15]]))
    return model


def test_an_amplifier_keeps_to_its_rails_and_is_controlled_off_them():
    amplifier = lags(lambda x: x[..., 1:].clamp(-15, 15))
    model = kbr.reduce(amplifier, T, U, order=2, output_limits=(-15, 15), **FEW)
    assert kbr.relative_error(model.simulate(T, U_TEST).y, amplifier.simulate(T, U_TEST).y) < 1e-3
    assert model.simulate(T, 100 * U_TEST).y.abs().max() == 15
    assert "output limits: y1 in [-15, 15]" in repr(model)
    saturated = model.steady_state(u=[0.9])
    assert float(model.steady_state(y=[6], z0=saturated.z).u) == pytest.approx(0.2, abs=1e-3)
    with pytest.raises(ValueError, match="outside the model's output limits"):
        model.steady_state(y=[16])

    mpc = kbr.MPC(model, STEP, 8)
    run = kbr.closed_loop(amplifier, mpc, T, np.where(T < 2, 40.0, 5)[:, None], x0=[0.9, 27])
    assert float(run.y[-1]) == pytest.approx(5, abs=0.05)
    assert mpc.plan(saturated.z, [40.0]).y.max() <= 15


@pytest.mark.slow
def test_a_logged_output_that_is_mostly_zero_is_learned():
    t, overflow = STEP * np.arange(800), lags(lambda x: (x[..., 1:] - 5).relu())
    log, test = (
        overflow.simulate(t, kbr.random_inputs(t, -1, 1, 3, hold=(0.2, 1.5), seed=k)[2]) for k in (0, 1)
    )
    log = kbr.Trajectories(t, log.u, log.y)
    assert (log.y == 0).double().mean() > 0.5
    with pytest.raises(ValueError, match="output_limits"):
        kbr.reduce(log, order=2, positive=True)
    model = kbr.reduce(log, order=2, output_limits={"y1": (0, None)}, effort="quick")
    assert kbr.relative_error(model.simulate(t, test.u).y[20:], test.y[20:]) < 0.02
    noisy = test.y + torch.tensor(np.random.default_rng(0).normal(0, 0.1, test.y.shape))
    assert model.filter(t, test.u, noisy, noise=0.1).y.min() == 0


def test_a_positive_output_keeps_its_limits_exactly_and_narrow_ones_get_a_caution():
    system = lags(lambda x: (x[..., 1:] / 20).exp())
    with pytest.warns(UserWarning, match="well outside its output_limits"):
        model = kbr.reduce(system, T, U, order=2, positive=True, output_limits=(0, 1.7), iterations=1, **FEW)
    assert 1.7 - 1e-9 < model.simulate(T, U_TEST).y.max() <= 1.7


def test_every_way_out_agrees_with_simulate(clipped, tmp_path):
    clipped.save(tmp_path / "model")
    model, u = kbr.load(tmp_path / "model"), np.column_stack([np.sin(2 * T), np.cos(3 * T)])
    assert model.simulate(T, u).y.amax(0).tolist() == pytest.approx([0.2, 0.15])
    check_exports(model, u, tmp_path)
    check_gradients(model, u[:20])


@pytest.mark.parametrize("observes", [False, True])
def test_both_jacobians_agree(clipped, coupled, observes):
    data = Dataset.of(coupled.simulate(T[:25], TWO_INPUTS[:2, :25]))
    if observes:
        clipped.observer, data = (
            Observer(torch.full((2, 2), 0.1, dtype=torch.float64), STEP),
            data.by_one_step,
        )
    residuals = np.random.default_rng(0).normal(size=(2, 24, 2))
    arrays = np.zeros((2, 2)), residuals, np.ones_like(residuals)
    fast, slow, free = (
        linearise(model, data, *arrays, np.random.default_rng(0), autograd)
        for model, autograd in ((clipped, False), (clipped, True), (clipped.without_output_limits(), False))
    )
    np.testing.assert_allclose(fast.normal_matrix(), slow.normal_matrix(), 1e-6, 1e-7)
    np.testing.assert_allclose(fast.gradient, slow.gradient, 1e-6, 1e-7)
    assert not np.allclose(fast.gradient, free.gradient, 0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"output_limits": (1, -1)}, "no value"),
        ({"output_limits": 15}, r"must be \(low, high\)"),
        ({"output_limits": {"y2": (0, 1)}}, "none of"),
        ({"output_limits": (0, 1), "field": True}, "cannot hold for a field"),
    ],
)
def test_bad_limits_are_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        kbr.reduce(lags(lambda x: x[..., 1:]), T, U, order=2, **settings)
