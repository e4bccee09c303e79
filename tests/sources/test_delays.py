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


def runs(count, seed, **padding):
    """A rod with a heater at each end, of which the first acts late. It begins cold."""
    u = kbr.random_inputs(T, [0.3, 0.3], [1, 1], runs=count, seed=seed).numpy()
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


@pytest.mark.parametrize("recorded", ["the field", "outputs"])
def test_a_model_of_runs_that_begin_cold_begins_cold(recorded):
    (u, true), (unseen, test) = runs(12, 0), runs(4, 1)
    logs = kbr.Trajectories(T, u, x=true.x) if recorded == "the field" else kbr.Trajectories(T, u, true.y)
    model = kbr.reduce(logs, order=4, effort="quick", iterations=3, dead_time=DELAYS)
    run = model.simulate(T, unseen)
    if recorded == "outputs":
        assert run.y[:, 0].abs().max() < 0.02
        return
    for each in (run, model.simulate(T, unseen, x0=test.x[:, 0])):
        assert (
            (model.decode(each.z, each.u) - test.x).norm() / test.x.norm()
            < 2 * model.info["field_error"]
            < 0.03
        )
