"""What PyTorch's users expect of any module."""

import copy
import runpy

import pytest
import torch
import torchdiffeq
from conftest import U_TEST, T, U, grid
from torch.func import grad, jacrev, vmap
from torch.utils._python_dispatch import TorchDispatchMode

import kbrtorch as kbr
from kbrtorch.support import arrays

SHORT, INPUTS = T[:9], U_TEST[:3, :9]


@pytest.mark.parametrize(("stiff", "stages", "delays"), [(False, 4, []), (True, 4, []), (False, 2, [0.1])])
def test_torch_func_works_through_rollout(model, stiff, stages, delays):
    model.envelope.stiff.fill_(stiff)
    model.envelope.stages.fill_(stages)
    model.delays = delays

    def outputs(u, x0):
        return model.rollout(SHORT, u, x0=x0).y

    starts = torch.tensor([[0.1, 0, 0], [0.3, 0.1, 0], [0, 0, 0.2]], dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(outputs, (INPUTS[0], starts[0]))
    torch.testing.assert_close(jacrev(outputs, (0, 1))(INPUTS[0], starts[0]), expected)
    torch.testing.assert_close(vmap(outputs)(INPUTS, starts), outputs(INPUTS, starts))
    each = vmap(grad(lambda u: outputs(u, starts[0]).sum()))(INPUTS)
    torch.testing.assert_close(each[0], expected[0].sum((0, 1)))
    assert vmap(lambda u: model.rollout(SHORT, u).outside)(
        torch.stack([0 * INPUTS[0], 0 * INPUTS[0] + 9])
    ).tolist() == [False, True]


def test_a_torch_without_its_private_names_loses_only_vmap(model, monkeypatch):
    def outputs(u):
        return model.rollout(SHORT, u).y

    expected = outputs(INPUTS[0]), jacrev(outputs)(INPUTS[0])
    with monkeypatch.context() as change:
        change.delattr(torch._C, "_DisableFuncTorch")
        assert not runpy.run_path(arrays.__file__)["SEES_VMAP"]
    monkeypatch.setattr(arrays, "SEES_VMAP", False)
    torch.testing.assert_close((model.simulate(SHORT, INPUTS[0]).y, jacrev(outputs)(INPUTS[0])), expected)
    with pytest.raises(RuntimeError, match="cannot run under vmap"):
        vmap(outputs)(INPUTS)


def test_torch_func_works_through_encode_signals_and_driven_by(model):
    x = torch.linspace(-1, 1, 12, dtype=torch.float64).view(4, 3)
    torch.testing.assert_close(vmap(model.encode)(x), model.encode(x))
    torch.testing.assert_close(
        jacrev(model.encode)(x[0]), torch.autograd.functional.jacobian(model.encode, x[0])
    )
    with pytest.raises(ValueError, match="x holds nan"):
        vmap(model.encode)(x.log())

    def by_rollout(size):
        return model.rollout(SHORT, kbr.signals.Sine(1, size)).y[-1, 0]

    def by_odeint(size):
        driven = model.driven_by(kbr.signals.Sine(1, size))
        return model.output(torchdiffeq.odeint(driven, model.envelope.z_rest, SHORT, method="rk4")[-1])[0]

    sizes = torch.tensor([0.5, 0.9], dtype=torch.float64)
    slope = (by_rollout(sizes[0] + 1e-5) - by_rollout(sizes[0] - 1e-5)) / 2e-5
    for function in (by_rollout, by_odeint):
        assert grad(function)(sizes[0]).item() == pytest.approx(slope.item(), rel=1e-2)
    torch.testing.assert_close(vmap(by_rollout)(sizes), torch.stack([by_rollout(each) for each in sizes]))
    driven, z = model.driven_by(kbr.signals.Sine(1)), model.encode(x)
    torch.testing.assert_close(vmap(driven)(SHORT[:4], z), torch.stack(list(map(driven, SHORT[:4], z))))


@pytest.mark.parametrize("solver", [torchdiffeq.odeint, torchdiffeq.odeint_adjoint])
@pytest.mark.parametrize("make", [torch.nn.Parameter, torch.Tensor.requires_grad_])
@pytest.mark.parametrize("u", [torch.full((11,), 0.5), torch.full((11, 1), 0.5).double()])
def test_gradients_reach_a_signals_own_tensor(lag, solver, make, u):
    t, u = grid(1, 10), make(u.clone())
    driven = lag.driven_by(kbr.signals.Sampled(t, u))
    lag.output(solver(driven, lag.encode([0]), t[::10], options=driven.options(t), rtol=1e-5))[-1].backward()
    assert float(u.grad.sum()) == pytest.approx(0.6321, abs=2e-4)


@pytest.fixture(scope="module")
def lag():
    system = kbr.systems.from_matrices([[-1]], [[1]], [[1]])
    return kbr.reduce(system, T, U, order=1, effort="quick", iterations=0, extra_runs=0)


def test_training_a_parameter_changes_its_signal():
    size, frequency = torch.nn.Parameter(torch.tensor(0.1)), torch.nn.Parameter(torch.tensor(0.25))
    signal = kbr.signals.Sine(frequency, size) + kbr.signals.Step(0, size)
    with torch.no_grad():
        size += 0.4
        frequency *= 2
    assert signal(0.5).item() == pytest.approx(1)
    assert set(signal.parameters()) == {size, frequency}


@pytest.mark.parametrize("method", ["lm", "lbfgs"])
def test_fine_tune_works_under_inference_mode(cascade, trained, method):
    with torch.inference_mode():
        model, runs = copy.deepcopy(trained), cascade.simulate(T[:30], U[:8, :30])
        before = kbr.relative_error(model.simulate(runs.t, runs.u).y, runs.y)
        kbr.fine_tune(model, runs, validation=runs, method=method, iterations=2)
        assert kbr.relative_error(model.simulate(runs.t, runs.u, uncertainty=True).y, runs.y) < before


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        assert all(getattr(each, "dtype", None) != torch.float64 for each in (*arguments, result)), function
        return result


@pytest.mark.parametrize("stiff", [False, True])
def test_a_float32_model_uses_no_float64_or_says_why(with_centres, model, stiff):
    with pytest.warns(UserWarning, match="still uses float64.*directions=8"):
        copy.deepcopy(with_centres).float()
    model.envelope.stiff.fill_(stiff)
    expected, (t, u) = (
        model.simulate(T[:30], U_TEST[:, :30]).y,
        (each.float() for each in (T[:30], U_TEST[:, :30])),
    )
    model.float()
    with NoFloat64():
        y = model.rollout(t, u, z0=model.envelope.z_rest).y
        y.sum().backward()
        model.driven_by(kbr.signals.Sine(1, torch.ones(1)))(t[3], model.envelope.z_rest)
    torch.testing.assert_close(y.double(), expected, atol=1e-4, rtol=0)
