"""`calibrate`, its command, and inputs that a filter estimates."""

import copy
import functools
import subprocess
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import U_TEST, T, U, grid

import kbrtorch as kbr
from kbrtorch.backends.c import binding
from kbrtorch.cli import main
from kbrtorch.model.transforms import InputTransform
from kbrtorch.selection.growth import with_order
from kbrtorch.twins.inference import Posterior
from kbrtorch.twins.initial_states import states_as_in_the_model
from kbrtorch.twins.penalties import ChangeElsewhere
from kbrtorch.twins.records import Records, in_channels_of
from kbrtorch.twins.substitution import substitute

NAMES = {"input_names": ["valve", "loss", "gain", "boost"], "output_names": ["level", "flow"]}
LONG = grid(24, 400)
DRIVE = kbr.random_inputs(LONG, -1, 1, 5, hold=(0.4, 2.5), seed=5)
QUICK = {"effort": "quick", "extra_runs": 0, "varied_runs": 0}


@functools.cache
def plant(loss=1.0, gain=1.0, bend=0.0):
    def rates(x, u):
        first = gain * u[..., 0] - loss * x[..., 0] - bend * x[..., 0] ** 3
        return torch.stack([first, 2 * (x[..., 0] - x[..., 1])], -1)

    return kbr.System(rates, lambda x: x.flip(-1), 2, 1)


@functools.cache
def exact(system, run):
    return system.simulate(LONG, DRIVE[np.array(run)], tolerance=1e-5).y


def logged(system, noise=0.005, seed=0, run=0):
    y = exact(system, run).numpy()
    return kbr.Trajectories(LONG, DRIVE[run], y + np.random.default_rng(seed).normal(0, noise, y.shape))


def error(model, system):
    return kbr.relative_error(model.simulate(LONG, DRIVE[1:]).y, exact(system, (1, 2, 3, 4)))


@pytest.fixture(scope="module")
def full():
    """Its gain and its boost act only through their sum."""

    def rates(x, u):
        valve, loss, gain, boost = u.unbind(-1)
        return torch.stack([(gain + boost) * valve - loss * x[..., 0], 2 * (x[..., 0] - x[..., 1])], -1)

    system = kbr.System(rates, lambda x: x.flip(-1), 2, 4, u_rest=[0, 1, 1, 0], **NAMES)
    constants = torch.tensor(np.random.default_rng(0).uniform([0.5, 0.6, -0.3], [2, 1.4, 0.3], (24, 1, 3)))
    u = torch.cat([U, constants.expand(-1, 101, -1)], 2)
    return kbr.reduce(system, T, u, order=2, dynamics_kernel="polynomial(2, 3)", iterations=8, **QUICK)


def fixed(model, **values):
    places = [model.info["input_names"].index(name) for name in values]
    with torch.no_grad():
        found = substitute(
            model, places, torch.tensor(list(values.values()), dtype=torch.float64), InputTransform()
        )
    found.bands = None  # `calibrate` would go on to renew them
    return found


@pytest.fixture(scope="module")
def simulated(full):
    return fixed(full, gain=1, boost=0)


@pytest.fixture(scope="module")
def bent(simulated):
    real, before = plant(1.3, 0.9, 0.8), copy.deepcopy(simulated.state_dict())
    twin = kbr.calibrate(simulated, logged(real), parameters=["loss"], test=real.simulate(LONG, DRIVE[1:]))
    torch.testing.assert_close(simulated.state_dict(), before, rtol=0, atol=0)
    return SimpleNamespace(real=real, twin=twin)


def test_numbers_in_the_place_of_inputs_change_nothing(full, simulated):
    u = torch.cat([U_TEST, torch.tensor([1.4, 1, 0]).expand(6, 101, 3)], 2)
    torch.testing.assert_close(simulated.simulate(T, u[..., :2]).y, full.simulate(T, u).y, atol=1e-8, rtol=0)


def test_a_constant_is_found_within_its_standard_deviation(simulated):
    twins = (kbr.calibrate(simulated, logged(plant(1.4), 0.02, k), parameters="loss") for k in range(2))
    for twin in twins:
        found = twin.info["parameters"]["loss"]
        assert abs(found["value"] - 1.4) < 3 * found["std"] < 0.04
        assert (twin.info["input_names"], twin.info["undetermined"]) == (["valve"], [])
        assert error(twin, plant(1.4)) < 0.015
    assert "constant loss: 1." in str(twin)


