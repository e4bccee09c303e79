"""Ctrl-C at any stage after the first model returns the best one so far."""

import importlib

import numpy as np
import pytest
from conftest import FEW, T, U

import kbrtorch as kbr


def interrupt(monkeypatch, name, *calls):
    """Makes those calls of a function, counted from 1, raise KeyboardInterrupt."""
    module, _, attribute = name.rpartition(".")
    original, count = getattr(importlib.import_module(module), attribute), iter(range(1, 10**6))

    def interrupted(*arguments, **keywords):
        if next(count) in calls:
            raise KeyboardInterrupt
        return original(*arguments, **keywords)

    monkeypatch.setattr(name, interrupted)


@pytest.fixture(scope="module")
def runs(cascade):
    return cascade.simulate(T[:40], U[:8, :40])


def reduce_the_field(runs):
    field = kbr.Trajectories(runs.t, runs.u, x=runs.x)
    return kbr.reduce(field, order=3, dead_time=0, iterations=2, test=field, **FEW)


@pytest.mark.parametrize(
    "stage",
    [
        "reduction.final_model",
        "selection.finishing.add_uncertainty",
        "fields.restoring.observing",
        "reduction.errors_on",
    ],
)
def test_after_the_search(runs, stage, monkeypatch):
    interrupt(monkeypatch, f"kbrtorch.{stage}", 1)
    with pytest.warns(UserWarning, match="interrupted"):
        model = reduce_the_field(runs)
    assert model.info["interrupted"]
    assert model.info["test_field_error"] < 0.05


def test_a_second_ctrl_c_gets_out(runs, monkeypatch):
    interrupt(monkeypatch, "kbrtorch.reduction.finish", 1, 2)
    with pytest.raises(KeyboardInterrupt):
        reduce_the_field(runs)


@pytest.mark.parametrize(
    ("stage", "call"),
    [
        ("twins.calibration.substitute", 1),
        ("twins.problem.differences", 1),
        ("support.marquardt.solve", 12),
        ("twins.assessment.add_uncertainty_from", 1),
    ],
)
def test_in_a_calibration(model, runs, stage, call, monkeypatch):
    log = kbr.Trajectories(runs.t, runs.u, 1.3 * runs.y, runs.x)
    interrupt(monkeypatch, f"kbrtorch.{stage}", call)
    with pytest.warns(UserWarning, match="interrupted"):
        twin = kbr.calibrate(model, log)
    error = kbr.relative_error(twin.simulate(log.t, log.u).y, log.y)
    assert twin.info["interrupted"]
    assert error < 0.6 * twin.info["uncorrected_error"]  # at least one iteration is done
    assert -2 < np.log(error / twin.validation_error) < 1  # the held-out error may well be the larger
