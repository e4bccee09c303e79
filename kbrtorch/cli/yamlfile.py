"""Reading a config file, with messages for the mistakes that people make in one."""

from __future__ import annotations

import difflib
import glob
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from kbrtorch.readers.encodings import decode

_FILE_KEYS = (
    ("system", "source"),
    *((section, key) for section in ("recordings", "fields") for key in ("files", "test_files")),
)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise yaml.YAMLError(f"the key {repeated[0]!r} is given twice, so one would be ignored")
        return super().construct_mapping(node, deep)


def read_config(path: Path, known: list[str], command: str) -> dict[str, Any]:
    """The file's keys, checked against the dotted names `known`. Files are looked for beside it first."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no config file {path}. Check the path.")
    try:
        saved = path.read_bytes()
        text = decode(saved, None)
        content = yaml.load(text.replace("\N{NO-BREAK SPACE}", " "), _Loader)
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(content, dict):
        raise ValueError(
            f"{path} must hold keys and values, such as 'system:' and below it '  source: ladder'."
        )
    if not str(content).isascii() and text == saved.decode("cp1252", "replace"):
        warnings.warn(
            f"{path} was read as Windows-1252. If its names look wrong, save it as UTF-8.", stacklevel=2
        )
    content = {key: value for key, value in content.items() if value is not None}
    for key in _unknown_keys(content, known, ""):
        ending = [
            name
            for name in known
            if name.endswith(f".{key.rpartition('.')[2]}") or name.startswith(f"{key}.")
        ]
        close = ending or difflib.get_close_matches(key.lower(), known, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"See kbrtorch {command} --help."
        raise ValueError(f"{path} has the unknown key {key!r}. {hint}")
    for section, key in _FILE_KEYS:
        if value := content.get(section, {}).get(key):
            beside = [_beside(path.parent, each) for each in (value if isinstance(value, list) else [value])]
            content[section][key] = beside if isinstance(value, list) else beside[0]
    for key in content.keys() & {"resume", "model"}:
        content[key] = _beside(path.parent, content[key])
    return content


def _unknown_keys(content: dict[Any, Any], known: list[str], prefix: str) -> Iterator[str]:
    for key, value in content.items():
        name = f"{prefix}{key}"
        if isinstance(value, dict) and any(each.startswith(f"{name}.") for each in known):
            yield from _unknown_keys(value, known, f"{name}.")
        elif name not in known:
            yield name


def _beside(folder: Path, name: Any) -> Any:
    if not isinstance(name, str) or not any(mark in name for mark in "./\\*"):  # a catalogue name
        return name
    file = name.rpartition(":")[0] if ".py:" in name else name
    found = glob.glob(f"{file}*", root_dir=folder)  # noqa: PTH207  (Path.glob takes no absolute pattern)
    return str(folder.resolve() / name) if found else name
