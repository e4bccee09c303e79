import re
import shutil

import pytest
from conftest import grid
from examples import from_a_log, from_a_mesh, inside_a_network, to_a_controller, to_a_subcircuit, to_a_twin

import kbrtorch as kbr


@pytest.mark.slow
def test_a_network_learns_through_the_model():
    plant, t = kbr.systems.catalogue.ladder(30), grid(3, 100)
    model = kbr.reduce(plant, t, kbr.random_inputs(t, 0, 1, 24), order=3, effort="quick", iterations=4)
    before, after = inside_a_network.train(plant, model, steps=30)
    assert after < before / 3


@pytest.mark.slow
def test_the_tutorial_goes_from_a_raw_log_to_a_checked_model(tmp_path):
    with pytest.warns(UserWarning, match="spikes in its outputs at samples 310, 905"):
        model = from_a_log.main(tmp_path, "quick")
    assert model.delays == [pytest.approx(30, abs=4)]
    assert model.info["test_error"] < 0.05
    assert (tmp_path / "heater.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_tutorial_goes_from_result_files_to_paraview(tmp_path, monkeypatch):
    monkeypatch.setattr(from_a_mesh, "T", from_a_mesh.T[:61:3])
    errors = from_a_mesh.main(tmp_path, 12, order=4, effort="quick", iterations=3)
    assert errors["error"] < 0.1
    assert errors["from sensors"] < 15
    assert kbr.read_fields(tmp_path / "reduced.pvd").x.shape == (21, 144)
    assert (tmp_path / "plate.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_tutorial_goes_from_a_simulator_and_a_log_to_a_twin(tmp_path):
    errors = to_a_twin.main(tmp_path, extra_runs=0, varied_runs=0, iterations=8)
    assert errors["twin"] < errors["simulator"] / 10
    assert (tmp_path / "oven.png").stat().st_size > 10_000


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.slow
def test_the_tutorial_goes_from_a_netlist_to_a_subcircuit(tmp_path, monkeypatch):
    monkeypatch.setattr(to_a_subcircuit, "T", to_a_subcircuit.T[:201:2])
    assert to_a_subcircuit.main(tmp_path, 2, 12, order=2, effort="quick", varied_runs=0)["error"] < 0.03
    assert (tmp_path / "ladder.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_tutorial_goes_from_a_plant_to_a_tuned_controller_in_c(tmp_path, capsys):
    run = to_a_controller.main(tmp_path, 10, 2, effort="quick", iterations=2, extra_runs=0, varied_runs=0)
    before, after = map(float, re.findall(r"criterion (\d+)", capsys.readouterr().out))
    assert after < before
    assert float(run.y[:, 1].max()) == pytest.approx(to_a_controller.HOTTEST, abs=0.3)
    assert float(run.y[-5:, 0].mean()) == pytest.approx(550, abs=3)
    assert "reactor_controller_step" in (tmp_path / "reactor.h").read_text()
