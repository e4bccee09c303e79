"""Black boxes, algebraic equations, structures, and systems that do not rest."""

import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import casadi
import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp
import torch
from conftest import U_TEST, T, U, grid
from scipy.integrate import solve_ivp

import kbrtorch as kbr
from kbrtorch.solvers.sparse import Pattern
from kbrtorch.sources import extra_runs
from kbrtorch.support.monitor import Monitor

FEW = {"effort": "quick", "iterations": 10}


def error(model, source, t=T, u=U_TEST, **start):
    true = source.simulate(t, u, **start).y
    return kbr.relative_error(model.simulate(t, u, **start).y, true, true[0, 0])


def by_scipy(rates, x, t, u):
    states = [np.array(x, float)]
    for k in range(len(t) - 1):
        span = float(t[k]), float(t[k + 1])
        states.append(
            solve_ivp(rates, span, states[-1], "LSODA", args=(float(u[k, 0]),), rtol=1e-10, atol=1e-12).y[
                :, -1
            ]
        )
    return np.array(states)


def lags_step(x, u):
    return x + 0.06 * np.array([u[0] - x[0] - x[0] ** 3, 2 * (x[0] - x[1])])


def lags(t, u):
    x = np.zeros((len(t), 2))
    for k in range(len(t) - 1):
        x[k + 1] = lags_step(x[k], u[k])
    return 5 + x[:, 1], x


@pytest.mark.parametrize(
    "source",
    [
        kbr.systems.from_simulator(lags),
        kbr.systems.from_simulator(lambda t, u: lags(t, u)[0]),
        kbr.systems.from_step(lags_step, [0.5, -0.5], 0.06, output=lambda x: x[1]),
    ],
    ids=["states", "outputs", "step, away from rest"],
)
def test_a_black_box_reduces_and_starts_where_it_does(source):
    assert error(kbr.reduce(source, T, U, order=2, extra_runs=16, **FEW), source) < 0.01


def test_failed_runs_are_named_and_the_others_kept(tmp_path):
    calls = []

    def fragile(t, u):
        calls.append(number := next((k for k in range(24) if np.array_equal(U[k], u)), None))
        if number == 3:
            raise ArithmeticError("the solver gave up")
        y = lags(t, u)[0]
        return y[:40] if number == 5 else y * np.nan if number == 9 else y

    source = kbr.systems.from_simulator(fragile)
    with pytest.raises(
        kbr.SimulationError, match=r"Run 3 .* ArithmeticError: the solver gave up. Runs 5, 9"
    ) as caught:
        source.simulate(T, U, cache=tmp_path)
    assert caught.value.finished.y.shape == (21, 101, 1)
    with pytest.raises(kbr.SimulationError, match=r"t = 2\.34: the simulator stopped early, after 40 of 101"):
        source.simulate(T, U[5])
    calls.clear()
    with pytest.warns(UserWarning, match="Run 3 failed.*other 21 runs"):
        model = kbr.reduce(source, T, U, order=2, extra_runs=0, cache=tmp_path, **FEW)
    assert [each for each in calls if each is not None] == [0, 3, 5, 9]  # the first vouches for the cache
    assert model.validation_error < 0.02


def test_a_changed_simulator_is_not_served_from_the_cache_and_workers_change_nothing(tmp_path):
    first = kbr.systems.from_simulator(lags).simulate(T, U[:3], cache=tmp_path)
    doubled = kbr.systems.from_simulator(lambda t, u: 2 * np.cumsum(u, 0))
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        np.testing.assert_allclose(
            doubled.simulate(T, U[:3], cache=tmp_path, executor=pool).y, 2 * U[:3].cumsum(1)
        )
    assert torch.equal(kbr.systems.from_simulator(lags).simulate(T, U[:3], cache=tmp_path).x, first.x)


