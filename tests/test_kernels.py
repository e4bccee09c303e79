import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from kbrtorch import kernels

A, B = (torch.from_numpy(np.random.default_rng(rows).normal(size=(rows, 3))) for rows in (5, 4))
SCALES = np.array([0.5, 1, 3])
DISTANCES, DOTS = cdist(A.numpy() / SCALES, B.numpy() / SCALES), (A.numpy() / SCALES**2) @ B.numpy().T


def matern(nu):
    s = np.sqrt(2 * nu) * DISTANCES
    return 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (kernels.Linear(SCALES), DOTS),
        (kernels.Polynomial(3, SCALES), (1 + DOTS) ** 3),
        (kernels.Gaussian(SCALES), np.exp(-(DISTANCES**2) / 2)),
        *((kernels.Matern(nu, SCALES), matern(nu)) for nu in (0.5, 1.5, 2.5)),
        (kernels.Periodic(SCALES, 2), ((1 + np.cos((A[:, None] - B).numpy() @ np.array(SCALES))) / 2) ** 2),
        (2 * kernels.Linear(SCALES) * kernels.Matern(1.5, SCALES) + 1, 2 * DOTS * matern(1.5) + 1),
    ],
    ids=str,
)
def test_values_match_the_formulas_and_survive_being_written_down(kernel, expected):
    np.testing.assert_allclose(kernel(A, B).detach(), expected, rtol=1e-11)
    np.testing.assert_allclose(kernels.parse(str(kernel))(A, B).detach(), expected, rtol=1e-11)


@given(st.integers(0, 1000), st.sampled_from(["gaussian * polynomial(2)", "matern(0.5) + linear", "matern"]))
def test_kernel_matrices_are_positive_semidefinite(seed, formula):
    points = torch.from_numpy(np.random.default_rng(seed).normal(size=(12, 20))) / 4
    assert torch.linalg.eigvalsh(kernels.parse(formula)(points, points)).min() > -1e-6


def test_matern_has_a_gradient_where_points_coincide():
    points = A.clone().requires_grad_()
    kernels.Matern(1.5)(points, A).sum().backward()
    assert points.grad.isfinite().all()


@pytest.mark.parametrize(
    "formula", ["gauss", "gaussian(-1)", "matern(2)", "__import__('os').getpid()", "linear -"]
)
def test_bad_formulas_are_refused(formula):
    with pytest.raises(ValueError, match="Cannot read"):
        kernels.parse(formula)


def test_a_wrong_number_of_length_scales_is_named():
    with pytest.raises(ValueError, match="2 length scales, but its points have 3"):
        kernels.Gaussian([1, 2])(A, B)
