import gc
import os
import subprocess
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from conftest import U_TEST, T, U

import kbrtorch as kbr
from kbrtorch.cli import main

IDLE = "SetDebugLogging SetupExperiment EnterInitializationMode ExitInitializationMode Terminate Reset"
IDLE += " GetInteger GetString SetInteger SetString GetFMUstate SetFMUstate FreeFMUstate SerializeFMUstate"
IDLE += " SerializedFMUstateSize DeSerializeFMUstate GetDirectionalDerivative EnterEventMode"
IDLE += " EnterContinuousTimeMode CompletedIntegratorStep GetBoolean"
SOURCE = """
#include <math.h>
#include <stdlib.h>
typedef struct { double reals[4], t, jump; int on; } M; /* u, x, its rate, a gain */
typedef struct { int flags[5]; double next; } Events;
#define EACH for (size_t k = 0; k < n; k++)
#define STATE double u = m->reals[0], x = m->reals[1], gain = m->reals[3], t = m->t
char *fmi2GetTypesPlatform(void) { return "default"; }
char *fmi2GetVersion(void) { return "2.0"; }
M *fmi2Instantiate(void) { M *m = calloc(1, sizeof(M)); m->reals[3] = 1; return m; }
void fmi2FreeInstance(M *m) { free(m); }
int fmi2SetTime(M *m, double t) { m->t = t; return 0; }
int fmi2GetReal(M *m, unsigned *at, size_t n, double *v) { EACH v[k] = m->reals[at[k]]; return 0; }
int fmi2SetReal(M *m, unsigned *at, size_t n, double *v) { EACH m->reals[at[k]] = v[k]; return 0; }
int fmi2SetBoolean(M *m, unsigned *at, size_t n, int *v) { EACH m->on = v[k]; return 0; }
int fmi2SetContinuousStates(M *m, double *x) { m->reals[1] = *x; return 0; }
int fmi2GetContinuousStates(M *m, double *x) { *x = m->reals[1]; return 0; }
int fmi2GetNominalsOfContinuousStates(M *m, double *x) { *x = 1; return 0; }
int fmi2GetEventIndicators(M *m, double *z, size_t n) { EACH z[k] = m->reals[1] - 0.5; return 0; }
int fmi2NewDiscreteStates(M *m, Events *e) { STATE; *e = (Events){0}; EVENT; return 0; }
int fmi2GetDerivatives(M *m, double *rate) { STATE; *rate = RATE; return isfinite(*rate) ? 0 : 2; }
"""
DESCRIPTION = """<fmiModelDescription fmiVersion="2.0" modelName="lag" guid="1" numberOfEventIndicators="{}">
<ModelExchange modelIdentifier="lag"/><ModelVariables>
<ScalarVariable name="u" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
<ScalarVariable name="x" valueReference="1" initial="exact"><Real start="0"/></ScalarVariable>
<ScalarVariable name="der(x)" valueReference="2"><Real derivative="2"/></ScalarVariable>
<ScalarVariable name="gain" valueReference="3" causality="parameter" variability="fixed"><Real start="1"/>
</ScalarVariable>
<ScalarVariable name="on" valueReference="0" causality="{}" variability="{}"><Boolean start="false"/>
</ScalarVariable>
</ModelVariables><ModelStructure><Derivatives><Unknown index="3"/></Derivatives></ModelStructure>
</fmiModelDescription>"""


@pytest.fixture
def make_fmu(tmp_path):
    def make(rate, event="", indicators=0, switch=False, platform="linux64", flags=()):
        code = SOURCE.replace("RATE", rate).replace("EVENT", event)
        code += "".join(f"int fmi2{name}() {{ return 0; }}\n" for name in IDLE.split())
        command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "lag.so", "-lm", *flags]
        subprocess.run(command, input=code, text=True, check=True)
        with zipfile.ZipFile(tmp_path / "lag.fmu", "w") as archive:
            role = ("input", "discrete") if switch else ("parameter", "fixed")
            archive.writestr("modelDescription.xml", DESCRIPTION.format(indicators, *role))
            archive.write(tmp_path / "lag.so", f"binaries/{platform}/lag.so")
        return tmp_path / "lag.fmu"

    return make


@pytest.mark.parametrize(
    ("rate", "options", "expected"),
    [
        ("t * u", {}, 18),
        ("(1 + m->jump) * u", {"event": "if (t >= 1) m->jump = 2; else e->flags[4] = e->next = 1"}, 16),
        ("u", {"event": "if (x >= 0.5) m->reals[1] = -10, e->flags[3] = 1", "indicators": 1}, -4.5),
    ],
    ids=["explicit time", "time event", "state event"],
)
def test_time_and_events_are_never_frozen(make_fmu, rate, options, expected):
    source = kbr.systems.from_fmu(make_fmu(rate, **options))
    for t in (T, T**2 / 6):
        assert source.simulate(t, np.ones(101)).y[-1].item() == pytest.approx(expected, rel=1e-4)