def test_discrete_time_from_python_control_and_from_a_mat_file(tmp_path):
    A, B, C = [[0.9, 0], [0.1, 0.8]], [[1.0], [0]], [[0, 1.0]]
    scipy.io.savemat(
        tmp_path / "plant.mat", {"sys": {"A": A, "B": B, "C": C, "Ts": 0.03}, "params": {"d": 0.05}}
    )
    expected = scipy.signal.dlsim((A, B, C, [[0]], 1), U[0].repeat_interleave(2))[1][::2]
    plant = control.ss(A, B, C, 0, 0.03)
    nonlinear = control.nlsys(
        lambda t, x, u, p: A @ x + B @ u, lambda t, x, u, p: x[1], states=2, inputs=1, outputs=1, dt=0.03
    )
    for source in (
        kbr.read_system(tmp_path / "plant.mat"),
        *map(kbr.systems.from_control, (plant, nonlinear)),
    ):
        np.testing.assert_allclose(source.simulate(T, U[0]).y, expected, atol=1e-12)
    assert error(kbr.reduce(plant, T, U, order=2, **FEW), source) < 1e-3
    with pytest.raises(ValueError, match="whole multiples"):
        source.simulate([0, 0.04], [1, 1])


def diode_dae(kind):
    """A capacitor behind a resistor whose current w solves w + w³ = u − x."""
    if kind == "casadi":
        x, w, u = (casadi.SX.sym(name) for name in "xwu")
        return kbr.systems.from_casadi(
            {"x": x, "z": w, "u": u, "ode": w - x, "alg": u - x - w - w**3}, [x, w]
        )
    rows, columns = (torch.tensor(each).double() for each in ([[1, 0], [0, 1]],) * 2)
    if kind == "mixed":  # E has no row or column of zeros
        rows, columns = (torch.tensor(each).double() for each in ([[1, 2], [3, -1]], [[1, 1], [-1, 2]]))

    def f(state, u):
        x, w = (state @ columns.T).unbind(-1)
        return torch.stack([w - x, u[..., 0] - x - w - w**3], -1) @ rows.T

    return kbr.System(f, lambda state: state @ columns.T, 2, 1, mass=rows[:, :1] @ columns[:1])


@pytest.mark.parametrize("kind", ["plain", "mixed", "casadi"])
def test_algebraic_equations_hold_from_an_inconsistent_start_and_reduce(kind):
    def current(drop):
        return np.real(
            [min(np.roots([1, 0, 1, -each]), key=lambda root: abs(root.imag)) for each in np.ravel(drop)]
        )

    system, t, u = diode_dae(kind), T[:30], U[0, :30]
    x = by_scipy(lambda _, x, u: current(u - x) - x, [0.5], t, u)[:, 0]
    found = system.simulate(t, u, x0=[0.3, 0.2] if kind == "mixed" else [0.5, 9]).y
    np.testing.assert_allclose(found, np.column_stack([x, current(u[:, 0].numpy() - x)]), atol=2e-5)
    if kind == "mixed":
        model = kbr.reduce(system, T[:50], U[:, :50], order=1, extra_runs=0, **FEW)
        assert error(model, system, T[:50], 0.8 * U[:4, 50:100]) < 0.01


def test_a_linear_descriptor_system_is_its_eliminated_form():
    random = np.random.default_rng(0)
    A, B, C = (
        random.normal(size=(6, 6)) - 4 * np.eye(6),
        random.normal(size=(6, 1)),
        random.normal(size=(1, 6)),
    )
    system = kbr.systems.from_matrices(A, B, C, E=np.diag([1, 1, 1, 0, 0, 0]))
    whole = np.block([[A, B], [C, 0]])
    kept, gone = [0, 1, 2, 6], [3, 4, 5]
    small = whole[np.ix_(kept, kept)] - whole[np.ix_(kept, gone)] @ np.linalg.solve(
        A[3:, 3:], whole[np.ix_(gone, kept)]
    )
    plain = kbr.systems.from_matrices(small[:3, :3], small[:3, 3:], small[3:, :3], small[3:, 3:])
    t = kbr.gramians.graded_times(0.1, 5, 100)
    torch.testing.assert_close(system.simulate(T, U).y, plain.simulate(T, U).y)
    torch.testing.assert_close(
        kbr.balance(system, t).singular_values[:3], kbr.balance(plain, t).singular_values, rtol=1e-4, atol=0
    )
    assert error(kbr.reduce(system, T, U, order=3, gramian_samples=200, **FEW), plain) < 1e-4


