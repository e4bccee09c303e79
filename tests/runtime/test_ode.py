import copy

import control
import numpy as np
import pytest
import torch
import torchdiffeq
from conftest import BRIEF, U_TEST, T, U, error_on, grid, make_cascade

import kbrtorch as kbr


def test_rollout_has_gradients_to_inputs_starts_and_weights(model):
    def outputs(u, x0, weight):
        functional = torch.func.functional_call
        model.forward = lambda: model.rollout(T[:4], u, x0=x0).y
        return functional(model, {"closure.regression.weight": weight}, ())

    point = (
        U_TEST[0, :4].clone(),
        torch.tensor([0.2, 0.1, 0.0]).double(),
        model.closure.regression.weight.detach().clone(),
    )
    assert torch.autograd.gradcheck(
        outputs, [each.requires_grad_() for each in point], fast_mode=True, atol=1e-5
    )


def test_plain_odeint_and_its_adjoint_agree_with_rollout(model):
    t, gradients = grid(1, 4), []
    for solver in (torchdiffeq.odeint, torchdiffeq.odeint_adjoint, None):
        amplitude = torch.nn.Parameter(torch.tensor(0.8, dtype=torch.float64))
        signal, x0 = (
            kbr.signals.Sine(0.5, amplitude),
            torch.tensor([0.3, 0.1, 0.1], dtype=torch.float64, requires_grad=True),
        )
        z0 = model.encode(x0)
        z = (
            solver(model.driven_by(signal), z0, t, rtol=1e-6, atol=1e-8)
            if solver
            else model.rollout(t, signal, z0=z0).z
        )
        model.zero_grad()
        z.square().sum().backward()
        gradients.append(
            torch.cat([amplitude.grad[None], x0.grad, model.closure.regression.weight.grad.flatten()])
        )
    for other in gradients[1:]:
        assert (other - gradients[0]).norm() < 1e-3 * gradients[0].norm()


def test_an_adaptive_solver_is_told_of_a_short_late_pulse(model):
    t, pulse = grid(8, 2), kbr.signals.Pulse(7.31, 0.02)
    driven = model.driven_by(pulse)
    z = torchdiffeq.odeint(driven, model.envelope.z_rest, t, options=driven.options(t)).detach()
    assert z[-1].norm() > 1e-3
    np.testing.assert_allclose(z, model.simulate(t, pulse).z, atol=1e-5)


def test_coarse_and_uneven_times_give_the_same_answer(model):
    t, rows = grid(6, 600), [0, 1, 7, 200, 201, 600]
    fine = model.simulate(t, torch.ones(601)).y
    np.testing.assert_allclose(model.simulate(t[rows], torch.ones(6)).y, fine[rows], atol=1e-4)


def test_the_vector_field_compiles_whole_and_works_under_torch_func(model):
    z, u = torch.randn(5, 2, dtype=torch.float64), torch.randn(5, 1, dtype=torch.float64)
    expected = model(0.0, z, u)
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="eager")(0.0, z, u), expected)
    torch.testing.assert_close(torch.func.vmap(lambda *point: model(0.0, *point))(z, u), expected)


def test_linearize_matches_the_original_away_from_rest(model):
    shifted = make_cascade(x_rest=0.4, u_rest=0.5)
    A, B = torch.func.jacrev(shifted.f, (0, 1))(shifted.x_rest, shifted.u_rest)
    exact = control.ss(A, B, torch.func.jacrev(shifted.h)(shifted.x_rest), 0)
    settled = model.simulate([0, 30], [0.5, 0.5]).z[-1]
    reduced = kbr.export.to_control(model.linearize(settled, 0.5))
    np.testing.assert_allclose(reduced([0, 1j]), exact([0, 1j]), atol=0.03)


def test_starts_from_states_and_from_outputs(model, cascade):
    run = cascade.simulate(T, U_TEST).between(40, None)
    assert error_on(model, cascade, run.t, run.u, x0=run.x[:, 0]) < 0.03
    fitted = model.simulate(run.t, run.u, y_start=run.y[:, :10])
    assert kbr.relative_error(fitted.y, run.y) < 0.03
    assert kbr.relative_error(model.decode(fitted.z), run.x) < 0.1


