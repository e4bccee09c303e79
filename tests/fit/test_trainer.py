"""Training one model."""

import copy
import itertools

import numpy as np
import pytest
import torch
from conftest import BRIEF, FEW, TWO_INPUTS, U_TEST, T, U

import kbrtorch as kbr
from kbrtorch.backends.c import binding
from kbrtorch.backends.c import jacobian as c_jacobian
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit import budget, time_step
from kbrtorch.fit.optimisers import GaussNewton
from kbrtorch.fit.output_error import OutputError
from kbrtorch.runtime.scoring import error_of


@pytest.mark.parametrize(("change", "is_used"), [(1e-2, True), (1e-6, False)])
def test_training_uses_float32_only_where_that_changes_little(coupled, change, is_used, monkeypatch):
    model = kbr.reduce(coupled, T, TWO_INPUTS, order=2, iterations=0, dynamics_kernel="polynomial(3)", **FEW)
    u = kbr.random_inputs(T, [-1, -1], [1, 1], 131)
    data = Dataset.of(kbr.Trajectories(T, u, model.simulate(T, u).y, x0=torch.zeros(131, 2)))
    model.closure.regression.weight.data.mul_(1 + change)
    model.ridge = 1e-20

    def trained():
        with binding.many_models():
            optimiser = GaussNewton(OutputError(copy.deepcopy(model), data))
            assert all(optimiser.step(budget.Budget(1e12)) for _ in range(3))
        return error_of(optimiser.loss.model, data)

    found = trained()
    monkeypatch.setattr(OutputError, "_may_use_float32", lambda _: False)
    exact = trained()
    assert (found != exact) == is_used
    assert found == pytest.approx(exact, rel=0.01)
    assert np.float32(1e-38) / np.float32(10) > 0  # denormals are back


def test_training_through_torchdiffeq_reaches_the_same_model(cascade):
    fast, slow = (
        kbr.reduce(cascade, T, U, order=2, **BRIEF | {"iterations": 2, "sensitivities": way})
        for way in ("compiled", "autograd")
    )
    assert fast.validation_error < fast.info["least_squares_error"]
    assert slow.validation_error == pytest.approx(fast.validation_error, rel=1e-3)


def test_neither_the_clock_nor_the_threads_change_the_model(cascade, monkeypatch):
    def outputs():
        return kbr.reduce(cascade, T, U, order=2, varied_runs=0, **FEW).simulate(T, U_TEST).y

    alone, ticks = outputs(), itertools.count(step=1000.0)
    monkeypatch.setattr(budget, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    monkeypatch.setattr(binding, "STEPS_PER_THREAD", 1)
    monkeypatch.setattr(c_jacobian, "_WORK_PER_THREAD", 1)
    torch.set_num_threads(3)
    try:
        assert torch.equal(outputs(), alone)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(1)


def test_a_run_that_only_its_step_loses_is_brought_back():
    system = kbr.System(lambda x, u: u[..., :1] - (1 + u[..., 1:]) * x, lambda x: x, 1, 2)
    leaks = torch.tensor([*range(15), 300.0]).double().view(-1, 1, 1).expand(-1, len(T), 1)
    u = torch.cat([U[:16], leaks], 2)
    settings = {"dynamics_kernel": "polynomial(2)", "extra_runs": 0, "varied_runs": 0, "iterations": 0}
    model = kbr.reduce(system, T, torch.cat([u, u.flip(0)]), order=1, effort="quick", **settings)
    data = Dataset.of(system.simulate(T, u))
    model.envelope.max_step.fill_(0.061)
    model.envelope.stiff.fill_(False)
    assert not error_of(model, data) < 1
    time_step.rescue_lost_runs(model, data, model.encode(data.x0))
    time_step.fit_envelope(model, data, model.encode(data.x0), 1e-3)
    assert error_of(model, data) < 0.01
