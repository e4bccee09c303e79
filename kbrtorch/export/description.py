"""An FMU's XML, for FMI 2 and 3."""

from __future__ import annotations

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from kbrtorch.export.variables import Variable, Variables


class Description:
    """Value references are the places of the variables. In FMI 3 the time follows them."""

    def __init__(self, variables: Variables, name: str, guid: str) -> None:
        self._name, self._guid, self._variables = name, guid, variables.listed
        self._seen, self._can_exchange, self._step = variables.direct, variables.can_exchange, variables.step
        places = list(enumerate(self._variables))
        self._outputs = [k for k, each in places if each.role.get("causality") == "output"]
        self._rates = [k for k, each in places if each.state is not None]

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
        abilities += [f"providesDirectional{derivative}"] * self._can_exchange
        abilities += ["canNotUseMemoryManagementFunctions" if major == 2 else "needsCompletedIntegratorStep"]
        for kind in ("ModelExchange", "CoSimulation") if self._can_exchange else ("CoSimulation",):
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
        if self._step is not None:
            SubElement(root, "DefaultExperiment", stepSize=repr(self._step))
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
        for k, each in enumerate([*self._variables, Variable(time, {"causality": "independent"})]):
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
        outputs, rates = self._outputs, self._rates
        sections = [(names[0], outputs, seen), (names[1], rates, {}), (names[2], outputs + rates, {})]
        return [each for each in sections if each[1]]


def _text(root: Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
