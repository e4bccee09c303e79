"""A model as an FMI 2.0 unit, for model exchange and co-simulation."""

from __future__ import annotations

import hashlib
import io
import re
import sys
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from kbrtorch.export.c import c_sources, identifier, literals, template
from kbrtorch.files import PathLike, write_atomically
from kbrtorch.reduced.native.compiler import LIBRARY_SUFFIX, compile_library
from kbrtorch.reduced.ode import ReducedODE

_PLATFORM = {"win32": "win", "darwin": "darwin"}.get(sys.platform, "linux") + (
    "64" if sys.maxsize > 2**32 else "32"
)
_LABEL = re.compile(r"(?P<name>.*\S)\s+\[(?P<unit>[^\]]+)\]", re.DOTALL)


def to_fmu(model: ReducedODE, path: PathLike, *, units: Mapping[str, str] | None = None) -> Path:
    """Write an FMU with C sources and a binary for this platform.

    A channel called "speed [m/s]" becomes the variable `speed` with the unit m/s. `units` gives or replaces
    units by channel name.
    """
    labels = [*model.info["input_names"], *model.info["output_names"]]
    if unknown := set(units or {}) - set(labels):
        raise ValueError(f"units names {sorted(unknown)}, but the model's channels are {labels}.")
    name = identifier(Path(path).stem)
    header, source = c_sources(model, name, "double")
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256((header + source).encode()).digest()[:16])}}}"
    u_rest = literals(model.envelope.u_rest.tolist(), "double")
    source = header + source + template("fmi.c").substitute(name=name, guid=guid, u_rest=u_rest)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _description(model, name, guid, labels, units or {}))
        archive.writestr(f"sources/{name}.c", source)
        library = compile_library(source, "-O2", "-fvisibility=hidden")
        archive.writestr(f"binaries/{_PLATFORM}/{name}{LIBRARY_SUFFIX}", library)
    return write_atomically(path, buffer.getvalue())


def _description(
    model: ReducedODE, name: str, guid: str, labels: list[str], units: Mapping[str, str]
) -> bytes:
    q, m, p = model.order, model.n_inputs, model.n_outputs
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid)
    root.attrib |= {
        "generationTool": "kbrtorch",
        "variableNamingConvention": "flat",
        "numberOfEventIndicators": "0",
    }
    for kind in ("ModelExchange", "CoSimulation"):
        interface = SubElement(root, kind, modelIdentifier=name, canNotUseMemoryManagementFunctions="true")
        SubElement(SubElement(interface, "SourceFiles"), "File", name=f"{name}.c")
    interface.set("canHandleVariableCommunicationStepSize", "true")

    states = [f"z{k + 1}" for k in range(q)]
    rates = [f"der({state})" for state in states]
    channels = _channels(labels, units, {*states, *rates})
    if used := sorted(set(channels.values()) - {""}):
        definitions = SubElement(root, "UnitDefinitions")
        definitions.extend(Element("Unit", name=unit) for unit in used)

    variables = SubElement(root, "ModelVariables")
    starts = [*model.envelope.u_rest.tolist(), *[None] * p, *model.envelope.z_rest.tolist(), *[None] * q]
    roles = (
        [{"causality": "input"}] * m + [{"causality": "output"}] * p + [{"initial": "exact"}] * q + [{}] * q
    )
    for k, (variable, start, role) in enumerate(
        zip([*channels, *states, *rates], starts, roles, strict=True)
    ):
        details = {
            "start": "" if start is None else repr(start),
            "unit": channels.get(variable, ""),
            "derivative": str(k + 1 - q) if variable in rates else "",  # indices count from 1
        }
        element = SubElement(variables, "ScalarVariable", role, name=variable, valueReference=str(k))
        SubElement(element, "Real", {key: value for key, value in details.items() if value})

    structure = SubElement(root, "ModelStructure")
    outputs, derivatives = range(m + 1, m + p + 1), range(m + p + q + 1, m + p + 2 * q + 1)
    # Saying that outputs do not depend on the inputs lets importers close loops without iterating.
    seen = " ".join(map(str, [*range(1, model.output_map.n_inputs + 1), *range(m + p + 1, m + p + q + 1)]))
    SubElement(structure, "Outputs").extend(
        Element("Unknown", index=str(k), dependencies=seen) for k in outputs
    )
    for section, indices in (("Derivatives", derivatives), ("InitialUnknowns", [*outputs, *derivatives])):
        SubElement(structure, section).extend(Element("Unknown", index=str(k)) for k in indices)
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
