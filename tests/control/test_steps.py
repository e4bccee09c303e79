"""The controller's step, alone and in closed loop."""

import copy
import pickle
from itertools import accumulate

import hypothesis
import numpy as np
import pytest
import torch
from conftest import FEW, make_cascade
from hypothesis import strategies

import kbrtorch as kbr
from kbrtorch.model.dead_time import dead_time_of

STEP, HORIZON = 0.2, 6
TIMES, Status = STEP * np.arange(120), kbr.MPC.Status


def controller(model, **settings):
    return kbr.MPC(model, STEP, HORIZON, **settings)


def test_a_model_and_a_step_suffice_and_model_errors_leave_no_offset(trained):
    original = make_cascade()
    weaker = kbr.System(lambda x, u: original.f(x, 0.7 * u), lambda x: original.h(x) + 0.05, 3, 1)
    runs = {}
    for gain in (0.1, 0):
        mpc = kbr.MPC(trained, STEP, offset_gain=gain)
        runs[gain] = kbr.closed_loop(weaker, mpc, TIMES, 0.4, disturbances={0: lambda t: -0.2 * (t > 5)})
    assert abs(runs[0.1].y[-1] - 0.4) < 1e-3 < 0.01 < abs(runs[0].y[-1] - 0.4)
    torch.testing.assert_close(runs[0].y, weaker.simulate(TIMES, runs[0].u).y, atol=1e-5, rtol=0)


def test_a_set_point_outside_the_trained_region_is_reached_more_slowly_and_flagged(model):
    model.envelope.z_region *= 0.2
    free = kbr.closed_loop(model, kbr.MPC(model, STEP, keep_to_region=False), TIMES, 0.6)
    with pytest.warns(kbr.ExtrapolationWarning, match="outside the region"):
        kept = kbr.closed_loop(model, kbr.MPC(model, STEP), STEP * np.arange(1500), 0.6)
    assert kept.y[10] < 0.8 * free.y[10]
    assert float(kept.y[-1]) == pytest.approx(0.6, abs=1e-3)
    assert kept.status[-1] == Status.OUTSIDE_REGION


def test_limits_hold_in_closed_loop_and_the_cost_is_as_defined(coupled, two_by_two):
    limits = {"input_limits": {"flow": (-0.2, None)}, "move_limits": 0.1, "output_limits": {0: (None, 0.3)}}
    mpc = controller(two_by_two, output_weights=[2, 3], move_weights=0.05, **limits)
    run = kbr.closed_loop(coupled, mpc, TIMES[:60], [0.5, -0.4], noise=0.002)
    moves = np.diff(run.u, axis=0, prepend=[[0, 0]])
    assert run.u[:, 1].min() == -0.2
    assert abs(moves).max() == pytest.approx(0.1, abs=1e-12)
    assert run.y[:, 0].max() == pytest.approx(0.3, rel=0.05)
    assert run.status[-1] & Status.UNREACHABLE
    errors = (run.y - run.reference).square().sum(0).numpy()
    assert run.cost == pytest.approx(errors @ [2, 3] + 0.05 * np.square(moves).sum())


def test_preview_and_knowledge_of_a_disturbance_lower_the_cost(two_by_two):
    def cost(settings, reference=0.2, **options):
        mpc = controller(two_by_two, output_weights={"purity": 0}, noise=0.002, **settings)
        run = kbr.closed_loop(two_by_two, mpc, TIMES, {"level": reference}, **options)
        assert abs(run.y - run.reference)[-1, 0] < 0.003
        return run.cost

    stepping, load = 0.3 * (TIMES > 4), {"disturbances": {"flow": 0.6 * (TIMES > 4)}}
    assert cost({"measured": "flow"}, stepping, preview=True) < 0.5 * cost({"measured": "flow"}, stepping)
    assert cost({"measured": "flow"}, **load) < cost({"unknown": "flow"}, **load)


