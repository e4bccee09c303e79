"""Plans against independent answers: SciPy's Riccati solution, IPOPT, and finite differences."""

import copy

import casadi
import numpy as np
import pytest
import scipy.linalg
import torch
from conftest import FEW, TWO_INPUTS, T

import kbrtorch as kbr
from kbrtorch.model.dead_time import dead_time_of
from kbrtorch.model.logarithm import logarithm_of

STEP, HORIZON = 0.2, 6
PLAIN = {"terminal_cost": False, "keep_to_region": False}


@pytest.fixture(scope="module")
def linear():
    A, B, C = [[-1, 1, 0], [-2, -0.5, 0], [1, 0, -2]], [[1, 0], [0, 1], [1, -1]], [[1, 0, 1], [0, 1, 0]]
    system = kbr.systems.from_matrices(*(np.array(each, float) for each in (A, B, C)))
    return kbr.reduce(system, T, TWO_INPUTS[:6], order=3, iterations=0, varied_runs=0, **FEW)


def disturbed(model, seed, size):
    """Another model of the same structure, which needs no new library."""
    other, generator = copy.deepcopy(model), torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for each in other.trained_parameters():
            each *= 1 + size * torch.randn(each.shape, generator=generator, dtype=each.dtype)
    return other


def exported_step(model):
    """(state, u) to the next state, and to the outputs just before that time."""
    step = kbr.export.to_casadi(model, STEP)
    state, u = casadi.SX.sym("state", step.size1_in(0)), casadi.SX.sym("u", model.n_inputs)
    following = step(state, u)[0]
    return casadi.Function("step", [state, u], [following, step(following, u)[1]])


def regulator(model, w, v):
    """Returns the gain from the exported state and the last inputs to the move, and the largest pole."""
    step, m = exported_step(model), model.n_inputs
    state, last, move = casadi.SX.sym("state", step.size1_in(0)), casadi.SX.sym("u", m), casadi.SX.sym("d", m)
    following, y = step(state, last + move)
    slopes = casadi.jacobian(casadi.vertcat(following, last + move, y), casadi.vertcat(state, last, move))
    slopes = casadi.Function("slopes", [state, last, move], [slopes])(0.1, 0.1, 0).full()
    size = state.numel() + m
    A, B, C, D = slopes[:size, :size], slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]
    Q, S, R = C.T * w @ C, C.T * w @ D, D.T * w @ D + np.diag(v)
    if np.count_nonzero(w) == m and size == model.order + m:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
    else:  # SciPy finds no solution with a dead time, or with more inputs than tracked outputs
        P = Q
        for _ in range(3000):
            P = Q + A.T @ P @ A - (A.T @ P @ B + S) @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
            P = (P + P.T) / 2
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T), abs(np.linalg.eigvals(A)).max()


@pytest.mark.parametrize("delays", [(0, 0), (2 * STEP, 3.5 * STEP)])
def test_without_limits_a_linear_models_plan_is_the_regulators(linear, delays):
    poles = []
    for seed in range(12):
        random, model = np.random.default_rng(seed), disturbed(linear, seed, 0.8)
        model.input_transform = dead_time_of(delays)
        w, v = 10 ** random.uniform(-1, 1, (2, 2))
        w[1] *= seed % 3 > 0
        gain, pole = regulator(model, w, v)
        z, sent = random.normal(size=3), random.normal(size=(4, 2))  # the latest last
        held_back = [sent[::-1][: int(np.ceil(each / STEP)), k] for k, each in enumerate(delays)]
        mpc = kbr.MPC(model, STEP, HORIZON, output_weights=w, move_weights=v, input_limits=None)
        rest = model.steady_state(u=[0, 0])
        plan = mpc.plan(rest.z.numpy() + z, model.output(*rest).detach(), sent[-1], earlier=sent[:-1])
        expected = sent[-1] + gain @ np.concatenate([z, *held_back, sent[-1]])
        np.testing.assert_allclose(plan.u[0].detach(), expected, rtol=1e-4, atol=1e-5)
        poles.append(pole)
    assert max(poles) > 1.05, "some of the models are unstable"


def by_ipopt(model, z, reference, last, settings):
    """Returns the least cost and its inputs, with the limits of the outputs as hard constraints."""
    problem = casadi.Opti()
    u = problem.variable(2, HORIZON)
    y = exported_step(model).mapaccum(HORIZON)(z, u)[1]
    moves = casadi.diff(casadi.horzcat(last, u), 1, 1)
    w, v = settings["output_weights"], settings["move_weights"]
    cost = casadi.sum2(w[None] @ (y - reference.T) ** 2 + v[None] @ moves**2)
    problem.minimize(cost)
    for values, kind in ((u, "input"), (moves, "move"), (y, "output")):
        low, high = settings.get(f"{kind}_limits", (-1e3, 1e3))
        problem.subject_to(problem.bounded(low, casadi.vec(values), high))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    solution = problem.solve()
    return solution.value(cost), solution.value(u).T


