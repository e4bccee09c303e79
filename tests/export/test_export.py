import subprocess
import sys

import control
import fmpy
import numpy as np
import pytest
from conftest import BRIEF, ROOT, U_TEST, T, U, error_on
from fmpy.validation import validate_fmu

import kbrtorch as kbr

HOSTILE = '*/ #error "&<x>" ??/\n\x01é$a\\'
MAIN = """
#include <stdio.h>
#include "NAME.h"
int main(void) {
    NAME_state state;
    NAME_real u, y, rate[2];
    double value;
    NAME_init(&state);
    while (scanf("%lf", &value) == 1) {
        u = (NAME_real)value;
        NAME_output(&state, &u, &y);
        NAME_derivative(&state, &u, rate);
        printf("%.17g %.17g\\n", (double)y, (double)rate[1]);
        if (NAME_step(&state, &u, 0.06) < 0) return 1;
    }
    return NAME_step(&state, &u, -1) != -1;
}
"""


@pytest.mark.parametrize(
    ("name", "precision", "stiff", "tolerance"),
    [
        ("model", "double", False, 1e-8),
        ("explicit", "double", True, 1e-8),
        ("9 ../lives;", "float", False, 1e-3),
    ],
)
def test_c_compiles_cleanly_and_agrees(model, tmp_path, name, precision, stiff, tolerance):
    model.info["input_names"] = [HOSTILE]
    model.envelope.stiff.fill_(stiff)
    header, source = kbr.export.to_c(model, tmp_path, name=name, precision=precision)
    (tmp_path / "main.c").write_text(MAIN.replace("NAME", header.stem))
    strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
    subprocess.run(["cc", *strict, source, "main.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    inputs = " ".join(map(repr, U_TEST[0, :, 0].tolist()))
    printed = subprocess.run(
        [tmp_path / "main"], input=inputs, capture_output=True, text=True, check=True
    ).stdout
    run = model.simulate(T, U_TEST[0])
    expected = np.column_stack([run.y, model(0, run.z, run.u).detach()[:, 1]])
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(("kind", "tolerance"), [("CoSimulation", 1e-8), ("ModelExchange", 1e-5)])
def test_fmpy_validates_and_runs_the_fmu(model, tmp_path, kind, tolerance):
    model.info |= {"input_names": ["z1 [m/s]"], "output_names": [HOSTILE]}
    path = str(kbr.export.to_fmu(model, tmp_path / "a <plant>.fmu", units={HOSTILE: "K"}))
    assert validate_fmu(path) == []
    given, output = fmpy.read_model_description(path).modelVariables[:2]
    assert (given.unit, output.unit) == ("m/s", "K")
    u = np.array([(0, 0.8), (6, 0.8)], dtype=[("time", float), (given.name, float)])
    options = {"input": u, "stop_time": 6, "output_interval": 0.06, "relative_tolerance": 1e-8}
    result = fmpy.simulate_fmu(path, fmi_type=kind, **options)
    if kind == "ModelExchange":
        model.envelope.max_step.fill_(0.005)  # its solver follows the equations, not our steps
    np.testing.assert_allclose(
        result[output.name], model.simulate(T, np.full(101, 0.8)).y[:, 0], atol=tolerance, rtol=0
    )


@pytest.mark.slow
def test_a_nonlinear_fmu_reduces_as_well_as_its_torch_twin(model, tmp_path):
    imported = kbr.systems.from_fmu(kbr.export.to_fmu(model, tmp_path / "plant.fmu"))
    twin = kbr.System(model.requires_grad_(False).vector_field(), model.output, 2, 1)
    errors = [error_on(kbr.reduce(system, T, U, order=1, **BRIEF), twin) for system in (imported, twin)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)
    with pytest.raises(ValueError, match="no real variable 'speed'"):
        kbr.systems.from_fmu(tmp_path / "plant.fmu", inputs=["speed"])


def test_python_control_runs_the_model(model):
    response = control.input_output_response(
        kbr.export.to_control(model), T.numpy(), 0.8, solve_ivp_kwargs={"rtol": 1e-7}
    )
    np.testing.assert_allclose(response.outputs, model.simulate(T, np.full(101, 0.8)).y[:, 0], atol=1e-4)


def test_other_closures_and_missing_extras_say_what_to_do(model, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="closure='projected'"):
        kbr.export.to_c(kbr.load(ROOT / "tests" / "fixtures" / "format-1-taylor.safetensors"), tmp_path)
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r"pip install '.\[control\]'"):
        kbr.export.to_control(model)


def test_nan_in_a_weight_that_is_not_trained_is_refused(model, tmp_path):
    model.output_map.scale[0] = np.nan
    with pytest.raises(ValueError, match="holds NaN"):
        kbr.export.to_c(model, tmp_path)
    with pytest.raises(ValueError, match="holds NaN"):
        kbr.export.to_control(model, dt=0.1)
