"""The filter's noise model, as it is learned from a log."""

import copy

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
from plants import levels

import kbrtorch as kbr


@pytest.fixture(scope="module")
def disturbed():
    random, t = np.random.default_rng(1), 0.1 * np.arange(2000)
    u, push = levels(2000, 0)[:, 0], scipy.signal.lfilter([0.02], [1, -0.98], random.normal(size=2000))
    true = scipy.signal.lsim(([2], [1, 1, 2]), u + push, t, interp=False)[1]
    y = true + 0.01 * random.normal(size=2000)
    return kbr.reduce(kbr.Trajectories(t[:1200], u[:1200], y[:1200]), order=2, effort="quick"), t, u, y, true


def test_the_filter_learns_a_disturbance_and_is_level_with_arx(disturbed):
    model, t, u, y, true = disturbed
    model = copy.deepcopy(model)
    model.noise.alertness = 0
    estimate, later = model.filter(t, u, y), np.arange(1200, 1999)
    assert np.std(estimate.y[later, 0].numpy() - true[later]) < 0.008
    ahead = model.simulate(t[:2], u[later, None, None].repeat(2, 1), z0=estimate.z[later]).y[:, 1, 0].numpy()
    past = np.column_stack([np.roll(each, lag) for each in (u, y) for lag in range(4)])
    arx = past[later] @ np.linalg.lstsq(past[4:1200], y[5:1201], rcond=None)[0]
    assert np.std(ahead - y[later + 1]) < 1.1 * np.std(arx - y[later + 1])


def test_the_filter_follows_a_disturbance_far_beyond_the_logged_ones(disturbed):
    model, t, u, y, true = disturbed
    push = scipy.signal.lsim(([2], [1, 1, 2]), 2 * np.sign(np.sin(t)), t)[1]
    errors = []
    for alertness in (model.noise.alertness, 0):
        (model := copy.deepcopy(model)).noise.alertness = alertness
        errors.append(np.std(model.filter(t, u, y + push).y[50:, 0].numpy() - (true + push)[50:]))
    assert errors[0] < errors[1] / 2
