"""`fine_tune`."""

import copy

import pytest
from conftest import BRIEF, U_TEST, T, U, error_on

import kbrtorch as kbr
from kbrtorch.runtime.scoring import as_dataset, error_of


@pytest.mark.parametrize(
    "closure",
    [
        {"closure": "taylor"},
        {"closure": "taylor", "refreshes": 1},
        {"closure": "kernel"},
        {"closure": "kernel", "kernel": "gaussian(5)"},
        {"closure": "projected"},
    ],
    ids=str,
)
def test_every_closure_follows_the_original_and_fine_tunes(cascade, closure, tmp_path):
    t, u = T[:16], U[:, :16]
    settings = BRIEF | {
        "method": "hankel",
        "kernel": "polynomial(3, 4)",
        "gramian_samples": 30,
        "iterations": 0,
    }
    model = kbr.reduce(cascade, t, u, order=2, **settings | closure)
    before = error_on(model, cascade, t, u)
    runs = cascade.simulate(t, u)
    kbr.fine_tune(model, runs, validation=runs, method="lbfgs", iterations=3).save(tmp_path / "model")
    assert error_on(kbr.load(tmp_path / "model"), cascade, t, u) < before < 0.3


def test_fine_tuning_on_misleading_runs_leaves_the_model_no_worse(model, cascade):
    validation, runs = cascade.simulate(T, U_TEST), cascade.simulate(T, U)
    before = error_of(model, as_dataset(model, validation))
    kbr.fine_tune(model, kbr.Trajectories(T, U, 2 * runs.y, runs.x), validation=validation, iterations=3)
    assert error_of(model, as_dataset(model, validation)) <= before


def test_fine_tuning_takes_a_subclass_of_runs_and_does_not_flag_its_validation_runs(model, cascade):
    class Log(kbr.Trajectories):
        pass

    runs, larger = cascade.simulate(T, U[:4]), cascade.simulate(T, 1.5 * U[:4])
    assert model.simulate(T, larger.u).outside.any()
    kbr.fine_tune(model, Log(T, runs.u, runs.y, runs.x), validation=larger, iterations=1)
    assert not model.simulate(T, larger.u).outside.any()


def test_fine_tuning_resumes_from_a_file_and_keeps_its_time_budget(cascade, tmp_path):
    model, runs = kbr.reduce(cascade, T, U, order=2, **BRIEF | {"iterations": 0}), cascade.simulate(T, U)
    first = kbr.fine_tune(model, runs, validation=runs, iterations=1).validation_error
    model.save(tmp_path / "model")
    resumed = kbr.fine_tune(kbr.load(tmp_path / "model"), runs, validation=runs, iterations=4)
    assert resumed.validation_error < first
    assert len(resumed.info["history"]) == 5
    assert len(kbr.fine_tune(copy.deepcopy(resumed), runs, time_budget=1e-9).info["history"]) == 5
