"""The one Levenberg–Marquardt loop, against SciPy."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from kbrtorch.support.marquardt import LevenbergMarquardt, LocalProblem


class Local(LocalProblem):
    def __init__(self, function, x, bounds, accelerates):
        self.function, self.x, self.accelerates = function, x, accelerates
        self.jacobian, residuals = np.atleast_2d(scipy.optimize.approx_fprime(x, function)), function(x)
        self.cost, self.gradient = residuals @ residuals, residuals @ self.jacobian
        self.hessian, self.scaling = self.jacobian.T @ self.jacobian, np.ones(len(x))
        self.bounds = None if bounds is None else bounds - x

    def evaluate(self, step):
        return np.square(self.function(self.x + step)).sum(), None

    def curvature(self, velocity):
        ahead, here, behind = (self.function(self.x + each * velocity) for each in (0.1, 0, -0.1))
        return (ahead - 2 * here + behind) / 0.02 @ self.jacobian if self.accelerates else None


def minimised(function, x, bounds=None, accelerates=True):
    """Returns the minimiser, and the number of steps."""
    optimiser = LevenbergMarquardt()
    for count in range(2000):
        local = Local(function, x, bounds, accelerates)
        trial = optimiser.step(local)
        if trial is None or local.cost - trial.cost < 1e-14:
            return x, count
        assert trial.cost < local.cost
        x = x + trial.step
    pytest.fail("It did not converge.")


@given(st.integers(0, 99), st.booleans())
def test_it_finds_what_scipy_does(seed, is_bounded):
    random = np.random.default_rng(seed)
    matrix, targets = random.normal(size=(20, 3)), random.normal(size=20)
    bounds = np.outer([-0.1, 0.1], np.ones(3)) if is_bounded else None

    def residuals(x):
        return matrix @ x + np.tanh(matrix @ x) / 2 - targets

    expected = scipy.optimize.least_squares(
        residuals, np.zeros(3), bounds=(-np.inf, np.inf) if bounds is None else bounds, ftol=1e-14
    )
    np.testing.assert_allclose(minimised(residuals, np.zeros(3), bounds)[0], expected.x, atol=1e-4)


def test_acceleration_follows_a_curved_valley_in_fewer_steps():
    def valley(x):
        return np.array([300 * (x[1] - x[0] ** 2), 1 - x[0]])

    (x, fast), (_, slow) = (
        minimised(valley, np.array([-1.2, 1]), accelerates=each) for each in (True, False)
    )
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert 2 * fast < slow


def test_a_step_into_nan_is_shortened():
    x, _ = minimised(lambda x: np.log(x) + 3, np.array([1.0]))
    assert x == pytest.approx(np.exp(-3), rel=1e-4)
