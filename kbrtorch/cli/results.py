"""The folder that a command with a config writes to."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from kbrtorch.support.files import write_atomically


@contextmanager
def folder(out: str | None, overwrite: bool, name: str, files: Sequence[str]) -> Iterator[Path]:
    """Gives `out`, if the `files` may be written there, or else a new folder with that `name` in runs/."""
    if out is not None:
        yield _checked(Path(out), () if overwrite else files)
        return
    new = _new_folder(name)
    try:
        yield new
    finally:
        if not any(new.iterdir()):
            new.rmdir()
            with suppress(OSError):  # unless it holds other runs
                new.parent.rmdir()


def write_config(config: dict[str, Any], out: Path) -> None:
    """Run again as it stands, the written config does not write over this run."""
    resolved = yaml.safe_load(yaml.safe_dump(config, sort_keys=False)) | {"out": None, "overwrite": False}
    del resolved["config"]
    write_atomically(out / "config.yaml", yaml.safe_dump(resolved, sort_keys=False))


def _new_folder(name: str) -> Path:
    if Path("runs").is_file():
        raise NotADirectoryError("runs is a file, so the results cannot go there. Pass --out.")
    names = itertools.chain([name], (f"{name}-{k}" for k in itertools.count(2)))
    while True:
        with suppress(FileExistsError):  # making it claims it, even against a run that starts at once
            new = Path("runs", next(names))
            new.mkdir(parents=True)
            return new


def _checked(out: Path, protected: Sequence[str]) -> Path:
    if found := [name for name in protected if (out / name).exists()]:
        raise FileExistsError(f"{out} already holds {found[0]}. Choose another --out, or pass --overwrite.")
    existing = next(each for each in (out, *out.resolve().parents) if each.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise PermissionError(f"Cannot write results in {existing}. Choose another --out.")
    return out
