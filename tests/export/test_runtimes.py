"""CasADi, ONNX, FMI and the C filter, for every kind of section."""

import copy
import ctypes
import json
import re
import subprocess
import zipfile

import casadi
import control
import fmpy
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from conftest import BRIEF, U_TEST, T, U
from fmpy.validation import validate_fmu

import kbrtorch as kbr
from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.cli import main
from kbrtorch.selection.growth import with_order

KINDS = {
    "explicit": {"dynamics_kernel": "polynomial(3, 3)", "directions": 4},
    "affine": {"dynamics_kernel": "gaussian([2, 3])", "control_affine": True},
    "composed": {"dynamics_kernel": "2 * matern(1.5, 3) * polynomial(2, 4) + linear + matern(2.5, 2)"},
}
INPUTS = torch.cat([U_TEST, U_TEST.flip(0)], 2)[:, :40]
INPUTS[1] *= 4  # far past the limits


@pytest.fixture(scope="module", params=KINDS)
def each_kind(request, cascade):
    def rates(x, u):
        return cascade.f(x, u[..., :1] + 0.3 * u[..., 1:] * x[..., 1:2])

    system = kbr.System(rates, lambda x, u: torch.cat([cascade.h(x) + 1, x[..., :1] * u[..., 1:]], -1), 3, 2)
    return kbr.reduce(
        system,
        T,
        torch.cat([U, U.flip(0)], 2),
        order=2,
        **BRIEF | KINDS[request.param] | {"iterations": 0, "varied_runs": 0},
    )


@pytest.fixture(params=[(False, 4, []), (True, 4, [0.12, 0.0]), (True, 2, []), (False, 2, [0.02, 0.045])])
def stepped(request, each_kind):
    model = copy.deepcopy(each_kind)
    stiff, stages, model.delays = request.param
    model.envelope.stiff.fill_(stiff)
    model.envelope.stages.fill_(stages)
    model.envelope.max_step.fill_(0.035)
    return model


def test_a_step_in_casadi_onnx_and_python_control_is_that_of_simulate(stepped, tmp_path):
    expected = stepped.simulate(T[:40], INPUTS).y.numpy()
    onnx.checker.check_model(
        path := kbr.export.to_onnx(stepped, tmp_path / "step.onnx", 0.06), full_check=True
    )
    session = onnxruntime.InferenceSession(path)
    rest = json.loads(session.get_modelmeta().custom_metadata_map["z_rest"])
    z = np.tile(rest, (len(INPUTS), 1))
    for k in range(40):
        z, y = session.run(["z_next", "y"], {"z": z, "u": INPUTS[:, k].numpy()})
        np.testing.assert_allclose(y, expected[:, k], atol=1e-8, rtol=1e-8)
    _, y = kbr.export.to_casadi(stepped, 0.06).mapaccum(40)(rest, INPUTS[1].numpy().T)
    np.testing.assert_allclose(y.full().T, expected[1], atol=1e-8, rtol=1e-8)
    response = control.input_output_response(
        kbr.export.to_control(stepped, 0.06), T[:40].numpy(), INPUTS[0].numpy().T
    )
    np.testing.assert_allclose(response.outputs.T, expected[0], atol=1e-8)


POINTS = [([0.3, -0.4], [0.5, -0.2]), ([0.3, 30.0], [0.1, 0.9])]


@pytest.mark.filterwarnings("ignore:This z and u are no equilibrium")
def test_casadi_has_the_derivatives_of_autograd(each_kind):
    function, z, u = kbr.export.to_casadi(each_kind), casadi.SX.sym("z", 2), casadi.SX.sym("u", 2)
    slopes = casadi.Function(
        "slopes", [z, u], [casadi.jacobian(each, by) for each in function(z, u) for by in (z, u)]
    )
    for point in POINTS:
        for found, expected in zip(slopes(*point), each_kind.linearize(*point), strict=True):
            np.testing.assert_allclose(found.full(), expected, atol=1e-7)


