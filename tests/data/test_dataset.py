"""Stacked runs, and their folds."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.data.dataset import Dataset


@given(st.integers(1, 12), st.integers(20, 300), st.integers(0, 9))
def test_every_sample_is_held_out_once_and_trains_in_the_other_folds(runs, samples, seed):
    numbers = np.arange(runs * samples).reshape(runs, samples, 1)
    data = Dataset.of(kbr.Trajectories(np.arange(samples), numbers, numbers))
    held = []
    for training, validation in data.folds(seed):
        held += (own := validation.y[validation.scored].flatten().tolist())
        assert sorted(own + training.y[training.observed].flatten().tolist()) == numbers.ravel().tolist()
    assert len(held) == len(set(held))
    assert set(held) >= set(numbers[:, data.start_samples :].ravel())
