"""Templates of C, and users' text in them."""

from __future__ import annotations

import json
import re
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from kbrtorch.control.design import Status
from kbrtorch.export.c_algebra import table
from kbrtorch.model.dynamics import Dynamics

_SYSTEM_HEADERS = re.compile(r"math|strings?|std(io|lib|def|int)|float|time|features", re.IGNORECASE)
_ENDINGS = (
    "init|step|output|derivative|state|real|order|inputs|outputs|history|elements|unknown|filter|horizon|dt|h"
)


def template(name: str) -> Template:
    return Template(files("kbrtorch.export").joinpath(name).read_text(encoding="utf-8"))


def identifier(name: str) -> str:
    """`name` as a prefix that is valid C, and clashes with neither the source nor a system header."""
    safe = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:48] or "model"
    taken = rf"\b{safe}_({_ENDINGS}|{'|'.join(Status.__members__)})\b"
    clashes = _SYSTEM_HEADERS.fullmatch(safe) or re.search(taken, _fixed_text(), re.IGNORECASE)
    return f"model_{safe}" if clashes or safe[0].isdigit() else safe


def shared_values(model: Dynamics, name: str, real: str, weights: np.ndarray) -> dict[str, Any]:
    """Returns what the templates of a model and of a controller both need."""
    return {
        "name": name,
        "NAME": name.upper(),
        "real": real,
        "order": model.order,
        "inputs": model.n_inputs,
        "outputs": model.n_outputs,
        "input_names": as_comment(model.channels.input_names),
        "output_names": as_comment(model.channels.output_names),
        "count": len(weights),
        "weights": table(weights, real),
    }


def as_comment(names: list[str]) -> str:
    # ASCII only, and nothing that could end the comment or form a trigraph.
    return json.dumps(names).replace("*", "\\u002a").replace("?", "\\u003f")


def _fixed_text() -> str:
    """The source that no name goes into."""
    exported = {
        "backends.c": ["packs", "expansion", "steps", "kalman", "tangent", "slopes", "hysteresis"],
        "control": ["horizon", "cost", "riccati", "optimiser", "controller"],
        "export": ["interface", "controller", "fmi", "fmi_model", "fmi_controller", "fmi2", "fmi3"],
    }
    paths = (
        files(f"kbrtorch.{package}") / f"{each}.c" for package, names in exported.items() for each in names
    )
    return "".join(each.read_text(encoding="utf-8") for each in paths)
