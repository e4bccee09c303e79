"""Dead time in training data."""

import numpy as np
import pytest
import torch

import kbrtorch as kbr
from kbrtorch.sources.delays import from_shared_start

T, LATE = np.linspace(0, 3, 61), 4
DELAYS = [LATE * T[1], 0]
ROD = kbr.System(
    lambda x, u: 50 * torch.cat([u[..., :1], x, u[..., 1:]], -1).diff(n=2), lambda x: x[..., 3:4], 8, 2
)


def runs(count, seed, low=0.3, **padding):
    """A rod with a heater at each end, of which the first acts late. It begins cold."""
    u = kbr.random_inputs(T, [low, low], [1, 1], runs=count, seed=seed).numpy()
    arriving = u.copy()
    arriving[..., 0] = np.pad(u[..., 0], ((0, 0), (LATE, 0)), **padding)[:, : len(T)]
    return u, ROD.simulate(T, arriving)


@pytest.mark.parametrize(
    ("padding", "expected"), [({}, (0, 0)), ({"constant_values": 0.4}, (0.4, 0)), ({"mode": "edge"}, None)]
)
def test_the_inputs_before_a_shared_start_are_found(padding, expected):
    u, true = runs(8, 0, **padding)
    earlier = from_shared_start(DELAYS, [kbr.Trajectories(T, u, true.y, true.x)]).earlier
    assert earlier == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_log_of_outputs_rests_where_it_began_and_not_where_it_was_cut():
    u, true = runs(12, 0, low=0)
    y = true.x.mean(-1, keepdim=True)
    model = kbr.reduce(kbr.Trajectories(T, u, y), order=3, effort="quick", iterations=3, dead_time=DELAYS)
    assert model.simulate(T, u[0]).y[0].abs() < y[0, LATE] / 4


@pytest.mark.slow
def test_a_field_whose_runs_begin_cold_begins_cold():
    (u, true), (unseen, test) = runs(12, 0), runs(4, 1)
    model = kbr.reduce(
        kbr.Trajectories(T, u, x=true.x), order=4, effort="quick", iterations=3, dead_time=DELAYS
    )
    run = model.simulate(T, unseen)
    for each in (run, model.simulate(T, unseen, x0=test.x[:, 0])):
        error = (model.decode(each.z, each.u) - test.x).norm() / test.x.norm()
        assert error < 2 * model.info["field_error"] < 0.03