def opened(path, kind="CoSimulation", **options):
    description = fmpy.read_model_description(path)
    unit = fmpy.instantiate_fmu(fmpy.extract(path, path.with_suffix("")), description, kind, **options)
    if description.fmiVersion == "2.0":
        unit.setupExperiment()
        unit.getFloat64, unit.setFloat64 = unit.getReal, unit.setReal
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    return unit


@pytest.mark.parametrize("version", ["2.0", "3.0"])
@pytest.mark.filterwarnings("ignore:This z and u are no equilibrium")
def test_an_fmu_is_valid_and_has_exact_derivatives_and_saved_states(each_kind, version, tmp_path):
    path = kbr.export.to_fmu(each_kind, tmp_path / "plant.fmu", fmi_version=version)
    assert validate_fmu(str(path)) == []
    unit = opened(path)
    for z, u in POINTS[::-1]:
        unit.setFloat64([4, 5, 0, 1], [*z, *u])
        A, B, C, D = (each.numpy() for each in each_kind.linearize(z, u))
        found = [unit.getDirectionalDerivative([6, 7, 2, 3], [4, 5, 0, 1], list(seed)) for seed in np.eye(4)]
        np.testing.assert_allclose(np.transpose(found), np.block([[A, B], [C, D]]), atol=1e-7)
    get, put, pack, unpack = (
        getattr(unit, name.replace("#", "state" if version == "2.0" else "State"))
        for name in (
            "getFMU#",
            "setFMU#",
            "serializeFMU#",
            "deSerializeFMU#" if version == "2.0" else "deserializeFMU#",
        )
    )
    saved, results = pack(get()), []
    for _ in range(2):
        unit.doStep(0, 0.5)
        results.append(unit.getFloat64([2, 3]))
        put(unpack(saved))
    np.testing.assert_allclose(results, 2 * [each_kind.simulate([0, 0.5], [u, u], z0=z).y[-1]], atol=1e-9)
    with pytest.raises(Exception, match="status 3"):
        unpack(b"x" + saved[1:])


@pytest.mark.parametrize(("kind", "tolerance"), [("CoSimulation", 1e-8), ("ModelExchange", 1e-3)])
def test_fmpy_runs_fmi_3(model, tmp_path, kind, tolerance):
    model.info["input_names"] = ["time [s]"]
    path = str(kbr.export.to_fmu(model, tmp_path / "plant.fmu", fmi_version="3.0"))
    assert validate_fmu(path) == []
    result = fmpy.simulate_fmu(
        path, fmi_type=kind, stop_time=6, output_interval=0.06, start_values={"time": 0.8}
    )
    np.testing.assert_allclose(result["y1"], model.simulate(T, np.full(101, 0.8)).y[:, 0], atol=tolerance)


@pytest.mark.parametrize("version", ["2.0", "3.0"])
def test_an_fmu_keeps_a_dead_time(model, version, tmp_path):
    model.delays = [0.2]
    path = kbr.export.to_fmu(model, tmp_path / "late.fmu", fmi_version=version)
    assert validate_fmu(str(path)) == []
    assert fmpy.read_model_description(path).modelExchange is None
    unit, expected = opened(path), model.simulate(T, U_TEST[0]).y
    for k in range(100):
        unit.setFloat64([0], U_TEST[0, k].tolist())
        unit.doStep(0.06 * k, 0.06)
        assert unit.getFloat64([1])[0] == pytest.approx(expected[k + 1].item(), abs=1e-9)
    for export in (kbr.export.to_casadi, kbr.export.to_control):
        with pytest.raises(ValueError, match=r"dead time.*Pass dt"):
            export(model)