def test_constants_that_the_log_cannot_tell_apart_are_named(full):
    with pytest.warns(UserWarning, match="cannot tell gain and boost apart"):
        twin = kbr.calibrate(full, logged(plant(0.8, 1.1)), parameters=[1, "gain", "boost"])
    values = {name: each["value"] for name, each in twin.info["parameters"].items()}
    assert twin.info["undetermined"] == [["gain", "boost"]]
    assert (values["loss"], values["gain"] + values["boost"]) == pytest.approx((0.8, 1.1), rel=0.02)


def test_a_twin_learns_what_the_simulator_lacks_and_reports_on_the_plant(simulated, bent):
    twin, truth = bent.twin, exact(bent.real, (1, 2, 3, 4))
    assert error(twin, bent.real) < error(fixed(simulated, loss=1), bent.real) / 10
    assert twin.validation_error < twin.info["uncorrected_error"] / 2
    assert twin.info["test_error"] == pytest.approx(error(twin, bent.real), rel=0.5)
    run = twin.simulate(LONG, DRIVE[1:], uncertainty=True)
    assert ((run.y - truth).abs() <= 2 * run.std).double().mean() > 0.9
    assert run.std.mean() < 0.2 * truth.std()


def test_a_twin_is_saved_exported_and_calibrated_again(bent, tmp_path):
    bent.twin.save(tmp_path / "twin")
    twin, expected = kbr.load(tmp_path / "twin"), bent.twin.simulate(T, U_TEST[0] / 2).y
    assert torch.equal(twin.simulate(T, U_TEST[0] / 2).y, expected)
    _, y = kbr.export.to_casadi(twin, 0.06).mapaccum(101)(
        twin.envelope.z_rest.numpy(), U_TEST[0].T.numpy() / 2
    )
    np.testing.assert_allclose(y.full().T, expected, atol=1e-8)


def test_dirty_logs_at_other_rates_with_one_output_serve(simulated):
    real, logs = plant(0.7), []
    for run, step in ((0, 0.02), (1, 0.25)):
        t = np.arange(0, 20, step)
        u = DRIVE[run][(t / 0.06).astype(int)]
        y = real.simulate(t, u, x0=[0.4, -0.3]).y[:, :1].numpy()
        y += np.random.default_rng(run).normal(0, 0.005, y.shape)
        y[7::9], y[50] = np.nan, 30
        logs.append(kbr.Trajectories(t, u, y, output_names=["Level"]))
    with pytest.warns(UserWarning, match="spikes"):
        twin = kbr.calibrate(simulated.float(), logs, parameters=["loss"])
    simulated.double()
    assert twin.info["parameters"]["loss"]["value"] == pytest.approx(0.7, rel=0.01)
    assert twin.info["output_errors"][1] is None
    assert twin.envelope.z_rest.dtype == torch.float32


def test_an_integrator_stays_one_and_the_twin_begins_where_all_logs_do():
    def cell(capacity, bend):
        def rates(x, u):
            return torch.cat([u / capacity, 2 * (0.3 * u - x[..., 1:])], -1)

        return kbr.System(rates, lambda x: x.sum(-1, keepdim=True) + bend * x[..., :1] ** 2, 2, 1)

    model, real = kbr.reduce(cell(4, 0.1), T, U, order=2, iterations=8, **QUICK), cell(4.5, 0.2)
    twin = kbr.calibrate(
        model, real.simulate(T, torch.tensor([-0.6, 0.2, 0.7])[:, None, None].expand(3, 101, 1))
    )
    assert kbr.relative_error(twin.simulate(T, U_TEST).y, real.simulate(T, U_TEST).y) < 0.03
    parked = twin.simulate(0.5 * np.arange(2000), np.arange(2000) < 4).y[100:]
    assert parked.max() - parked.min() < 1e-6 < parked.min()


def test_a_sensor_that_is_off_changes_only_the_outputs(trained, cascade):
    real = kbr.System(cascade.f, lambda x: 1.2 * cascade.h(x) + 0.1, 3, 1)
    twin = kbr.calibrate(trained, real.simulate(T, U[:3], states=False))
    assert all(name.startswith("outputs") for name in twin.info["correction"])
    torch.testing.assert_close(twin.simulate(T, U_TEST).z, trained.simulate(T, U_TEST).z, atol=1e-4, rtol=0)
    assert kbr.relative_error(twin.simulate(T, U_TEST).y, real.simulate(T, U_TEST).y) < 0.03