def test_at_rest_it_stays_exactly_at_rest(model):
    assert not model.simulate(grid(600, 100), torch.zeros(101)).y.any()


def test_far_outside_it_is_flagged_and_bounded(model, cascade):
    t = grid(600, 5000)
    u = torch.cat([kbr.random_inputs(t, -size, size, 1, hold=(0.3, 2)) for size in (0.5, 6, 50)])
    with pytest.warns(kbr.ExtrapolationWarning, match="2 of 3 runs"):
        result = model.simulate(t, u)
    assert result.outside.tolist() == [False, True, True]
    assert result.y[1].abs().max() < 10
    assert result.y[2].abs().max() < 1000


@pytest.mark.parametrize("run", ["simulate", "rollout"])
def test_divergence_is_never_silent(model, run):
    model.closure.regression.weight.data[0] = torch.nan
    with pytest.raises(kbr.SimulationError, match=r"Run 0 failed at t = 0\.06"):
        getattr(model, run)(T, U_TEST[0])


@pytest.mark.parametrize(
    ("t", "u", "message"),
    [
        (T.flip(0), U_TEST[0], "t must increase"),
        (T, U_TEST[0].index_fill(0, torch.tensor(100), torch.inf), "u holds inf"),
        (T, U_TEST[0, 1:], "u has shape"),
        (1e12 * T, U_TEST[0], "Check the unit of t"),
    ],
)
def test_the_fast_path_checks_its_input_too(model, t, u, message):
    with pytest.raises(ValueError, match=message):
        model.simulate(t, u)


def test_it_is_an_ordinary_module(model):
    expected = model.simulate(T, U_TEST).y
    single = copy.deepcopy(model).float()
    assert single.rollout(T, U_TEST).y.dtype == single.simulate(T, U_TEST).y.dtype == torch.float32
    np.testing.assert_allclose(single.rollout(T, U_TEST).y.detach(), expected, atol=1e-5)
    state = copy.deepcopy(model.state_dict())
    model.rollout(T, U_TEST).y.sum().backward()
    torch.optim.Adam(model.parameters(), 1e-4).step()
    assert 0 < kbr.relative_error(model.simulate(T, U_TEST).y, expected) < 0.02
    model.load_state_dict(state)
    assert torch.equal(model.simulate(T, U_TEST).y, expected)


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": "gaussian(3)", "decoder": True},
        {"method": "paper", "closure": "kernel", "gramian_samples": 30, "iterations": 0},
        None,
    ],
    ids=["gradient", "paper", "recorded"],
)
def test_no_tensor_is_made_on_the_default_device(settings, tmp_path):
    t, u = T[:41], U[:, :41]
    with torch.device("meta"):
        system = make_cascade()
        runs = system.simulate(t, u)
        source = (system, t, u) if settings else (kbr.Trajectories(runs.t, runs.u, runs.y),)
        model = kbr.reduce(*source, order=2, **BRIEF | {"iterations": 1} | (settings or {}))
        model.save(tmp_path / "model.safetensors")
        rolled = model.rollout(t, kbr.signals.Square(1)).y
        loaded = kbr.load(tmp_path / "model.safetensors").simulate(t, kbr.signals.Square(1)).y
    torch.testing.assert_close(rolled, loaded)


def test_nor_does_a_field_make_any(cascade):
    runs = cascade.simulate(T[:41], U[:10, :41])
    with torch.device("meta"):
        model = kbr.reduce(kbr.Trajectories(runs.t, runs.u, x=runs.x), order=2, **BRIEF | {"iterations": 1})
        run = model.simulate(runs.t, runs.u)
        field = model.decode(run.z, run.u)
        seen = model.observing(at := model.best_sensors(1)).simulate(runs.t, runs.u).y
    torch.testing.assert_close(seen, field[..., at])
