import numpy as np
import pytest
import torch
from conftest import BRIEF, U_TEST, T, U, error_on, grid
from scipy.ndimage import gaussian_filter1d

import kbrtorch as kbr
from kbrtorch.data import sensor_faults
from kbrtorch.data.dataset import Dataset
from kbrtorch.sources import diagnosis


@pytest.mark.parametrize("derivatives", [False, True])
def test_runs_with_states(cascade, derivatives):
    runs = cascade.simulate(T, U)
    recorded = kbr.Trajectories(T, U, runs.y, runs.x, cascade.f(runs.x, U) if derivatives else None)
    assert error_on(kbr.reduce(recorded, order=2, **BRIEF), cascade) < 0.02


@pytest.mark.slow
def test_noisy_runs_of_unequal_length_on_jittering_grids(cascade):
    random, recordings = np.random.default_rng(0), []
    for u in U[:16]:
        t = np.cumsum(random.uniform(0.04, 0.08, random.integers(60, 101)))
        run = cascade.simulate(t, u[: len(t)], tolerance=1e-4)
        y, x = (
            values + 0.003 * torch.from_numpy(random.normal(size=values.shape)) for values in (run.y, run.x)
        )
        recordings.append(kbr.Trajectories(t, run.u, y, x))
    assert error_on(kbr.reduce(recordings, order=2, **BRIEF), cascade) < 0.05


@pytest.mark.parametrize(("steps", "limit"), [(500, 0.06), (2500, 0.03)])
@pytest.mark.slow
def test_one_run_of_inputs_and_outputs(cascade, steps, limit):
    t = grid(0.1 * steps, steps)
    run = cascade.simulate(t, kbr.signals.RandomLevels(-1.5, 1.5, (0.3, 2), 0.1 * steps)(t), tolerance=1e-4)
    model = kbr.reduce(kbr.Trajectories(t, run.u + 10, run.y - 3), order=2, **BRIEF)
    test = cascade.simulate(grid(10, 100), U_TEST[0], x0=[0.5, 0.3, 0.3])
    predicted = model.simulate(test.t, test.u + 10, y_start=test.y[:20] - 3).y
    assert kbr.relative_error(predicted + 3, test.y) < limit
    with pytest.raises(ValueError, match="y_start="):
        model.simulate(test.t, test.u, x0=[0, 0, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kbr.Trajectories(T, U, U[:3]), "y holds 3 runs, but u holds 24"),
        (
            lambda: kbr.reduce([kbr.Trajectories(T, U, U), kbr.Trajectories(T, U, U, U)], order=1),
            "runs differ",
        ),
        (lambda: kbr.reduce(kbr.Trajectories(T, U, U, U), order=2), "not the whole state"),
        (lambda: kbr.reduce(kbr.Trajectories(T[:5], U[0, :5], U[1, :5]), order=1), "fewer than 10 samples"),
        (lambda: kbr.reduce(kbr.Trajectories(T, U[0], U[1]), order=1, window=90), "Lower order or window"),
        (
            lambda: kbr.reduce(kbr.Trajectories(T, U, 0 * U + 1), order=1),
            "no effect on the outputs|never change",
        ),
    ],
)
def test_unusable_recordings_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def logged(cascade, seed, steps=800):
    t = grid(0.1 * steps, steps)
    u = kbr.signals.RandomLevels(-1, 1, (0.5, 3), 0.1 * steps, seed=seed)(t)
    return t, u, cascade.simulate(t, u, tolerance=1e-4).y


@pytest.mark.parametrize("fault", ["missing", "spikes", "fast input"])
@pytest.mark.slow
def test_logs_as_they_are(cascade, fault, recwarn):
    (t, u, y), (_, unseen, true) = logged(cascade, 0), logged(cascade, 1, 300)
    runs = kbr.Trajectories(t[::2], kbr.signals.Sampled(t, u), y[::2])
    if fault == "missing":
        y[np.random.default_rng(0).random(801) < 0.3], y[400:440] = torch.nan, torch.nan
    if fault == "spikes":
        y[[90, 333, 334, 610]] = 4
    model = kbr.reduce(
        runs if fault == "fast input" else kbr.Trajectories(t, u, y), order=3, effort="quick", iterations=6
    )
    start = true[:50].index_fill(0, torch.arange(0, 50, 4), torch.nan)
    assert kbr.relative_error(model.simulate(t[:301], unseen, y_start=start).y, true) < 0.02
    assert any("samples 90, 333, 334, 610." in str(each.message) for each in recwarn) == (fault == "spikes")


def test_a_rare_pulse_that_an_input_explains_is_no_spike():
    u = np.zeros((200, 1))
    u[[50, 120]] = 1
    y = np.sin(np.arange(200) / 9)[:, None] + 3 * u
    assert not sensor_faults.spikes(y, u).any()
    assert np.flatnonzero(sensor_faults.spikes(y, 0 * u)).tolist() == [50, 120]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (lambda u, y: u, None),
        (lambda u, y: -2 * y, "u1 follows the outputs"),
        (lambda u, y: torch.cat([u, 3 - 2 * u], 1), "u2 always moves together with u1"),
        (lambda u, y: (torch.arange(len(u)) > 5).double(), "too little excitation"),
    ],
)
def test_what_the_data_cannot_tell_is_said(cascade, inputs, message):
    t, u, y = logged(cascade, 0, 200)
    runs = kbr.Trajectories(t, inputs(u, y), y)
    cautions = diagnosis.poor_excitation(Dataset.of(runs), runs.input_names, 2)
    assert [message in each for each in cautions] == [True] * bool(message)


def test_a_test_error_far_above_the_validation_error_is_said_and_reported(cascade, tmp_path):
    test = kbr.Trajectories(T, U_TEST, -cascade.simulate(T, U_TEST).y)
    with pytest.warns(UserWarning, match="far above the validation error"):
        model = kbr.reduce(cascade, T, U, order=2, test=test, **BRIEF | {"iterations": 0})
    assert "far above the validation error" in kbr.report.to_html(model, tmp_path / "page").read_text()


@pytest.mark.slow
def test_a_short_disturbed_record_gives_no_wild_model():
    def record(seed, samples):
        random = np.random.default_rng(seed)
        u, disturbance = (gaussian_filter1d(random.standard_normal(samples), width) for width in (8, 15))
        u, x = u / u.std(), np.zeros((samples, 2))
        for k, flow in enumerate(np.maximum(u, -1.2)[:-1] + 0.04 * disturbance[:-1] / disturbance.std()):
            first, second = x[k]
            x[k + 1] = x[k] + 0.05 * np.array([1.5 * flow - first * (1 + 0.3 * abs(first)), first - second])
        return kbr.Trajectories(np.arange(samples), u, np.tanh(x[:, 1]) + random.normal(0, 0.005, samples))

    model, test = kbr.reduce(record(0, 900), order=2, effort="quick"), record(1, 2500)
    assert kbr.relative_error(model.simulate(test.t, test.u, y_start=test.y[:50]).y, test.y) < 0.15
