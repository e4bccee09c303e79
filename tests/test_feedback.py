"""Plants that were logged under feedback, and unstable ones from every kind of source."""

import copy

import control
import numpy as np
import pytest
import scipy.signal
import torch
from plants import WHITE, levels

import kbrtorch as kbr
from kbrtorch.data.dataset import Dataset
from kbrtorch.selection.feedback import inputs_follow_outputs

STEP = 0.05
POLE = 1.5


def under_pi_control(seed):
    """A lag of gain 2, with an unmeasured load that the controller answers."""
    random, set_point = np.random.default_rng(seed), np.repeat(WHITE[0, :30], 50) / 2
    load = scipy.signal.lfilter([0.03], [1, -0.98], random.normal(size=1500))
    x, integral, u, y = 0, 0, [], []
    for wanted, push in zip(set_point, load, strict=True):
        y.append(x + 0.01 * random.normal())
        integral += 0.1 * (wanted - y[-1])
        u.append(wanted - y[-1] + integral)
        x = 0.9 * x + 0.2 * (u[-1] + push)
    return kbr.Trajectories(np.arange(1500), u, y)


def static_gain(model):
    A, B, C, D = model.linearize()
    return float(D - C @ torch.linalg.solve(A, B))


def test_feedback_does_not_bias_the_gain():
    log, settings = under_pi_control(1), {"order": 1, "effort": "quick", "dynamics_kernel": "linear"}
    with pytest.warns(
        UserWarning, match=r"feedback. If so, that has biased the model.*Leave objective unset"
    ):
        biased = kbr.reduce(log, objective="simulation", output_kernel="linear", **settings)
    chosen = kbr.reduce(log, output_kernel="linear", **settings)
    assert "objective: prediction error" in str(chosen)
    assert not any("hysteresis" in each for model in (biased, chosen) for each in model.info["cautions"])
    assert abs(static_gain(chosen) - 2) < 0.2 < (2 - static_gain(biased)) / 2
    bias = 2 - static_gain(biased)
    kbr.fine_tune(biased, log, validation=log, objective="prediction", iterations=10)
    assert abs(2 - static_gain(biased)) < bias / 2


def balanced_pendulum(t, pushes, step=STEP, noise=0.0):
    """θ̈ = POLE² (sin θ + u) under a sampled PD controller. Returns the applied input and θ."""
    random, angle, speed, rows = np.random.default_rng(len(t)), 0, 0, []
    for push in np.ravel(pushes):
        u = push - 2.5 * angle - 1.2 * speed
        rows.append((u, angle + noise * random.normal()))
        felt = u + 10 * noise * random.normal()
        for _ in range(20):
            angle += step / 40 * speed
            speed += step / 20 * POLE**2 * (np.sin(angle) + felt)
            angle += step / 40 * speed
    return np.array(rows)


def pendulum_log(samples, seed, step=STEP):
    t = step * np.arange(samples)
    return kbr.Trajectories(t, *balanced_pendulum(t, levels(samples, seed) / 3, step, noise=1e-3).T)


@pytest.fixture(scope="module")
def upright():
    return kbr.reduce(pendulum_log(1200, 0), order=2, effort="quick", iterations=8, test=pendulum_log(400, 1))


def poles_of(model):
    return np.sort(np.linalg.eigvals(model.linearize().A).real)


def test_an_unstable_plant_is_learned_from_its_log(upright):
    np.testing.assert_allclose(poles_of(upright), [-POLE, POLE], rtol=0.05)
    assert upright.prediction_horizon == pytest.approx(2 / POLE, rel=0.1)
    assert f"up to {upright.prediction_horizon:.3g} ahead" in str(upright)
    assert upright.info["test_error"] < 2 * upright.validation_error < 0.2
    assert upright(0.0, upright.envelope.z_rest).abs().max() < 1e-6


@pytest.mark.parametrize("step", [STEP, STEP / 2])
def test_it_predicts_from_a_long_y_start_within_its_bands(upright, tmp_path, step):
    upright.save(tmp_path / "model")
    test, count = pendulum_log(2400, 2, step), round(upright.prediction_horizon / step)
    u, y = (each.unfold(0, 200 + count, 100).mT for each in (test.u, test.y))
    run = kbr.load(tmp_path / "model").simulate(
        test.t[: 200 + count], u, y_start=y[:, :200], uncertainty=True
    )
    errors = (run.y - y)[:, 200:]
    assert errors.std() < 2 * upright.validation_error * test.y.std()
    assert (errors.abs() < 2 * run.std[:, 200:]).double().mean() > 0.85
    assert run.std[:, -1].mean() > 2 * run.std[:, 200].mean()