def test_a_higher_index_is_named():
    with pytest.raises(ValueError, match="index 2 or higher"):
        kbr.systems.from_matrices([[0, 1], [1, 0]], [[0], [1]], [[0, 1]], E=np.diag([1, 0]))


@pytest.mark.parametrize("damping", ["classical", "one dashpot", "gyroscopic and unsymmetric"])
def test_a_structure_follows_scipy(damping):
    M, K = np.diag([1, 2, 0.01]), np.array([[8, -4, 0], [-4, 40, -30], [0, -30, 30.0]])
    D = 0.02 * K if damping == "classical" else np.diag([0.5, 0, 0])
    if damping.startswith("gyro"):
        D, K = D + 0.1 * (np.eye(3, k=1) - np.eye(3, k=-1)), K + 0.1 * np.eye(3, k=1)
    system = kbr.systems.from_second_order(
        M, D, sp.csr_array(K), [1, 0, 0], [0, 0, 1], nonlinear=lambda q, v, u: -20 * q**3
    )

    def rates(_, x, u):
        return [*x[3:], *np.linalg.solve(M, [u, 0, 0] - D @ x[3:] - K @ x[:3] - 20 * x[:3] ** 3)]

    expected = by_scipy(rates, np.zeros(6), T[:40], 3 * U[0])
    np.testing.assert_allclose(system.simulate(T[:40], 3 * U[0, :40]).x, expected, atol=3e-5)


@pytest.mark.slow
def test_a_large_structure_reduces():
    K = 2500 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(50, 50))
    load = np.ones(50)
    system = kbr.systems.from_second_order(
        np.eye(50), 0.02 * K + np.eye(50), K, load, np.eye(50)[25], nonlinear=lambda q, v, u: -50 * q**3
    )
    assert error(kbr.reduce(system, T, U, order=4, extra_runs=0, **FEW), system) < 0.02


@pytest.mark.slow
def test_a_mesh_with_a_parameter_keeps_its_factors(monkeypatch):
    line = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(45, 45))
    A, B = 3e3 * sp.kronsum(line, line), np.ones((45**2, 1))
    system = kbr.systems.from_matrices(A, B * [1, 0], B.T, nonlinear=lambda x, u: -u[..., 1:] * x, sparsity=A)
    factors, factor = [], Pattern.factor_one
    monkeypatch.setattr(Pattern, "factor_one", lambda *arguments: factors.append(1) or factor(*arguments))
    found = system.simulate(T, torch.cat([U[1], torch.full_like(U[1], 7)], 1), tolerance=1e-5).y
    assert 0 < len(factors) < 60
    plain = kbr.systems.from_matrices(A - 7 * sp.eye_array(45**2), B, B.T)
    assert kbr.relative_error(found, plain.simulate(T, U[1], tolerance=1e-6).y) < 1e-4


def test_a_sparse_tensor_stays_sparse():
    n = 300_000
    A = torch.sparse_coo_tensor(torch.arange(n).expand(2, -1), -torch.ones(n), check_invariants=False)
    assert kbr.systems.from_matrices(A, np.ones(n), np.ones(n)).A.nnz == n


def test_threads_leave_the_warning_filters_alone():
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(3000, 3000))
    system = kbr.systems.from_matrices(
        A, np.eye(3000, 1), np.eye(1, 3000), nonlinear=lambda x, u: -(x**3), sparsity=A
    )
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        system.simulate([0, 0.001], np.ones((168, 2, 1)), executor=pool, states=False)
    assert warnings.filters == before


def shaft(x, u):
    speed, torque = x[..., 1], x[..., 2]
    return torch.stack([speed, torque - speed - 0.3 * speed**3, 5 * (u[..., 0] - torque)], -1)


