"""Folders and consoles, as other machines have them."""

import os
import subprocess
import sys
import threading

from kbrtorch.cli import main, results
from kbrtorch.cli.yamlfile import read_config


def test_runs_that_start_together_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = []
    threads = [threading.Thread(target=lambda: found.append(results._new_folder("seven"))) for _ in range(6)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert len(set(found)) == 6


def test_a_model_to_resume_is_sought_beside_the_config(tmp_path):
    (tmp_path / "old.safetensors").touch()
    (tmp_path / "a.yaml").write_text("resume: old.safetensors")
    assert read_config(tmp_path / "a.yaml", ["resume"], "train")["resume"] == str(
        tmp_path / "old.safetensors"
    )


def test_help_survives_a_legacy_console():
    code = "from kbrtorch.cli import main; main(['train', '--help'])"
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert b"--reduce.ridge" in result.stdout


def test_no_label_in_a_result_runs_as_a_formula(model, tmp_path):
    (tmp_path / "in.csv").write_text("t,u\n0,0\n1,0\n2,0\n")
    for label, written in {" =A1": "' =A1", "\t@x": "'\t'@x", "a;+b": "a;'+b", "a-b": "a-b"}.items():
        model.info["output_names"] = [label]
        model.save(tmp_path / "model")
        main(
            [
                "simulate",
                *(str(tmp_path / each) for each in ("model", "in.csv", "out.csv")),
                "--overwrite",
            ]
        )
        assert (tmp_path / "out.csv").read_text().splitlines()[0] == f"t,{written}"