def test_gradients_pass_through_its_observer(upright):
    test = pendulum_log(40, 3)
    y_start, direction = test.y[:30].clone().requires_grad_(), torch.from_numpy(WHITE[:1, :30].T)
    upright.rollout(test.t, test.u, y_start=y_start).y[-1].sum().backward()
    ahead, behind = (
        upright.simulate(test.t, test.u, y_start=test.y[:30] + each * direction).y[-1]
        for each in (1e-6, -1e-6)
    )
    assert float((y_start.grad * direction).sum()) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-3)


def test_its_filter_follows_the_plant_for_as_long_as_that_is_held(upright):
    test = pendulum_log(1500, 4)
    blind = test.y.clone()
    blind[1::2] = torch.nan
    assert (upright.filter(test.t, test.u, blind).y - test.y)[50:].std() < 2.5e-3


def test_it_is_fine_tuned_by_prediction_and_refuses_free_runs(upright):
    model, log = copy.deepcopy(upright), pendulum_log(600, 5)
    with torch.no_grad():
        model.closure.regression.weight.mul_(1.2)
    assert poles_of(model)[1] > 1.15 * POLE
    assert poles_of(kbr.fine_tune(model, log, iterations=6))[1] == pytest.approx(POLE, rel=0.06)
    with pytest.raises(ValueError, match=r"unstable.*Leave objective unset"):
        kbr.fine_tune(model, log, objective="simulation")
    with pytest.raises(ValueError, match=r"unstable.*fine_tune"):
        kbr.calibrate(model, log)


def test_a_black_box_under_its_own_controller():
    t = STEP * np.arange(200)
    runs = kbr.systems.from_simulator(balanced_pendulum).simulate(t, kbr.random_inputs(t, -0.3, 0.3, runs=5))
    model = kbr.reduce(
        kbr.Trajectories(t, runs.y[..., :1], runs.y[..., 1:]), order=2, effort="quick", iterations=8
    )
    np.testing.assert_allclose(poles_of(model), [-POLE, POLE], rtol=0.02)


@pytest.mark.parametrize("horizon", [4, 600])
def test_a_growing_mode_hides_no_others_at_any_horizon(horizon):
    poles = np.array([1, -0.1, -3, -9, -20, -45])
    plant = control.ss(np.diag(poles), np.ones((6, 1)), [[1, -2, 1.5, -1, 0.2, 0.1]], 0)
    t, s = np.linspace(0, horizon, 201), 1j * np.geomspace(0.01, 10, 30)
    model = kbr.reduce(plant, t, kbr.random_inputs(t, -1, 1, runs=8), order=4, effort="quick")
    assert poles_of(model)[-1] == pytest.approx(1, rel=1e-3)
    assert abs(kbr.export.to_control(model.linearize())(s) - plant(s)).max() < 0.01 * abs(plant(s)).max()


def test_a_pendulum_that_would_fall_is_held_upright_on_request():
    def rates(x, u):
        return torch.stack([x[..., 1], POLE**2 * (x[..., 0].sin() + u[..., 0].tanh())], -1)

    system, t = kbr.System(rates, lambda x: x[..., :1], 2, 1), np.linspace(0, 10, 101)
    with pytest.warns(UserWarning, match="held only under inputs of 1/"):
        model = kbr.reduce(
            system,
            t,
            kbr.random_inputs(t, -3, 3, 8),
            order=2,
            objective="prediction",
            effort="quick",
            iterations=8,
        )
    np.testing.assert_allclose(poles_of(model), [-POLE, POLE], rtol=0.02)
    assert model.validation_error < 0.02


@pytest.mark.slow
def test_a_mode_that_no_input_reaches_is_left_out():
    t = np.linspace(0, 10, 51)
    system = kbr.systems.from_matrices(np.diag([1, -1]), [0, 1], [1, 1])
    model = kbr.reduce(system, t, kbr.random_inputs(t, -1, 1, 4), order=1, effort="quick")
    assert (poles_of(model), model.prediction_horizon) == pytest.approx((-1, np.inf))


def test_only_a_closed_loop_lets_the_outputs_predict_the_inputs():
    assert all(inputs_follow_outputs(Dataset.of(under_pi_control(seed))) for seed in range(3))
    u = levels(300, 0)
    noises = np.random.default_rng(0).normal(size=(40, 300, 1))
    alarms = [inputs_follow_outputs(Dataset.of(kbr.Trajectories(np.arange(300), u, each))) for each in noises]
    assert sum(alarms) <= 5
