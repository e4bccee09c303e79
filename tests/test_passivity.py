"""Passive models: the dissipation inequality, whatever the parameters and after any training."""

import copy
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.signal
import torch
from conftest import grid
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad

import kbrtorch as kbr
from kbrtorch.fit.passive import PassiveUnknowns
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.envelope import Envelope
from kbrtorch.model.port_hamiltonian import N_SHAPES, Parts, Pattern, PortHamiltonian
from kbrtorch.selection.linear_passivity import energy_coordinates
from kbrtorch.support.arrays import flattened

T = grid(12, 120)
U, U_TEST = (kbr.random_inputs(T, -2, 2, runs, seed=runs) for runs in (16, 4))
QUICK = {"effort": "quick", "passive": True}
FEW = QUICK | {"extra_runs": 0, "varied_runs": 0}


def oscillator(stiffness=1.0):
    """From the force on a mass to its velocity, with a hardening spring."""

    def rates(x, u):
        position, velocity = x.unbind(-1)
        return torch.stack([velocity, u[..., 0] - stiffness * (position + position**3) - 0.8 * velocity], -1)

    return kbr.System(rates, lambda x: x[..., 1:], 2, 1)


def radiating(x, u):
    onward = 3 * (x[..., :1] - x[..., 1:])
    return pad(u - onward, (0, 1)) + pad(onward, (1, 0)) - 0.2 * ((1 + x) ** 4 - 1)


def least_dissipation(model):
    """Returns the least of supplied power less stored power, relative to both, near rest and far from it."""
    random, m, rest = np.random.default_rng(0), model.n_inputs, model.envelope
    sizes = 10 ** random.uniform(-2, 2, (500, 1))
    z = torch.tensor(sizes * random.normal(size=(500, model.order)), requires_grad=True)
    moves = rest.u_scale * torch.tensor(sizes[::-1] * random.normal(size=(500, m)))
    storage, u = model.storage(z), rest.u_rest + moves
    assert storage.min() > 0 == model.storage(0 * z[0])
    stored = (torch.autograd.grad(storage.sum(), z)[0] * model(0.0, z, u)).sum(1)
    supplied = (moves * (model.output(z, u) - model.output(0 * z[0]))[:, :m]).sum(1)
    return float(((supplied - stored) / (supplied.abs() + stored.abs())).min().detach())


def error_of(model, system, u=U_TEST, **start):
    true = system.simulate(T, u)
    return kbr.relative_error(model.simulate(T, u, **start).y, true.y, system.y_rest)


def random_model(seed, has_feedthrough):
    random, q, m, p, count = np.random.default_rng(seed), 4, 2, 3, 5
    n, draw = q + m, lambda *shape: torch.tensor(random.normal(size=shape))
    parts = Parts(
        draw(n, n), draw(n, n), draw(count, 1 + n), draw(count, N_SHAPES), draw(n + 2 * count, 1), draw(p)
    )
    pattern = Pattern(2, 2, seed % 2, 0, has_feedthrough, seed % 3 == 0)
    allowed = (each * mask for each, mask in zip(parts, pattern.masks(parts, q), strict=True))
    envelope = Envelope.blank(q, draw(m), draw(m).exp(), draw(p), draw(p).exp())
    powers = envelope.u_scale * envelope.y_scale[:m]
    sizes = torch.cat([draw(q).exp(), (powers / powers.mean()).sqrt()])
    form = PortHamiltonian(*allowed, sizes, 3.0, q, pattern)
    dynamics, output = form.functions(draw(q).exp())
    return kbr.ReducedODE(ProjectedClosure(dynamics), output, envelope, passive_form=form)


@pytest.fixture(scope="module")
def spring():
    return kbr.reduce(oscillator(), T, U, order=2, **FEW)


@given(st.integers(0, 10**6), st.booleans())
def test_any_parameters_give_a_passive_model(seed, has_feedthrough):
    assert least_dissipation(random_model(seed, has_feedthrough)) > -1e-9


