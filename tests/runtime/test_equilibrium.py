import warnings

import numpy as np
import pytest
import scipy.optimize
import torch

import kbrtorch as kbr


def test_the_steady_state_under_an_input_is_the_plants_and_linearising_there_is_silent(trained):
    first = scipy.optimize.brentq(lambda x: 0.8 - x - x**3, 0, 1)
    z, u = trained.steady_state(u=0.8)
    assert trained(0.0, z, u).abs().max() < 1e-8
    assert trained.output(z, u).item() == pytest.approx(np.tanh(first) + 0.3 * first**2, rel=0.03)
    with warnings.catch_warnings(action="error"):
        trained.linearize(z, u)
        trained.linearize()
    with pytest.warns(UserWarning, match="no equilibrium.*steady_state"):
        trained.linearize(u=u)


def test_outputs_may_be_given_in_place_of_inputs(two_by_two):
    z, u = two_by_two.steady_state(y=[0.3, -0.2])
    np.testing.assert_allclose(two_by_two.output(z, u).detach(), [0.3, -0.2], atol=1e-7)
    torch.testing.assert_close(two_by_two.steady_state(u=u).z, z)
    torch.testing.assert_close(two_by_two.steady_state({"flow": float(u[1])}, {"level": 0.3}).u, u)


def test_an_unstable_equilibrium_is_found(model):
    expected = model.steady_state(u=0.5).z
    with torch.no_grad():
        model.closure.regression.weight *= -1  # which reverses time
    found = model.steady_state(u=0.5)
    torch.testing.assert_close(found.z, expected)
    assert torch.linalg.eigvals(model.linearize(*found).A).real.min() > 0


def test_outputs_that_no_input_holds_are_refused_and_far_ones_flagged(trained, two_by_two):
    with pytest.raises(ValueError, match="The nearest has about y"):
        two_by_two.steady_state({"flow": 0}, [0.3, 0.3])
    with pytest.warns(kbr.ExtrapolationWarning, match="steady state lies outside"):
        trained.steady_state(u=3)
