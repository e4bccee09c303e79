"""A model as an FMU, for model exchange and co-simulation."""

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

from kbrtorch.backends.c.compiler import compile_library
from kbrtorch.backends.c.layout import c_text
from kbrtorch.errors import import_extra
from kbrtorch.export.c import c_sources, identifier, template
from kbrtorch.export.c_algebra import literals
from kbrtorch.export.checks import warn_of_lost_field
from kbrtorch.export.description import Description
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import check_choice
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
    model: ReducedODE,
    path: PathLike,
    *,
    units: Mapping[str, str] | None = None,
    fmi_version: str = "2.0",
    platforms: Sequence[str] | str = (),
) -> Path:
    """Write an FMU with C sources and a binary for this platform.

    Args:
        model: one with a dead time gets co-simulation alone.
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
    if not model.n_inputs:
        raise ValueError("A model with no inputs cannot be an FMU. Use to_casadi or to_onnx.")
    warn_of_lost_field(model)
    header, source = c_sources(model, name, "double")
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256((header + source).encode()).digest()[:16])}}}"
    description = Description(model, name, guid, units or {})
    values = {"name": name, "NAME": name.upper(), "guid": guid, "major": major}
    values["u_rest"] = literals(model.envelope.u_rest.tolist(), "double")
    source = header + source + c_text("tangent.c")
    source += "".join(template(each).substitute(values) for each in ("fmi.c", f"fmi{major}.c"))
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
