"""The package as a whole: the direction of its imports, and what `help` shows."""

import ast
import dataclasses
import inspect
import pydoc
import re
import typing

import pytest
from conftest import ROOT, U_TEST, T

import kbrtorch as kbr

PACKAGE = ROOT / "kbrtorch"


def imported_by(file):
    """Yields the parts of the package that a file imports."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module == "kbrtorch":
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("kbrtorch."):
            yield node.module.split(".")[1]


def test_imports_point_only_up_the_map_of_the_code():
    table = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs/code.md").read_text("utf-8").split("\n## ")[0], re.MULTILINE
    )
    row_of = {name: k for k, cell in enumerate(table) for name in re.findall(r"`(\w+)", cell)}
    wrong = [
        (str(file.relative_to(PACKAGE)), name)
        for file in PACKAGE.rglob("*.py")
        if file != PACKAGE / "__init__.py"
        for name in imported_by(file)
        if row_of.get(name, -1) > row_of[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert wrong == []


@pytest.mark.parametrize("folder", ["fit", "selection"])
def test_training_knows_nothing_of_the_transforms_or_the_decoder(folder):
    words = re.compile(
        r"dead.?time|delays|\.positive|Logarithm|\bangle\b(?!\()|decoder|_transform", re.IGNORECASE
    )
    found = {
        file.name: words.findall(re.sub(r"logarithm", "", file.read_text("utf-8")))
        for file in (PACKAGE / folder).glob("*.py")
    }
    assert {name: each for name, each in found.items() if each} == {}


def test_help_shows_every_setting_with_its_type_default_and_meaning():
    parameters, text = inspect.signature(kbr.reduce).parameters, pydoc.render_doc(kbr.reduce)
    types = typing.get_type_hints(kbr.reduce)
    assert not any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for setting in dataclasses.fields(kbr.Settings):
        assert parameters[setting.name].default == setting.default
        assert types[setting.name] is not typing.Any
    assert [name for name in parameters if not re.search(rf"^ +{name}: \w", text, re.MULTILINE)] == []


def test_the_result_of_simulate_has_a_public_type(model):
    assert type(model.simulate(T, U_TEST)) is kbr.Prediction