def cell(x, u):
    """Two tanks of charge, whose sum is conserved."""
    flow = 2 * (x[..., 0] - x[..., 1])
    return torch.stack([0.3 * u[..., 0] - flow, 0.5 * flow], -1)


def as_black_box(system):
    """By Euler's method, which keeps a line of rest points."""

    def run(t, u):
        x = torch.zeros(len(t), system.n_states, dtype=torch.float64)
        for k, (held, step) in enumerate(zip(torch.from_numpy(u), np.diff(t), strict=False)):
            x[k + 1] = x[k] + step * system.f(x[k], held)
        return system.h(x)

    return kbr.systems.from_simulator(run)


@pytest.mark.parametrize("hidden", [False, True])
def test_an_angle_runs_on_without_limit_or_flag_and_stays_at_rest(hidden):
    system = kbr.System(shaft, lambda x: x[..., :1], 3, 1)
    source = as_black_box(system) if hidden else system
    model = kbr.reduce(
        source, grid(12, 120), kbr.random_inputs(grid(12, 120), -1.5, 1.5, 24), order=3, extra_runs=8, **FEW
    )
    t = grid(3000, 3000)
    run = model.simulate(t, (t < 1000).double() * 0.5)
    speed = next(root.real for root in np.roots([0.3, 0, 1, -0.5]) if not root.imag)
    assert not run.outside
    assert run.y[-1].item() == pytest.approx(1000 * speed, rel=0.02)
    assert run.y[-1].item() == pytest.approx(run.y[1100].item(), abs=1e-9)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_resting_cell_does_not_drift_and_extra_runs_keep_to_its_charge(hidden):
    lowest = [0.0]

    def voltage(x):
        lowest.append(float(x.detach()[..., 1].min()))
        return 3 + (1.5 * x[..., :1]).tanh()

    system = kbr.System(cell, voltage, 2, 1)
    source, u = as_black_box(system) if hidden else system, U - 0.5
    model = kbr.reduce(source, T, u, order=2, extra_runs=40, **FEW)
    assert error(model, source, T, U_TEST - 0.5) < 0.01
    t = grid(6000, 6000)
    y = model.simulate(t, -(t < 3).double()).y[:, 0]
    assert y[-1].item() == pytest.approx(y[30].item(), abs=1e-9)
    assert y[-1].item() == pytest.approx(3 + np.tanh(1.5 * -0.3), abs=0.01)
    far_out = model.simulate(T, 0 * T, z0=[-0.5, 100]).z
    assert (far_out[:, 0] == -0.5).all()
    if hidden:
        assert min(lowest) > 1.1 * 0.1 * (0.06 * u.cumsum(1)).min()


def test_a_slow_stable_pole_is_not_taken_for_an_integrator():
    system = kbr.System(lambda x, u: u - 0.01 * x - 0.01 * x**3, lambda x: x, 1, 1)
    assert (
        kbr.reduce(system, T, U, order=1, extra_runs=0, **FEW).simulate([0, 1, 1000], [1, 0, 0]).y[-1] < 0.01
    )


def test_the_rest_input_is_solved_for_and_else_runs_start_as_given():
    def loaded(x, u):
        return torch.cat([x[..., 1:], u - 2 - x[..., 1:]], -1)

    assert kbr.System(loaded, lambda x: x, 2, 1).u_rest.item() == pytest.approx(2)
    falling = kbr.System(loaded, lambda x: x, 2, 1, x_rest=[3, 1], u_rest=0)
    assert falling.simulate(T, U[0]).y[0].tolist() == [3, 1]
    assert error(kbr.reduce(falling, T, U, order=2, extra_runs=0, **FEW), falling) < 1e-3