def test_the_derivatives_of_the_weights_match_finite_differences():
    model = random_model(1, True)
    unknowns, weights = PassiveUnknowns(model), []
    x, direction = unknowns.read(), np.random.default_rng(0).normal(size=len(unknowns.read()))
    for step in (1e-6, -1e-6):
        unknowns.write(x + step * direction)
        weights.append(flattened(model.trained_parameters()).detach())
    np.testing.assert_allclose((weights[0] - weights[1]) / 2e-6, unknowns.slopes @ direction, 1e-5, 1e-6)


@given(st.integers(0, 10**6))
def test_energy_coordinates_obey_the_positive_real_lemma(seed):
    random = np.random.default_rng(seed)
    square, root, mixing = (random.normal(size=(6, 6)) for _ in range(3))
    whole, hiding = square - square.T + root @ root.T + 0.1 * np.eye(6), mixing[:4, :4] + 4 * np.eye(4)
    back = np.linalg.inv(hiding)
    A, B, C, D = -hiding @ whole[:4, :4] @ back, -hiding @ whole[:4, 4:], whole[4:, :4] @ back, whole[4:, 4:]
    change = energy_coordinates((A, B, C, D), 0, 0.01)
    inverse = np.linalg.inv(change)
    found = np.block([[-change @ A @ inverse, -change @ B], [C @ inverse, D]])
    assert np.linalg.eigvalsh(found + found.T).min() > 0


def test_a_spring_is_learned_with_its_true_energy_and_saved(spring, tmp_path):
    spring.save(tmp_path / "model")
    model, true = kbr.load(tmp_path / "model"), oscillator().simulate(T, U_TEST)
    assert error_of(model, oscillator()) < 0.02 < model.info["linear_error"] / 5
    assert "passive: u1 with y1" in repr(model) and least_dissipation(model) > -1e-9
    position, velocity = true.x.unbind(-1)
    energy = velocity**2 / 2 + position**2 / 2 + position**4 / 4
    assert kbr.relative_error(model.storage(model.simulate(T, U_TEST).z)[..., None], energy[..., None]) < 0.1


def test_a_run_far_outside_the_region_stores_no_more_than_it_gets(spring):
    t = grid(12, 1200)
    run = spring.simulate(t, 30 * kbr.random_inputs(t, -2, 2, 4))
    supplied = (run.u[:, :-1] * (run.y[:, 1:] + run.y[:, :-1]) / 2 * t[1]).sum(2).cumsum(1)
    assert (spring.storage(run.z)[:, 1:] <= 1.001 * supplied + 1e-3).all()


@pytest.mark.slow
def test_radiation_is_learned_from_a_black_box_with_one_more_output():
    system = kbr.System(radiating, lambda x: x + 1, 2, 1)
    source = kbr.systems.from_simulator(lambda t, u: system.simulate(t, u, tolerance=1e-4).y.numpy(), 1)
    model = kbr.reduce(source, T, U[:8].abs(), order=2, **FEW)
    assert error_of(model, system, U_TEST.abs()) < 0.01 and least_dissipation(model) > -1e-9


@pytest.mark.slow
def test_a_noisy_log_gives_a_model_that_rests_at_zero_input():
    t = grid(100, 1000)
    run = oscillator().simulate(t, kbr.random_inputs(t, -1.5, 2.5, 3, hold=(0.5, 3))[2])
    noise = 0.005 * torch.tensor(np.random.default_rng(0).normal(size=run.y.shape))
    model = kbr.reduce(kbr.Trajectories(t, run.u, run.y + noise).between(100, None), order=2, **QUICK)
    assert model.envelope.u_rest == 0 and least_dissipation(model) > -1e-9
    assert error_of(model, oscillator(), U_TEST * 0.75) < 0.1


