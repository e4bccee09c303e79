import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
import torch
from conftest import U_TEST, T, cascade_rates, grid, make_cascade
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import kbrtorch as kbr
from kbrtorch.systems import catalogue


def by_scipy(rate, t, u, x):
    states = [x]
    for k in range(len(t) - 1):
        span = float(t[k]), float(t[k + 1])
        states.append(
            solve_ivp(rate, span, states[-1], "Radau", args=(np.array(u[k]),), rtol=1e-9, atol=1e-11).y[:, -1]
        )
    return np.array(states)


def numpy_cascade(t, x, u):
    return [u[0] - x[0] - x[0] ** 3, 2 * (np.tanh(x[0]) - x[1]), 8 * (x[1] - x[2])]


def heat(n):
    return (
        n**2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)),
        n**2 * np.eye(n, 1),
        np.ones((1, n)) / n,
    )


def test_runs_match_scipy(cascade):
    expected = by_scipy(numpy_cascade, T[:30], U_TEST[0].tolist(), np.array([0.5, 0, -1]))
    np.testing.assert_allclose(
        cascade.simulate(T[:30], U_TEST[0, :30], x0=[0.5, 0, -1]).x, expected, atol=2e-7
    )


def test_the_papers_system_has_the_papers_equations():
    x1, x2, x3, x4, x5, x6, x7 = x = torch.arange(1.0, 8, dtype=torch.float64) / 5
    u, system = 0.7, catalogue.seven()
    expected = [
        -(x1**3) + u,
        -(x2**3) - x1**2 * x2 + 3 * x1 * x2**2 - u,
        -(x3**3) + x5 + u,
        -(x4**3) + x1 - x2 + x3 + 2 * u,
        x1 * x2 * x3 - x5**3 + u,
        x5 - x6**3 - x5**3 + 2 * u,
        -2 * x6**3 + 2 * x5 - x7 - x5**3 + 4 * u,
    ]
    np.testing.assert_allclose(system.f(x, x.new_tensor([u])), expected)
    np.testing.assert_allclose(system.h(x), x1 - x2**2 + x3 + x4 * x3 + x5 - 2 * x6 + 2 * x7)


def test_stiffness_is_noticed():
    calls = []

    def f(x, u):
        calls.append(1)
        return torch.stack([1e7 * (x[..., 1] ** 2 - x[..., 0]), u[..., 0] - x[..., 0] - x[..., 1]], -1)

    t, u = grid(2, 8), torch.ones(9, 1)
    x = kbr.System(f, lambda x: x[..., :1], 2, 1).simulate(t, u).x
    expected = by_scipy(
        lambda t, x, u: [1e7 * (x[1] ** 2 - x[0]), u[0] - x[0] - x[1]], t, u.tolist(), np.zeros(2)
    )
    np.testing.assert_allclose(x, expected, atol=1e-5)
    assert len(calls) < 20_000  # an explicit solver would need tens of millions


@pytest.mark.parametrize("n", [20, 501])
@pytest.mark.parametrize("nonlinear", [None, lambda x, u: 0 * x])
def test_matrices_with_a_mass_match_the_modal_solution(n, nonlinear):
    (A, B, C), t = heat(n), grid(0.5, 5)
    rates, modes = np.linalg.eigh(A.toarray() / 2)
    ramp = (np.expm1(np.outer(t, rates)) - np.outer(t, rates)) / rates**2
    expected = ramp * (modes.T @ B[:, 0] / 2) @ (C @ modes)[0] + 3 * t.numpy()
    system = kbr.systems.from_matrices(A, B, C, [[3]], 2 * sp.eye_array(n), nonlinear=nonlinear)
    np.testing.assert_allclose(
        system.simulate(t, t, interpolation="linear", tolerance=1e-6).y[:, 0], expected, atol=1e-5
    )


@pytest.mark.parametrize("reach", [1, 5, 150])
def test_coloured_jacobians_and_their_solves_match_dense_ones(reach):
    n, random = 300, np.random.default_rng(0)
    links = [
        torch.arange(n).add(torch.from_numpy(random.integers(-reach, reach + 1, n))).clamp(0, n - 1)
        for _ in range(3)
    ]
    system = kbr.System(
        lambda x, u: sum(x[..., k].sin() for k in links) - 9 * x + u, lambda x: x[..., :1], n, 1
    )
    x, u, b = (torch.from_numpy(random.normal(size=(2, size))) for size in (n, 1, n))
    pattern, values = system.equations.pattern, system.equations.jacobians(x, u, torch.ones_like(x))
    dense = torch.func.jacrev(system.f)(x[1], u[1])
    np.testing.assert_allclose(pattern.matrix(values[1]).toarray(), dense, atol=1e-6)
    assert pattern.colours.max() < 30
    for transpose in (False, True):
        matrix = 2 * torch.eye(n) - (dense.T if transpose else dense)
        solution = pattern.factor(values, torch.tensor([1.0, 2.0]), transpose)(b)[1]
        np.testing.assert_allclose(solution, torch.linalg.solve(matrix, b[1]), atol=1e-6)


