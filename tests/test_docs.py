import re
import subprocess
import types

import numpy as np
import pytest
import scipy.io
from conftest import ROOT, U_TEST, T, U

import kbrtorch as kbr
from kbrtorch.cli import main

PAGES = {page.name: page for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}


def blocks(name, language):
    return re.findall(f"```{language}\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)


def run(name):
    """The page's variables after each of its blocks."""
    variables = {"__name__": "__main__"}
    for block in blocks(name, "python"):
        exec(block, variables)
        yield types.SimpleNamespace(**variables)


@pytest.fixture(scope="module")
def recorded(cascade):
    return cascade.simulate(T, U[:12], tolerance=1e-5)


@pytest.fixture
def in_a_users_folder(trained, recorded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained.save("model.safetensors")
    (tmp_path / "logs").mkdir()
    for k, columns in enumerate(zip(recorded.u, recorded.y, strict=True)):
        np.savetxt(f"logs/{k}.csv", np.column_stack([T, *columns]), delimiter=",", header="time,valve,level")


@pytest.mark.usefixtures("in_a_users_folder")
@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("README.md", lambda page: page.model.validation_error < 0.02 and abs(page.run.y[-1] - 0.1) < 1e-3),
        ("api.md", lambda page: page.fit.leave_one_out.min() < 1e-4),
        (
            "connecting.md",
            lambda page: page.model.validation_error < 0.01 and page.stored[20] > page.stored[-1] > 0,
        ),
        ("fields.md", lambda page: kbr.relative_error(page.tracked[:, :5], page.snapshots[0, 10:, :5]) < 0.2),
        ("method.md", lambda page: not page.model.closure.regression.centres.equal(page.centres)),
        ("recordings.md", lambda page: kbr.relative_error(page.y, page.test.y) < 0.1),
        ("running.md", lambda page: page.u.grad.any() and page.stepper.y > 0 and page.gain.grad > 0),
        ("simulators.md", lambda page: page.model.validation_error < 0.01 and page.source.step == 0.06),
        (
            "trust.md",
            lambda page: np.allclose(page.z, page.estimate.z[-1]) and (page.high > page.low)[1:].all(),
        ),
        ("twins.md", lambda page: page.twin.info["test_error"] < 0.05),
    ],
)
def test_the_python_on_a_page_does_what_it_says(name, claim):
    *_, page = run(name)
    assert claim(page)


@pytest.mark.usefixtures("in_a_users_folder")
def test_the_exports_page_and_its_c_program(trained, tmp_path):
    *_, page = run("export.md")
    assert (np.linalg.eigvals(page.linear.A - page.linear.B @ page.gain).real < 0).all()
    (tmp_path / "main.c").write_text(*blocks("export.md", "c"))
    subprocess.run(["cc", "-Ic", "main.c", "c/plant.c", "-lm", "-o", "main"], check=True)
    printed = subprocess.run(["./main"], capture_output=True, check=True).stdout
    expected = trained.simulate(0.01 * np.arange(101), np.full(101, 0.5)).y[-1]
    assert float(printed) == pytest.approx(expected.item(), abs=1e-8)


@pytest.mark.usefixtures("in_a_users_folder")
def test_the_control_page_and_its_c_program(tmp_path):
    *_, page = run("control.md")
    assert float(page.run.y[-1]) == pytest.approx(0.3, abs=0.01)
    assert page.mpc.move_weights.grad.any()
    (tmp_path / "main.c").write_text(*blocks("control.md", "c"))
    subprocess.run(["cc", "-Ic", "main.c", "c/plant.c", "-lm", "-o", "main"], check=True)
    assert float(subprocess.check_output(["./main"])) == pytest.approx(page.u.item(), abs=1e-4)


def test_the_block_and_the_penalty_on_the_extending_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = run("extending.md")
    _, page = next(pages), next(pages)
    loaded, u = kbr.load("rectifier.safetensors"), page.runs.u[0]
    assert 100 * page.model.validation_error < 0.1 < page.linear_error
    assert kbr.relative_error(loaded.simulate(page.t, u).y, page.runs.y[0]) < 1e-3
    _, y = kbr.export.to_casadi(loaded, 0.2).mapaccum(21)([0], u.numpy().T)
    np.testing.assert_allclose(y.full().T, loaded.simulate(page.t, u).y, atol=1e-9)
    with pytest.raises(ValueError, match="Magnitudes has no C form"):
        kbr.export.to_c(loaded, "c")

    page = next(pages)
    assert page.steady_state_error(page.model).abs() < 1
    assert page.steady_state_error(kbr.fine_tune(page.model, page.logs, validation=page.logs)).abs() > 3


@pytest.mark.slow
def test_every_source_on_the_systems_page_is_the_same_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("plant.mat", {"a": [[-1, 0], [2, -2]], "b": [[1], [0]], "c": [[0, 1]]})
    pages = run("systems.md")
    original = next(pages).system
    expected = original.simulate(T, U_TEST[0]).y
    for page in pages:
        assert kbr.relative_error(page.system.simulate(T, U_TEST[0]).y, expected) < 1e-4
    assert page.model.validation_error < 0.01


@pytest.mark.slow
def test_the_config_in_the_reference_trains(tmp_path):
    (tmp_path / "plant.py").write_text(blocks("systems.md", "python")[0] + "make = lambda: system")
    (tmp_path / "my.yaml").write_text(*blocks("config.md", "yaml"))
    brief = ["--reduce.effort", "quick", "--inputs.step", "0.2", "--reduce.extra_runs", "0"]
    assert main(["train", "--config", str(tmp_path / "my.yaml"), "--out", str(tmp_path), *brief]) == 0
    assert kbr.load(tmp_path / "model.safetensors").info["test_error"] < 0.01


def test_the_reference_lists_every_public_name():
    modules = [each for name in kbr.__all__ if isinstance(each := getattr(kbr, name), types.ModuleType)]
    words = set(re.findall(r"\w+", PAGES["api.md"].read_text(encoding="utf-8")))
    assert {name for module in (kbr, *modules) for name in module.__all__} <= words


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w ]", "", each).lower().replace(" ", "-") for each in headings]
