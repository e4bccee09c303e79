"""Hysteresis: its elements against their differential equations, learning it, and every way of running it."""

import copy
import subprocess
import warnings

import conftest
import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from ways_out import STEP, T, check_exports, check_gradients

import kbrtorch as kbr
from kbrtorch.model import hysteresis_elements
from kbrtorch.model.dead_time import dead_time_of
from kbrtorch.model.hysteresis import Hysteresis
from kbrtorch.model.hysteresis_elements import Element, element_states

ELEMENTS = [Element(0, 0.15, 1e-4, 0.5), Element(0, 0.4, 1.0, 0.3), Element(1, 0.3, 2.0, -0.4)]
WAVES = np.column_stack([0.3 + 0.6 * np.sin(3 * T), 0.5 * np.cos(4.1 * T)])


def ramps(samples, every, seed):
    corners = np.arange(0, samples + every, every)
    return np.interp(np.arange(samples), corners, np.random.default_rng(seed).uniform(-1, 1, len(corners)))


def bouc_wen(u, beta, gamma, pieces=20):
    """Returns h, where dh = du − β |du| h − γ du |h|, by the midpoint rule."""
    h, found = 0.0, []
    for change in np.diff(u, prepend=u[0]) / pieces:
        for _ in range(pieces):
            middle = h + (change - beta * abs(change) * h - gamma * change * abs(h)) / 2
            h += change - beta * abs(change) * middle - gamma * change * abs(middle)
        found.append(h)
    return np.array(found)


def backlash(u, first, gap=0.15):
    position, found = first, []
    for each in u:
        position = min(max(position, each - gap), each + gap)
        found.append(position)
    return np.array(found)


def valve(u, first=None):
    """Backlash before a lag, which has settled at the `first` input."""
    first = u[0] if first is None else first
    return scipy.signal.lfilter([0, 0.2], [1, -0.8], backlash(u, first) - first) + first


def piezo(u):
    return u - 0.5 * bouc_wen(u, 1.5, 0.5, pieces=4)


def log_of(plant, samples=700):
    u = ramps(samples, 15, 0)
    return kbr.Trajectories(
        STEP * np.arange(samples), u, plant(u) + np.random.default_rng(0).normal(0, 0.002, samples)
    )


@pytest.fixture(scope="module")
def learned():
    return kbr.reduce(log_of(valve), order=1, hysteresis=["u1"], effort="quick")


@pytest.fixture
def with_memory(two_by_two):
    model = copy.deepcopy(two_by_two)
    model.input_transform = Hysteresis(ELEMENTS, STEP, [[0, 0], [0, 0]], then=dead_time_of([0, 2 * STEP]))
    return model


@given(st.integers(0, 10**6))
def test_the_elements_solve_their_equations(seed):
    u = np.random.default_rng(seed).uniform(-1, 1, 25)
    elements = [Element(0, 0.15, 1e-9, 1), Element(0, 0.5, 1, 1), Element(0, 0.5, 2, 1)]
    expected = [u - backlash(u, u[0]), bouc_wen(u, 1, 1, 200), bouc_wen(u, 1, 0, 200) / 2]
    np.testing.assert_allclose(element_states(elements, torch.tensor(u)[:, None]).T, expected, atol=2e-4)


def test_the_elements_run_without_a_compiler_and_under_vmap(monkeypatch):
    paths = torch.tensor(np.stack([WAVES, -2 * WAVES]))
    expected = element_states(ELEMENTS, paths)
    torch.testing.assert_close(torch.vmap(lambda each: element_states(ELEMENTS, each))(paths), expected)
    monkeypatch.setattr(hysteresis_elements, "_library", lambda: None)
    torch.testing.assert_close(element_states(ELEMENTS, paths), expected)


@pytest.mark.parametrize("plant", [valve, piezo])
def test_the_model_holds_at_any_pace_and_does_not_creep(learned, plant):
    model = learned if plant is valve else kbr.reduce(log_of(plant), order=1, hysteresis=True, effort="quick")
    assert model.info["cautions"] == [] and "hysteresis: u1" in repr(model)
    for u in (ramps(300, 15, 1), ramps(900, 75, 2), np.append(np.linspace(-0.8, 0.5, 60), np.full(300, 0.5))):
        y = plant(u)
        assert (
            kbr.relative_error(model.simulate(STEP * np.arange(len(u)), u, y_start=y[:20]).y[:, 0], y) < 0.02
        )


@pytest.mark.parametrize("first", [0, None], ids=["jumps from rest", "begins at its first input"])
@pytest.mark.slow
def test_a_black_box_is_learned_with_the_way_that_it_begins(first):
    def run(t, u):
        return valve(u[:, 0], 0) if first == 0 else valve(u[:, 0]) - u[0, 0] * 0.8 ** np.arange(len(t))

    u, test = (kbr.random_inputs(T, -1, 1, runs, seed=runs) for runs in (16, 3))
    source = kbr.systems.from_simulator(run, 1)
    model = kbr.reduce(source, T, u, order=1, hysteresis=0, effort="quick", extra_runs=0, varied_runs=0)
    assert kbr.relative_error(model.simulate(T, test).y, source.simulate(T, test).y) < 0.01
    assert not model.states.n_leading


