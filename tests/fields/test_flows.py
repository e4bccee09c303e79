"""Fields that oscillate by themselves."""

import numpy as np
import pytest
import torch
from conftest import grid

import kbrtorch as kbr
from kbrtorch.fit.budget import Budget
from kbrtorch.selection import field_proposals
from kbrtorch.selection.forms import normal_forms

T = grid(24, 80)


def hopf(x, u):
    """An oscillation that the input reaches only through two lags."""
    a, b, first, second = x.unbind(-1)
    growth = 0.4 * (1 - a**2 - b**2)
    rates = (
        growth * a - 1.5 * b + 0.1 * second,
        growth * b + 1.5 * a,
        2 * (0.3 * u[..., 0] - first),
        2 * (first - second),
    )
    return torch.stack(rates, -1)


@pytest.fixture(scope="module")
def runs():
    u = kbr.random_inputs(T, -1, 1, 14, hold=(1, 4))
    x = kbr.System(hopf, lambda x: x[..., :1], 4, 1).simulate(T, u, tolerance=1e-5).x
    return kbr.Trajectories(T, u, x=x)


@pytest.mark.slow
def test_a_larger_model_learns_the_phase_and_lends_its_runs(runs, monkeypatch):
    lent, runs_of = [], field_proposals._runs_of
    monkeypatch.setattr(field_proposals, "_runs_of", lambda *given: lent.append(runs_of(*given)) or lent[0])
    monkeypatch.setattr(field_proposals, "_RUNS", 40)
    model = kbr.reduce(runs, order=2, effort="quick", iterations=4)
    (more,) = lent
    true = (
        kbr.System(hopf, lambda x: x[..., :1], 4, 1).simulate(T, more.nodes, tolerance=1e-5).x.flatten(0, 1)
    )
    # Its outputs are coordinates of the field, and so linear in the true states.
    y, basis = more.y.flatten(0, 1), torch.cat([true, true[:, :1] ** 0], 1)
    assert kbr.relative_error(basis @ basis.pinverse() @ y, y, y.mean(0)) < 0.15
    assert model.order == 2
    assert np.isfinite(model.validation_error)


@pytest.mark.slow
def test_learning_from_a_larger_model_repeats_to_the_last_bit(runs, monkeypatch):
    monkeypatch.setattr(field_proposals, "_RUNS", 40)
    first, second = (kbr.reduce(runs, order=2, effort="quick", iterations=4) for _ in range(2))
    assert first.simulate(T, runs.u).y.equal(second.simulate(T, runs.u).y)


def test_a_normal_form_is_nonlinear_only_in_its_first_states():
    assert [each.nonlinear_states for each in normal_forms(12)] == [4, 8, 2]
    assert max(each.nonlinear_states for each in normal_forms(3)) == 3


def test_more_work_is_counted_apart_but_the_clock_has_none_to_add():
    budget = Budget(100)
    budget.share(0.7).spend(70)
    budget.beyond(2).spend(150)
    assert (budget.left, budget.beyond(2).left) == (30, 200)
    budget.refund()
    assert budget.left == 100
    assert Budget.of(0, seconds=30).beyond(2).left <= 10e9
