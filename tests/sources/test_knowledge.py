"""What users say of their plant, black boxes with several starts, and periodic outputs."""

import subprocess

import numpy as np
import onnxruntime
import pytest
import scipy.signal
import torch
from conftest import U_TEST, T, U, error_on, grid

import kbrtorch as kbr
from kbrtorch.sources.angles import find_angle

QUICK = {"effort": "quick", "extra_runs": 0, "varied_runs": 0, "iterations": 8}


def lag(x, u):
    return u - x


def linear_box(A, B, C):
    return lambda t, u, *start: scipy.signal.lsim(
        (np.array(A, float), B, C, np.zeros((len(C), 1))), u, t, *start, interp=False
    )[1]


def test_a_positive_output_is_right_over_decades_everywhere(tmp_path):
    system = kbr.System(lag, lambda x: torch.cat([x, (6 * x).exp()], -1), 1, 1, output_names=["x", "NO"])
    model, truth = kbr.reduce(system, T, U, order=1, positive=["NO"], **QUICK), system.simulate(T, U_TEST).y
    assert truth[..., 1].max() > 1e3 * truth[..., 1].min()
    model.save(tmp_path / "model")
    run = (model := kbr.load(tmp_path / "model")).simulate(T, U_TEST, uncertainty=True)
    np.testing.assert_allclose(run.y[..., 1], truth[..., 1], rtol=1e-3)
    assert (run.std[..., 1] < 0.01 * run.y[..., 1]).all()
    torch.testing.assert_close(model.rollout(T[:20], U_TEST[0, :20]).y, run.y[0, :20])
    np.testing.assert_allclose(model.filter(T, U_TEST[0], truth[0]).y[20:, 1], truth[0, 20:, 1], rtol=0.01)
    np.testing.assert_allclose(
        model.simulate(T[40:], U_TEST[0, 40:], y_start=truth[0, 40:60]).y, truth[0, 40:], 0.01, 1e-3
    )
    stepper = model.stepper(0.06)
    stepper.step(U_TEST[0, 0])
    np.testing.assert_allclose(stepper.y, run.y[0, 1], rtol=1e-9)
    _, y = kbr.export.to_casadi(model, 0.06).mapaccum(101)(model.envelope.z_rest.numpy(), U_TEST[0].T.numpy())
    np.testing.assert_allclose(y.full().T, run.y[0], rtol=1e-8, atol=1e-12)
    assert in_c(model, U_TEST[0, 0], tmp_path) == pytest.approx(run.y[0, 1, 1].item(), rel=1e-9)


def in_c(model, u, folder, steps=1):
    """The last output after some steps of 0.06."""
    kbr.export.to_c(model, folder)
    (folder / "main.c").write_text(
        f"""#include <stdio.h>\n#include "model.h"
        int main(void) {{
            model_state s; double u[] = {{{float(u)!r}}}, y[MODEL_OUTPUTS];
            model_init(&s);
            for (int k = 0; k < {steps}; k++) model_step(&s, u, 0.06);
            model_output(&s, u, y), printf("%.17g", y[MODEL_OUTPUTS - 1]);
        }}"""
    )
    subprocess.run(["cc", "main.c", "model.c", "-lm"], cwd=folder, check=True)
    return float(subprocess.check_output(folder / "a.out"))


def test_a_positive_output_of_a_log_or_a_black_box_that_is_not_is_refused():
    box = kbr.systems.from_simulator(linear_box([[-1]], [[1]], [[1]]))
    with pytest.raises(ValueError, match="no logarithm"):
        kbr.reduce(box.simulate(T, U), order=1, positive=True)
    with pytest.raises(kbr.SimulationError, match="no logarithm"):
        kbr.reduce(box, T, U, order=1, positive=[0])


@pytest.mark.slow
def test_weights_choose_the_output_that_one_state_follows_and_the_other_is_named():
    system = kbr.systems.from_matrices(
        np.diag([-0.5, -12]), [[0.5], [12]], np.eye(2), output_names=["slow", "fast"]
    )
    for good, poor in ((0, 1), (1, 0)):
        names = system.output_names
        with pytest.warns(UserWarning, match=f"% for {names[poor]}. Do not trust that"):
            model = kbr.reduce(system, T, U, order=1, output_weights={names[good]: 100}, **QUICK)
        errors = model.info["output_errors"]
        assert errors[good] < 0.01 < 0.25 < errors[poor]
    assert "error of each output: slow" in str(model)


@pytest.mark.parametrize("is_black_box", [False, True])
def test_a_stated_dead_time_of_a_simulator_needs_no_states(is_black_box):
    def late(t, u):
        return linear_box([[-2]], [[2]], [[1]])(t, np.pad(u, ((15, 0), (0, 0)))[: len(t)])

    # 60 lags stand for the pipe.
    rates = np.array([60 / 0.9] * 60 + [2])
    chain = kbr.systems.from_matrices(
        rates[:, None] * (np.eye(61, k=-1) - np.eye(61)), rates[0] * np.eye(61, 1), np.eye(1, 61, 60)
    )
    source = kbr.systems.from_simulator(late) if is_black_box else chain
    model = kbr.reduce(source, T, U, order=1, dead_time=0.9, **QUICK)
    assert model.delays == [0.9]
    assert kbr.relative_error(model.simulate(T, U_TEST).y, source.simulate(T, U_TEST).y) < (
        1e-3 if is_black_box else 0.04
    )


