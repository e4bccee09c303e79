import pytest
from conftest import grid
from examples import (
    constrained_control,
    from_a_log,
    from_a_mesh,
    inside_a_network,
    predictive_control,
    to_a_twin,
)

import kbrtorch as kbr


@pytest.fixture(scope="module")
def ladder():
    plant, t = kbr.systems.catalogue.ladder(30), grid(3, 100)
    return plant, kbr.reduce(plant, t, kbr.random_inputs(t, 0, 1, 24), order=3, effort="quick", iterations=4)


def test_predictive_control_beats_the_linearised_design_and_leaves_no_offset_under_a_leak():
    plant = predictive_control.leaking_ladder(30)
    model = predictive_control.reduce(plant, 3, iterations=4, extra_runs=0, varied_runs=0)
    designs = predictive_control.nonlinear, predictive_control.linearised
    runs = (predictive_control.track(plant, model, design(model), steps=30)[0] for design in designs)
    ours, linear = map(predictive_control.tracking_error, runs)
    assert ours < min(0.05, linear)
    assert predictive_control.steady_offset(plant, model, designs[0](model), 80) < 0.01


def test_ipopt_keeps_the_output_within_its_limit(ladder):
    plant, model = ladder
    outputs, _ = constrained_control.track(plant, *constrained_control.on_the_model(model), steps=40)
    assert constrained_control.reference(2.0) > 1.1 * constrained_control.CEILING
    assert outputs.max() == pytest.approx(constrained_control.CEILING, rel=0.02)


def test_a_network_learns_through_the_model(ladder):
    before, after = inside_a_network.train(*ladder, steps=30)
    assert after < before / 3


def test_the_tutorial_goes_from_a_raw_log_to_a_checked_model(tmp_path):
    with pytest.warns(UserWarning, match="spikes in its outputs at samples 310, 905"):
        model = from_a_log.main(tmp_path, "quick")
    assert model.delays == [pytest.approx(30, abs=4)]
    assert model.info["test_error"] < 0.05
    assert (tmp_path / "heater.png").stat().st_size > 10_000


def test_the_tutorial_goes_from_result_files_to_paraview(tmp_path, monkeypatch):
    monkeypatch.setattr(from_a_mesh, "T", from_a_mesh.T[:61:3])
    errors = from_a_mesh.main(tmp_path, 12, order=4, effort="quick", iterations=3)
    assert errors["error"] < 0.1
    assert errors["from sensors"] < 15
    assert kbr.read_fields(tmp_path / "reduced.pvd").x.shape == (21, 144)
    assert (tmp_path / "plate.png").stat().st_size > 10_000


def test_the_tutorial_goes_from_a_simulator_and_a_log_to_a_twin(tmp_path):
    errors = to_a_twin.main(tmp_path, extra_runs=0, varied_runs=0, iterations=8)
    assert errors["twin"] < errors["simulator"] / 10
    assert (tmp_path / "oven.png").stat().st_size > 10_000
