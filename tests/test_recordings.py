import numpy as np
import pytest
import torch
from conftest import BRIEF, U_TEST, T, U, error_on, grid

import kbrtorch as kbr


@pytest.mark.parametrize("derivatives", [False, True])
def test_runs_with_states(cascade, derivatives):
    runs = cascade.simulate(T, U)
    recorded = kbr.Trajectories(T, U, runs.y, runs.x, cascade.f(runs.x, U) if derivatives else None)
    assert error_on(kbr.reduce(recorded, order=2, **BRIEF), cascade) < 0.02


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
