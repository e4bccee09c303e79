"""`kbrtorch control`, from a config to a tested and exported controller."""

import json
from pathlib import Path

import pytest

from kbrtorch.cli import main

CONFIG = """
controller: {dt: 0.2, horizon: 6, measured: flow, output_weights: {purity: 0}}
test:
  reference: {level: [[0, 0.2], [8, -0.1]]}
  disturbances: {flow: 0.3 * step(12)}
  duration: 24
export: {name: loop, fmu: true}
"""


@pytest.fixture(autouse=True)
def beside_a_model(two_by_two, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_by_two.save("model")


def test_it_designs_tests_and_exports_and_its_saved_config_repeats_that(capsys):
    Path("my.yaml").write_text(CONFIG)
    assert main(["control", "model", "--config", "my.yaml", "--out", "first"]) == 0
    assert "Tested against the model itself. Of 121 steps" in capsys.readouterr().out
    assert {"loop.c", "loop.h", "loop.fmu"} < {each.name for each in Path("first").iterdir()}
    assert 'alt="closed loop"' in Path("first/report.html").read_text()
    assert main(["control", "model", "--config", "my.yaml", "--out", "first"]) == 1
    assert "--overwrite" in capsys.readouterr().err

    assert main(["control", "--config", "first/config.yaml", "--export.fmu", "false"]) == 0
    first, second = (
        json.loads(Path(each, "metrics.json").read_text()) for each in ("first", "runs/controller")
    )
    assert abs(first["last_errors"]["level"]) < 1e-3
    assert first["cost"] == second["cost"] > 0


def test_a_model_and_a_step_suffice():
    assert (
        main(["control", "model", "--controller.dt", "0.2", "--controller.horizon", "6", "--out", "."]) == 0
    )
    metrics = json.loads(Path("metrics.json").read_text())
    assert metrics["cost"] > 1
    assert max(map(abs, metrics["last_errors"].values())) < 0.03


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("controller: {horizon: 6}", "controller.dt to a time"),
        ("controller: {dt: 0.2, horison: 6}", "Did you mean 'controller.horizon'"),
        ("controller: {dt: 0.2}\ntest: {reference: {level: [[3, 1]]}}", "steps from time 0 on"),
        ("controller: {dt: 0.2}\ntest: {reference: {depth: 1}}", "'depth', which is none of"),
        ("controller: {dt: 0.2}\ntest: {duration: 1e9}", "test.duration must be 1 to"),
    ],
)
def test_mistakes_get_a_message_and_write_nothing(capsys, config, message):
    Path("my.yaml").write_text(config)
    assert main(["control", "model", "--config", "my.yaml"]) == 1
    assert message in capsys.readouterr().err
    assert not Path("runs").exists()