def with_slow_valve(rates, outputs, n_states):
    """Its last state is the valve's position, with a time constant of 0.4."""

    def with_valve(x, u):
        return torch.cat([rates(x[..., :-1], x[..., -1:]), (u - x[..., -1:]) / 0.4], -1)

    return kbr.System(with_valve, lambda x: outputs(x[..., :-1]), n_states + 1, 1)


@pytest.fixture(scope="module")
def lagging(simulated):
    model, real = fixed(simulated, loss=1), with_slow_valve(plant().f, plant().h, 2)
    return SimpleNamespace(model=model, real=real, twin=kbr.calibrate(model, logged(real), extra_states=1))


def test_a_twin_gains_the_state_that_the_simulator_lacks(lagging):
    twin, (new,) = lagging.twin, lagging.twin.info["new_states"]
    assert (twin.order, new["time_constant"]) == (3, pytest.approx(0.4, rel=0.15))
    assert f"behind {new['follows']}" in str(twin)
    without = kbr.calibrate(lagging.model, logged(lagging.real), extra_states=0)
    assert without.order == 2
    assert error(twin, lagging.real) < min(0.02, error(without, lagging.real) / 3)


def test_a_twin_with_a_new_state_is_saved_started_and_filtered(lagging, tmp_path):
    lagging.twin.save(tmp_path / "twin")
    twin, log = kbr.load(tmp_path / "twin"), logged(lagging.real, run=1)
    assert torch.equal(twin.simulate(T, U_TEST).y, lagging.twin.simulate(T, U_TEST).y)
    moved = lagging.real.simulate(T, 0 * U_TEST[0], x0=[0.2, -0.1, 0]).y
    assert kbr.relative_error(twin.simulate(T, 0 * U_TEST[0], x0=[0.2, -0.1]).y[:5], moved[:5]) < 0.2
    later = log.between(100, 400)
    assert kbr.relative_error(twin.filter(later.t, later.u, later.y, 0.005).y[20:], later.y[20:]) < 0.1


@pytest.mark.slow
def test_a_penalty_sees_the_states_that_it_was_written_for(lagging):
    z = lagging.model.envelope.anchors
    twin = kbr.calibrate(lagging.model, logged(lagging.real), penalties=[lambda model: 1e-3 * model(0.0, z)])
    assert twin.order == 2


def test_each_of_three_unequal_logs_is_held_out_whole_and_may_lack_its_first_reading(simulated):
    model, logs = (
        fixed(simulated, loss=1),
        [logged(plant(), run=k).between(0, 100 + 150 * k) for k in range(3)],
    )
    for each in logs:
        each.y = torch.cat([torch.nan * each.y[:1], each.y[1:]])
    records = Records(model, in_channels_of(model, logs, [0]), InputTransform(), seed=0)
    assert len(set(zip(records.runs, records.folds, strict=True)) - {(k, -1) for k in range(3)}) == 3
    assert states_as_in_the_model(model, records) == model.order


def test_logs_whose_first_readings_are_a_moment_late_still_begin_at_the_models_start(simulated):
    model, u = fixed(simulated, loss=1), torch.tensor([0.8, 1.0])[:, None, None].expand(2, 401, 1)
    y = plant().simulate(LONG, u).y
    for late, n_fixed in ((6, model.order), (30, 0)):
        logs = kbr.Trajectories(LONG[:-late], u[:, late:], y[:, late:])
        records = Records(model, in_channels_of(model, logs, [0]), InputTransform(), seed=0)
        assert states_as_in_the_model(model, records) == n_fixed


@torch.no_grad()
def test_a_wild_change_away_from_the_logs_costs_far_more_than_its_square(simulated):
    model = fixed(simulated, loss=1)
    records = Records(model, in_channels_of(model, logged(plant(gain=1.02)), [0]), InputTransform(), seed=0)
    penalty, costs = ChangeElsewhere(model, records, model.envelope.z_rest[None]), []
    for size in (1, 2, 6):
        moved = copy.deepcopy(model)
        moved.envelope.y_shift += size * penalty.expected * model.envelope.y_scale
        costs.append(penalty.weight * float(penalty.residuals(moved).square().sum()) / size**2)
    assert costs[1] == pytest.approx(costs[0])
    assert costs[2] > 100 * costs[0]