def test_a_guess_is_refined_to_the_rest_point():
    first = brentq(lambda x: 10 - x - x**3, 0, 5)
    system = make_cascade(x_rest=[30, 0, -4], u_rest=10)
    np.testing.assert_allclose(system.x_rest, [first, np.tanh(first), np.tanh(first)], rtol=1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda: kbr.systems.from_numpy(numpy_cascade, lambda x: x[2] + 0.3 * x[0] ** 2, 3, 1),
        lambda: kbr.systems.from_control(
            control.nlsys(
                lambda t, x, u, p: numpy_cascade(t, x, u),
                lambda t, x, u, p: x[2] + 0.3 * x[0] ** 2,
                states=3,
                inputs=1,
                outputs=1,
            )
        ),
        lambda: kbr.System(
            lambda x, u: cascade_rates(x, u) @ torch.eye(3), lambda x: x[..., 2] + 0.3 * x[..., 0] ** 2, 3, 1
        ),
    ],
    ids=["numpy", "nlsys", "float32"],
)
def test_other_sources_give_the_same_runs(make, cascade):
    np.testing.assert_allclose(make().simulate(T, U_TEST[:2]).y, cascade.simulate(T, U_TEST[:2]).y, atol=2e-5)


def test_a_state_space_matches_lsim():
    matrices = [[0, 1], [-4, -0.3]], [[0], [1]], [[1, 0]], [[0.5]]
    expected = scipy.signal.lsim(matrices, U_TEST[0].numpy(), T.numpy(), interp=False)[1]
    np.testing.assert_allclose(
        kbr.systems.from_control(control.ss(*matrices)).simulate(T, U_TEST[0]).y[:, 0], expected, atol=1e-9
    )


def test_a_blow_up_names_its_run_and_time():
    system = kbr.System(lambda x, u: x**2 + u, lambda x: x, 1, 1)
    with pytest.raises(kbr.SimulationError, match="Run 1 failed") as caught:
        system.simulate(grid(3, 6), torch.tensor([0.0, 1.0]).view(2, 1, 1).expand(2, 7, 1), tolerance=1e-5)
    assert caught.value.time == pytest.approx(np.pi / 2, abs=1e-3)  # x = tan t


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.simulate(T, U_TEST[:, :50]), r"shape \(6, 50, 1\), but t has 101"),
        (lambda s: s.simulate([0, 1, 1], [0, 0, 0]), r"t\[1\] = 1 and t\[2\] = 1"),
        (lambda s: s.simulate([0, 1], [0, np.nan]), r"u holds nan at index \(1,\)"),
        (lambda s: s.simulate(T, U_TEST, x0=[1, 2]), r"x0 has shape \(2,\)"),
        (lambda s: s.simulate(T, kbr.signals.Step(0, [1, 2])), "2 values at each time"),
        (lambda s: make_cascade(device="cuda:99"), "device 'cuda:99' is not available"),
        (lambda s: make_cascade(mass=np.zeros((3, 3))), "E is zero"),
        (lambda s: kbr.System(lambda x, u: torch.stack([x[1], -x[0]]), s.h, 2, 1), "any leading dimensions"),
        (lambda s: kbr.System(lambda x, u: u - x.mean(), s.h, 1, 1), "f failed|not batched"),
        (lambda s: kbr.System(lambda x, u: x.flip(0) + u, s.h, 3, 1), "not batched"),
        (
            lambda s: kbr.systems.from_numpy(lambda t, x, u: u * np.cos(t) - x, lambda x: x, 1, 1),
            "depends on t",
        ),
        (lambda s: kbr.balance(control.ss(0.5, 1, 1, 0, 0.1)), "continuous time"),
    ],
)
def test_bad_input_is_explained(cascade, call, message):
    with pytest.raises(ValueError, match=message):
        call(cascade)


def test_runs_that_cannot_fit_are_refused_at_once():
    system = kbr.System(lambda x, u: u - x, lambda x: x[..., :1], 1_000_000, 1)
    with pytest.raises(MemoryError, match="states=False"):
        system.simulate(grid(1, 10_000), torch.zeros(100, 10_001, 1))


def test_complex_equations_are_refused_unless_that_is_only_rounding():
    def black_box(t, u):
        return (1 + 1j) * u

    for make in (
        lambda: kbr.systems.from_numpy(lambda x, u: (2j - 1) * x + u, abs, 1, 1),
        lambda: kbr.System(lambda x, u: (2j - 1) * x + u, torch.abs, 1, 1),
        lambda: kbr.systems.from_simulator(black_box).simulate([0, 1], [1, 1]),
    ):
        with pytest.raises((ValueError, kbr.SimulationError), match="is complex"):
            make()
    spectral = kbr.systems.from_numpy(lambda x, u: np.fft.ifft(np.fft.fft(u - x)), lambda x: x, 3, 1)
    np.testing.assert_allclose(spectral.simulate([0, 1], [1, 1]).y[-1], 1 - np.exp(-1), rtol=1e-6)
