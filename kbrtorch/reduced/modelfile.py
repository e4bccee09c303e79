"""The model file: safetensors, with the model's structure as JSON in its metadata.

A module is stored as its class name and its constructor's arguments, which it keeps as attributes of the
same names. Renaming either therefore changes the format, and needs a new version with a migration.
"""

from __future__ import annotations

import hashlib
import inspect
import json
import re
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import torch
from torch import Tensor, nn

from kbrtorch import closures, kernels
from kbrtorch.balancing import maps
from kbrtorch.reduced import soundness
from kbrtorch.reduced.decoder import Decoder, EntryErrors
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.encoder import RefinedMap, StartMap
from kbrtorch.reduced.envelope import Envelope, no_axes
from kbrtorch.reduced.uncertainty import Bands, NoiseLevels
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.regression.sections import Directions, Monomials
from kbrtorch.support.files import PathLike, write_atomically

FORMAT_VERSION = 3

Model = TypeVar("Model", bound=Dynamics)

_PARTS: list[type[nn.Module]] = [
    *(kernels.Constant, kernels.Linear, kernels.Polynomial, kernels.Gaussian, kernels.Matern),
    *(kernels.Periodic, kernels.Sum, kernels.Product),
    *(maps.BalancingMap, maps.KernelMap, maps.GradientMap, RefinedMap),
    *(closures.ProjectedClosure, closures.TaylorClosure, closures.KernelClosure, KernelExpansion, Envelope),
    *(Monomials, Directions, Bands, NoiseLevels, maps.CompressedMap, Decoder, EntryErrors, StartMap),
]


def write(model: nn.Module, path: PathLike) -> None:
    tensors = {
        name: values.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, values in model.state_dict().items()
    }
    if broken := [name for name, values in tensors.items() if values.isnan().any()]:
        raise ValueError(
            f"The model holds NaN in {broken[0]}, so it was not saved. Train with smaller steps."
        )
    structure = json.dumps(_describe_arguments(model, ""))
    metadata = {"format": "kbrtorch", "format_version": str(FORMAT_VERSION), "model": structure}
    write_atomically(
        path,
        safetensors.torch.save(tensors, metadata | {"sha256": _checksum(structure, tensors, FORMAT_VERSION)}),
    )


def read(path: PathLike, kind: type[Model]) -> Model:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no model file at {path}. Training writes model.safetensors.")
    try:
        with safetensors.safe_open(path, "pt", device="cpu") as file, torch.device("cpu"):
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is not a model file ({error}). Copy it again.") from error
    version = metadata.get("format_version", "")
    if metadata.get("format") != "kbrtorch" or not version.isdigit():
        raise ValueError(f"{path} holds tensors, but no kbrtorch model. Load a file written by model.save.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, but this kbrtorch reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if metadata.get("sha256") != _checksum(metadata.get("model", ""), tensors, int(version)) or _mixes_types(
        tensors, int(version)
    ):
        raise ValueError(f"{path} is damaged: its checksum does not match. Copy it again.")
    try:
        described = json.loads(metadata["model"])
        for migrate in (_migrate_from_1, _migrate_from_2)[int(version) - 1 :]:
            migrate(described, tensors)
        model = kind(**_build_arguments(described, tensors))
        model.to(tensors["envelope.z_rest"].dtype).load_state_dict(tensors)
        soundness.check(model)
    except (LookupError, TypeError, RuntimeError, ValueError, AttributeError) as error:
        fault = error if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} does not describe a whole model ({fault}). Save it again.") from error
    return model


def _migrate_from_1(described: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Format 1 had steps of four stages, and a plain box as its region. What else it lacks is optional."""
    added = {
        name: torch.tensor(value, device="cpu")
        for name, value in {"stages": 4, "unbounded": 0, "settling": 0}.items()
    }
    rest = tensors["envelope.z_rest"]
    for name, values in (added | no_axes(len(rest) + len(tensors["envelope.u_rest"]), rest)).items():
        tensors[f"envelope.{name}"] = values
        described["envelope"]["arguments"][name] = {"tensor": f"envelope.{name}"}


def _migrate_from_2(described: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """In format 2 the filter's disturbances were independent, and it never doubted them."""
    if "decoder.weight" in tensors:
        _factor_decoder(described, tensors)
    if "noise.states" in tensors:
        tensors["noise.correlation"] = torch.ones_like(tensors["noise.states"][0]).diag()
        added = {"correlation": {"tensor": "noise.correlation"}, "alertness": {"value": 0.0}}
        described["noise"]["arguments"] |= added


def _factor_decoder(described: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Until format 3 a decoder was one expansion, with an output for each state less its rest."""
    function = _build(described["decoder"], tensors)
    old = {name: tensors.pop(f"decoder.{name}") for name in function.state_dict()}
    function.to(old["weight"].dtype).load_state_dict(old)
    rest = next(values for name, values in tensors.items() if re.fullmatch(r"encoder\..*x_rest", name))
    modes, weights = torch.linalg.qr((old["weight"].double() * old["scale"]).T)
    function.weight, function.scale = nn.Parameter(weights.T.to(rest)), rest.new_ones(len(weights))
    anchors = tensors["envelope.anchors"]
    slope = function.linearise(anchors, anchors[:, :0], function.coefficients().detach())[1].mean(0).to(rest)
    whole = {"name": "x", "size": len(rest), "components": 1, "on": None, "gain": 1.0}
    decoder = Decoder(function, None, slope, torch.cat([rest[None], modes.T.to(rest)]), [whole], None, None)
    described["decoder"] = _describe(decoder, "decoder")
    tensors |= decoder.state_dict(prefix="decoder.")


def _describe_arguments(module: nn.Module, prefix: str) -> dict[str, Any]:
    names = (
        Envelope.__annotations__
        if isinstance(module, Envelope)
        else inspect.signature(type(module)).parameters
    )
    return {name: _describe(getattr(module, name), prefix + name) for name in names}


def _describe(value: Any, path: str) -> dict[str, Any]:
    if isinstance(value, nn.Module) and type(value) not in _PARTS:
        raise ValueError(
            f"{type(value).__name__} cannot be stored without pickle. Use the library's own parts."
        )
    if isinstance(value, kernels.Kernel):
        return {"kernel": str(value)}  # its exact length scales are among the tensors
    if isinstance(value, nn.Module):
        return {"class": type(value).__name__, "arguments": _describe_arguments(value, f"{path}.")}
    return {"tensor": path} if isinstance(value, Tensor) else {"value": value}


def _build_arguments(described: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    return {name: _build(part, tensors) for name, part in described.items()}


def _build(part: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
    if "kernel" in part:
        return kernels.parse(part["kernel"])
    if "class" in part:
        kind = {known.__name__: known for known in _PARTS}[part["class"]]
        return kind(**_build_arguments(part["arguments"], tensors))
    return tensors[part["tensor"]] if "tensor" in part else part["value"]


def _checksum(structure: str, tensors: dict[str, Tensor], version: int) -> str:
    digest = hashlib.sha256(structure.encode())
    for name, values in sorted(tensors.items()):
        layout = f" {values.dtype} {list(values.shape)}" if version > 1 else ""
        digest.update((name + layout).encode() + values.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _mixes_types(tensors: dict[str, Tensor], version: int) -> bool:
    """The checksum of format 1 left out the types, but all its tensors besides one flag held real numbers."""
    return version == 1 and any(
        each.is_floating_point() == (name == "envelope.stiff") for name, each in tensors.items()
    )
