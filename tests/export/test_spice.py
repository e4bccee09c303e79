"""A subcircuit in ngspice does what the model does in Python."""

import copy
import shutil
import subprocess

import numpy as np
import pytest
import scipy.integrate
import torch
from conftest import ROOT, T

import kbrtorch as kbr
from kbrtorch.cli import main
from kbrtorch.model.dead_time import dead_time_of
from kbrtorch.model.logarithm import logarithm_of

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")

RAMPS = np.column_stack([0.3 + 0.6 * (2 * T).sin(), -0.5 * (3 * T).cos()])


def ngspice(model, folder, circuit, analysis, probes, **options):
    """Returns the columns of the analysis: its scale, and then each probe."""
    kbr.export.to_spice(model, folder / "rom.cir", **options)
    commands = f"set wr_singlescale\nset numdgt=12\n{analysis}\nwrdata results {probes}\nquit"
    deck = f"test\n.include rom.cir\n{circuit}\n.options reltol=1e-6\n.control\n{commands}\n.endc\n.end\n"
    (folder / "deck.cir").write_text(deck)
    said = subprocess.run(
        ["ngspice", "-b", "deck.cir"], cwd=folder, capture_output=True, text=True, check=True
    )
    assert not said.stderr.strip()
    return np.loadtxt(folder / "results", ndmin=2).T


def check_transient(model, folder, u, analysis="", tolerance=2e-3):
    m, p = model.n_inputs, model.n_outputs
    corners = [
        " ".join(f"{time} {value}" for time, value in zip(T.tolist(), each, strict=True)) for each in u.T
    ]
    inputs, outputs = [f"in{k}" for k in range(m)], [f"out{k}" for k in range(p)]
    sources = [f"V{k} in{k} 0 PWL({corners[k]})" for k in range(m)]
    circuit = "\n".join([*sources, f"X1 {' '.join(inputs + outputs)} rom"])
    t, *y = ngspice(model, folder, circuit, f"tran 0.005 6 {analysis}", " ".join(outputs))
    found = np.column_stack([np.interp(T, t, each) for each in y])
    fine = copy.deepcopy(model)
    fine.envelope.max_step.fill_(0.005)
    expected = fine.simulate(T, u, interpolation="linear").y
    assert kbr.relative_error(found, expected, expected[0]) < tolerance


@pytest.mark.parametrize(("name", "analysis"), [("trained", ""), ("with_centres", ""), ("two_by_two", "uic")])
def test_a_transient_starts_at_rest_and_follows_simulate(request, tmp_path, name, analysis):
    model = request.getfixturevalue(name)
    check_transient(model, tmp_path, 3 * RAMPS[:, : model.n_inputs], analysis)  # also beyond the limits


def test_dead_times_logarithms_and_output_limits_are_kept(two_by_two, tmp_path):
    model = copy.deepcopy(two_by_two)
    model.input_transform, model.output_transform = dead_time_of([0.45, 0]), logarithm_of([1])
    model.envelope.y_limits[:, 0] = torch.tensor([-0.02, 0.25])
    check_transient(model, tmp_path, RAMPS, tolerance=5e-3)


def test_an_integrator_starts_at_rest(tmp_path):
    model = kbr.load(ROOT / "tests" / "fixtures" / "format-4-conserved.safetensors")
    check_transient(model, tmp_path, RAMPS[:, :1])


def test_the_operating_point_and_the_ac_analysis_are_the_linearisation(two_by_two, tmp_path):
    circuit = "V1 a 0 0.4 AC 1\nV2 b 0 -0.3\nX1 a b c d rom"
    z, u = two_by_two.steady_state(u=[0.4, -0.3])
    y = two_by_two.output(z, u).detach()
    np.testing.assert_allclose(ngspice(two_by_two, tmp_path, circuit, "op", "c d")[1:, 0], y, atol=1e-6)
    hertz, real, imaginary = ngspice(two_by_two, tmp_path, circuit, "ac dec 3 0.01 10", "d")
    A, B, C, D = (each.numpy() for each in two_by_two.linearize(z, u))
    expected = [(C @ np.linalg.solve(2j * np.pi * each * np.eye(2) - A, B) + D)[1, 0] for each in hertz]
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=1e-5)
    biased = ngspice(two_by_two, tmp_path, circuit, "tran 0.1 1", "c", from_rest=False)[1]
    np.testing.assert_allclose(biased, float(y[0]), atol=1e-6)


@pytest.mark.parametrize("kind", ["current", "voltage"])
def test_a_port_that_floats_obeys_kirchhoffs_laws(trained, tmp_path, kind):
    """A source of 1 V drives it through 2 Ω, with both pins lifted by 5 V."""
    circuit = "Vlift low 0 5\nV1 a low 1\nR1 a high 2\nX1 high low rom"
    t, voltage = ngspice(trained, tmp_path, circuit, "tran 0.005 4", "v(high,low)", ports=kind)

    def signals(z):
        y = trained.output(torch.tensor(z)).item()
        return ((1 - y) / 2, y) if kind == "current" else (1 - 2 * y,) * 2

    def rates(_, z):
        return trained(0.0, torch.tensor(z), torch.tensor(signals(z)[:1], dtype=torch.float64)).detach()

    z = scipy.integrate.solve_ivp(rates, (0, 4), trained.envelope.z_rest, t_eval=t[::40], rtol=1e-6).y.T
    np.testing.assert_allclose(voltage[::40], [signals(each)[1] for each in z], atol=1e-3)


def test_names_stay_text_and_the_command_mixes_ports_with_signals(two_by_two, tmp_path):
    model = copy.deepcopy(two_by_two)
    model.info["input_names"] = ["a\n.control\nshell touch hacked\n.endc\r\u2028é", "b"]
    model.save(tmp_path / "model")
    flags = ["--name", "1 x\n.end", "--ports", "signal", "voltage"]
    assert main(["export", str(tmp_path / "model"), str(tmp_path / "rom.cir"), *flags]) == 0
    lines = (tmp_path / "rom.cir").read_text(encoding="ascii").splitlines()
    assert ".subckt rom_1_x_end p2 m2 u1 y1" in lines
    assert all(line.startswith("*") for line in lines if "shell" in line or "control" in line)


@pytest.mark.parametrize("ports", ["power", ["current"], {"heat": True}, {"nothing": "current"}])
def test_bad_ports_are_explained(two_by_two, tmp_path, ports):
    with pytest.raises(ValueError, match="ports"):
        kbr.export.to_spice(two_by_two, tmp_path / "rom.cir", ports=ports)
