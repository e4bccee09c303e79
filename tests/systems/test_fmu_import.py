import gc
import os
import signal
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import fmpy
import fmus
import numpy as np
import psutil
import pytest
from conftest import U_TEST, T, U

import kbrtorch as kbr
from kbrtorch.cli import main
from kbrtorch.systems.fmi.libraries import missing_libraries

EXCHANGE, SOLVER = ["ModelExchange"], ["CoSimulation"]
ONES = np.ones(101)


@pytest.fixture
def make_fmu(tmp_path):
    return partial(fmus.build, tmp_path)


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def each_version(make_fmu, request):
    return partial(make_fmu, version=request.param)


@pytest.fixture(params=[EXCHANGE, SOLVER], ids=["exchange", "co-simulation"])
def black_box(each_version, request):
    def make(*arguments, options=(), **keywords):
        path = each_version(*arguments, kinds=request.param, **keywords)
        return kbr.systems.from_fmu(path, black_box=True, **dict(options))

    return make


def outputs(source, *arguments, **options):
    return source.simulate(*arguments, **options).y.numpy()[..., 0]


def test_a_black_box_gets_the_input_that_was_asked_for(black_box):
    source, t = black_box(output="x + 2 * u"), np.array([0, 0.5, 0.7, 1.5, 2])
    np.testing.assert_allclose(
        outputs(source, t, t, interpolation="linear"), 3 * t - 1 + np.exp(-t), atol=2e-4
    )
    sine = 2.5 * np.sin(t) + (np.exp(-t) - np.cos(t)) / 2
    np.testing.assert_allclose(outputs(source, t, kbr.signals.Sine(1 / (2 * np.pi))), sine, atol=2e-4)
    np.testing.assert_allclose(outputs(source, t, t > 0.6), (t > 0.6) * (3 - np.exp(0.7 - t)), atol=1e-5)


def test_every_run_starts_from_the_steady_state_of_the_rest_input(black_box):
    for rest in (0, 3):
        source = black_box(start="m->x = u", options={"u_rest": rest} if rest else {})
        np.testing.assert_allclose(
            outputs(source, 5 + T, ONES), 1 + (rest - 1) * np.exp(-T.numpy()), atol=1e-5
        )


def test_start_values_are_set_by_x0(black_box):
    source = black_box(options={"start": ["x"], "outputs": ["x"]})
    expected = 1 + np.array([[2], [-3]]) * np.exp(-T.numpy())
    np.testing.assert_allclose(outputs(source, T, ONES, x0=[[3], [-2]]), expected, atol=1e-5)


def test_a_run_that_hangs_fails_in_time_and_leaves_no_process(black_box):
    source = black_box("u > 5 ? pause() : u - x", options={"timeout": 3})
    with pytest.raises(kbr.SimulationError, match=r"Run 1 .*stopped after 3 s.*timeout=") as caught:
        source.simulate(T[:5], np.array([1, 9, 1.0])[:, None, None].repeat(5, 1))
    assert len(caught.value.finished.y) == 2


@pytest.mark.parametrize(
    ("rate", "options", "expected"),
    [
        ("t * u", {}, 18),
        ("(1 + m->kept) * u", {"event": "if (t >= 1) m->kept = 2; else m->next = 1"}, 16),
        ("u", {"event": "if (x > 0.5) m->x = -10", "indicator": "x - 0.5"}, -4.5),
    ],
    ids=["explicit time", "time event", "state event"],
)
def test_time_and_events_are_never_frozen(each_version, rate, options, expected):
    source = kbr.systems.from_fmu(each_version(rate, **options))
    for t in (T, T**2 / 6):
        assert outputs(source, t, ONES)[-1] == pytest.approx(expected, rel=1e-6)


def test_a_clock_whose_ticks_are_samples_up_to_rounding_has_ticked_at_each(make_fmu):
    tick = "if (t >= m->length) m->length += 0.1, m->kept = u; m->next = m->length"
    source, t = kbr.systems.from_fmu(make_fmu("0", event=tick, output="m->kept")), np.linspace(0, 3, 31)
    np.testing.assert_array_equal(outputs(source, t, np.arange(31)), np.arange(31))


def test_step_events_make_a_sawtooth(each_version):
    path = each_version("u", kinds=EXCHANGE + SOLVER, completed="x > 0.5", event="if (x > 0.5) m->x -= 0.5")
    t = 0.07 * np.arange(40)
    np.testing.assert_allclose(outputs(kbr.systems.from_fmu(path), t, ONES[:40]), t % 0.5, atol=1e-6)