@pytest.mark.slow
def test_a_field_carries_over_to_a_twin_with_a_new_state(trained, cascade):
    real = with_slow_valve(cascade.f, cascade.h, 3)
    twin, truth = kbr.calibrate(trained, real.simulate(T, U[:3], states=False)), real.simulate(T, U_TEST).x
    before, after = (
        kbr.relative_error(each.decode(each.simulate(T, U_TEST).z), truth[..., :3])
        for each in (trained, twin)
    )
    assert twin.order > trained.order
    assert after < before


def test_a_field_carries_over(trained, cascade):
    real = kbr.System(lambda x, u: cascade.f(x, 0.8 * u), cascade.h, 3, 1)
    twin, truth = kbr.calibrate(trained, real.simulate(T, U[0], states=False)), real.simulate(T, U_TEST).x
    before, after = (
        kbr.relative_error(each.decode(each.simulate(T, U_TEST).z), truth) for each in (trained, twin)
    )
    assert after < before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "name the ones that are constant"),
        ({"parameters": ["lose"]}, "'lose', which is none of"),
        ({"parameters": ["loss", 1]}, "twice"),
        ({"parameters": "loss", "dead_time": -1}, "0 or more"),
        ({"parameters": "loss", "extra_states": -1}, "extra_states"),
    ],
)
def test_mistakes_are_named(simulated, options, message):
    with pytest.raises(ValueError, match=message):
        kbr.calibrate(simulated, logged(plant()), **options)


def test_logs_in_other_units_are_named(simulated):
    log = logged(plant()).between(0, 400)
    with pytest.raises(ValueError, match="unit of their times"):
        kbr.calibrate(simulated, kbr.Trajectories(1000 * log.t, log.u, log.y), parameters="loss")
    with pytest.warns(UserWarning, match="Check their units and signs"):
        kbr.calibrate(fixed(simulated, loss=1), kbr.Trajectories(log.t[:60], log.u[:60], 100 * log.y[:60]))


def test_the_command_calibrates_from_files(simulated, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    simulated.save("model")
    for k in range(2):
        log = logged(plant(1.4), run=k)
        rows = np.column_stack([log.y[:, 0], LONG, log.u])
        np.savetxt(f"{k}.csv", rows, delimiter=";", header="Level [m];Time;VALVE", comments="")
    assert main(["calibrate", "model", "0.csv", "1.csv", "--overwrite"]) == 1
    assert "must end in .safetensors" in capsys.readouterr().err
    assert (
        main(["calibrate", "model", "0.*", "twin.safetensors", "--parameters", "loss", "--test", "1.csv"])
        == 0
    )
    assert "Error on unseen input" in capsys.readouterr().out
    assert kbr.load("twin.safetensors").info["parameters"]["loss"]["value"] == pytest.approx(1.4, rel=0.01)
    assert main(["simulate", "twin.safetensors", "1.csv", "y.csv"]) == 0


@pytest.fixture(scope="module")
def stepped(full):
    """The loss steps from 1.5 to 0.8 in the middle, and the first guess is 1."""
    u = torch.cat([DRIVE[0], torch.where(LONG < 12, 1.5, 0.8)[:, None].double()], 1)
    y = fixed(full, gain=1, boost=0).simulate(LONG, u).y + torch.tensor(
        np.random.default_rng(0).normal(0, 0.005, (401, 2))
    )
    return SimpleNamespace(true=u[:, 1], u=torch.cat([u[:, :1], 0 * u[:, 1:] + 1], 1), y=y)


def test_an_unknown_input_is_tracked_through_a_step(simulated, stepped, monkeypatch):
    run = simulated.filter(LONG, stepped.u, stepped.y, 0.005, unknown=["loss"])
    settled = ((LONG > 6) & (LONG < 12)) | (LONG > 19)
    misses = (run.u[:, 1] - stepped.true)[settled].abs()
    assert misses.max() < 0.04
    assert (misses < 3 * run.u_std[settled, 1]).double().mean() > 0.9
    assert torch.equal(run.u[:, 0], stepped.u[:, 0])

    estimator = simulated.estimator(0.06, 0.005, unknown="loss")
    for u, y in zip(stepped.u[:30], stepped.y, strict=False):
        estimator.correct(y, u)
        found = estimator.u, estimator.u_std
        estimator.predict(u)
    np.testing.assert_allclose(found, [run.u[29], run.u_std[29]], atol=1e-8)
    monkeypatch.setattr(binding, "find_runner", lambda *_: None)
    in_torch = simulated.filter(LONG[:30], stepped.u[:30], stepped.y[:30], 0.005, unknown=[1])
    torch.testing.assert_close(in_torch.u, run.u[:30], atol=1e-7, rtol=0)


FILTER = """
#include <stdio.h>
#include "model.h"
int main(void) {
    model_filter filter;
    double u[2], y[2], noise[2] = {0.005, 0.005};
    model_filter_init(&filter, noise);
    while (scanf("%lf %lf %lf %lf", u, u + 1, y, y + 1) == 4) {
        if (model_filter_correct(&filter, u, y) < 0) return 1;
        printf("%.17g %.17g\\n", filter.unknown[0], filter.unknown_std[0]);
        if (model_filter_predict(&filter, u, 0.06) < 0) return 1;
    }
    return 0;
}
"""


def test_the_c_export_estimates_it_too(simulated, stepped, tmp_path):
    kbr.export.to_c(simulated, tmp_path, unknown=["loss"])
    (tmp_path / "main.c").write_text(FILTER)
    strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
    subprocess.run(["cc", *strict, "model.c", "main.c", "-lm"], cwd=tmp_path, check=True)
    rows = " ".join(map(repr, torch.cat([stepped.u, stepped.y], 1).flatten().tolist()))
    printed = subprocess.check_output(tmp_path / "a.out", input=rows, text=True)
    run = simulated.filter(LONG, stepped.u, stepped.y, 0.005, unknown=["loss"])
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()).T, [run.u[:, 1], run.u_std[:, 1]], atol=1e-7)