def test_the_step_applies_the_plan_from_a_known_state(two_by_two):
    mpc, z, last = controller(two_by_two), np.array([0.5, -0.3]), np.array([0.1, 0.2])
    mpc.reset(u=last, z0=z)
    u = mpc.step(two_by_two.output(torch.tensor(z), torch.tensor(last)), [0.3, 0.1])
    np.testing.assert_allclose(mpc.z, z)
    np.testing.assert_allclose(u, mpc.plan(z, [0.3, 0.1], last).u[0].detach(), atol=0.01)
    assert (type(u), mpc.status) == (np.ndarray, 0)


ANYTHING = strategies.floats() | strategies.floats(-2, 2)


@hypothesis.settings(max_examples=40)
@hypothesis.given(strategies.lists(strategies.tuples(*[ANYTHING] * 4), min_size=1, max_size=12))
def test_any_values_give_inputs_within_the_limits_and_the_loop_recovers(two_by_two, rows):
    mpc, last = controller(two_by_two, input_limits=(-0.7, 0.6), move_limits=0.25), np.zeros(2)
    for row in np.array(rows):
        u = mpc.step(row[:2], row[2:])
        assert ((u >= -0.7) & (u <= 0.6) & (abs(u - last) <= 0.25 + 1e-15)).all()
        assert np.isfinite(row[:2]).all() or mpc.status & Status.MISSING_MEASUREMENT
        assert np.isfinite(row[2:]).all() or mpc.status & (Status.BAD_REFERENCE | Status.FAILED)
        last = u
    plant = two_by_two.stepper(STEP)
    for _ in range(300):
        plant.step(mpc.step(plant.y, [0.2, -0.1]))
    np.testing.assert_allclose(plant.y, [0.2, -0.1], atol=1e-3)
    assert mpc.status == 0


def test_the_status_names_what_happened(two_by_two):
    def status(reference=(0.1, 0.1), y=(0, 0), last=(0, 0), **settings):
        mpc = controller(two_by_two, **settings)
        mpc.reset(u=last, z0=two_by_two.envelope.z_rest)
        mpc.step(y, reference)
        return mpc.status

    assert status() == 0
    assert status(y=[np.nan, 0]) == Status.MISSING_MEASUREMENT
    assert status([np.nan, 0]) == Status.BAD_REFERENCE
    assert status([9, 0]) & Status.UNREACHABLE
    assert status(output_limits=(0.5, 0.6), input_limits=(-0.1, 0.1)) & Status.CONFLICTING_LIMITS
    assert status(last=[0.9, 0], input_limits=(-0.5, 0.5), move_limits=0.1) & Status.CONFLICTING_LIMITS
    assert status([0.6, -0.6], max_iterations=1) & Status.NOT_CONVERGED


def test_a_copy_goes_on_alike_and_a_change_of_weights_or_model_takes_effect(two_by_two):
    mpc, y, reference = controller(copy.deepcopy(two_by_two)), [0.05, 0.0], [0.2, 0.1]
    first = mpc.step(y, reference)
    same, pickled, calmer, other = (
        copy.deepcopy(mpc),
        pickle.loads(pickle.dumps(mpc)),
        *map(copy.deepcopy, [mpc] * 2),
    )
    for each in (calmer, other):
        each.step(y, reference)
        each.reset()
    with torch.no_grad():
        calmer.move_weights *= 100
        other.model.output_map.weight *= 2
    second = mpc.step(y, reference)
    assert (same.step(y, reference) == second).all()
    assert (pickled.step(y, reference) == second).all()
    assert abs(calmer.step(y, reference)).max() < abs(first).max() / 3
    assert abs(other.step(y, reference) - first).max() > 0.01
    mpc.reset()
    assert (mpc.step(y, reference) == first).all()