@pytest.mark.slow
def test_states_that_the_plant_leaves_no_room_for_are_idle():
    system = kbr.systems.from_matrices([[-1, 0], [2, -2]], [[1], [0]], [[1, 0]])
    model = kbr.reduce(system, T, U, order=2, **FEW)
    assert model.order == 2 and error_of(model, system) < 1e-4 and least_dissipation(model) > -1e-9
    run = system.simulate(T, U_TEST[0])
    assert not model.simulate(T, run.u, uncertainty=True).outside
    assert kbr.relative_error(model.filter(T, run.u, run.y).y, run.y) < 0.01


@pytest.mark.slow
def test_a_capacitor_keeps_its_charge():
    system = kbr.systems.from_matrices([[-1, 1], [1, -1]], [[1], [0]], [[1, 0]])
    model = kbr.reduce(system, T, U, order=2, **FEW)
    assert error_of(model, system) < 1e-3 and least_dissipation(model) > -1e-9
    pulse = model.simulate([0, 1, 50, 5000], [1, 0, 0, 0]).y
    assert float(pulse[3]) == pytest.approx(float(pulse[2]), abs=1e-9) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("train", [partial(kbr.fine_tune, iterations=8), kbr.calibrate], ids=["tune", "twin"])
def test_training_keeps_the_guarantee(spring, train):
    plant = oscillator(1.4)
    logs = plant.simulate(T, U[:6])
    model = train(copy.deepcopy(spring), kbr.Trajectories(T, logs.u, logs.y))
    assert error_of(model, plant) < error_of(spring, plant) / 5
    assert least_dissipation(model) > -1e-9
    with warnings.catch_warnings(action="ignore"):  # even these logs, which deliver energy
        model = train(copy.deepcopy(spring), kbr.Trajectories(T, logs.u[:2], logs.x[:2, :, :1]))
    assert least_dissipation(model) > -1e-9


def test_a_change_from_outside_ends_the_claim(spring):
    model = copy.deepcopy(spring)
    model.closure.regression.weight.data[0, 0] += 0.5
    assert "no longer" in repr(model)
    with pytest.raises(ValueError, match="changed from outside"):
        model.storage(model.envelope.z_rest)
    with pytest.warns(UserWarning, match="no longer passive"):
        kbr.fine_tune(model, oscillator().simulate(T, U[:5]), iterations=1)
    with pytest.raises(ValueError, match="Leave method"):
        kbr.fine_tune(spring, oscillator().simulate(T, U[:5]), method="lbfgs")


@pytest.mark.parametrize(
    ("C", "message"), [([[-1, 0]], "y1 falls as u1 rises"), ([[0, 1]], "do not seem passive")]
)
@pytest.mark.slow
def test_data_that_are_not_passive_get_a_message(C, message):
    with pytest.warns(UserWarning, match=message):
        kbr.reduce(kbr.systems.from_matrices([[-1, 0], [2, -2]], [[1], [0]], C), T, U, order=2, **FEW)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dead_time": 0.5}, "dead_time could deliver"),
        ({"output_limits": (-1, 1)}, "Clipping"),
        ({"dynamics_kernel": "gaussian"}, "Leave dynamics_kernel unset"),
        ({"passive": "yes"}, "True or False"),
    ],
)
def test_what_would_end_passivity_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        kbr.reduce(oscillator(), T, U[:5], order=2, **FEW | settings)


@pytest.mark.slow
def test_a_passive_original_whose_model_is_not_gets_a_caution():
    """The first blocks a constant input exactly, and its model's gain there is a little below zero."""

    def cautions(numerator):
        system = kbr.systems.from_matrices(*scipy.signal.tf2ss(numerator, [1, 11, 10]))
        with warnings.catch_warnings(action="ignore"):
            return str(kbr.reduce(system, T, U, order=1, **FEW | {"passive": False}).info["cautions"])

    assert "passive=True" in cautions([1, 11, 0])
    assert "passive" not in cautions([1, 11, -1])
