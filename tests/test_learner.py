"""The explicit features, the two ways to sensitivities, and the rules of selection."""

import copy
import itertools
import threading
import time

import numpy as np
import pytest
import torch
from conftest import BRIEF, U_TEST, T, U, error_on, grid
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.drive import make_drive
from kbrtorch.evidence import simulated
from kbrtorch.evidence.evidence import Sampling
from kbrtorch.kernels import Linear, Polynomial
from kbrtorch.native import binding
from kbrtorch.reduced import soundness
from kbrtorch.reduced.march import march
from kbrtorch.reduced.scoring import score
from kbrtorch.reduced.starts import fit_starts, fit_starts_in_torch
from kbrtorch.regression.sections import Monomials
from kbrtorch.search.fitting import Recipe, fit
from kbrtorch.search.forms import Form
from kbrtorch.search.projection import Projection
from kbrtorch.search.pruning import pruned
from kbrtorch.support.monitor import Monitor
from kbrtorch.support.threads import share_out
from kbrtorch.systems import catalogue
from kbrtorch.tuning import budget, compiled, enclosing
from kbrtorch.tuning.marquardt import LevenbergMarquardt
from kbrtorch.tuning.sensitivities import gram, linearise

FEW = {"effort": "quick", "extra_runs": 0}
TWO_INPUTS = kbr.random_inputs(T, [-1, -1], [1, 1], 24)


@given(st.integers(1, 4), st.integers(2, 5), st.integers(0, 2), st.integers(0, 99))
def test_monomials_are_the_features_of_the_polynomial_kernel(states, degree, inputs, seed):
    random = np.random.default_rng(seed)
    scales, points = (torch.from_numpy(random.uniform(0.5, 2, s)) for s in (states, (5, states + inputs)))
    monomials = Monomials.leading(degree, scales, [1.0] * (states + inputs), 10**6, inputs)
    features = monomials(torch.cat([torch.ones(5, 1), points], 1)) * monomials.norms
    z, u = points[:, :states] / scales, points[:, states:]
    expected = (1 + z @ z.T) ** degree * (1 + u @ u.T) - (1 + degree * z @ z.T + u @ u.T)
    torch.testing.assert_close(features @ features.T, expected)


@given(st.lists(st.floats(1, 3), min_size=1, max_size=5), st.integers(1, 40))
def test_a_part_of_the_monomials_holds_every_divisor(costs, most):
    factors = Monomials.leading(4, torch.ones(len(costs)), costs, most).factors
    divisors = {part for each in factors for part in itertools.combinations(each, len(each) - 1)}
    assert len(factors) <= most
    assert {each for each in divisors if len(each) > 1} <= set(map(tuple, factors))


@pytest.fixture(scope="module")
def coupled():
    return kbr.System(
        lambda x, u: u.tanh() - x - x.flip(-1) ** 3 / 4, lambda x, u: x + x[..., :1] * u[..., 1:], 2, 2
    )


@pytest.fixture(
    scope="module",
    params=[
        {"dynamics_kernel": "polynomial(3, 2)", "directions": 3, "control_affine": False},
        {"dynamics_kernel": "gaussian(2)", "directions": 2, "control_affine": True, "centres": 11},
        {
            "dynamics_kernel": "matern(1.5) * polynomial(2, 3) + 0.5 * linear",
            "control_affine": False,
            "centres": 9,
        },
    ],
    ids=["explicit", "gaussian", "composed"],
)
def each_form(request, coupled):
    return kbr.reduce(coupled, T, TWO_INPUTS, order=2, iterations=0, ridge=1e-6, **FEW, **request.param)


@pytest.mark.parametrize(
    ("runs", "stiff", "stages"), [(1, False, 4), (2, True, 2), (11, True, 4), (24, False, 2)]
)
def test_both_ways_to_sensitivities_match_backpropagation(each_form, coupled, runs, stiff, stages):
    model, random = copy.deepcopy(each_form), np.random.default_rng(runs)
    (
        model.envelope.stiff.fill_(stiff),
        model.envelope.stages.fill_(stages),
        model.envelope.max_step.fill_(0.04),
    )
    model.envelope.z_limits.mul_(0.4)
    t, u = T[: 23 if runs < 24 else 101], TWO_INPUTS[:runs, : 23 if runs < 24 else 101]
    data = Dataset.of(coupled.simulate(t, u, interpolation="linear", tolerance=1e-3))
    starts = torch.from_numpy(random.normal(size=(runs, 2)))
    weights = torch.from_numpy(random.uniform(0, 1, (runs, len(t) - 1, 2)))
    y = model.rollout(t, u, z0=starts, interpolation="linear").y
    residuals = weights * (y - data.y)[:, 1:] / model.envelope.y_scale
    assert compiled.is_available(model)
    fast, slow = (
        linearise(model, data, starts, residuals.detach(), weights, np.random.default_rng(0), autograd)
        for autograd in (False, True)
    )
    torch.testing.assert_close(fast.normal_matrix(), slow.normal_matrix(), rtol=1e-6, atol=1e-7)
    parameters = [each._base if each._is_view() else each for each in model.unknowns()]
    sketch = fast.sketch((weights * y[:, 1:] / model.envelope.y_scale)[..., None]).sum()
    for found, value in (
        ([fast.gradient, slow.gradient], residuals.square().sum() / 2),
        ([fast.transposed_times(torch.ones_like(fast.rows[..., 0]).flatten())], sketch),
    ):
        exact = torch.autograd.grad(value, parameters, retain_graph=True)
        exact = [
            (g.T if each._is_view() else g).flatten() for g, each in zip(exact, model.unknowns(), strict=True)
        ]
        for each in found:
            torch.testing.assert_close(each, torch.cat(exact), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("miss", "is_rough"), [(1e-2, True), (1e-6, False)])
