"""Dead time, integrators and spikes, from logs of inputs and outputs."""

import numpy as np
import pytest
from conftest import grid
from plants import lags, levels, log_of
from scipy import signal

import kbrtorch as kbr
from kbrtorch.settings import Settings
from kbrtorch.sources.dead_time import likely_dead_times
from kbrtorch.sources.logs import Logs
from kbrtorch.sources.spikes import without_spikes
from kbrtorch.support.monitor import Monitor


@pytest.mark.slow
def test_a_dead_time_of_forty_samples_is_found_and_kept(tmp_path):
    def late(u):
        return np.vstack([np.full((40, 1), 0.3), u])[: len(u)]

    u, unseen = levels(800, 0), levels(500, 1)
    t, y = lags(late(u), noise=0.005)
    kbr.reduce(kbr.Trajectories(t, u, y), order=2, effort="quick").save(tmp_path / "model")
    model, (t, true) = kbr.load(tmp_path / "model"), lags(late(unseen))
    assert model.delays == [pytest.approx(4, abs=0.11)]
    assert kbr.relative_error(model.simulate(t, unseen, y_start=true[:50]).y[50:], true[50:]) < 0.03
    assert "dead time" in str(model)
    assert kbr.fine_tune(model, kbr.Trajectories(t, unseen, true), iterations=1).validation_error < 0.03


@pytest.mark.slow
def test_a_first_guess_that_includes_lags_is_cut_to_the_dead_time():
    def smoothed(values, corner, interpolates):
        return signal.lsim(signal.butter(2, corner, analog=True), values, t, interp=interpolates)[1]

    random, t = np.random.default_rng(3), np.arange(9000.0)
    u = signal.lfilter(*signal.butter(4, 0.45), random.normal(size=len(t)))
    inner = smoothed(np.roll(u, 5), 0.45, False)
    y = smoothed(np.tanh(inner / inner.std() / 1.5), 0.45, True) + 1e-3 * random.normal(size=len(t))
    settings = Settings(order=4, feedthrough=False)
    logs = Logs([kbr.Trajectories(t, u, y)], settings)
    assert logs.dead_times[0] > 5
    # A state can stand for a sample that is missing, but only a feedthrough can undo one too many.
    assert likely_dead_times(logs, settings, Monitor()) in ([(), (4,)], [(), (5,)])


@pytest.mark.slow
def test_a_logged_position_neither_drifts_back_nor_is_flagged_far_away():
    def rates(x, v):
        return [x[1], 2 * v - 2 * x[1] - x[1] ** 3]

    u = levels(1500, 0)
    t, y = log_of(rates, lambda x, v: x[0], u, [0, 0], noise=0.001)
    model = kbr.reduce(kbr.Trajectories(t, u, y), order=2, effort="quick")
    onwards = np.tile(u[:300], (6, 1)).clip(0.1)
    t, true = log_of(rates, lambda x, v: x[0], onwards, [50, 0])
    run = model.simulate(t, onwards, y_start=true[:50])
    assert np.ptp(true) > 5 * np.ptp(y)
    assert kbr.relative_error(run.y, true, 50) < 0.05
    assert not run.outside


@pytest.mark.slow
def test_a_logged_charge_holds_at_another_load_and_at_zero_input():
    def cell(u):
        rates = lambda x, v: [v / 900, (0.02 * v - x[1]) / 8]  # noqa: E731
        return log_of(
            rates, lambda x, v: 3.2 + x[0] - 0.5 * (1 - x[0]) ** 3 + x[1] + 0.03 * v, u, [1, 0], 1, 0.001
        )

    u, harder = levels(1500, 0, -2, 1), np.vstack([levels(500, 1, -2, -0.4), np.zeros((5000, 1))])
    t, y = cell(u)
    model, (t, true) = kbr.reduce(kbr.Trajectories(t, u, y), order=2, effort="quick"), cell(harder)
    predicted = model.simulate(t, harder, y_start=true[:50]).y[:, 0].numpy()
    assert abs(predicted - true).max() < 0.02
    assert np.ptp(predicted[1500:]) < 1e-3


@pytest.mark.filterwarnings("ignore:.*too little excitation")
def test_one_step_gives_a_model_that_holds_for_the_same_step_later():
    step, later = (0.8 * (np.arange(200) >= first)[:, None] for first in (5, 65))
    t, y = lags(step, noise=0.02)
    model, true = kbr.reduce(kbr.Trajectories(t, step, y), order=2, effort="quick"), lags(later)[1]
    assert kbr.relative_error(model.simulate(grid(19.9, 199), later, y_start=true[:50]).y, true) < 0.05


@pytest.mark.parametrize("felt", [False, True])
def test_spikes_in_an_input_are_bridged_unless_the_plant_felt_them(felt):
    smooth = np.sin(np.arange(400) / 7)[:, None] + np.random.default_rng(0).normal(0, 0.02, (400, 1))
    logged, cautions = smooth.copy(), []
    logged[[90, 260]] = 9
    t, y = lags(logged if felt else smooth)
    cleaned = without_spikes(kbr.Trajectories(t, logged, y), 0, cautions)
    np.testing.assert_allclose(cleaned.u, logged if felt else smooth, atol=0.1)
    assert ["inputs at samples 90, 260" in each for each in cautions] == [True] * (not felt)