def test_fmus_link_together_from_source_and_warn_by_name(model, tmp_path):
    for name in ("pump", "tank"):
        zipfile.ZipFile(kbr.export.to_fmu(model, tmp_path / f"{name}.fmu")).extractall(tmp_path / name)
    sources = [tmp_path / name / "sources" / f"{name}.c" for name in ("pump", "tank")]
    subprocess.run(["cc", "-shared", "-fPIC", *sources, "-lm", "-o", tmp_path / "both.so"], check=True)
    both = ctypes.CDLL(tmp_path / "both.so")
    assert [hasattr(both, f"{prefix}fmi2DoStep") for prefix in ("pump_", "tank_", "")] == [True, True, False]

    said, callbacks = [], fmpy.fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmpy.fmi2.fmi2CallbackLoggerTYPE(lambda _, *words: said.append(words[:3]))
    guid = fmpy.read_model_description(tmp_path / "pump.fmu").guid
    unit = fmpy.fmi2.FMU2Slave(
        guid=guid, unzipDirectory=str(tmp_path / "pump"), modelIdentifier="pump", instanceName="left"
    )
    for category, expected in ((None, 0), ("logStatusError", 0), ("logStatusWarning", 1)):
        unit.instantiate(callbacks=callbacks)
        unit.setDebugLogging(bool(category), [category] * bool(category))
        unit.setReal([0], [50.0])
        assert [unit.fmi2DoStep(unit.component, time, 0.1, 1) for time in (0, 0.1)] == [1, 0]
        assert len(said) == expected
    unit.guid = "another"
    for is_logging in (False, True):
        with pytest.raises(Exception, match="instantiate"):
            unit.instantiate(callbacks=callbacks, loggingOn=is_logging)
    assert said == [(b"left", 1, b"logStatusWarning"), (b"left", 3, b"logStatusError")]


def test_an_arm_host_keeps_out_of_the_folders_for_x86(model, tmp_path, monkeypatch):
    monkeypatch.setattr("kbrtorch.export.fmu._host", lambda: "aarch64-linux")
    names = zipfile.ZipFile(kbr.export.to_fmu(model, tmp_path / "plant.fmu")).namelist()
    assert [each for each in names if each.startswith("binaries")] == ["binaries/aarch64-linux/plant.so"]


@pytest.mark.slow
def test_binaries_for_other_platforms(model, tmp_path):
    pytest.importorskip("ziglang", reason="needs the compiler extra")
    archive = zipfile.ZipFile(
        kbr.export.to_fmu(
            model, tmp_path / "plant.fmu", fmi_version="3.0", platforms=["windows", "arm", "linux"]
        )
    )
    starts = {
        "x86_64-windows/plant.dll": b"MZ",
        "aarch64-linux/plant.so": b"\x7fELF",
        "aarch64-darwin/plant.dylib": b"\xcf\xfa",
    }
    for name, start in starts.items():
        assert (binary := archive.read(f"binaries/{name}")).startswith(start)
        assert b"fmi3DoStep" in binary
    needed = re.findall(rb"GLIBC_2\.(\d+)", archive.read("binaries/x86_64-linux/plant.so"))
    assert max(map(int, needed)) <= 17


ON_A_SMALL_STACK = """
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include "model.h"
static model_filter filter;
static _Alignas(4096) char stack[1 << 21];
static void *work(void *top) {
    double u[1] = {1}, y[1];
    *(char **)top = (char *)u;
    model_filter_init(&filter, 0);
    if (model_filter_predict(&filter, u, 0.2) < 0 || model_filter_correct(&filter, u, u) < 0) return top;
    model_init(&filter.state);
    model_step(&filter.state, u, 0.1);
    model_output(&filter.state, u, y);
    return printf("%.17g ", y[0]), NULL;
}
int main(void) {
    pthread_attr_t options;
    pthread_t thread;
    char *top, *lowest = memset(stack, 7, sizeof stack);
    pthread_attr_init(&options), pthread_attr_setstack(&options, stack, sizeof stack);
    pthread_create(&thread, &options, work, &top), pthread_join(thread, NULL);
    while (*lowest == 7) lowest++;
    printf("%td %d", top - lowest, MODEL_STACK);
}
"""


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_order_sixty_keeps_within_the_stack_that_its_header_states(model, tmp_path, level):
    model.encoder, model.noise = BalancingMap(torch.eye(2).double(), torch.zeros(2).double()), None
    model = with_order(model, 60, horizon=6)
    model.envelope.stiff.fill_(True)
    kbr.export.to_c(model, tmp_path)
    (tmp_path / "main.c").write_text(ON_A_SMALL_STACK)
    subprocess.run(["cc", level, "main.c", "model.c", "-lm", "-pthread"], cwd=tmp_path, check=True)
    y, used, stated = map(float, subprocess.check_output(tmp_path / "a.out").split())
    assert y == pytest.approx(model.rollout([0, 0.1], [1, 1]).y[1].item(), rel=1e-9)
    assert stated / 2 < used <= stated < 256_000