def test_a_system_with_no_inputs(tmp_path):
    system = kbr.systems.from_numpy(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], lambda x: x[0], 2, 0)
    starts = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    kbr.reduce(system, T, x0=starts[:16], order=2, extra_runs=0, **FEW).save(tmp_path / "model")
    model = kbr.load(tmp_path / "model")
    true = system.simulate(T, x0=0.8 * starts[16:])
    for run in (model.simulate, model.rollout):
        assert kbr.relative_error(run(T, x0=0.8 * starts[16:]).y, true.y) < 0.01
    stepper = model.stepper(0.06)
    stepper.reset(x0=0.8 * starts[16])
    assert stepper.step() == pytest.approx(true.y[0, 1].item(), abs=0.01)
    assert kbr.report.to_html(model, tmp_path / "report.html", true, system).exists()
    with pytest.raises(ValueError, match="typical starts as x0"):
        kbr.reduce(system, T, order=2)


def test_dry_friction_sticks_and_slips():
    system = kbr.System(lambda v, u: u - 0.5 * v.sign(), lambda v: v, 1, 1)
    t = grid(4, 80)
    expected = np.minimum(0.5 * t, 0.5 - 0.3 * (t - 1)).clip(0)
    np.testing.assert_allclose(system.simulate(t, np.where(t < 0.99, 1, 0.2)).y[:, 0], expected, atol=2e-3)


def test_extra_runs_keep_parameters_constant_and_switches_whole():
    u = torch.cat(
        [U[:4], (U[4:8] > 0).double(), torch.logspace(0, 3, 4).double().view(4, 1, 1).expand(-1, 101, 1)], 2
    )
    rules = extra_runs.Rules(
        torch.zeros(3).double(), False, keeps_integrals=True, ends_at_rest=True, switches=[1]
    )
    given = extra_runs.Given(kbr.Trajectories(T, u, u).drive, None, np.arange(4))
    drawn = extra_runs.draw(given, rules, kbr.Settings(order=1, extra_runs=60, varied_runs=0)).drive.nodes[4:]
    assert drawn[..., 1].unique().tolist() == [0, 1]
    assert (drawn[..., 2] == drawn[:, :1, 2]).all()
    assert 1 <= drawn[..., 2].min() < 100 < drawn[..., 2].max() <= 1000
    assert drawn[..., 0].cumsum(1).abs().max() < 1.1 * u[..., 0].cumsum(1).abs().max()


@pytest.mark.parametrize(("pace", "count"), [(0.01, 200), (1, 120), (100, 0)])
def test_the_number_of_extra_runs_follows_their_cost(monkeypatch, pace, count):
    clock = [0.0]
    monkeypatch.setattr(extra_runs, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))

    class Recorder:
        def add(self, plan, numbers, progress):
            clock[0] += pace * len(numbers)

        def signals(self):
            return np.arange(16), U[:16]

    monkeypatch.setattr(extra_runs, "_MOST_RUNS", 200)
    given = extra_runs.Given(kbr.Trajectories(T, U[:16], U[:16]).drive, None, np.arange(16), pace)
    rules, settings = extra_runs.Rules(torch.zeros(1).double(), False), kbr.Settings(order=2, varied_runs=0)
    extra_runs.gather(given, rules, Recorder(), settings, Monitor())
    assert clock[0] == pytest.approx(pace * count)


def test_a_free_shaft_rests_near_its_guess_and_keeps_its_speed_though_its_angle_is_unseen():
    def f(x, u):
        _, speed, twist, slip = x.unbind(-1)
        torque = 100 * twist + 8 * slip
        return torch.stack([speed, torque - 10, slip, u[..., 0] - 2 * torque + 10], -1)

    system = kbr.System(f, lambda x: x[..., 1:2], 4, 1)
    assert (system.x_rest.tolist(), system.u_rest.item()) == (
        pytest.approx([0, 0, 0.1, 0], abs=0.06),
        pytest.approx(10),
    )
    run = kbr.reduce(system, T, 10 + U, order=3, extra_runs=0, **FEW).simulate(
        [0, 400, 410, 9000], [11, 10, 10, 10]
    )
    assert not run.outside
    assert run.y[-2:, 0].tolist() == pytest.approx([200, 200], rel=1e-3)
