"""A model's recorded settings give the same model again, whatever the clock did."""

import itertools
import json
import types

import pytest
import torch
import yaml
from conftest import U, make_cascade

import kbrtorch as kbr
from kbrtorch.cli import main
from kbrtorch.sources import experiments, extra_runs

T = torch.linspace(0, 6, 26, dtype=torch.float64)
BRIEF = {"order": 2, "effort": "quick", "iterations": 2}
SOURCE = """
import numpy as np, scipy.signal, kbrtorch as kbr
run = lambda t, u: scipy.signal.lfilter([0, 0.3], [1, -0.7], np.tanh(u[:, 0]))
make = lambda: kbr.systems.from_simulator(run, 1)
"""


def slow_clock(monkeypatch):
    """Each batch of runs then seems to take four seconds."""
    clock = types.SimpleNamespace(monotonic=itertools.count(0, 4).__next__)
    for module in (extra_runs, experiments):
        monkeypatch.setattr(module, "time", clock)


def assert_same(model, other):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)


def test_the_settings_repeat_a_model_whose_runs_the_clock_cut_short(monkeypatch):
    monkeypatch.setattr("kbrtorch.sources.simulated._BATCHED_STATES", 0)
    arguments = make_cascade(), T, U[:8, ::4]
    known = {"output_limits": (None, 5), "dead_time": 0, "output_kernel": kbr.kernels.Polynomial(2)}
    with monkeypatch.context() as patch:
        slow_clock(patch)
        model = kbr.reduce(*arguments, **BRIEF, **known)
    settings, cut = json.loads(json.dumps(model.info["settings"], allow_nan=False)), model.info["cut_short"]
    assert 8 < settings["extra_runs"] == cut["made"] < cut["wanted"] and settings["varied_runs"] == 6
    assert f"the time allowed {cut['made']} of {cut['wanted']}" in repr(model)
    again = kbr.reduce(*arguments, **settings)
    assert_same(model, again)
    assert "cut_short" not in again.info


@pytest.mark.slow
def test_the_saved_config_repeats_it_too(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.py").write_text(SOURCE)
    config = {
        "system": {"source": "plant.py:make"},
        "inputs": {"horizon": 30, "step": 1, "runs": 8},
        "reduce": BRIEF,
    }
    (tmp_path / "first.yaml").write_text(yaml.safe_dump(config))
    with monkeypatch.context() as patch:
        slow_clock(patch)
        assert main(["train", "--config", "first.yaml", "--out", "first"]) == 0
    assert main(["train", "--config", "first/config.yaml", "--out", "second"]) == 0
    first, second = (kbr.load(f"{each}/model.safetensors") for each in ("first", "second"))
    assert "cut_short" in first.info
    assert_same(first, second)
