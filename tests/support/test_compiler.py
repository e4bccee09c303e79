"""Compilers, as other machines have them."""

import os
import tempfile

import pytest

from kbrtorch.support import compiler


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


def test_a_cached_library_needs_no_compiler_and_no_temporary_folder(tmp_path, monkeypatch, caplog):
    load = compiler.load_library.__wrapped__
    monkeypatch.setenv("KBRTORCH_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_PATIENCE", 0)
    load("int f(void) { return 7; }")
    assert "Compiling the C code" in caplog.text
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(compiler.CompilerError, match="TMPDIR"):
        load("int f(void) { return 8; }")
    monkeypatch.setenv("PATH", "")
    assert load("int f(void) { return 7; }").f() == 7
