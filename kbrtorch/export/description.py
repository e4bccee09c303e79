"""An FMU's XML, for FMI 2 and 3."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from kbrtorch.model.dynamics import Dynamics

_LABEL = re.compile(r"(?P<name>.*\S)\s+\[(?P<unit>[^\]]+)\]", re.DOTALL)


@dataclass(frozen=True)
class _Variable:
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


class Description:
    """Value references count through the inputs, the outputs, the states, their derivatives, and the time."""

    def __init__(self, model: Dynamics, name: str, guid: str, units: Mapping[str, str]) -> None:
        labels = [*model.channels.input_names, *model.channels.output_names]
        if unknown := set(units) - set(labels):
            raise ValueError(f"units names {sorted(unknown)}, but the model's channels are {labels}.")
        self._name, self._guid, self._is_delayed = name, guid, model.input_transform.memory > 0
        q, m, p, envelope = model.order, model.n_inputs, model.n_outputs, model.envelope
        states = [f"z{k + 1}" for k in range(q)]
        channels = list(_channels(labels, units, {*states, *(f"der({each})" for each in states)}).items())
        ranges = (f"Trained from {low:.4g} to {high:.4g}" for low, high in envelope.u_region.T.tolist())
        self._variables = [
            _Variable(label, {"causality": "input", "description": span}, start, unit)
            for (label, unit), span, start in zip(channels[:m], ranges, envelope.u_rest.tolist(), strict=True)
        ]
        self._variables += [
            _Variable(label, {"causality": "output"}, None, unit) for label, unit in channels[m:]
        ]
        self._variables += map(_Variable, states, [{"initial": "exact"}] * q, envelope.z_rest.tolist())
        self._variables += [_Variable(f"der({each})", {}, state=m + p + k) for k, each in enumerate(states)]
        self._outputs, self._rates = range(m, m + p), range(m + p + q, m + p + 2 * q)
        # Saying that outputs do not depend on the inputs lets importers close loops without iterating.
        direct = [k for k in range(model.output_map.n_inputs) if model.input_transform.is_direct(k)]
        self._seen = [*direct, *range(m + p, m + p + q)]

    def for_version(self, major: int) -> bytes:
        root = Element("fmiModelDescription", fmiVersion=f"{major}.0", modelName=self._name)
        root.attrib |= {"generationTool": "kbrtorch", "variableNamingConvention": "flat"}
        root.attrib |= (
            {"guid": self._guid, "numberOfEventIndicators": "0"}
            if major == 2
            else {"instantiationToken": self._guid}
        )
        state, derivative = ("FMUstate", "Derivative") if major == 2 else ("FMUState", "Derivatives")
        abilities = [f"canGetAndSet{state}", f"canSerialize{state}"]
        abilities += [f"providesDirectional{derivative}"] * (not self._is_delayed)
        abilities += ["canNotUseMemoryManagementFunctions" if major == 2 else "needsCompletedIntegratorStep"]
        for kind in ("ModelExchange", "CoSimulation")[self._is_delayed :]:
            if kind == "CoSimulation":
                abilities = [
                    *abilities[: len(abilities) - (major == 3)],
                    "canHandleVariableCommunicationStepSize",
                ]
            interface = SubElement(root, kind, dict.fromkeys(abilities, "true"), modelIdentifier=self._name)
            if major == 2:
                SubElement(SubElement(interface, "SourceFiles"), "File", name=f"{self._name}.c")
        if used := sorted({each.unit for each in self._variables} - {""}):
            SubElement(root, "UnitDefinitions").extend(Element("Unit", name=unit) for unit in used)
        SubElement(root, "LogCategories").extend(
            Element("Category", name=f"logStatus{status}") for status in ("Warning", "Error")
        )
        add = self._add_version_2 if major == 2 else self._add_version_3
        add(SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure"))
        return _text(root)

    def of_the_build(self) -> bytes:
        root = Element("fmiBuildDescription", fmiVersion="3.0")
        files = SubElement(
            SubElement(root, "BuildConfiguration", modelIdentifier=self._name),
            "SourceFileSet",
            language="C99",
        )
        SubElement(files, "SourceFile", name=f"{self._name}.c")
        return _text(root)

    def _add_version_2(self, variables: Element, structure: Element) -> None:
        """It refers to variables by their places, from 1."""
        for k, each in enumerate(self._variables):
            element = SubElement(
                variables, "ScalarVariable", each.role, name=each.name, valueReference=str(k)
            )
            SubElement(element, "Real", each.details(1))
        seen = {"dependencies": " ".join(str(k + 1) for k in self._seen)}
        for section, references, more in self._sections(("Outputs", "Derivatives", "InitialUnknowns"), seen):
            SubElement(structure, section).extend(
                Element("Unknown", more, index=str(k + 1)) for k in references
            )

    def _add_version_3(self, variables: Element, structure: Element) -> None:
        time = "time"
        while any(each.name == time for each in self._variables):
            time += "_"
        for k, each in enumerate([*self._variables, _Variable(time, {"causality": "independent"})]):
            SubElement(
                variables, "Float64", each.role | each.details(0), name=each.name, valueReference=str(k)
            )
        seen = {"dependencies": " ".join(map(str, self._seen))}
        for tag, references, more in self._sections(
            ("Output", "ContinuousStateDerivative", "InitialUnknown"), seen
        ):
            structure.extend(Element(tag, more, valueReference=str(k)) for k in references)

    def _sections(
        self, names: tuple[str, ...], seen: dict[str, str]
    ) -> list[tuple[str, list[int], dict[str, str]]]:
        outputs, rates = list(self._outputs), list(self._rates)
        return [(names[0], outputs, seen), (names[1], rates, {}), (names[2], outputs + rates, {})]


def _text(root: Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _channels(labels: list[str], units: Mapping[str, str], taken: set[str]) -> dict[str, str]:
    """Each channel's unit, by a name that is printable and its own."""
    channels: dict[str, str] = {}
    for label in labels:
        parts = _LABEL.fullmatch(label)
        name = _printable(parts["name"] if parts else label) or "channel"
        while name in channels or name in taken:
            name += "_"
        channels[name] = _printable(units.get(label, parts["unit"] if parts else ""))
    return channels


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text).strip()
