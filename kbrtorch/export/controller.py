"""A controller as C text."""

from __future__ import annotations

import textwrap

import numpy as np

from kbrtorch.backends.c.build import Build
from kbrtorch.backends.c.layout import defined
from kbrtorch.control.design import Design, Source, Status
from kbrtorch.export.c_algebra import literals
from kbrtorch.export.templates import as_comment, shared_values, template


def controller_sources(design: Design, name: str, real: str) -> tuple[str, str]:
    """Returns the header, and the source that follows it."""
    model, specification = design.predictor.model, design.specification
    source = Source(design, Build(real=real), name)
    weights, constants, names = source.layout.weights(), source.constants(), model.channels.input_names
    members = (f".{member} = {_initialiser(constants[member])}," for member in constants.dtype.names or ())
    values = {
        **shared_values(model, name, real, weights),
        "horizon": specification.timing.horizon,
        "dt": repr(specification.timing.dt),
        "measured_names": as_comment([names[k] for k in specification.measured]),
        "unknown_names": as_comment([names[k] for k in design.predictor.filter.constants.places]),
        "flags": defined({f"{name.upper()}_{each.name}": each.value for each in Status}),
        "state_type": source.state_type,
        "constants": "\n".join(
            textwrap.fill(
                each, 120, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
            )
            for each in members
        ),
    }
    header, functions = (template(f"controller.{each}").substitute(values) for each in "hc")
    return header, source.text + functions


def _initialiser(values: np.ndarray) -> str:
    if values.ndim:
        return f"{{{', '.join(map(_initialiser, values))}}}"
    if values.dtype.kind == "i":
        return str(values)
    return literals([float(values)], "double" if values.dtype == np.float64 else "float")
