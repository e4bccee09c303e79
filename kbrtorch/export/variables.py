"""The variables of an FMU, in the order of their value references."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from kbrtorch.model.dynamics import Dynamics

_LABEL = re.compile(r"(?P<name>.*\S)\s+\[(?P<unit>[^\]]+)\]", re.DOTALL)
_INPUT, _OUTPUT = {"causality": "input"}, {"causality": "output"}


@dataclass(frozen=True)
class Variable:
    name: str
    role: dict[str, str]
    start: float | None = None
    unit: str = ""
    state: int | None = None  # the value reference of which it is the derivative

    def details(self, first: int) -> dict[str, str]:
        """References count from `first`."""
        found = {
            "start": self.start,
            "unit": self.unit or None,
            "derivative": self.state and self.state + first,
        }
        return {key: str(value) for key, value in found.items() if value is not None}


@dataclass(frozen=True)
class Variables:
    listed: list[Variable]
    direct: list[int]  # those that the outputs depend on at the same moment
    can_exchange: bool
    step: float | None = None  # the one that an importer should take

    @property
    def first_inputs(self) -> list[float]:
        return [each.start or 0.0 for each in self.listed if each.role.get("causality") == "input"]


def variables_of_model(model: Dynamics, units: Mapping[str, str]) -> Variables:
    """The inputs, the outputs, the states and their derivatives."""
    q, m, p, envelope = model.order, model.n_inputs, model.n_outputs, model.envelope
    states = [f"z{k + 1}" for k in range(q)]
    channels = _channels(model, units, {*states, *(f"der({each})" for each in states)})
    ranges = (f"Trained from {low:.4g} to {high:.4g}" for low, high in model.input_region.T.tolist())
    listed = [
        Variable(name, _INPUT | {"description": span}, start, unit)
        for (name, unit), span, start in zip(channels[:m], ranges, envelope.u_rest.tolist(), strict=True)
    ]
    listed += [Variable(name, _OUTPUT, None, unit) for name, unit in channels[m:]]
    listed += map(Variable, states, [{"initial": "exact"}] * q, envelope.z_rest.tolist())
    listed += [Variable(f"der({each})", {}, state=m + p + k) for k, each in enumerate(states)]
    # Saying that outputs do not depend on the inputs lets importers close loops without iterating.
    direct = [k for k in range(model.output_map.n_inputs) if model.input_transform.is_direct(k)]
    return Variables(listed, [*direct, *range(m + p, m + p + q)], not model.input_transform.has_memory)


def variables_of_controller(
    model: Dynamics, order: list[int], n_measured: int, dt: float, units: Mapping[str, str]
) -> Variables:
    """The model's outputs, their references, its inputs in that `order`, and the status.

    The first `n_measured` of those inputs are inputs of the FMU too, and the others are its outputs.
    """
    taken, envelope = {"status"}, model.envelope
    channels = _channels(model, units, taken)
    outputs = list(zip(channels[model.n_inputs :], model.output(envelope.z_rest).tolist(), strict=True))
    listed = [Variable(name, _INPUT, start, unit) for (name, unit), start in outputs]
    listed += [Variable(_new(f"{name}_ref", taken), _INPUT, start, unit) for (name, unit), start in outputs]
    for position, k in enumerate(order):
        (name, unit), is_given = channels[k], position < n_measured
        listed.append(
            Variable(name, _INPUT, float(envelope.u_rest[k]), unit)
            if is_given
            else Variable(name, _OUTPUT, None, unit)
        )
    status = Variable("status", _OUTPUT | {"description": "The sum of the flags of the latest step"})
    return Variables([*listed, status], [], False, dt)


def _channels(model: Dynamics, units: Mapping[str, str], taken: set[str]) -> list[tuple[str, str]]:
    """Returns a printable name and the unit of each input and each output. The names are added to `taken`."""
    labels = [*model.channels.input_names, *model.channels.output_names]
    if unknown := set(units) - set(labels):
        raise ValueError(f"units names {sorted(unknown)}, but the model's channels are {labels}.")
    channels = []
    for label in labels:
        parts = _LABEL.fullmatch(label)
        name = _new(_printable(parts["name"] if parts else label) or "channel", taken)
        channels.append((name, _printable(units.get(label, parts["unit"] if parts else ""))))
    return channels


def _new(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text).strip()
