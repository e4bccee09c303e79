"""What a model's inputs and outputs are."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from kbrtorch.model.storage import storable

REPORTED = ("input_names", "output_names", "output_weights", "columns", "observed", "outputs_are_modes")


@storable
@dataclass(frozen=True)
class Channels:
    """The names of the inputs and outputs, and where they come from.

    Attributes:
        output_weights: how much the relative error of each output counts. By default all count alike.
        columns: those of the file that the logs came from, and their units.
        observed: the entries of the field that the outputs are, if `observing` chose them.
        outputs_are_modes: whether the outputs are only the amplitudes of the field's leading modes.
        outputs_are_separate: whether they were given beside the field, which is then the original's states.
    """

    input_names: list[str]
    output_names: list[str]
    output_weights: list[float] | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    observed: list[int] | None = None
    outputs_are_modes: bool = False
    outputs_are_separate: bool = False

    @property
    def outputs_follow_field(self) -> bool:
        """Whether the outputs are a part of the field, and so must stay consistent with the decoder."""
        return self.observed is not None or self.outputs_are_modes

    def could_be_field(self, size: int) -> bool:
        """Whether logged outputs may be taken for the field, if there are as many as its `size`."""
        return not self.outputs_are_separate and self.observed in (None, list(range(size)))

    def report(self) -> dict[str, Any]:
        """Returns a copy for `model.info`, without the attributes that are not set."""
        names = {"input_names": list(self.input_names), "output_names": list(self.output_names)}
        return {name: getattr(self, name) for name in REPORTED if getattr(self, name)} | names
