import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import yaml
from conftest import BRIEF, ROOT, U_TEST, T, U

import kbrtorch as kbr
from kbrtorch.cli import main
from kbrtorch.cli.entry import DEFAULT_CONFIG, make_parser
from kbrtorch.cli.yamlfile import read_config

KEYS = list(vars(make_parser("train").parse_args([]).as_flat()))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_main_job_meets_its_target_and_is_never_overwritten_unasked(tmp_path, capsys):
    assert main(["train", "--reduce.effort", "quick"]) == 0
    out = tmp_path / "runs" / "seven"
    said, metrics = capsys.readouterr(), json.loads((out / "metrics.json").read_text())
    assert re.search(r"unseen input: [\d.]+ % before fine-tuning, [\d.]+ % after", said.out)
    assert "Do not trust" not in said.err
    assert metrics["validation_error"] < 0.05
    # A quick model's errors under other kinds of input vary tenfold with the seed, and so with the processor.
    assert metrics["test_error"] < 0.15
    assert metrics["validation_error"] < metrics["varied_error"] < 1
    assert {"outputs.png", "singular_values.png", "kernel_matrices.png", "report.html"} <= {
        f.name for f in out.iterdir()
    }
    assert main(["train", "--out", str(out)]) == 1
    assert "--overwrite" in capsys.readouterr().err
    resume = ["--resume", str(out / "model.safetensors"), "--reduce.iterations", "1"]
    assert main(["train", "--config", str(out / "config.yaml"), *resume]) == 0
    first, second = (
        kbr.load(tmp_path / "runs" / name / "model.safetensors") for name in ("seven", "seven-2")
    )
    assert len(second.info["history"]) == len(first.info["history"]) + 1


@pytest.mark.parametrize("source", ["plant.py:make", "plant.mat"])
def test_a_config_names_the_users_own_system(tmp_path, source):
    (folder := tmp_path / "project").mkdir()
    (folder / "plant.py").write_text(
        "import kbrtorch as kbr\ndef make(): return kbr.System(lambda x, u: u - x, lambda x: x, 1, 1)"
    )
    scipy.io.savemat(folder / "plant.mat", {"A": -1, "B": 1, "C": 1})
    config = {
        "system": {"source": source},
        "inputs": {"horizon": 3, "step": 0.1},
        "reduce": BRIEF | {"order": 5},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config), encoding="utf-16")
    assert main(["train", "--config", "project/config.yaml", "--out", "out", "--reduce.order", "1"]) == 0
    assert kbr.load("out/model.safetensors").simulate([0, 1], [0.5, 0.5]).y[1].item() == pytest.approx(
        0.5 - 0.5 / np.e, rel=1e-3
    )


@pytest.mark.slow
def test_training_from_a_file_of_recordings(cascade, tmp_path):
    for k, u in enumerate(U[:8]):
        np.savetxt(f"log{k}.dat", np.column_stack([T, u, cascade.simulate(T, u, tolerance=1e-4).x]))
    columns = {"files": "log*.dat", "time": 0, "inputs": 1, "outputs": 4, "states": [2, 3, 4]}
    (tmp_path / "config.yaml").write_text(
        yaml.safe_dump({"recordings": columns, "reduce": BRIEF | {"order": 2}})
    )
    assert main(["train", "--config", "config.yaml", "--out", "out"]) == 0
    assert kbr.load("out/model.safetensors").info["test_error"] < 0.1


def test_simulate_info_and_export(model, tmp_path, capsys):
    model.save("model.safetensors")
    np.savetxt("in.csv", np.column_stack([U_TEST[0], T]), delimiter=";", header="valve;Time", comments="")
    assert main(["simulate", "model.safetensors", "in.csv", "out.csv"]) == 0
    np.testing.assert_allclose(
        np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 1:], model.simulate(T, U_TEST[0]).y
    )
    assert main(["simulate", "model.safetensors", "in.csv", "out.csv"]) == 1
    assert main(["info", "model.safetensors"]) == 0
    assert "order: 2, from 3 states" in capsys.readouterr().out
    assert (
        main(["export", "model.safetensors", "c"]) == main(["export", "model.safetensors", "model.fmu"]) == 0
    )
    assert all((tmp_path / name).exists() for name in ("c/model.c", "c/model.h", "model.fmu"))