def test_a_brief_dependence_on_time_is_caught_when_it_matters(make_fmu):
    source = kbr.systems.from_fmu(make_fmu("u - x + (fabs(t - 3) < 1e-3)"))
    with pytest.raises(ValueError, match="black_box=True"):
        source.simulate(T, U[0])


def test_smooth_equations_are_used_from_the_fmus_own_start_with_its_parameters(make_fmu):
    source = kbr.systems.from_fmu(make_fmu("gain * u + m->on - x"), parameters={"gain": 2, "on": True})
    assert (isinstance(source, kbr.System), source.x_rest.item()) == (True, pytest.approx(1))
    model = kbr.reduce(source, T, U, order=1, effort="quick", extra_runs=0, iterations=0)
    for each in (source, model):
        np.testing.assert_allclose(
            each.simulate(T, np.full(101, 0.2)).y[:, 0], 1.4 * (1 - np.exp(-T.numpy())), atol=1e-5
        )


def test_boolean_inputs_and_parameters_as_inputs(make_fmu):
    source = kbr.systems.from_fmu(make_fmu("gain * m->on", switch=True), inputs=["on", "gain"])
    u = np.column_stack([T >= 2.99, np.full(101, 4)])
    assert source.simulate(T, u).y[-1].item() == pytest.approx(12, rel=1e-5)
    with pytest.raises(kbr.SimulationError, match="gain is a fixed parameter"):
        source.simulate(T, u[:, ::-1])


def test_a_discarded_step_is_shortened(make_fmu):
    source = kbr.systems.from_fmu(make_fmu("1 + u - sqrt(1 + x)"))
    assert source.simulate(np.linspace(0, 20, 5), np.full(5, -0.95)).y[-1].item() == pytest.approx(
        0.05**2 - 1
    )


def test_a_crash_loses_only_its_own_run(make_fmu):
    path, u = make_fmu("u > 5 ? (abort(), 0) : u - x"), U_TEST[:3].clone()
    u[1, 50:] = 9
    with pytest.raises(kbr.SimulationError, match=r"Run 1 .*crashed its process \(Aborted") as caught:
        kbr.systems.from_fmu(path, black_box=True).simulate(T, u)
    equations = kbr.systems.from_fmu(path)
    with pytest.raises(RuntimeError, match="crashed its process"):
        equations.simulate(T, u)
    np.testing.assert_allclose(caught.value.finished.y, equations.simulate(T, u[::2]).y, atol=1e-4)


def test_a_missing_library_or_another_platform_gets_a_message(make_fmu, tmp_path, capsys):
    subprocess.run(
        ["cc", "-shared", "-xc", "-", "-o", tmp_path / "libgone.so"], input=b"int gone;", check=True
    )
    with pytest.raises(ValueError, match=r"Install libgone\.so"):
        kbr.systems.from_fmu(make_fmu("u", flags=["-Wl,--no-as-needed", f"-L{tmp_path}", "-lgone"]))
    assert (
        main(
            [
                "train",
                "--system.source",
                str(make_fmu("u", platform="win64")),
                "--reduce.order",
                "1",
                "--out",
                str(tmp_path),
            ]
        )
        == 1
    )
    assert "no binary for linux64, only win64" in capsys.readouterr().err


def test_threads_leave_no_trace(make_fmu):
    gc.collect()
    before = os.getcwd(), psutil.Process().children()  # noqa: PTH109
    source = kbr.systems.from_fmu(make_fmu("u - x"))
    with ThreadPoolExecutor(8) as pool:
        y = source.simulate(T[:3], np.ones((256, 3, 1)), executor=pool).y
    np.testing.assert_allclose(y[:, -1], 1 - np.exp(-0.12), rtol=1e-6)
    del source
    gc.collect()
    assert (os.getcwd(), psutil.Process().children()) == before  # noqa: PTH109


def test_a_black_box_trains_from_a_config(make_fmu, tmp_path):
    config = f"system:\n  source: {make_fmu('u - x - x * x * x')}\n  options: {{black_box: true}}\n"
    (tmp_path / "my.yaml").write_text(config + "inputs: {horizon: 6, step: 0.1, runs: 16, test_runs: 3}")
    flags = ["--reduce.order", "1", "--reduce.effort", "quick", "--reduce.extra_runs", "0"]
    assert main(["train", "--config", str(tmp_path / "my.yaml"), "--out", str(tmp_path), *flags]) == 0
    assert kbr.load(tmp_path / "model.safetensors").info["test_error"] < 0.01