@pytest.mark.slow
def test_what_is_said_of_integrators_and_dead_time_overrides_the_search():
    leaking = kbr.systems.from_matrices(*(matrices := ([[-0.02, 1], [0, -3]], [[0], [3]], [[1, 0]])))
    for source in (leaking, kbr.systems.from_simulator(linear_box(*matrices))):
        assert "integrators: 1" in str(
            kbr.reduce(source, T, U[:12], order=2, integrators=1, **QUICK | {"iterations": 0})
        )
    t = grid(40, 400)
    u = kbr.random_inputs(t, -1, 1, 1, hold=(0.3, 2))[0]
    y = kbr.systems.from_matrices([[0]], [[1]], [[1]]).simulate(t, u.roll(8)).y
    log = kbr.Trajectories(t, u, y)
    model = kbr.reduce(log, order=1, integrators=0, dead_time=0, effort="quick", iterations=2)
    assert ("integrators" not in str(model), model.delays) == (True, [])


def test_an_integrator_starts_where_its_log_did_even_if_that_was_in_motion():
    servo, t = kbr.systems.from_matrices([[0, 1], [0, -1]], [[0], [1]], [[1, 0]]), grid(30, 300)
    u = kbr.random_inputs(t, -0.5, 1, 1, hold=(0.3, 2))[0]
    log = kbr.Trajectories(t, u, y := servo.simulate(t, u, x0=[2.0, -3.0]).y)
    model = kbr.reduce(log, order=2, integrators=1, dead_time=0, effort="quick", iterations=4)
    assert kbr.relative_error(model.simulate(t, u).y, y) < 0.02


def test_an_integrator_is_found_beside_a_slow_mode_and_runs_begin_at_any_charge():
    box = linear_box(np.diag([0, -0.25]), [[0.2], [0.25]], [[1, 1]])
    source = kbr.systems.from_simulator(lambda t, u, start: box(t, u, [start[0], 0]), start=[0.5])
    model = kbr.reduce(source, T, U, x0=np.linspace(-1, 2, 24)[:, None], order=2, **QUICK)
    for start in ({}, {"x0": [1.7]}):
        np.testing.assert_allclose(
            model.simulate(T, U_TEST, **start).y, source.simulate(T, U_TEST, **start).y, atol=0.01
        )
    parked = model.simulate(np.arange(3000), np.arange(3000) < 2, x0=[1.0]).y[200:]
    np.testing.assert_allclose(parked, 1.4, atol=0.01)
    assert parked.max() - parked.min() < 1e-6


def shaft(h):
    return kbr.System(lambda x, u: torch.stack([8 * x[..., 1], u[..., 0] - x[..., 1]], -1), h, 2, 1)


@pytest.mark.parametrize("period", [0.07, 1.0, 9.0, None])
def test_a_period_is_found_where_there_is_one(period):
    def h(x):
        angle = 2 * np.pi * x[..., :1] / period if period else x[..., :1] ** 2 / 20
        return x[..., 1:] * angle.sin() + 0.3 * (3 * angle).cos() + 0.1 * x[..., :1]

    runs = (system := shaft(h)).simulate(T, U[:6], tolerance=1e-4)
    angle = find_angle(
        system, torch.tensor([1.0, 0]).double(), runs.x.flatten(0, 1), runs.u.flatten(0, 1), None
    )
    if period is None:
        assert angle is None
    else:
        assert (2 * np.pi * angle.direction[0].item(), angle.harmonics) == (pytest.approx(period, 1e-6), 3)


@pytest.mark.slow
def test_an_output_that_is_periodic_in_an_angle_holds_for_any_number_of_turns(tmp_path):
    system = shaft(
        lambda x: torch.cat([x[..., 1:], (1 + x[..., 1:]) * x[..., :1].sin() + (2 * x[..., :1]).cos()], -1)
    )
    kbr.reduce(system, T, U, order=2, **QUICK).save(tmp_path / "model")
    model, t = kbr.load(tmp_path / "model"), grid(60, 1000)
    assert max(model.info["output_errors"]) < 1e-3
    assert error_on(model, system, t, np.ones(1001)) < 0.01
    expected = model.simulate(T, np.ones(101))
    torch.testing.assert_close(model.rollout(T[:20], np.ones(20)).y, expected.y[:20])
    assert in_c(model, 1, tmp_path, 100) == pytest.approx(expected.y[-1, 1].item(), abs=1e-8)
    session = onnxruntime.InferenceSession(kbr.export.to_onnx(model, tmp_path / "step.onnx", 0.06))
    (y,) = session.run(["y"], {"z": expected.z.numpy(), "u": np.ones((101, 1))})
    np.testing.assert_allclose(y, expected.y, atol=1e-8)

    real = kbr.System(lambda x, u: system.f(x, 1.02 * u), system.h, 2, 1)
    twin = kbr.calibrate(model, real.simulate(T, U[:3], states=False))
    assert error_on(twin, real) < error_on(model, real) / 3
