import numpy as np
import pytest
import torch

import kbrtorch as kbr
from kbrtorch.regression.rls import RidgeProblem, fit_rls

RANDOM = np.random.default_rng(0)
Z, INPUTS = torch.from_numpy(RANDOM.normal(size=(300, 2))), torch.from_numpy(RANDOM.normal(size=(300, 1)))


def test_leave_one_out_matches_really_leaving_one_out():
    design, targets, ridge = RANDOM.normal(size=(25, 7)), RANDOM.normal(size=(25, 2)), 0.03
    penalty, misses = 25 * ridge * np.diag([0, 0, 1, 1, 1, 1, 1]), []
    for k in range(25):
        X, Y = np.delete(design, k, 0), np.delete(targets, k, 0)
        misses.append(design[k] @ np.linalg.solve(X.T @ X + penalty, X.T @ Y) - targets[k])
    problem = RidgeProblem(torch.from_numpy(design), torch.from_numpy(targets), free=2)
    np.testing.assert_allclose(
        problem.leave_one_out(torch.tensor([ridge]).double())[0], np.square(misses).mean(0), rtol=1e-6
    )


def test_with_every_centre_it_is_kernel_ridge_regression():
    z, y, kernel = Z[:20], Z[:20, :1].sin(), kbr.kernels.Gaussian(0.5)
    K, P = kernel(z, z).detach(), torch.cat([torch.ones(20, 1), z], 1)
    saddle = torch.cat(
        [torch.cat([K + 20 * 0.01 * torch.eye(20), P], 1), torch.cat([P.T, torch.zeros(3, 3)], 1)]
    )
    solution = torch.linalg.solve(saddle, torch.cat([y, torch.zeros(3, 1)]))
    expected = torch.cat([kernel(Z, z), torch.ones(300, 1), Z], 1) @ solution
    np.testing.assert_allclose(
        fit_rls(z, y, kernel=kernel, ridges=[0.01]).function(Z).detach(), expected.detach(), atol=1e-6
    )


def test_each_output_gets_its_own_ridge():
    targets = torch.stack([Z[:, 0].sin(), torch.from_numpy(RANDOM.normal(size=300))], 1)
    smooth, noise = fit_rls(Z, targets).chosen
    assert smooth < 1e-6 < 1e-3 < noise


@pytest.mark.parametrize(("control_affine", "centres"), [(True, 10), (False, 20)])
def test_a_cubic_is_learned_exactly_with_a_centre_for_each_monomial(control_affine, centres):
    def cubic(z, u):
        return z[:, :1] ** 3 - z[:, :1] * z[:, 1:] * u + 2 * u

    fit = fit_rls(
        Z, cubic(Z, INPUTS), INPUTS, kernel="polynomial(3)", control_affine=control_affine, pinned=True
    )
    assert len(fit.function.centres) == centres
    np.testing.assert_allclose(fit.function(3 * Z, INPUTS).detach(), cubic(3 * Z, INPUTS), atol=1e-6)
