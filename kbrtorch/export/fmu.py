"""A model or a controller as an FMU."""

from __future__ import annotations

import hashlib
import importlib.util
import io
import platform
import sys
import uuid
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kbrtorch.backends.c.layout import c_text
from kbrtorch.control.mpc import MPC
from kbrtorch.errors import import_extra
from kbrtorch.export.c import c_sources
from kbrtorch.export.c_algebra import literals
from kbrtorch.export.checks import warn_of_lost_field
from kbrtorch.export.controller import controller_sources
from kbrtorch.export.description import Description
from kbrtorch.export.templates import identifier, template
from kbrtorch.export.variables import Variables, variables_of_controller, variables_of_model
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import check_choice
from kbrtorch.support.compiler import compile_library
from kbrtorch.support.files import PathLike, write_atomically

# By their names in FMI 3: the older name that FMI 2 keeps for the folder, if any, and Zig's target.
PLATFORMS = {
    "x86_64-windows": ("win64", "x86_64-windows-gnu"),
    "x86-windows": ("win32", "x86-windows-gnu"),
    "aarch64-windows": (None, "aarch64-windows-gnu"),
    "x86_64-darwin": ("darwin64", "x86_64-macos"),
    "aarch64-darwin": (None, "aarch64-macos"),
    "x86_64-linux": ("linux64", "x86_64-linux-gnu.2.17"),
    "aarch64-linux": (None, "aarch64-linux-gnu.2.17"),
}
_GROUPS = {
    "windows": ["x86_64-windows"],
    "macos": ["x86_64-darwin", "aarch64-darwin"],
    "linux": ["x86_64-linux"],
}
_GROUPS |= {"darwin": _GROUPS["macos"], "arm": ["aarch64-linux", "aarch64-darwin"]}
_GROUPS |= {old: [name] for name, (old, _) in PLATFORMS.items() if old}
_SUFFIXES = {"windows": ".dll", "darwin": ".dylib", "linux": ".so"}


def to_fmu(
    model: ReducedODE | MPC,
    path: PathLike,
    *,
    units: Mapping[str, str] | None = None,
    fmi_version: str = "2.0",
    platforms: Sequence[str] | str = (),
) -> Path:
    """Write an FMU with C sources and a binary for this platform.

    Args:
        model: an `MPC`, or a model with a dead time or a hysteresis, gets co-simulation alone.
        path: the file, whose stem names the model.
        units: by channel name. A channel called "speed [m/s]" becomes the variable `speed` with that unit.
        fmi_version: "2.0" or "3.0".
        platforms: more binaries, which need the `compiler` extra: "windows", "macos", "linux", "arm", or
            names of the standard, such as "aarch64-linux".
    """
    fmi_version = {"2": "2.0", "3": "3.0"}.get(str(fmi_version), str(fmi_version))
    check_choice(fmi_version, "fmi_version", ["2.0", "3.0"])
    major, name = int(fmi_version[0]), identifier(Path(path).stem)
    targets = _targets([platforms] if isinstance(platforms, str) else platforms)
    unit = (
        _of_controller(model, name, units or {})
        if isinstance(model, MPC)
        else _of_model(model, name, units or {})
    )
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(unit.source.encode()).digest()[:16])}}}"
    description, starts = Description(unit.variables, name, guid), unit.variables.first_inputs
    values = unit.values | {"name": name, "NAME": name.upper(), "guid": guid, "major": major}
    values |= {"n_inputs": len(starts), "first_inputs": literals(starts, "double")}
    values["can_exchange"] = int(unit.variables.can_exchange)
    files = "fmi.c", unit.file, f"fmi{major}.c"
    source = unit.source + "".join(template(each).substitute(values) for each in files)
    flags = "-O2", "-fvisibility=hidden", f"-DFMI{major}_OVERRIDE_FUNCTION_PREFIX"
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", description.for_version(major))
        archive.writestr(f"sources/{name}.c", source)
        if major == 3:
            archive.writestr("sources/buildDescription.xml", description.of_the_build())
        for each, target in ({_host(): None} | targets).items():
            archive.writestr(_place(each, name, major), compile_library(source, *flags, target=target))
    return write_atomically(path, buffer.getvalue())


class _Unit(NamedTuple):
    """What differs between the FMU of a model and that of a controller."""

    source: str
    variables: Variables
    file: str  # the template that gets, sets and steps
    values: dict[str, Any]  # for the templates


def _of_model(model: ReducedODE, name: str, units: Mapping[str, str]) -> _Unit:
    if not model.n_inputs:
        raise ValueError("A model with no inputs cannot be an FMU. Use to_casadi or to_onnx.")
    warn_of_lost_field(model, stacklevel=4)
    source = "".join(c_sources(model, name, "double")) + c_text("tangent.c")
    values = {"state_type": f"{name}_state", "init": f"{name}_init"}
    return _Unit(source, variables_of_model(model, units), "fmi_model.c", values)


def _of_controller(controller: MPC, name: str, units: Mapping[str, str]) -> _Unit:
    design = controller.design()
    model, measured = design.predictor.model, design.specification.measured
    order = [*measured, *(k for k in range(model.n_inputs) if k not in measured)]
    values = {"state_type": f"{name}_controller", "init": f"{name}_controller_init"}
    values["input_order"] = ", ".join(map(str, order))
    variables = variables_of_controller(model, order, len(measured), controller.dt, units)
    return _Unit("".join(controller_sources(design, name, "double")), variables, "fmi_controller.c", values)


def _host() -> str:
    is_arm, is_wide = platform.machine().lower() in ("arm64", "aarch64"), sys.maxsize > 2**32
    system = {"win32": "windows", "darwin": "darwin"}.get(sys.platform, "linux")
    return f"{'aarch64' if is_arm else 'x86_64' if is_wide else 'x86'}-{system}"


def _place(platform_name: str, name: str, major: int) -> str:
    older = PLATFORMS.get(platform_name, (None,))[0] if major == 2 else None
    return f"binaries/{older or platform_name}/{name}{_SUFFIXES[platform_name.partition('-')[2]]}"


def _targets(asked: Sequence[str]) -> dict[str, str | None]:
    """Zig's for each platform. Also for the host, if that is named, since its binary is more portable."""
    found: dict[str, str | None] = {}
    for word in (each.lower() for each in asked):
        check_choice(word, "Each of platforms", [*_GROUPS, *PLATFORMS])
        found |= {each: PLATFORMS[each][1] for each in _GROUPS.get(word, [word])}
    if set(found) == {_host()} and not importlib.util.find_spec("ziglang"):
        warnings.warn(
            f"Without the 'compiler' extra, the {_host()} binary may need a system as new as this one.",
            stacklevel=3,
        )
        return {}
    if found:
        import_extra("ziglang", "compiler")
    return found