def test_training_uses_float32_only_where_that_changes_little(coupled, miss, is_rough, monkeypatch):
    model = kbr.reduce(coupled, T, TWO_INPUTS, order=2, iterations=0, dynamics_kernel="polynomial(3)", **FEW)
    u = kbr.random_inputs(T, [-1, -1], [1, 1], 131)
    data = Dataset.of(kbr.Trajectories(T, u, model.simulate(T, u).y, x0=torch.zeros(131, 2)))
    model.closure.regression.weight.data.mul_(1 + miss)

    def trained():
        with binding.many_models():
            optimiser = LevenbergMarquardt(copy.deepcopy(model), data, 0, 1e-20, False, 1)
            assert all(optimiser.step(budget.Budget(1e12)) for _ in range(3))
        return score(optimiser.model, data)

    found = trained()
    monkeypatch.setattr(compiled, "may_be_rough", lambda *_: False)
    assert (found != (exact := trained())) == is_rough
    assert found == pytest.approx(exact, rel=0.01)
    assert np.float32(1e-38) / np.float32(10) > 0  # denormals are back


def test_pruning_drops_idle_terms_and_keeps_the_outputs():
    system = kbr.System(lambda x, u: u - x - x**3, lambda x: x, 1, 1)
    settings = {"dynamics_kernel": "polynomial(5, 3)", "directions": 2, "control_affine": False}
    model = kbr.reduce(system, T, U, order=1, iterations=8, **FEW, **settings)
    runs = system.simulate(T, U)
    noise = 1e-3 * torch.from_numpy(np.random.default_rng(0).normal(size=runs.y.shape))
    data = Dataset.of(kbr.Trajectories(T, U, runs.y + noise, x0=torch.zeros(len(U), 1)))
    curvature = LevenbergMarquardt(model, data, 0, None, False, 1).curvature(budget.Budget(0))
    model.bands = None
    smaller = pruned(model, curvature)
    assert smaller.closure.regression.monomials.factors == [[1, 1], [1, 1, 1]]
    assert smaller.closure.regression.directions is smaller.output_map.directions is None
    assert error_on(smaller, system) < 2e-3
    soundness.check(smaller)


