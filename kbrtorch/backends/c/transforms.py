"""What the C source needs of a model's input and output transforms."""

from __future__ import annotations

from kbrtorch.backends.c.layout import c_text, defined
from kbrtorch.model.algebra import UnsupportedModelError
from kbrtorch.model.dead_time import DeadTime
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.hysteresis import Hysteresis
from kbrtorch.model.hysteresis_elements import Element, element_source
from kbrtorch.model.logarithm import Logarithm
from kbrtorch.model.transforms import InputTransform, OutputTransform

_WITH_C = (InputTransform, DeadTime, Hysteresis, OutputTransform, Logarithm)


def check_transforms(model: Dynamics, remedy: str) -> None:
    """Raises unless the exports and the controller have C for them."""
    of_decoder = [] if model.decoder is None else [model.decoder.transform]
    for each in (model.input_transform, model.input_transform.late_part, model.output_transform, *of_decoder):
        if type(each) not in _WITH_C:
            raise UnsupportedModelError(f"{type(each).__name__} has no C form. {remedy}")


def elements_of(model: Dynamics) -> list[Element]:
    transform = model.input_transform
    return transform.elements if isinstance(transform, Hysteresis) else []


def hysteresis_source(model: Dynamics) -> str:
    """Returns `hysteresis.c` with the model's elements, which may be none."""
    elements = elements_of(model)
    rows = (
        f"{{{e.channel}, (real){e.width!r}, (real){e.softness!r}, (real){e.weight!r}}}, " for e in elements
    )
    macros = defined({"KBR_ELEMENTS": len(elements), "HYSTERESIS_ELEMENTS": "".join(rows)})
    return macros + element_source() + c_text("hysteresis.c")
