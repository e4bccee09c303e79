"""Compilers, as other machines have them."""

import os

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