def test_every_form_runs_saves_and_rests_alike_everywhere(each_form, tmp_path):
    each_form.save(tmp_path / "model")
    model, u = kbr.load(tmp_path / "model"), 2 * TWO_INPUTS[:9, :30]
    expected = each_form.rollout(T[:30], u).y.detach()
    torch.testing.assert_close(model.simulate(T[:30], u).y, expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(model.simulate(T[:30], u[0]).y, expected[0], rtol=0, atol=1e-9)
    assert not model.simulate(T, torch.zeros(101, 2)).y.any()


@pytest.mark.parametrize("shape", [(1, 1), (300, 25), (2001, 331)])
def test_the_normal_matrix(shape):
    rows = torch.from_numpy(np.random.default_rng(0).normal(size=shape))
    torch.testing.assert_close(gram(rows), rows.T @ rows)


@pytest.mark.parametrize("runs", [1, 9])
def test_starts_are_found_in_c_as_in_torch(model, cascade, runs):
    durations, pieces, nodes = Dataset.of(cascade.simulate(T[:30], U[:runs, :30], tolerance=1e-3)).inputs
    true = torch.from_numpy(np.random.default_rng(0).normal(size=(runs, 2)))
    y = march(model, durations, pieces, nodes, true)[0]
    y[:, ::3] = torch.nan
    for find in (fit_starts, fit_starts_in_torch):
        torch.testing.assert_close(find(model, durations, pieces, nodes, y, 1e-6), true, rtol=0, atol=1e-4)


def test_outputs_that_fit_better_than_supposed_get_more_say_in_the_start(model, cascade):
    inputs = Dataset.of(cascade.simulate(T[:12], U[:3, :12], tolerance=1e-3)).inputs
    true = model.envelope.anchors[[0, -1, 0]]
    y = march(model, *inputs, true)[0]
    y[2, ::2] += 0.5 * model.envelope.y_scale
    fast, slow = (find(model, *inputs, y, 0.05) for find in (fit_starts, fit_starts_in_torch))
    torch.testing.assert_close(fast, slow, rtol=0, atol=0.02)
    torch.testing.assert_close(fast[:2], true[:2], rtol=0, atol=0.05)  # the pull alone leaves over 0.2
    torch.testing.assert_close(
        fast[2:], fit_starts(model, inputs[0], inputs[1][2:], inputs[2][2:], y[2:], 0.05)
    )


def test_training_through_torchdiffeq_reaches_the_same_model(cascade):
    fast, slow = (
        kbr.reduce(cascade, T, U, order=2, **BRIEF | {"iterations": 2, "sensitivities": way})
        for way in ("compiled", "autograd")
    )
    assert fast.validation_error < fast.info["least_squares_error"]
    assert slow.validation_error == pytest.approx(fast.validation_error, rel=1e-3)


@pytest.mark.parametrize(("name", "limit"), [("friction", 0.005), ("deadzone", 0.002)])
def test_sharp_plants_are_learned_along_directions(name, limit):
    example = catalogue.EXAMPLES[name]
    (t, u), system = example.inputs(44), example.make()
    both_ways = torch.cat([u[:40, :150], -u[:40, :150]])  # so that the runs reach every kink
    model = kbr.reduce(system, t[:150], both_ways, order=2, iterations=5, **FEW)
    assert model.info["choices"]["directions"]
    assert error_on(model, system, t[:150], 0.9 * u[40:, :150]) < limit


def test_samples_at_decoded_states_recover_the_projection_of_a_quadratic_system():
    system, t = catalogue.burgers(30), grid(3, 100)
    u = kbr.random_inputs(t, 0, 1, 12)
    evidence = simulated.gather(system, make_drive(t, u, 1), None, kbr.Settings(4, **FEW), {}, Monitor())
    projection = Projection(evidence, origin := evidence.initialisations[0], 4, kbr.Settings(4))
    form = Form(Polynomial(2, 4), Linear(), centres=100)
    misfits = [
        fit(projection, Recipe(origin, form, False, Sampling(0, decoded)))
        .fits["dynamics"]
        .leave_one_out.min(0)
        .values
        for decoded in (False, True)
    ]
    assert misfits[1].max() < 1e-18 < 1e-6 < misfits[0].min()


def test_an_order_far_above_the_need_is_no_worse():
    system, t = catalogue.ladder(12), grid(3, 100)
    u, unseen = (kbr.random_inputs(t, 0, 1, runs, seed=runs) for runs in (24, 6))
    low, high = (kbr.reduce(system, t, u, order=order, iterations=4, **FEW) for order in (3, 7))
    assert high.order == high.simulate(t, unseen).z.shape[-1] == 7
    assert error_on(high, system, t, unseen) < 1.2 * error_on(low, system, t, unseen)


def test_tol_starts_each_order_from_the_one_below(cascade):
    model = kbr.reduce(cascade, T, U, tol=1e-3, iterations=4, **FEW)
    rows = model.info["search"]
    grown = [row for row in rows if "from_order" in row]
    assert model.validation_error <= 1e-3
    assert len(grown) == model.order - 1 > 0
    for row in grown:
        reached = min(each.get("trained_error", 1) for each in rows if each["order"] == row["from_order"])
        assert row["least_squares_error"] == pytest.approx(reached)
        assert row.get("trained_error", reached) <= 1.001 * reached


def test_neither_the_clock_nor_the_threads_change_the_model(cascade, monkeypatch):
    def outputs():
        return kbr.reduce(cascade, T, U, order=2, varied_runs=0, **FEW).simulate(T, U_TEST).y

    alone, ticks = outputs(), itertools.count(step=1000.0)
    monkeypatch.setattr(budget, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    monkeypatch.setattr(binding, "_STEPS_PER_THREAD", 1)
    monkeypatch.setattr(compiled, "_WORK_PER_THREAD", 1)
    torch.set_num_threads(3)
    try:
        assert torch.equal(outputs(), alone)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(1)


def test_an_error_in_a_helper_thread_is_raised():
    def work(piece):
        time.sleep(0.01)
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError

    torch.set_num_threads(2)
    try:
        with pytest.raises(MemoryError):
            share_out(work, range(50))
    finally:
        torch.set_num_threads(1)


def test_a_run_that_only_its_step_loses_is_brought_back():
    system = kbr.System(lambda x, u: u[..., :1] - (1 + u[..., 1:]) * x, lambda x: x, 1, 2)
    leaks = torch.tensor([*range(15), 300.0]).double().view(-1, 1, 1).expand(-1, len(T), 1)
    u = torch.cat([U[:16], leaks], 2)
    settings = {"dynamics_kernel": "polynomial(2)", "extra_runs": 0, "varied_runs": 0, "iterations": 0}
    model = kbr.reduce(system, T, torch.cat([u, u.flip(0)]), order=1, effort="quick", **settings)
    data = Dataset.of(system.simulate(T, u))
    model.envelope.max_step.fill_(0.061)
    model.envelope.stiff.fill_(False)
    assert not score(model, data) < 1
    enclosing.rescue_lost_runs(model, data, model.encode(data.x0))
    enclosing.fit_envelope(model, data, model.encode(data.x0), 1e-3)
    assert score(model, data) < 0.01