@pytest.mark.parametrize(
    ("config", "flags", "message"),
    [
        ("reduce:\n  ordr: 2", [], "unknown key 'reduce.ordr'. Did you mean 'reduce.order'"),
        ("order: 2", [], "Did you mean 'reduce.order'"),
        ("device: cpu\ndevice: cuda", [], "given twice"),
        ("system: [", [], "not valid YAML"),
        ("system:\n  source: ladde", [], "The catalogue has"),
        ("system:\n  source: seven", ["--device", "cuda:99"], "'cuda:99' is not available"),
        ("system:\n  source: seven", ["--reduce.order", "two"], "reduce.order"),
    ],
)
def test_mistakes_get_a_message_and_write_nothing(tmp_path, capsys, config, flags, message):
    (tmp_path / "config.yaml").write_text(config)
    assert main(["train", "--config", "config.yaml", "--reduce.order", "2", *flags]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("n,seconds [s],valve [%]", None),
        ("n,seconds,level", "no columns called"),
        ("n,seconds [min],valve", "is s in one place and min"),
    ],
)
def test_simulate_uses_the_columns_and_units_of_training(model, capsys, header, message):
    table = np.column_stack([np.arange(101), T, U_TEST[0]])
    np.savetxt("old.csv", table, delimiter=",", header="n,seconds [s],valve [%]", comments="")
    columns = kbr.read_trajectories("old.csv", time="seconds", inputs="valve", outputs="n").columns
    model.channels = replace(model.channels, columns=columns)
    model.save("model")
    np.savetxt("in.csv", table, delimiter=",", header=header, comments="")
    assert main(["simulate", "model", "in.csv", "out.csv"]) == bool(message)
    if message:
        assert message in capsys.readouterr().err
    else:
        np.testing.assert_allclose(
            np.loadtxt("out.csv", delimiter=",", skiprows=1),
            np.column_stack([T, model.simulate(T, U_TEST[0]).y]),
        )


def test_a_config_in_a_legacy_code_page_warns_only_if_a_value_depends_on_it(tmp_path, recwarn):
    (path := tmp_path / "config.yaml").write_text("out:\xa0run  # débit", encoding="cp1252")
    assert (read_config(path, KEYS, "train"), len(recwarn)) == ({"out": "run"}, 0)
    path.write_text("out: débit", encoding="cp1252")
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        assert read_config(path, KEYS, "train") == {"out": "débit"}


@pytest.mark.slow
def test_termination_keeps_the_best_model_so_far(tmp_path, monkeypatch):
    def terminated(*_):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(5)

    monkeypatch.setattr("kbrtorch.reduction.final_model", terminated)
    brief = ["--reduce.effort", "quick", "--reduce.extra_runs", "0", "--reduce.iterations", "1"]
    assert main(["train", "--out", str(tmp_path), *brief]) == 130
    assert kbr.load(tmp_path / "model.safetensors").info["interrupted"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_help_does_not_wait_for_torch():
    command = [sys.executable, "-X", "importtime", ROOT / "scripts" / "train_reduced.py", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--reduce.order" in result.stdout
    assert not re.search(r"\| +torch\b", result.stderr)


@pytest.mark.parametrize(
    "path", [DEFAULT_CONFIG, *(ROOT / "configs").glob("*.yaml")], ids=lambda path: path.name
)
def test_the_shipped_configs_are_valid_and_every_key_is_in_the_reference(path):
    command, needed = ("control", "controller.dt") if path.stem == "control" else ("train", "reduce.order")
    parser = make_parser(command)
    keys = list(vars(parser.parse_args([]).as_flat()))
    assert parser.parse_object(read_config(path, keys, command))[needed]
    reference = (ROOT / "docs" / "config.md").read_text()
    assert [key for key in keys if key != "config" and f"`{key.rpartition('.')[2]}`" not in reference] == []


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_the_report_in_a_real_browser(model, cascade, tmp_path):
    model.info |= {"input_names": ["<script>document.title='run'</script>"], "output_names": [r"$\x$"]}
    page = kbr.report.to_html(model, "report.html", cascade.simulate(T, U_TEST), cascade)
    probe = """<script>onload = () => document.body.innerHTML = JSON.stringify({
        title: document.title, text: document.body.innerText.slice(0, 800).replace(/[<>]/g, ''),
        images: [...document.images].map(image => image.naturalWidth),
        requests: performance.getEntriesByType('resource').length,
        overflows: document.documentElement.scrollWidth > innerWidth})</script>"""
    page.write_text(page.read_text(encoding="utf-8").replace("</body>", probe), encoding="utf-8")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
        "--no-first-run",
    ]
    command = ["chromium", "--headless", "--disable-gpu", *quiet, f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (os.geteuid() == 0) + ["--dump-dom", page.resolve().as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=90, check=True).stdout
    seen = json.loads(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1])
    assert seen["title"].startswith("Reduced model of order 2")
    assert all(
        words in seen["text"] for words in ("error on unseen inputs", "faster than", "Valid for script")
    )
    assert len(seen["images"]) == 5
    assert min(seen["images"]) > 0
    assert (seen["requests"], seen["overflows"]) == (0, False)


def test_figures_show_themselves_in_a_notebook(model):
    assert kbr.report.figures(model)["singular_values"]._repr_png_().startswith(b"\x89PNG")