def test_equations_with_a_memory_are_refused(make_fmu):
    source = kbr.systems.from_fmu(make_fmu("u - m->kept", completed="m->kept = x * (t > 0), 0"))
    with pytest.raises(ValueError, match=r"memory.*black_box=True"):
        source.simulate(T, ONES)


def test_events_without_end_fail_the_run(make_fmu):
    source = kbr.systems.from_fmu(make_fmu("m->on ? -1 : 1", indicator="x - 1", event="m->on = x > 1"))
    with pytest.raises(kbr.SimulationError, match="without end, at t = 1"):
        source.simulate(T, ONES)


@pytest.mark.parametrize("abilities", ['canHandleVariableCommunicationStepSize="true"', ""])
def test_the_fmus_own_step_is_the_default_and_another_can_be_set(each_version, abilities):
    euler = "m->x += h * rate(m), m->t += h; return 0"
    path, t = each_version(kinds=SOLVER, step=euler, step_size=0.01, abilities=abilities), 0.1 * np.arange(9)
    for step, options in ((0.01, {}), (0.05, {"step": 0.05})):
        y = outputs(kbr.systems.from_fmu(path, **options), t, ONES[:9])
        np.testing.assert_allclose(y, 1 - (1 - step) ** (t / step), atol=1e-7)
    with pytest.raises(ValueError, match="step must be a positive time"):
        kbr.systems.from_fmu(path, step=0)


@pytest.mark.parametrize("step", [None, 0.04])
def test_steps_stay_equal_on_an_uneven_grid_if_they_must(make_fmu, step):
    insists = "if (m->length && h != m->length) return 3; m->length = h"
    path, t = make_fmu("u", kinds=SOLVER, step=insists, abilities=""), (T**2 / 6).numpy()
    np.testing.assert_allclose(outputs(kbr.systems.from_fmu(path, step=step), t, ONES), t, atol=1e-9)


def test_a_discarded_step_is_repeated_in_halves_or_else_fails(each_version):
    def source(step, abilities=""):
        abilities += ' canHandleVariableCommunicationStepSize="true"'
        return kbr.systems.from_fmu(each_version(kinds=SOLVER, step=step, abilities=abilities))

    spoils = "m->x += 9 * (sizeof(FLAG) > 1)"  # in FMI 2, a part of the step has been done
    careful = source(f"if (h > 0.02 && now > 1) {{ {spoils}; return 2; }}", 'canGetAndSetFMUstate="true"')
    np.testing.assert_allclose(outputs(careful, T, ONES), 1 - np.exp(-T.numpy()), atol=1e-6)
    with pytest.raises(kbr.SimulationError, match=r"discarded its step at t = 1\.02"):
        source("if (now > 1) return 2").simulate(T, ONES)
    with pytest.raises(kbr.SimulationError, match="stopped early, after 18 of 101"):
        source("if (now > 1) return m->kept = -1, 2").simulate(T, ONES)


def test_a_limit_that_only_a_step_engages_holds_from_the_first_sample(each_version):
    notice = "if (m->t > 0 && m->u != m->kept) m->on = m->u > 1; m->kept = m->u"
    path = each_version(kinds=SOLVER, indicator="u - 1", step=notice, output="m->on ? 1 : u")
    assert outputs(kbr.systems.from_fmu(path), T[:5], [7, 7, 0.5, 9, 9]).tolist() == [1, 1, 0.5, 1, 1]


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("m->x = m->u, m->t += h; return 0", [1, 2, 3, 4]),
        ("m->x += m->u, m->t += h; return 0", [0, 1, 3, 6]),
        ("if (h < 0.5) return 3; m->x = m->u, m->t += h; return 0", [0, 1, 2, 3]),
    ],
    ids=["feedthrough", "counts its steps", "refuses short steps"],
)
def test_a_very_short_step_passes_an_input_on_where_it_does_no_harm(each_version, step, expected):
    source = kbr.systems.from_fmu(each_version(kinds=SOLVER, step=step))
    assert outputs(source, [0, 1, 2, 3], [1, 2, 3, 4]).tolist() == expected