def test_a_black_box_and_a_stepped_plant_give_the_loop_of_the_equations(trained):
    def step(x, u):
        return x + STEP * (u - x)

    def run(t, u):
        return np.array([*accumulate(u[:-1], step, initial=np.zeros(1))])

    mpc, t = kbr.MPC(trained, STEP), TIMES[:25]
    rate = -np.log(1 - STEP) / STEP
    expected = kbr.closed_loop(kbr.System(lambda x, u: rate * (u - x), lambda x: x, 1, 1), mpc, t, 0.3)
    for plant in (kbr.systems.from_simulator(run), kbr.systems.from_step(step, [0.0], STEP)):
        torch.testing.assert_close(kbr.closed_loop(plant, mpc, t, 0.3).y, expected.y, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dt": 0}, "dt must be a positive time"),
        ({"dt": 1e9}, "Check its unit"),
        ({"horizon": 10**6}, "may have 2000 steps"),
        ({"input_limits": (1, -1)}, "leaves 'heat' no value"),
        ({"input_limits": [1, 2, 3]}, r"must be \(low, high\)"),
        ({"output_limits": {"depth": (0, 1)}}, "'depth', which is none of"),
        ({"move_limits": (0.1, 0.2)}, "stay where it is"),
        ({"output_weights": [1, -1]}, "cannot be negative"),
        ({"output_weights": 0}, "nothing to control"),
        ({"move_weights": [1, 2, 3]}, "one for each of"),
        ({"measured": 0, "unknown": "heat"}, "both measured and unknown"),
        ({"measured": [0, 1]}, "no input to set"),
        ({"measured": "flow", "input_limits": {"flow": (0, 1)}}, "does not set"),
    ],
)
def test_a_faulty_design_is_refused_with_its_cause(two_by_two, settings, message):
    with pytest.raises(ValueError, match=message):
        kbr.MPC(two_by_two, **{"dt": STEP} | settings)


def test_faulty_calls_are_refused_with_their_cause(trained, two_by_two):
    mpc = controller(two_by_two)
    with pytest.raises(ValueError, match="y has 3 numbers"):
        mpc.step([0, 0, 0], [0, 0])
    with pytest.raises(ValueError, match="for a set point"):
        mpc.step([0, 0], np.zeros((HORIZON + 1, 2)))
    with pytest.raises(ValueError, match="must advance by the controller's dt"):
        kbr.closed_loop(two_by_two, mpc, [0, 0.3, 0.6], 0)
    with pytest.raises(ValueError, match="Give the plant as many"):
        kbr.closed_loop(trained, mpc, TIMES, 0)
    with pytest.warns(kbr.ExtrapolationWarning, match="let 'heat' leave the range"):
        controller(two_by_two, input_limits=(-5, 5))


@pytest.mark.slow
def test_the_filter_is_the_models_own_where_its_points_fill_one_vector_and_part_of_another():
    random, t = np.random.default_rng(0), TIMES[:40]
    A, B, C = -np.diag(2.0 ** np.arange(-1, 5)), random.normal(size=(6, 2)), random.normal(size=(3, 6))
    u = kbr.random_inputs(t, [-1, -1], [1, 1], 6)
    model = kbr.reduce(kbr.systems.from_matrices(A, B, C), t, u, order=6, iterations=0, varied_runs=0, **FEW)
    y = model.simulate(t, u[0]).y.numpy() + 0.01 * random.normal(size=(len(t), 3))
    mpc, last = controller(model, noise=0.01), u[0, 0]
    mpc.reset(u=last)
    for measured, held, z in zip(y, u[0], model.filter(t, u[0], y, noise=0.01).z, strict=True):
        mpc.step(measured, 0, applied=last)
        np.testing.assert_allclose(mpc.z, z, atol=1e-6)
        last = held


def test_a_model_as_the_plant_keeps_its_dead_time_from_any_start(two_by_two):
    late = copy.deepcopy(two_by_two)
    late.input_transform = dead_time_of([1.0, 1.0])
    x = np.array([0.3, 0.1])
    run = kbr.closed_loop(late, controller(two_by_two), TIMES[:8], 0.5, x0=x, u0=[0.1, 0])
    undisturbed = two_by_two.simulate(TIMES[:8], np.tile([0.1, 0], (8, 1)), x0=x).y
    torch.testing.assert_close(run.y[:5], undisturbed[:5])
    assert (run.y - undisturbed)[-1].abs().max() > 0.01
