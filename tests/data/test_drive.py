"""Inputs as piecewise polynomials."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.data.drive import evaluate, make_drive


@given(
    st.lists(st.floats(0, 2), min_size=2, max_size=2), st.sampled_from(["hold", "linear"]), st.integers(0, 9)
)
def test_a_delayed_drive_is_the_signal_at_earlier_times(delays, interpolation, seed):
    random = np.random.default_rng(seed)
    t, u = np.cumsum(random.uniform(0.05, 0.3, 20)), random.normal(size=(20, 2))
    drive, signal = (
        make_drive(t, u, 2, interpolation).delayed(delays),
        kbr.signals.Sampled(t, u, interpolation),
    )
    at, wide = drive.grid[:-1] + 0.37 * drive.grid.diff(), drive.grid.diff() > 1e-3
    expected = torch.stack([signal(at - delay)[:, k] for k, delay in enumerate(delays)], 1)
    torch.testing.assert_close(
        evaluate(drive.pieces[0], 0.37)[wide],
        expected[wide],
        atol=1e-2 * (interpolation == "linear") + 1e-12,
        rtol=0,
    )
    assert np.array_equal(drive.t, t)
