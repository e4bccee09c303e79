"""The units of the states never matter."""

import numpy as np
import pytest
import scipy.signal
import torch

import kbrtorch as kbr

A = np.array([[-3, 0, 0, 1], [2, -0.3, -1, 0], [0, 0.5, -0.4, 0], [0, 0, 0, -1.0]])
B, C = np.array([[1], [0], [0], [0.4]]), np.array([[0, 1, 0, 0], [0, 0, 1, 1.0]])
T = np.linspace(0, 20, 101)
U, UNSEEN = (kbr.random_inputs(T, -1, 1, runs, seed=runs) for runs in (12, 2))
UNITS = [[1e-8, 1e8, 1, 1e7], [1e8, 1e-8, 1e3, 1e-8]]


def linear(units, A=A):
    return kbr.systems.from_matrices(units[:, None] * A / units, units[:, None] * B, C / units)


def integrating(units):
    return linear(units, A * [1, 1, 0, 1])


def in_torch(units):
    a, b, c, units = map(torch.from_numpy, (A, B, C, units))
    return kbr.System(
        lambda x, u: (x / units @ a.T + u @ b.T - (x / units) ** 3) * units, lambda x: x / units @ c.T, 4, 1
    )


def recorded(units):
    runs = in_torch(np.ones(4)).simulate(T, U)
    return kbr.Trajectories(T, U, runs.y, runs.x * torch.from_numpy(units))


@pytest.mark.parametrize("units", UNITS)
def test_a_linear_system_is_stepped_exactly(units):
    expected = scipy.signal.lsim((A, B, C, np.zeros((2, 1))), U[0].numpy(), T, interp=False)[1]
    np.testing.assert_allclose(linear(np.array(units)).simulate(T, U[0]).y, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "changed"), list(zip([linear, integrating, in_torch, recorded], 2 * UNITS, strict=True))
)
@pytest.mark.slow
def test_the_model_is_the_same(make, changed):
    def forecast(units):
        source, options = make(np.array(units)), {"effort": "quick", "iterations": 0, "order": 3}
        if make is recorded:
            return kbr.reduce(source, **options).simulate(T, UNSEEN, x0=np.zeros(4)).y
        return kbr.reduce(source, T, U, extra_runs=0, varied_runs=0, **options).simulate(T, UNSEEN).y

    true = (in_torch if make is recorded else make)(np.ones(4)).simulate(T, UNSEEN, tolerance=1e-6).y
    plain, other = (kbr.relative_error(forecast(each), true) for each in (np.ones(4), changed))
    # Recorded states are also tried in their own units, which are often the best guess.
    assert other == pytest.approx(plain, rel=0.2 if make is recorded else 0.05)


@pytest.mark.parametrize("name", ["seven", "reducible"])
def test_a_coupling_that_vanishes_at_rest_is_not_taken_for_a_unit(name):
    assert (kbr.systems.catalogue.EXAMPLES[name].make().equations.units == 1).all()
