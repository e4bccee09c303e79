"""The Jacobian of runs, from C and from autograd."""

import copy

import numpy as np
import pytest
import torch
from conftest import FEW, TWO_INPUTS, T, U

import kbrtorch as kbr
from kbrtorch.backends.c import binding
from kbrtorch.backends.jacobian import gram, linearise
from kbrtorch.backends.simulation import observe, observe_in_torch
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.objective import Unknowns
from kbrtorch.model.observer import Observer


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
    model.envelope.stiff.fill_(stiff)
    model.envelope.stages.fill_(stages)
    model.envelope.max_step.fill_(0.04)
    model.envelope.z_limits.mul_(0.4)
    model.envelope.u_limits.mul_(0.4)
    t, u = T[: 23 if runs < 24 else 101], TWO_INPUTS[:runs, : 23 if runs < 24 else 101]
    data = Dataset.of(coupled.simulate(t, u, interpolation="linear", tolerance=1e-3))
    starts = torch.from_numpy(random.normal(size=(runs, 2)))
    weights = torch.from_numpy(random.uniform(0, 1, (runs, len(t) - 1, 2)))
    y = model.rollout(t, u, z0=starts, interpolation="linear").y
    residuals = weights * (y - data.y)[:, 1:] / model.envelope.y_scale
    assert binding.is_available(model)
    arrays = [each.detach().numpy() for each in (starts, residuals, weights)]
    fast, slow = (
        linearise(model, data, *arrays, np.random.default_rng(0), autograd) for autograd in (False, True)
    )
    torch.testing.assert_close(fast.normal_matrix(), slow.normal_matrix(), rtol=1e-6, atol=1e-7)
    parameters = [each._base if each._is_view() else each for each in model.trained_parameters()]
    sketch = (torch.from_numpy(fast.signs) * weights * y[:, 1:] / model.envelope.y_scale).sum()
    for found, value in (
        ([fast.gradient, slow.gradient], residuals.square().sum() / 2),
        ([fast.transposed_times(np.ones(fast.rows.shape[:2]))], sketch),
    ):
        exact = torch.autograd.grad(value, parameters, retain_graph=True)
        exact = [
            (g.T if each._is_view() else g).flatten()
            for g, each in zip(exact, model.trained_parameters(), strict=True)
        ]
        for each in found:
            np.testing.assert_allclose(each, torch.cat(exact), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("runs", "across_runs"), [(2, 10**9), (9, 0)])
def test_sensitivities_through_an_observer_match_backpropagation(coupled, monkeypatch, runs, across_runs):
    monkeypatch.setattr(binding, "_STEPS_FOR_A_BUILD", across_runs)
    model = kbr.reduce(coupled, T, TWO_INPUTS, order=2, iterations=0, directions=2, feedthrough=True, **FEW)
    model.envelope.max_step.fill_(0.04)
    model.envelope.u_limits.mul_(0.4)
    random = np.random.default_rng(runs)
    data = Dataset.of(coupled.simulate(T[:23], TWO_INPUTS[:runs, :23], tolerance=1e-3))
    data.y[:, 5:8, 0] = torch.nan
    starts, gain = (torch.from_numpy(random.normal(0, 0.3, shape)) for shape in ((runs, 2), (2, 2)))
    model.observer = Observer(gain.requires_grad_(), 0.1)
    y = observe_in_torch(model, *data.inputs, starts, data.measurements)[0]
    torch.testing.assert_close(observe(model, *data.inputs, starts, data.measurements)[0], y.detach())
    weights = data.known[:, 1:].double()
    residuals = weights * (y - data.y.nan_to_num(0))[:, 1:] / model.envelope.y_scale
    arrays = [each.detach().numpy() for each in (starts, residuals, weights)]
    fast, slow = (
        linearise(model, data.by_one_step, *arrays, np.random.default_rng(0), autograd)
        for autograd in (False, True)
    )
    np.testing.assert_allclose(fast.normal_matrix(), slow.normal_matrix(), rtol=1e-6, atol=1e-7)
    residuals.square().sum().div(2).backward()
    parts = [each._base.grad.T if each._is_view() else each.grad for each in model.trained_parameters()]
    exact = torch.cat([each.flatten() for each in (*parts, gain.grad)])
    for each in (fast, slow):
        np.testing.assert_allclose(each.gradient, exact, rtol=1e-6, atol=1e-6)


def test_a_jacobian_stays_the_same_while_trial_steps_change_the_model(model, cascade):
    data, random = Dataset.of(cascade.simulate(T[:30], U[:2, :30])), np.random.default_rng(0)
    ones, step = np.ones((2, 29, 1)), random.normal(size=model.size)
    jacobian = linearise(model, data, np.zeros((2, 2)), ones, ones, random)
    expected, unknowns = jacobian.normal_matrix() @ step, Unknowns(model)
    unknowns.write(unknowns.read() + step)
    found = jacobian.transposed_times(jacobian.rows @ jacobian.from_parameters(step))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def test_every_form_runs_saves_and_rests_alike_everywhere(each_form, tmp_path):
    each_form.save(tmp_path / "model")
    model, u = kbr.load(tmp_path / "model"), 2 * TWO_INPUTS[:9, :30]
    expected = each_form.rollout(T[:30], u).y.detach()
    torch.testing.assert_close(model.simulate(T[:30], u).y, expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(model.simulate(T[:30], u[0]).y, expected[0], rtol=0, atol=1e-9)
    assert not model.simulate(T, torch.zeros(101, 2)).y.any()


@pytest.mark.parametrize("shape", [(1, 1), (300, 25), (2001, 331)])
def test_the_normal_matrix(shape):
    rows = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(gram(rows), np.einsum("ni,nj->ij", rows, rows), atol=1e-9)
