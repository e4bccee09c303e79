"""Files, consoles, compilers and limits, as other machines have them."""

import os
import stat
import subprocess
import sys
import threading

import pytest

from kbrtorch.cli import train
from kbrtorch.cli.yamlfile import read_config
from kbrtorch.native import compiler
from kbrtorch.support.files import write_atomically


def test_writing_keeps_links_permissions_and_pipes(tmp_path):
    file, link, pipe = (tmp_path / name for name in ("file", "link", "pipe"))
    file.touch(0o600)
    link.symlink_to(file)
    write_atomically(link, "new")
    assert (link.is_symlink(), file.read_text(), stat.S_IMODE(file.stat().st_mode)) == (True, "new", 0o600)
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="nothing reads from it"):
        write_atomically(pipe, "lost")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(pipe, "sent")
    assert (os.read(reader, 9), pipe.is_fifo()) == (b"sent", True)
    os.close(reader)


def test_runs_that_start_together_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = []
    threads = [
        threading.Thread(target=lambda: found.append(train._results_folder(None, False, "seven")))
        for _ in range(6)
    ]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert len(set(found)) == 6


def test_a_model_to_resume_is_sought_beside_the_config(tmp_path):
    (tmp_path / "old.safetensors").touch()
    (tmp_path / "a.yaml").write_text("resume: old.safetensors")
    assert read_config(tmp_path / "a.yaml", ["resume"])["resume"] == str(tmp_path / "old.safetensors")


def test_help_survives_a_legacy_console():
    code = "from kbrtorch.cli import main; main(['train', '--help'])"
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert b"--reduce.ridge" in result.stdout


def test_a_broken_compiler_hides_no_other(tmp_path, monkeypatch):
    (stub := tmp_path / "cc").write_text("#!/bin/sh\nexit 1\n")
    stub.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CC", raising=False)
    assert compiler.find_compiler()[0] != str(stub)


def test_on_windows_a_path_keeps_its_backslashes_and_no_flag_is_rejected(tmp_path, monkeypatch):
    (clang := tmp_path / "LLVM bin\\clang").write_text(
        '#!/bin/sh\ncase "$*" in *-fPIC*|*-lm*) exit 1;; esac\nexec cc -fPIC "$@"\n'
    )
    clang.chmod(0o755)
    monkeypatch.setattr(compiler, "_IS_WINDOWS", True)
    monkeypatch.setenv("CC", f'"{clang}" -O1')
    assert compiler.find_compiler() == [str(clang), "-O1"]


def test_a_limit_on_the_process_is_named_before_any_work():
    code = """
import resource, psutil, numpy, kbrtorch as kbr
system = kbr.systems.catalogue.ladder(3000)
resource.setrlimit(resource.RLIMIT_AS, 2 * [psutil.Process().memory_info().vms + 700_000_000])
system.simulate(numpy.linspace(0, 10, 501), numpy.zeros((100, 501, 1)))
"""
    assert (
        "(ulimit -v). Pass states=False"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False).stderr
    )