def test_a_log_with_backlash_gets_advice():
    with pytest.warns(UserWarning, match=r"hysteresis=\['u1'\]"):
        kbr.reduce(log_of(valve), order=1, effort="quick", iterations=2)


def test_precise_logs_of_a_smooth_plant_get_none(cascade):
    runs = cascade.simulate(conftest.T, conftest.U[1:12], states=False)
    model = kbr.reduce(runs, order=2, effort="quick", iterations=3)
    assert model.validation_error > 0.01  # or no hysteresis would be sought
    assert "hysteresis" not in str(model.info["cautions"])


@pytest.mark.parametrize("begins_at_first_input", [False, True])
def test_every_way_out_agrees_with_simulate(with_memory, tmp_path, begins_at_first_input):
    with_memory.input_transform.begins_at_first_input = begins_at_first_input
    with_memory.save(tmp_path / "model")
    model = kbr.load(tmp_path / "model")
    assert model.input_transform == with_memory.input_transform
    check_exports(model, WAVES, tmp_path)
    check_gradients(model, WAVES[:20])


def test_coarse_times_and_signals_follow_the_same_path(learned):
    fine, corners = np.linspace(0, 6, 601), ([0, 2, 4, 6], [0, 0.8, -0.5, 0.3])
    expected = learned.simulate(fine, np.interp(fine, *corners), interpolation="linear").y[::200]
    np.testing.assert_allclose(learned.simulate(*corners, interpolation="linear").y, expected, atol=2e-3)
    np.testing.assert_allclose(
        learned.simulate(corners[0], lambda t: np.interp(t, *corners)).y, expected, atol=2e-3
    )


def test_the_filter_and_further_training_keep_the_memory(learned):
    log = log_of(valve, 200)
    estimate, estimator = learned.filter(log.t, log.u, log.y), learned.estimator(STEP)
    assert kbr.relative_error(estimate.y[10:, 0], valve(log.u[:, 0].numpy())[10:]) < 0.005
    for u, y, z in zip(log.u, log.y, estimate.z, strict=True):
        np.testing.assert_allclose(estimator.correct(y, u), z, atol=1e-8)
        estimator.predict(u)
    stronger = log_of(lambda u: 1.3 * valve(u), 300)
    assert kbr.calibrate(learned, stronger).validation_error < 0.015
    assert kbr.fine_tune(copy.deepcopy(learned), stronger, iterations=6).validation_error < 0.015


CONTROL = r"""
#include <stdio.h>
#include "plant.h"
int main(void) {
    static plant_controller controller;
    double row[3];
    plant_controller_init(&controller);
    while (fread(row, sizeof(double), 2, stdin))
        plant_controller_step(&controller, row, row + 1, row + 2), printf("%.17g\n", row[2]);
    return 0;
}
"""


def test_the_controller_crosses_a_backlash_within_its_limits(learned, tmp_path):
    mpc, u, rows = kbr.MPC(learned, STEP, 8, input_limits=(-0.9, 0.9), move_limits=0.2), [0.0], []
    mpc.reset(u=[0])
    for reference in np.repeat([0.5, 0.42, -0.3, 2], 30):
        rows.append([valve(np.append(u, 0))[-1], reference])
        u.append(mpc.step(*rows[-1]).item())
    np.testing.assert_allclose(np.array(rows)[29::30, 0], [0.5, 0.42, -0.3, 0.75], atol=0.005)
    assert abs(np.diff(u)).max() <= 0.2 + 1e-12 and max(u) <= 0.9

    mpc.reset()
    _, source = kbr.export.to_c(mpc, tmp_path, name="plant")
    (tmp_path / "main.c").write_text(CONTROL)
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
    subprocess.run(["cc", *flags, source, "main.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "main"], input=np.array(rows[:40]).tobytes())
    np.testing.assert_allclose(
        np.loadtxt(printed.splitlines()), [mpc.step(*each)[0] for each in rows[:40]], atol=1e-6
    )

    stepper, earlier = learned.stepper(STEP), [learned.envelope.u_rest.tolist(), [0.6]]
    for each in earlier[-1], [0.5]:
        stepper.step(each, 5.0)
    reference = torch.tensor([-0.2], dtype=torch.float64, requires_grad=True)
    plan, nudged = (
        mpc.plan(stepper.z, each, [0.5], earlier=earlier) for each in (reference, reference + 1e-5)
    )
    np.testing.assert_allclose([stepper.step(each) for each in plan.u.detach()], plan.y.detach(), atol=1e-8)
    (slope,) = torch.autograd.grad(plan.u[-1].sum(), reference)
    assert float(slope) == pytest.approx(float((nudged.u - plan.u)[-1].detach()) / 1e-5, rel=1e-2)


def test_what_has_no_room_for_a_memory_says_so(learned, tmp_path):
    z, u = learned.envelope.z_rest, torch.zeros(1)
    for call in (
        lambda: learned.step(z, u, STEP),
        lambda: learned.driven_by(torch.sin)(u[0], z),
        lambda: kbr.export.to_casadi(learned),
        lambda: kbr.export.to_spice(learned, tmp_path / "rom.cir"),
    ):
        with pytest.raises(ValueError, match=r"(?i)hysteresis"):
            call()
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="u2 never changes"):
        kbr.reduce(kbr.Trajectories(T, WAVES * [1, 0], WAVES[:, 0]), order=1, hysteresis=1)
