"""Compiled gradients, against torchdiffeq's and against finite differences."""

import copy

import numpy as np
import pytest
import torch
from conftest import ROOT, U_TEST, T
from torch.autograd import forward_ad

import kbrtorch as kbr
from kbrtorch.backends.c import binding

UNEVEN = torch.tensor([0, 0.03, 0.1, 0.35, 0.4, 0.46], dtype=torch.float64)


def gradients(model, sensitivities, runs, **options):
    random = torch.Generator().manual_seed(0)
    u, z0 = (
        torch.randn(shape, generator=random, dtype=torch.float64).mul(size).requires_grad_()
        for shape, size in (((runs, 6, model.n_inputs), 1), ((runs, model.order), 3))
    )
    run = model.rollout(UNEVEN, u, z0=z0, sensitivities=sensitivities, **options)
    loss = (run.y.sin() * UNEVEN[:, None].cos()).sum() + run.z[:, 3].square().sum()
    return torch.autograd.grad(loss, [u, z0, *(each for each in model.parameters() if each.requires_grad)])


def assert_agree(model, runs, **options):
    for found, expected in zip(
        *(gradients(model, each, runs, **options) for each in ("compiled", "autograd")), strict=True
    ):
        assert (found - expected).norm() <= 1e-8 * expected.norm()


@pytest.mark.parametrize(
    "name", ["format-2-directions", "format-3-twin", "format-3-angle", "format-1-projected"]
)
def test_they_are_torchdiffeqs_for_every_kind_of_section_and_step(name):
    model = kbr.load(ROOT / "tests" / "fixtures" / f"{name}.safetensors")
    with binding.many_models():  # one library for all the steps
        for stiff, stages, runs in ((False, 4, 1), (True, 4, 2), (True, 2, 1), (False, 2, 2)):
            model.envelope.stiff.fill_(stiff), model.envelope.stages.fill_(stages)
            assert_agree(model, runs, interpolation="linear" if stiff else "hold")


def test_one_run_and_many_with_a_dead_time(model):
    model.delays = [0.07]
    for runs in (1, 11):
        assert_agree(model, runs)


@pytest.mark.filterwarnings("ignore:This model still uses float64")
def test_a_model_in_float32_gets_them_in_float32(model):
    expected = gradients(model, "compiled", 1)[2:]
    for found, exact in zip(gradients(model.float(), "compiled", 1)[2:], expected, strict=True):
        assert found.dtype == torch.float32
        assert (found - exact).norm() < 1e-3 * exact.norm()


def test_they_reach_a_shared_x0_and_a_signal_as_finite_differences_do(model):
    def outputs(x0, size):
        return model.rollout(T[:6], kbr.signals.Sine(1, size), x0=x0, sensitivities="compiled").y

    model.requires_grad_(False)
    start = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in ([0.1, 0, 0.2], [0.5])]
    assert torch.autograd.gradcheck(outputs, start, atol=1e-4, eps=1e-4)


def test_a_policy_closes_the_loop_a_step_at_a_time(model):
    def gradient(sensitivities):
        gain, z, y = torch.tensor(0.7, requires_grad=True), torch.zeros(3, 2), torch.zeros(3, 1)
        for _ in range(6):
            z, y = model.step(z, gain * (U_TEST[:3, 50] - y), 0.1, sensitivities=sensitivities)
        return y, *torch.autograd.grad(y.square().sum(), [gain, model.closure.regression.weight])

    torch.testing.assert_close(gradient("compiled"), gradient("autograd"), rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(
        model.step([0, 0], [0.5], 0.1)[1].detach(), model.simulate([0, 0.1], [0.5] * 2).y[1]
    )


def test_what_c_cannot_differentiate_is_refused_or_left_to_torch(with_centres):
    model = copy.deepcopy(with_centres)

    def last(u):
        return model.rollout(T[:4], u, sensitivities="compiled").y[-1, 0]

    u = U_TEST[0, :4].clone().requires_grad_()
    torch.testing.assert_close(torch.func.grad(last)(u), *torch.autograd.grad(last(u), u))
    loss = last(u)
    with torch.no_grad():
        model.output_map.weight.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()
    model.requires_grad_()
    with pytest.raises(ValueError, match="centres"):
        last(u)


class Loop(torch.nn.Module):
    """Two steps, so that the second one's start depends on the weights too."""

    def __init__(self, model, sensitivities):
        super().__init__()
        self.model, self.sensitivities = model, sensitivities

    def forward(self, u):
        z = self.model.envelope.z_rest
        for _ in range(2):
            z, y = self.model.step(z, u, 0.1, sensitivities=self.sensitivities)
        return y.square().sum()


def second_derivatives(loop, u):
    return [torch.autograd.functional.hessian(loop, u, vectorize=each) for each in (False, True)]


def vectorised_jacobian(loop, u):
    return torch.autograd.functional.jacobian(loop, u, vectorize=True)


def forward_mode(loop, u):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(loop(forward_ad.make_dual(u, 2 * u))).tangent


def with_other_weights(loop, u):
    moved = {
        name: (1.3 * each).detach().requires_grad_()
        for name, each in loop.named_parameters()
        if each.requires_grad
    }
    weights = list(moved.values())
    first = torch.autograd.grad(torch.func.functional_call(loop, moved, u), weights, allow_unused=True)
    again = torch.autograd.grad(
        torch.func.functional_call(loop, moved, u), weights, create_graph=True, allow_unused=True
    )
    penalty = sum(each.square().sum() for each in again if each is not None)
    return first, torch.autograd.grad(penalty, weights, allow_unused=True)


def compiled_graph(loop, u):
    return torch.autograd.grad(torch.compile(lambda u: loop(u.sin()), backend="eager")(u.requires_grad_()), u)


@pytest.mark.parametrize(
    "use", [second_derivatives, vectorised_jacobian, forward_mode, with_other_weights, compiled_graph]
)
def test_every_use_of_autograd_gives_torchdiffeqs_result(model, use):
    found, expected = (
        use(Loop(model, each), torch.tensor([0.7]).double()) for each in ("compiled", "autograd")
    )
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-12)


def test_autocast_rounds_nothing(with_centres):
    cast, plain = (copy.deepcopy(with_centres).float() for _ in range(2))
    expected = plain.simulate(T[:9], U_TEST[0, :9]).y
    with torch.autocast("cpu"):
        found = [cast.simulate(T[:9], U_TEST[0, :9]).y, cast.rollout(T[:9], U_TEST[0, :9]).y]
    torch.testing.assert_close([*found, cast.simulate(T[:9], U_TEST[0, :9]).y], [expected] * 3)
