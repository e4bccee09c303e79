"""The kernel-regularised ARX model."""

import numpy as np
import pytest
import scipy.signal

from kbrtorch.regression.arx import KernelARX

B, A = [0.1, 0.3, -0.2], [1, -1.2, 0.5]


def fitted(samples, n_inputs, noise, seed=0):
    """Only the first input acts."""
    random = np.random.default_rng(seed)
    u = random.normal(size=(1, samples, n_inputs))
    y = scipy.signal.lfilter(B, A, u[..., :1], 1) + noise * random.normal(size=(1, samples, 1))
    return KernelARX(u, y, np.ones((1, samples), bool), 16, 400).fitted()


def impulse_responses(arx, n_inputs):
    u = np.zeros((1 + n_inputs, 40, n_inputs))
    u[1:, 1] = np.eye(n_inputs)
    y = arx.simulate(u, np.zeros((len(u), 1, 1)))[:, 1:, 0]
    return y[1:] - y[0]


TRUE = scipy.signal.lfilter(B, A, np.arange(39) == 0)


def test_exact_data_give_the_plants_response_and_poles():
    arx = fitted(300, 1, 0)
    np.testing.assert_allclose(impulse_responses(arx, 1)[0], TRUE, atol=1e-4)
    assert abs(arx.poles()[:, None] - np.roots(A)).min(0).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_useless_inputs_are_shrunk_with_more_weights_than_samples(seed):
    responses = impulse_responses(fitted(150, 12, 0.1, seed), 12)
    assert np.linalg.norm(responses[0] - TRUE) < 0.15 * np.linalg.norm(TRUE)
    assert np.linalg.norm(responses[1:]) < 0.15 * np.linalg.norm(TRUE)


def test_the_free_response_goes_on_from_a_window_of_the_past():
    arx, u = fitted(300, 2, 0.05), np.random.default_rng(1).normal(size=(1, 60, 2))
    u[:, 40:] = 0
    y, unforced = (arx.simulate(each, np.zeros((1, 1, 1))) for each in (u, 0 * u))
    window = np.concatenate([u, y - unforced], 2)[0, 24:40].T
    np.testing.assert_allclose(
        np.tensordot(arx.free_response(20), window), (y - unforced)[0, 40:], atol=1e-10
    )