@pytest.mark.slow
def test_a_twin_of_a_field_with_a_constant_is_saved_and_has_bands(tmp_path):
    def rates(x, u):
        return 30 * torch.cat([u[..., :1], x, x[..., -1:]], -1).diff(n=2) - u[..., 1:] * x

    rod = kbr.System(rates, lambda x: x[..., 1::6], 8, 2, u_rest=[0, 1], input_names=["heater", "loss"])
    u = kbr.random_inputs(T[:41], [0, 0.5], [1, 2], runs=10)
    model = kbr.reduce(rod, T[:41], u, order=2, field=True, iterations=2, **QUICK)
    u[..., 1] = 1.3
    true = rod.simulate(T[:41], u[:3])
    kbr.calibrate(model, kbr.Trajectories(true.t, u[:3, :, :1], true.y), parameters=["loss"]).save(
        tmp_path / "twin"
    )
    run = kbr.load(tmp_path / "twin").observing([3]).simulate(true.t, u[:3, :, :1], uncertainty=True)
    assert kbr.relative_error(run.y, true.x[..., 3:4]) < 0.1
    assert ((run.y - true.x[..., 3:4]).abs() <= 3 * run.std).double().mean() > 0.9


@pytest.mark.slow
def test_a_model_of_a_high_order_is_calibrated_in_little_memory():
    rod = kbr.systems.catalogue.ladder(12)
    model = kbr.reduce(
        rod, T[:41], U[:8, :41].abs(), order=2, dynamics_kernel="linear", iterations=0, **QUICK
    )
    model, true = with_order(model, 30, horizon=2.4), rod.simulate(T[:41], U[:1, :41].abs())
    model.bands = model.noise = None
    tracemalloc.start()
    try:
        twin = kbr.calibrate(model, kbr.Trajectories(true.t, true.u, 1.3 * true.y))
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()
    assert twin.validation_error < twin.info["uncorrected_error"] / 2


@pytest.mark.slow
def test_a_refit_that_cannot_leave_the_mode_does_not_lower_the_reported_error(monkeypatch):
    model = kbr.reduce(plant(), LONG, DRIVE, order=2, **QUICK)
    log = logged(plant(1.3, 0.8, 0.5), noise=0.001).between(0, 150)
    refitted = kbr.calibrate(model, log, extra_states=0).validation_error
    monkeypatch.setattr(Posterior, "mode_without", lambda self, rows: self.point)
    predicted = kbr.calibrate(model, log, extra_states=0).validation_error
    monkeypatch.setattr(Posterior, "shortfall_without", lambda *_: 1.0)
    in_training = kbr.calibrate(model, log, extra_states=0).validation_error
    assert predicted == pytest.approx(refitted, rel=0.1)
    assert in_training < 0.9 * predicted
