import numpy as np
import pytest
import scipy.io
import torch
from conftest import T, U, cascade_rates, grid
from scipy.linalg import solve_continuous_lyapunov

import kbrtorch as kbr
from kbrtorch import gramians
from kbrtorch.solvers.adjoint import output_gradients

RANDOM = np.random.default_rng(1)
A = RANDOM.normal(size=(5, 5)) - 3 * np.eye(5)
B, C, E = RANDOM.normal(size=(5, 2)), RANDOM.normal(size=(3, 5)), np.eye(5) + 0.2 * RANDOM.normal(size=(5, 5))
W_C, W_O = solve_continuous_lyapunov(A, -B @ B.T), solve_continuous_lyapunov(A.T, -C.T @ C)
HANKEL = np.sqrt(np.sort(np.linalg.eigvals(W_C @ W_O).real)[::-1])
SYSTEMS = {
    "matrices": lambda: kbr.systems.from_matrices(A, B, C),
    "with a mass": lambda: kbr.systems.from_matrices(E @ A, E @ B, C, E=E),
    "functions": lambda: kbr.System(
        lambda x, u: (x - 7) @ torch.tensor(A).T + u @ torch.tensor(B).T,
        lambda x: x @ torch.tensor(C).T,
        5,
        2,
    ),
}


@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.parametrize("probes", [None, gramians.Probes([0.1, 2], [1, -1], rotations=1)])
def test_gramians_match_the_lyapunov_equations(kind, probes):
    system, t = SYSTEMS[kind](), gramians.graded_times(0.2, 12, 300)
    np.testing.assert_allclose(gramians.controllability(system, t, probes).gramian(), W_C, atol=1e-3)
    np.testing.assert_allclose(gramians.observability(system, t, probes).gramian(), W_O, atol=1e-3)


@pytest.mark.parametrize("kernel", ["linear", "polynomial(1)"])
def test_hankel_is_classical_balancing(kernel):
    balancing = kbr.balance(SYSTEMS["matrices"](), kernel=kernel)
    np.testing.assert_allclose(balancing.singular_values[:5], HANKEL, rtol=2e-3)
    J = balancing.truncate(3).jacobian(torch.zeros(5, dtype=torch.float64)).numpy()
    np.testing.assert_allclose(J @ W_C @ J.T, np.diag(HANKEL[:3]), atol=1e-3)


@pytest.mark.parametrize("name", ["building", "heat-cont", "CDplayer"])
def test_slicot_singular_values(public_data, name):
    path = public_data / "slicot" / f"{name}.mat"
    exact = np.sort(scipy.io.loadmat(path)["hsv"].ravel())[::-1]
    np.testing.assert_allclose(kbr.balance(kbr.read_system(path)).singular_values[:5], exact[:5], rtol=0.01)


def test_the_papers_map_diagonalises_both_kernel_matrices(cascade):
    balancing = kbr.balance(cascade, grid(3, 40), method="paper", kernel="polynomial(3)")
    K_c = balancing.controllability.kernel_matrix(balancing.kernel) + 1e-3 * torch.eye(41)
    K_o, T_q = balancing.observability.kernel_matrix(balancing.kernel), balancing.truncate(3).weights
    sigma = balancing.singular_values[:3]
    np.testing.assert_allclose(T_q.T @ K_c @ T_q, sigma.diag(), atol=1e-5)
    np.testing.assert_allclose(K_o @ K_c @ T_q, T_q * sigma**2, rtol=1e-4, atol=1e-3)


def test_linear_kernel_pca_is_pca():
    points = torch.from_numpy(RANDOM.normal(size=(50, 3)) * [3, 1, 0.2] + 5)
    pca = kbr.balancing.kernel_pca(gramians.Samples(points, torch.ones(50).double()), kbr.kernels.Linear())
    variances = np.linalg.eigvalsh(np.cov(points.T, bias=True))[::-1]
    np.testing.assert_allclose(pca.singular_values[:3], variances)
    np.testing.assert_allclose(pca.truncate(3)(points).var(0, correction=0), variances)


@pytest.mark.parametrize("kind", ["autograd", "numpy", "mass"])
def test_adjoints_match_finite_differences(cascade, kind):
    mass = torch.tensor(E[:3, :3])
    system = {
        "autograd": lambda: cascade,
        "numpy": lambda: kbr.systems.from_numpy(
            lambda x, u: cascade_rates(torch.tensor(x), torch.tensor(u)).tolist(),
            lambda x: x[2] + 0.3 * x[0] ** 2,
            3,
            1,
        ),
        "mass": lambda: kbr.System(lambda x, u: cascade_rates(x, u) @ mass.T, cascade.h, 3, 1, mass=mass),
    }[kind]()
    t, u = T[:21], U[:1, :21]
    x = cascade.simulate(t, u, x0=[1, 0, 0]).x
    gradients, anchors, _ = output_gradients(
        system.equations, t, u, x, torch.ones(1, 1).double(), torch.tensor([20])
    )
    nudged = cascade.simulate(
        t, u[0], x0=anchors + 1e-4 * torch.cat([torch.eye(3), -torch.eye(3)]), tolerance=1e-10
    )
    ends = nudged.y[:, -1, 0]
    np.testing.assert_allclose(gradients[0], (ends[:3] - ends[3:]) / 2e-4, atol=1e-3)


@pytest.mark.parametrize("kernel", ["linear", "gaussian(3)"])
def test_gradient_balancing_has_no_units(cascade, kernel):
    units = torch.tensor([1e3, 1, 1e-3], dtype=torch.float64)
    scaled = kbr.System(
        lambda x, u: cascade_rates(x / units, u) * units, lambda x: 50 * cascade.h(x / units), 3, 1
    )
    first, second = (
        kbr.balance(each, T, U[:8], method="gradient", kernel=kernel) for each in (cascade, scaled)
    )
    np.testing.assert_allclose(first.singular_values[:2], second.singular_values[:2], rtol=5e-3)


def test_what_cannot_be_balanced_is_explained(cascade):
    with pytest.raises(ValueError, match="numerical rank of the balancing is 3"):
        kbr.balance(cascade, T).truncate(4)
    with pytest.raises(ValueError, match="Use method='hankel'"):
        kbr.balance(SYSTEMS["matrices"](), T, method="paper")
    with pytest.raises(ValueError, match="past the limit of 4000"):
        kbr.balance(SYSTEMS["matrices"](), grid(1, 3000), kernel="gaussian")
