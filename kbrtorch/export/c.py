"""A model as a C header and source file."""

from __future__ import annotations

import json
import math
import re
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from torch import Tensor

from kbrtorch.export.c_algebra import Array, Body, literals, table
from kbrtorch.export.checks import check_weights, field_entries, warn_of_rounding
from kbrtorch.export.symbolic import Equations
from kbrtorch.native.layout import CORE, Build, c_text, lay_out
from kbrtorch.reduced.kalman import Filter
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.support.arrays import check_choice, to_numpy
from kbrtorch.support.files import PathLike, write_atomically

_SYSTEM_HEADERS = re.compile(r"math|strings?|std(io|lib|def|int)|float|time|features", re.IGNORECASE)
_MOST_HISTORY = 4096
_MOST_FIELD_NUMBERS = 5e6  # which are 120 MB of source


def to_c(
    model: ReducedODE,
    folder: PathLike,
    *,
    name: str = "model",
    precision: str = "double",
    field: Any = None,
    unknown: Any = (),
) -> list[Path]:
    """Write `name.h` and `name.c`, with the model's step, output and derivative, and a Kalman filter.

    `name` is made a safe C identifier first. `precision` is "double" or "float". Returns the two paths.
    `field` adds a function that decodes: True for the whole field, or some entries as `at` in `decode`.
    The filter also estimates the `unknown` inputs, as `model.filter` does.
    """
    check_choice(precision, "precision", ["double", "float"])
    name = identifier(name)
    header, source = c_sources(
        model, name, precision, field_entries(model, field, _MOST_FIELD_NUMBERS), unknown
    )
    if precision == "float":
        warn_of_rounding(model)
    return [
        write_atomically(Path(folder, f"{name}.h"), header),
        write_atomically(Path(folder, f"{name}.c"), f'#include "{name}.h"\n\n{source}'),
    ]


def c_sources(
    model: ReducedODE, name: str, real: str, entries: Tensor | None = None, unknown: Any = ()
) -> tuple[str, str]:
    """The header, and the source that follows it. They decode those `entries`, if any."""
    check_weights(model)
    kalman, longest = Filter(model, None, unknown), max(model.delays, default=0)
    places = kalman.constants.places.tolist()
    layout = lay_out(model, Build(real=real, unknown=len(places)))
    core, weights = "#define KBR_TABLEAU_APART\n" + layout.source + c_text("kalman.c"), layout.weights
    decoding, declaration, numbers = ("", "", 0) if entries is None else _decoding(model, name, real, entries)
    values = {
        "name": name,
        "NAME": name.upper(),
        "real": real,
        "order": model.order,
        "inputs": model.n_inputs,
        "outputs": model.n_outputs,
        "input_names": _as_comment(model.info["input_names"]),
        "output_names": _as_comment(model.info["output_names"]),
        "workspace": 10 * model.order**2 if model.envelope.stiff else 1,
        "stack": _stack(model, len(places)) + 8 * numbers,
        "field": declaration,
        "count": len(weights),
        "weights": table(weights, real),
        "z_rest": literals(model.envelope.z_rest.tolist(), real),
        "u_rest": literals(model.envelope.u_rest.tolist(), real),
        "history": min(64 + 4 * math.ceil(longest / float(model.envelope.max_step)), _MOST_HISTORY)
        * bool(longest),
        "delays": literals(model.delays, "double"),
        "longest_delay": repr(float(longest)),
        "is_positive": ", ".join(str(int(k in model.positive)) for k in range(model.n_outputs)),
        "unknown": len(places),
        "estimated": model.order + len(places),
        "unknown_names": _as_comment([model.info["input_names"][k] for k in places]),
        "unknown_places": ", ".join(map(str, [*places, 0])),
        "filter_noise": literals(kalman.constants.noise, real),
        "filter_tuning": literals(kalman.constants.tuning, real),
        "filter_sensors": literals(kalman.sensors, real),
        "filter_mismatch": literals(kalman.mismatch, real),
        "filter_prior": literals([*kalman.guess.ravel(), *kalman.covariance.ravel()], real),
    }
    return template("interface.h").substitute(values), core + template("interface.c").substitute(
        values
    ) + decoding


def _decoding(model: ReducedODE, name: str, real: str, entries: Tensor) -> tuple[str, str, int]:
    """The function that gives the field, its lines in the header, and the numbers on its stack."""
    undelayed, body = model.bare(), Body(real)
    undelayed.decoder = decoder = model.checked_decoder()
    z, u = Array(body, "state->z", model.order), Array(body, "u", model.n_inputs)
    weights = body.joined([body.row(np.ones(1)), Equations(undelayed, body, None).amplitudes(z, u)])
    body.product(weights, to_numpy(decoder.modes[:, entries]), into="x")
    signature = f"void {name}_field(const {name}_state *state, const {name}_real *u, {name}_real *x)"
    declaration = f"\n#define {name.upper()}_ENTRIES {len(entries)} /* of the field x */\n\n{signature};\n"
    return f"\n{signature} {{\n    (void)u;\n{body}\n}}\n", declaration, body.numbers


def _stack(model: ReducedODE, unknown: int) -> int:
    """A bound in bytes: the filter's covariance, and the matrices of a step or those of a correction."""
    q, p = model.order + unknown, model.n_outputs
    terms = max(len(each.weight) for each in (model.closure.regression, model.output_map))
    return 8 * (max(7 * q * q, 6 * q * q + 3 * p * q) + 50 * (q + p + model.n_inputs) + 4 * terms) + 4096


def template(name: str) -> Template:
    return Template(files("kbrtorch.export").joinpath(name).read_text(encoding="utf-8"))


def _fixed_text() -> str:
    """The source that no name goes into."""
    own = (template(name).template for name in ("interface.c", "fmi.c", "fmi2.c", "fmi3.c"))
    return c_text(*CORE, "kalman.c", "tangent.c") + "".join(own)


def identifier(name: str) -> str:
    """`name` as a prefix that is valid C, and clashes with neither the source nor a system header."""
    safe = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:48] or "model"
    taken = (
        rf"\b{safe}_(init|step|output|derivative|state|real|order|inputs|outputs|history|unknown|filter|h)\b"
    )
    clashes = _SYSTEM_HEADERS.fullmatch(safe) or re.search(taken, _fixed_text(), re.IGNORECASE)
    return f"model_{safe}" if clashes or safe[0].isdigit() else safe


def _as_comment(names: list[str]) -> str:
    # ASCII only, and nothing that could end the comment or form a trigraph.
    return json.dumps(names).replace("*", "\\u002a").replace("?", "\\u003f")
