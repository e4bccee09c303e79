"""False readings in logs: they are found and named, and what the plant itself does is left alone."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from plants import levels

import kbrtorch as kbr
from kbrtorch.data.cleaning import cleaned

T, U = np.arange(600.0), 50 + 20 * levels(600, 0)
TRUE = 100 + 2 * scipy.signal.lfilter([0, 0.1], [1, -0.9], U[:, 0] - 50)


def noisy(seed, size=0.2):
    return TRUE + size * np.random.default_rng(seed).normal(size=len(T))


def cleaning(y, u=U):
    cautions = []
    return cleaned([kbr.Trajectories(T, u, y)], cautions), cautions


@given(st.integers(0, 999), st.integers(20, 500), st.integers(8, 80), st.sampled_from([1e-9, 0.01]))
def test_a_frozen_reading_is_left_out(seed, first, length, resolution):
    y = resolution * np.round(noisy(seed) / resolution)
    y[first : first + length] = y[first]
    (run,), (caution,) = cleaning(y)
    missing = np.flatnonzero(run.y.isnan())
    assert abs(missing[[0, -1]] - [first + 1, first + length - 1]).max() <= 1  # a neighbour may be equal
    assert f"frozen at one value at samples {missing[0]} to {missing[-1]}." in caution


@pytest.mark.parametrize("code", [-9999, np.float32(-999.9), 32767, 9.9e37, -500])
@pytest.mark.parametrize("length", [2, 200])
def test_a_code_or_a_dropout_is_left_out(code, length):
    y = noisy(0)
    y[103 : 103 + length] = code
    (run,), (caution,) = cleaning(y)
    assert np.flatnonzero(run.y.isnan()).tolist() == list(range(103, 103 + length))
    assert f"{code:g}" in caution


def test_a_code_in_an_input_is_bridged_or_splits_the_run():
    u = U.copy()
    u[100:102], u[300:350] = -9999, -9999
    (first, second), (caution,) = cleaning(noisy(0), u)
    assert (len(first.t), second.t[0], first.u[101]) == (300, 350, U[99, 0])
    assert "u1 holds -9999, a code for no reading, at samples 100 to 101, 300 to 349." in caution


@pytest.mark.parametrize(
    "output",
    [
        lambda seed: TRUE,
        lambda seed: noisy(seed).clip(85, 112),
        lambda seed: np.round(noisy(seed, 0.05)),
        lambda seed: noisy(seed)[::10].repeat(10),
        lambda seed: np.where(abs(TRUE - 100) < 8, 100, noisy(seed)),
        lambda seed: np.where(U[:, 0] > 50, 1000 + noisy(seed) / 20, 0),
        lambda seed: np.round(10 * noisy(seed)),
        lambda seed: 360.0 * (TRUE > 100),
        lambda seed: 355 * (U[:, 0] > 50) + noisy(seed) / 100,
    ],
    ids=["exact", "saturated", "coarse", "slow", "dead zone", "off", "near 999", "switch", "noisy switch"],
)
@given(st.integers(0, 999))
def test_what_a_plant_or_a_sound_sensor_does_is_left_alone(output, seed):
    assert cleaning(output(seed))[1] == []


@given(st.integers(0, 99), st.sampled_from([2 * np.pi, 360]), st.sampled_from([0, 0.5]))
def test_a_wrapped_angle_is_unwrapped(seed, turn, below_zero):
    angle = turn * (0.3 + (0.02 + 0.05 * levels(600, seed)[:, 0]).cumsum())
    angle[200:202] = np.nan
    (run,), (caution,) = cleaning((angle + below_zero * turn) % turn - below_zero * turn)
    np.testing.assert_allclose(run.y[:, 0], angle, atol=1e-9)
    assert f"wraps around every {turn:.4g}" in caution


@pytest.mark.slow
def test_training_testing_and_fine_tuning_all_leave_false_readings_out():
    y = noisy(0)
    y[150:190], y[400:440] = y[150], -9999
    log = kbr.Trajectories(T, U, y)
    with pytest.warns(UserWarning, match="frozen|-9999"):
        model = kbr.reduce(log, order=1, effort="quick", iterations=3, dynamics_kernel="linear", test=log)
    assert len(model.info["cautions"]) == 2
    assert model.info["test_error"] < 0.03
    with pytest.warns(UserWarning, match="frozen|-9999"):
        kbr.fine_tune(model, log, iterations=2)
    assert abs(model.simulate(T, U, y_start=TRUE[:20]).y[:, 0].numpy() - TRUE).max() < 0.3