FILTER = """
#include <stdio.h>
#include "model.h"
int main(void) {
    model_filter filter;
    model_real u, y, noise = (model_real)0.01;
    double given[2];
    model_filter_init(&filter, &noise);
    while (scanf("%lf %lf", given, given + 1) == 2) {
        u = (model_real)given[0], y = (model_real)given[1];
        if (model_filter_correct(&filter, &u, &y) < 0) return 1;
        printf("%.17g %.17g\\n", (double)filter.state.z[0], (double)filter.state.z[1]);
        if (model_filter_predict(&filter, &u, 0.06) < 0) return 1;
    }
    return 0;
}
"""


@pytest.mark.parametrize(
    ("precision", "delays", "tolerance"),
    [("double", [], 1e-8), ("double", [0.18], 1e-8), ("float", [], 0.02)],
)
def test_the_filter_in_the_c_export(model, tmp_path, precision, delays, tolerance):
    model.delays = delays
    y = model.simulate(T, U_TEST[0], z0=[1, -1]).y
    y[::4] = torch.nan
    kbr.export.to_c(model, tmp_path, precision=precision)
    (tmp_path / "main.c").write_text(FILTER)
    strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
    subprocess.run(["cc", *strict, "model.c", "main.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    rows = " ".join(map(repr, torch.cat([U_TEST[0], y], 1).flatten().tolist()))
    printed = subprocess.run(
        [tmp_path / "main"], input=rows, capture_output=True, text=True, check=True
    ).stdout
    np.testing.assert_allclose(
        np.loadtxt(printed.splitlines()), model.filter(T, U_TEST[0], y, 0.01).z, atol=tolerance
    )


def test_the_command_writes_each_format_and_bands(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    assert main(["export", "m", "step.onnx"]) == 1
    assert "--dt" in capsys.readouterr().err
    for flags in (["step.onnx", "--dt", "0.06"], ["m.casadi"], ["m.fmu", "--fmi_version", "3.0"]):
        assert main(["export", "m", *flags]) == 0
    assert [each.name for each in onnx.load("step.onnx").graph.output] == ["z_next", "y"]
    assert casadi.Function.load("m.casadi").name_out() == ["z_dot", "y"]
    assert fmpy.read_model_description("m.fmu").fmiVersion == "3.0"
    np.savetxt("u.csv", np.column_stack([T, U_TEST[0]]), delimiter=",")
    assert main(["simulate", "m", "u.csv", "y.csv", "--uncertainty"]) == 0
    expected = model.simulate(T, U_TEST[0], uncertainty=True).std[:, 0]
    np.testing.assert_allclose(np.loadtxt("y.csv", delimiter=",", skiprows=1)[:, 2], expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:This z and u are no equilibrium")
def test_python_control_starts_where_simulate_does_whatever_its_defaults(model, monkeypatch):
    monkeypatch.setitem(control.config.defaults, "control.default_dt", True)
    model.envelope.z_rest += 0.5
    response = control.input_output_response(kbr.export.to_control(model), T.numpy(), 0.2)
    np.testing.assert_allclose(response.outputs, model.simulate(T, np.full(101, 0.2)).y[:, 0], atol=3e-3)
    assert kbr.export.to_control(model.linearize()).dt == 0