def test_structural_parameters_clocks_and_newer_folders(make_fmu):
    structural = (
        'valueReference="3" causality="parameter"',
        'valueReference="3" causality="structuralParameter"',
    )
    path = make_fmu(version=3, kinds=SOLVER, output="m->kept", edit=structural)
    assert outputs(kbr.systems.from_fmu(path, parameters={"gain": 5}), [0, 1], [0, 0]).tolist() == [4, 4]
    clock = '<Clock name="tick" valueReference="9" causality="input" intervalVariability="constant"/>'
    with pytest.raises(ValueError, match="input clock 'tick'"):
        kbr.systems.from_fmu(make_fmu(version=3, edit=("</ModelV", clock + "</ModelV")))
    source = kbr.systems.from_fmu(make_fmu("u", platform=fmpy.platform_tuple), black_box=True)
    assert outputs(source, [0, 2], [1, 1])[-1] == pytest.approx(2)


def test_a_step_that_returns_early_is_completed(make_fmu):
    source = kbr.systems.from_fmu(make_fmu(version=3, kinds=SOLVER, step="h = fmin(h, 0.025)"))
    np.testing.assert_allclose(outputs(source, T, ONES), 1 - np.exp(-T.numpy()), atol=1e-6)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_no_process_or_folder_outlives_its_parent(make_fmu, tmp_path, stop):
    path, scratch = make_fmu(kinds=SOLVER, step='system("touch ../../stuck; sleep 60")'), tmp_path / "scratch"
    scratch.mkdir()
    code = "import sys, kbrtorch as kbr; kbr.systems.from_fmu(sys.argv[1]).simulate([0, 1], [1, 1])"
    parent = subprocess.Popen([sys.executable, "-c", code, path], env=os.environ | {"TMPDIR": str(scratch)})
    while not (tmp_path / "stuck").exists():
        assert parent.poll() is None
        time.sleep(0.05)
    family = psutil.Process(parent.pid).children(recursive=True)
    parent.send_signal(stop)
    parent.wait()
    survivors = psutil.wait_procs(family, 3)[1]
    assert [each for each in survivors if each.status() != psutil.STATUS_ZOMBIE] == []
    assert list(scratch.glob("kbrtorch*")) == []


@pytest.mark.parametrize(
    ("complaint", "expected"),
    [
        (
            "dlopen(m.dylib, 0x0006): Library not loaded: @rpath/libgfortran.5.dylib Referenced",
            "libgfortran.5.dylib",
        ),
        ("/lib/libc.so.6: version `GLIBC_2.38' not found (required by m.so)", "GLIBC_2.38"),
        ("Could not find module 'm.dll' (or one of its dependencies).", "msvcr120.dll"),
    ],
)
def test_a_missing_library_is_named_on_every_system(tmp_path, complaint, expected):
    with zipfile.ZipFile(tmp_path / "m.fmu", "w") as archive:
        archive.writestr("binaries/win64/m.dll", b"MZ\0m.dll\0own.DLL\0MSVCR120.dll\0api-ms-win-crt-l1.dll\0")
        archive.writestr("binaries/win64/Own.dll", b"MZ")
    assert missing_libraries(complaint, (tmp_path / "m.fmu").read_bytes()) == [expected]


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


def test_boolean_inputs_and_parameters_as_inputs(black_box):
    source = black_box("gain * m->on", switch=True, options={"inputs": ["on", "gain"]})
    u = np.column_stack([T >= 2.99, np.full(101, 4)])
    assert source.simulate(T, u).y[-1].item() == pytest.approx(12, rel=1e-5)
    with pytest.raises(kbr.SimulationError, match="gain is a fixed parameter"):
        source.simulate(T, u[:, ::-1])


@pytest.mark.parametrize("black_box", [False, True])
def test_a_step_to_where_the_equations_fail_is_shortened(make_fmu, black_box):
    source = kbr.systems.from_fmu(make_fmu("1 + u - sqrt(1 + x)"), black_box=black_box)
    assert outputs(source, np.linspace(0, 20, 5), np.full(5, -0.9999))[-1] == pytest.approx(-1, abs=1e-5)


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


@pytest.mark.slow
def test_a_black_box_trains_from_a_config(make_fmu, tmp_path):
    config = f"system:\n  source: {make_fmu('u - x - x * x * x')}\n  options: {{black_box: true}}\n"
    (tmp_path / "my.yaml").write_text(config + "inputs: {horizon: 6, step: 0.1, runs: 16, test_runs: 3}")
    flags = [
        "--reduce.order",
        "1",
        "--reduce.iterations",
        "5",
        "--reduce.effort",
        "quick",
        "--reduce.extra_runs",
        "0",
    ]
    assert main(["train", "--config", str(tmp_path / "my.yaml"), "--out", str(tmp_path), *flags]) == 0
    assert kbr.load(tmp_path / "model.safetensors").info["test_error"] < 0.01
