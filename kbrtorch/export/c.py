"""A model or a controller as a C header and source file."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from kbrtorch.backends.c.build import Build
from kbrtorch.backends.c.layout import c_text, lay_out
from kbrtorch.backends.c.transforms import check_transforms, elements_of, hysteresis_source
from kbrtorch.backends.symbolic import Equations, check_weights
from kbrtorch.control.mpc import MPC
from kbrtorch.export.c_algebra import Array, Body, literals
from kbrtorch.export.checks import field_entries, warn_of_rounding
from kbrtorch.export.controller import controller_sources
from kbrtorch.export.templates import as_comment, identifier, shared_values, template
from kbrtorch.model.dead_time import DeadTime
from kbrtorch.model.hysteresis import Hysteresis
from kbrtorch.model.logarithm import Logarithm
from kbrtorch.model.transforms import InputTransform
from kbrtorch.runtime.kalman import Filter
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import check_choice, to_numpy
from kbrtorch.support.files import PathLike, write_atomically

_MOST_HISTORY = 4096
_MOST_FIELD_NUMBERS = 5e6  # which are 120 MB of source


def to_c(
    model: ReducedODE | MPC,
    folder: PathLike,
    *,
    name: str = "model",
    precision: str = "double",
    field: Any = None,
    unknown: Any = (),
) -> list[Path]:
    """Write `name.h` and `name.c`, with the model's step, output and derivative, and a Kalman filter.

    For an `MPC` they hold the controller's step instead.

    `name` is made a safe C identifier first. `precision` is "double" or "float". Returns the two paths.
    `field` adds a function that decodes: True for the whole field, or some entries as `at` in `decode`.
    The filter also estimates the `unknown` inputs, as `model.filter` does.
    """
    check_choice(precision, "precision", ["double", "float"])
    name = identifier(name)
    if isinstance(model, MPC):
        if field or np.size(unknown):
            raise ValueError("A controller takes neither field nor unknown here. Give unknown= to kbr.MPC.")
        header, source = controller_sources(model.design(), name, precision)
    else:
        entries = field_entries(model, field, _MOST_FIELD_NUMBERS)
        header, source = c_sources(model, name, precision, entries, unknown)
    if precision == "float":
        warn_of_rounding(model.model if isinstance(model, MPC) else model)
    return [
        write_atomically(Path(folder, f"{name}.h"), header),
        write_atomically(Path(folder, f"{name}.c"), f'#include "{name}.h"\n\n{source}'),
    ]


def c_sources(
    model: ReducedODE, name: str, real: str, entries: Tensor | None = None, unknown: Any = ()
) -> tuple[str, str]:
    """The header, and the source that follows it. They decode those `entries`, if any."""
    check_weights(model)
    kalman = Filter(model, None, unknown)
    places = kalman.constants.places.tolist()
    build = Build(real=real, unknown=len(places))
    layout = lay_out(model, build)
    core, weights = "#define KBR_TABLEAU_APART\n" + layout.source + c_text("kalman.c"), layout.weights()
    core += hysteresis_source(model) if elements_of(model) else ""
    decoding, declaration, numbers = ("", "", 0) if entries is None else _decoding(model, name, real, entries)
    values = {
        **shared_values(model, name, real, weights),
        "workspace": 10 * model.order**2 if model.envelope.stiff else 1,
        "stack": _stack(model, len(places)) + 8 * numbers,
        "field": declaration,
        "z_rest": literals(model.envelope.z_rest.tolist(), real),
        **_transforms(model, real),
        "unknown": len(places),
        "estimated": model.order + len(places),
        "unknown_names": as_comment([model.channels.input_names[k] for k in places]),
        "unknown_places": ", ".join(map(str, [*places, 0])),
        "filter_noise": literals(kalman.constants.noise, real),
        "filter_tuning": literals(kalman.constants.tuning, real),
        "filter_sensors": literals(kalman.sensors, real),
        "filter_mismatch": literals(kalman.mismatch, real),
        "filter_prior": literals([*kalman.guess.ravel(), *kalman.covariance.ravel()], real),
    }
    header, source = (template(f"interface.{each}").substitute(values) for each in "hc")
    return header, core + source + decoding


def _transforms(model: ReducedODE, real: str) -> dict[str, Any]:
    """Returns what `interface.c` needs for the transforms that it has code for."""
    check_transforms(model, "Export to ONNX or CasADi.")
    inputs, late, rest = model.input_transform, model.input_transform.late_part, model.envelope.u_rest
    before = late.inputs_before("rest", rest) if isinstance(late, DeadTime) else None
    last = inputs.input_before("rest", rest) if isinstance(inputs, Hysteresis) else None
    steps_in_memory = math.ceil(inputs.memory / float(model.envelope.max_step))
    return {
        "before_the_start": literals([] if before is None else before.tolist(), real),
        "elements": len(elements_of(model)),
        "before_the_memory": literals([math.nan] * len(rest) if last is None else last.tolist(), real),
        "history": min(64 + 4 * steps_in_memory, _MOST_HISTORY) if inputs.memory else 0,
        "delays": literals(model.delays, "double"),
        "longest_delay": repr(float(inputs.memory)),
        "is_positive": ", ".join("1" if k in model.positive else "0" for k in range(model.n_outputs)),
    }


def _decoding(model: ReducedODE, name: str, real: str, entries: Tensor) -> tuple[str, str, int]:
    """Returns the function that gives the field, its lines in the header, and the numbers on its stack."""
    core, decoder, body = (
        model.with_parts(input_transform=InputTransform()),
        model.checked_decoder(),
        Body(real),
    )
    z, u = Array(body, "state->z", model.order), Array(body, "u", model.n_inputs)
    weights = body.joined([body.row(np.ones(1)), Equations(core, body, None).amplitudes(z, u)])
    field = body.product(weights, to_numpy(decoder.modes[:, entries]), into="x")
    transform = decoder.transform_of(entries)
    if isinstance(transform, Logarithm):  # in place, since a field may be too large for the stack
        body.exponentiate(field, transform.mask(len(entries)))
    signature = f"void {name}_field(const {name}_state *state, const {name}_real *u, {name}_real *x)"
    declaration = f"\n#define {name.upper()}_ENTRIES {len(entries)} /* of the field x */\n\n{signature};\n"
    return f"\n{signature} {{\n    (void)u;\n{body}\n}}\n", declaration, body.numbers


def _stack(model: ReducedODE, unknown: int) -> int:
    """A bound in bytes: the filter's covariance, and the matrices of a step or those of a correction."""
    q, p = model.order + unknown, model.n_outputs
    terms = max(len(each.weight) for each in (model.closure.regression, model.output_map))
    return 8 * (max(7 * q * q, 6 * q * q + 3 * p * q) + 50 * (q + p + model.n_inputs) + 4 * terms) + 4096
