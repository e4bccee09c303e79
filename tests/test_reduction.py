"""`reduce` as a whole."""

import numpy as np
import pytest
import torch
from conftest import BRIEF, DEFAULT_FORM, U_TEST, T, U, cascade_rates, error_on, grid
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kbrtorch as kbr
from kbrtorch.data.dataset import fold_runs
from kbrtorch.support import marquardt


def test_the_defaults_are_accurate_and_know_it(cascade):
    model = kbr.reduce(cascade, T, U, order=2, effort="quick")
    error = error_on(model, cascade)
    assert error < 0.01
    assert 0.5 < model.validation_error / error < 2
    assert model.validation_error < model.info["least_squares_error"]


def test_the_exactly_reducible_system_is_exact_at_order_one():
    system = kbr.systems.catalogue.reducible()
    assert error_on(kbr.reduce(system, T, U, order=1, effort="quick"), system) < 5e-7


def test_units_and_offsets_do_not_change_the_accuracy(cascade):
    units, offset = (
        torch.tensor([1e4, 1, 1e-4], dtype=torch.float64),
        torch.tensor([3e5, -20, 1e-3], dtype=torch.float64),
    )
    other = kbr.System(
        lambda x, u: 1e3 * units * cascade_rates((x - offset) / units, (u - 300) / 1e-2),
        lambda x: 1e6 * cascade.h((x - offset) / units) + 5e7,
        3,
        1,
        x_rest=offset + 0.3 * units,
        u_rest=300,
    )
    plain = error_on(kbr.reduce(cascade, T, U, order=2, **BRIEF), cascade)
    model = kbr.reduce(other, T / 1e3, 300 + 1e-2 * U, order=2, **BRIEF)
    assert error_on(model, other, T / 1e3, 300 + 1e-2 * U_TEST) == pytest.approx(plain, rel=0.1)


def test_the_order_of_runs_changes_no_prediction_and_a_seed_changes_no_model(cascade, model):
    order = [4, 2, 0, 5, 1, 3]
    for source in (cascade, model):
        torch.testing.assert_close(source.simulate(T, U_TEST[order]).y, source.simulate(T, U_TEST).y[order])
    again = kbr.reduce(cascade, T, U, order=2, **DEFAULT_FORM)
    torch.testing.assert_close(again.simulate(T, U_TEST).y, model.simulate(T, U_TEST).y)


def test_a_lightly_damped_oscillator_with_a_parameter_a_squared_input_and_feedthrough():
    def f(x, u):
        position, speed = x.unbind(-1)
        return torch.stack([speed, u[..., 0] ** 2 - u[..., 1] * position - 0.2 * speed], -1)

    system = kbr.System(f, lambda x, u: x[..., :1] + 0.1 * u[..., :1], 2, 2, u_rest=[0, 5])
    u = torch.cat([U, torch.linspace(4, 6, 24).view(-1, 1, 1).expand(-1, 101, 1)], 2)
    model = kbr.reduce(system, T, u, order=2, effort="quick", extra_runs=24)
    assert error_on(model, system, T, torch.cat([0.8 * U_TEST, torch.full_like(U_TEST, 4.7)], 2)) < 0.02


def test_starts_away_from_rest(cascade):
    x0 = torch.from_numpy(np.random.default_rng(0).uniform(-0.5, 0.5, (30, 3)))
    model = kbr.reduce(cascade, T, U, x0=x0[:24], order=3, effort="quick", extra_runs=72)
    assert error_on(model, cascade, x0=x0[24:]) < 0.01


def test_one_run_or_only_ranges_will_do(cascade):
    assert (
        error_on(
            kbr.reduce(cascade, T, kbr.signals.Square(0.5, 1.5), order=2, **BRIEF | {"extra_runs": 23}),
            cascade,
        )
        < 0.05
    )
    assert error_on(kbr.reduce(cascade, input_range=(-1.5, 1.5), horizon=6, order=2, **BRIEF), cascade) < 0.03