@pytest.mark.parametrize("seed", range(10))
def test_with_limits_a_nonlinear_models_plan_is_ipopts(two_by_two, seed):
    random, model = np.random.default_rng(seed), disturbed(two_by_two, seed, 0.05)
    w, v = 10 ** random.uniform(-0.5, 0.5, 2), 10 ** random.uniform(-2, 0, 2)
    reach, pace, has_ceiling = random.uniform(0.3, 0.8), random.uniform(0.1, 0.4), seed % 2
    settings = {"output_weights": w, "move_weights": v, "input_limits": (-reach, reach)}
    settings |= {"move_limits": (-pace, pace)} | ({"output_limits": (-0.12, 0.12)} if has_ceiling else {})
    z, last = 0.1 * random.normal(size=2), random.uniform(-0.2, 0.2, 2)
    reference = 0.6 * random.normal(size=2) + 0.1 * random.normal(size=(HORIZON, 2))
    with torch.no_grad():
        plan = kbr.MPC(model, STEP, HORIZON, **settings, **PLAIN).plan(z, reference, last)
    cost, u = by_ipopt(model, z, reference, last, settings)
    assert plan.converged
    assert plan.u.abs().max() <= reach
    assert float(plan.cost) == pytest.approx(cost, rel=0.01 if has_ceiling else 1e-6)
    np.testing.assert_allclose(plan.u, u, atol=0.02 if has_ceiling else 1e-4)
    assert not has_ceiling or plan.y.abs().max() < 0.12 * 1.02


@pytest.mark.parametrize("is_intricate", [False, True])
def test_gradients_match_finite_differences(two_by_two, is_intricate):
    model, random, settings = copy.deepcopy(two_by_two), np.random.default_rng(0), {}
    z, reference = random.normal(size=(3, 2)), 0.5 * random.normal(size=(3, HORIZON, 2))
    last = random.uniform(-0.3, 0.3, (3, 2))
    if is_intricate:
        model.input_transform, model.output_transform = dead_time_of([0.3, 0.2]), logarithm_of([1])
        model.envelope.z_region *= 0.3
        reference[..., 1] += 1
        settings = {"output_limits": {"level": (None, 0.2)}, "measured": "flow"}
    mpc = kbr.MPC(model, STEP, HORIZON, input_limits=(-0.6, 0.6), move_limits=0.3, **settings)
    arguments = [torch.tensor(each, requires_grad=True) for each in (z, reference, last)]
    mixture = torch.tensor(random.normal(size=(3, HORIZON, 4)))

    def loss():
        plan = mpc.plan(*arguments)
        assert plan.converged.all()
        return (mixture * torch.cat([plan.u, plan.y], 2)).sum() + plan.cost.sum()

    leaves = [*arguments, mpc.output_weights, mpc.move_weights, *model.trained_leaves()]
    for leaf, gradient in zip(leaves, torch.autograd.grad(loss(), leaves), strict=True):
        direction, losses = leaf.detach() * torch.tensor(random.normal(size=leaf.shape)), []
        with torch.no_grad():
            for nudge in (1e-4, -2e-4, 1e-4):
                leaf += nudge * direction
                losses.append(float(loss()))
        expected = (losses[0] - losses[1]) / 2e-4
        assert float((gradient * direction).sum()) == pytest.approx(expected, rel=2e-3, abs=1e-4)


def test_a_batch_is_its_problems_one_by_one_and_a_plan_is_what_the_model_does(two_by_two):
    mpc, random = kbr.MPC(two_by_two, STEP, HORIZON), np.random.default_rng(0)
    z, reference = random.normal(size=(20, 2)), 0.4 * random.normal(size=(20, 2))
    with torch.no_grad():
        plans, one = mpc.plan(z, reference), mpc(z[13], reference[13])
    torch.testing.assert_close([each[13] for each in plans], list(one))
    run = two_by_two.simulate(STEP * np.arange(HORIZON + 1), one.u[[*range(HORIZON), -1]], z0=z[13])
    torch.testing.assert_close(two_by_two.output(run.z[1:], one.u), one.y)


@pytest.mark.parametrize(
    ("z", "reference", "message"),
    [
        (np.zeros(3), 0, r"z has shape \(3,\)"),
        (np.full(2, np.nan), 0, "z holds nan"),
        (np.zeros(2), np.zeros((4, 2)), "reference has 4 rows"),
        (np.zeros((HORIZON, 2)), np.zeros((HORIZON, 2)), "may be the steps of the horizon or the problems"),
        (np.zeros((3, 2)), np.zeros((4, 1, 2)), "different numbers of problems"),
    ],
)
def test_a_problem_of_the_wrong_shape_is_refused(two_by_two, z, reference, message):
    with pytest.raises(ValueError, match=message):
        kbr.MPC(two_by_two, STEP, HORIZON).plan(z, reference)
