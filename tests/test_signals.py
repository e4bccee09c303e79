import math

import numpy as np
import pytest
import scipy.signal
import torch
from conftest import grid

import kbrtorch as kbr
from kbrtorch import signals
from kbrtorch.sources.extra_runs import similar_inputs

TIMES = grid(2, 97)[1:-1] + 1e-3
integrator = kbr.System(lambda x, u: u + 0 * x, lambda x: x, 1, 1)


def test_waveforms_match_scipy():
    t = TIMES.numpy()
    np.testing.assert_allclose(
        signals.Square(3, 2, 0.4)(TIMES)[:, 0], 2 * scipy.signal.square(6 * np.pi * t + 0.4)
    )
    np.testing.assert_allclose(
        signals.Chirp(1, 5, 2)(TIMES)[:, 0], scipy.signal.chirp(t, 1, 2, 5, phi=-90), atol=1e-12
    )
    joined = signals.Sampled([0.5, 1, 1.5], [1, 3, 2], "linear")
    np.testing.assert_allclose(joined(TIMES)[:, 0], np.interp(t, [0.5, 1, 1.5], [1, 3, 2]))


def test_sums_know_all_their_jumps():
    total = signals.parse("0.5 * (square(1) + pulse(0.2, 0.1)) - step(1.7)")
    np.testing.assert_allclose(total.jumps(0, 2), [0.2, 0.3, 0.5, 1, 1.5, 1.7])
    assert total(0.25).item() == 1


def test_random_levels_keep_their_range_and_hold_times():
    levels = signals.RandomLevels([0, 5], [1, 6], (0.2, 0.4), 10, seed=3)
    holds, values = levels.jumps(0, 10).diff(), levels(grid(10, 200)) - torch.tensor([0, 5])
    assert 0.2 <= holds.min() <= holds.max() <= 0.4
    assert 0 <= values.min() < 0.2 < 0.8 < values.max() <= 1


@pytest.mark.parametrize(
    ("u", "area"),
    [
        (signals.Pulse(7.3, 1e-3, 1000), 1),
        (signals.Sine(1.025), (1 - math.cos(2 * math.pi * 10.25)) / (2 * math.pi * 1.025)),
        (signals.Square(0.25) + 1, 12),
        (lambda t: float(t > 3.21), 6.79),
    ],
)
def test_no_solver_steps_over_anything_on_a_coarse_grid(u, area):
    assert integrator.simulate([0, 10], u).y[-1].item() == pytest.approx(area, rel=1e-5)


def test_a_float32_grid_beside_the_jumps_adds_no_flood_of_steps():
    runs = integrator.simulate(torch.linspace(0, 5, 1001), signals.Square(10))
    assert len(runs.drive.grid) < 1200
    assert runs.y[-1].item() == pytest.approx(0, abs=1e-9)


def test_samples_hold_unless_interpolated():
    assert integrator.simulate([0, 1, 3], [1, 2, 9]).y[:, 0].tolist() == pytest.approx([0, 1, 5])
    assert integrator.simulate([0, 1, 3], [1, 2, 9], interpolation="linear").y[-1].item() == pytest.approx(
        12.5
    )


def test_extra_inputs_resemble_their_donors():
    t = torch.linspace(0, 10, 201, dtype=torch.float64)
    pulses = torch.stack([kbr.signals.Pulse(k, 0.5)(t) for k in range(8)])
    parameters = torch.linspace(2, 3, 8).view(-1, 1, 1).expand_as(pulses)
    donors, bounds = torch.cat([pulses, parameters], 2), t.new_tensor([[0, 2], [1, 3]])
    inputs = similar_inputs(t, donors, bounds, bounds[0], np.ones(200), np.random.default_rng(0))
    assert inputs[..., 0].mean().item() == pytest.approx(pulses.mean().item(), rel=0.25)
    assert (inputs[:, :, 1] == inputs[:, :1, 1]).all()
    assert ((bounds[0] <= inputs) & (inputs <= bounds[1])).all()