def test_a_fixed_kernel_is_kept_even_where_a_linear_model_is_as_good(cascade):
    runs = cascade.simulate(T, U)
    noisy = runs.y + 0.3 * torch.from_numpy(np.random.default_rng(0).normal(size=runs.y.shape))
    model = kbr.reduce(kbr.Trajectories(T, U, noisy), order=1, **BRIEF | {"iterations": 1})
    assert any(row["from_linear"] for row in model.info["search"])
    assert model.info["choices"]["dynamics_kernel"] == "gaussian(length_scale=3)"


def test_numpy_settings_and_inference_mode_give_a_model_that_saves_and_knows_its_own_runs(cascade, tmp_path):
    u = 0.5 * U[:5]
    u[fold_runs(5, seed=0)[0][1]] *= 4  # only the held-out run is large
    with torch.inference_mode():
        kbr.reduce(cascade, T, u, order=np.int64(2), ridge=np.float32(1e-6), **BRIEF).save(tmp_path / "model")
    assert not kbr.load(tmp_path / "model").simulate(T, u).outside.any()


def test_tol_picks_the_smallest_order_or_says_what_it_reached(cascade):
    assert kbr.reduce(cascade, T, U, tol=0.03, **BRIEF).order == 2
    with pytest.warns(UserWarning, match="No order met tol .* The best is order"):
        kbr.reduce(cascade, T, U, tol=1e-9, **BRIEF | {"iterations": 0})


def test_an_unstable_system_gets_a_model_over_its_horizon():
    system = kbr.System(lambda x, u: u + x * x.new_tensor([0.3, -2]), lambda x: x.sum(-1), 2, 1)
    assert error_on(kbr.reduce(system, T, U, order=2, **BRIEF), system) < 0.01


def test_ctrl_c_keeps_the_best_model_so_far(cascade, monkeypatch):
    calls, solve = iter(range(10**6)), marquardt.solve

    def interrupted_in_mid_step(*arguments):
        if next(calls) == 45:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(marquardt, "solve", interrupted_in_mid_step)
    with pytest.warns(UserWarning, match="interrupted"):
        model = kbr.reduce(cascade, T, U, order=2, **BRIEF | {"iterations": 50, "extra_runs": 72})
    assert 0 < len(model.info["history"]) < 15
    assert model.validation_error < model.info["least_squares_error"]


def test_tensorboard_events_can_be_read_back(cascade, tmp_path):
    model = kbr.reduce(cascade, T, U, order=2, log_dir=tmp_path, **BRIEF)
    events = EventAccumulator(str(tmp_path)).Reload()
    for name in ("training", "validation"):
        logged = [event.value for event in events.Scalars(f"fine_tune/{name}_error")]
        assert logged == pytest.approx([row[name] for row in model.info["history"]])
    curve = [event.value for event in events.Scalars("leave_one_out/dynamics")]
    assert curve == pytest.approx(model.info["leave_one_out"]["dynamics"]["errors"])
    assert {"figures/outputs", "figures/singular_values", "figures/kernel_matrices"} <= set(
        events.Tags()["images"]
    )
    assert len(events.PluginTagToContent("hparams")) == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "either order"),
        ({"order": 4}, "numerical rank"),
        ({"order": 1.5}, "whole number"),
        ({"order": 2, "centers": 9}, "Did you mean 'centres'"),
        ({"order": 2, "closure": "kernel", "kernel": "linear"}, "polynomial or Gaussian"),
        ({"order": 2, "horizon": 3}, "typical inputs"),
    ],
)
def test_bad_settings_are_explained(cascade, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kbr.reduce(cascade, grid(1, 20), U[:, :21], effort="quick", **settings)


def test_inputs_that_excite_nothing_are_explained(cascade):
    with pytest.raises(ValueError, match=r"no effect on the outputs|never change"):
        kbr.reduce(cascade, T, 0 * U, order=2, **BRIEF)
