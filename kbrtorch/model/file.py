"""The model file: safetensors, with the model's structure as JSON in its metadata."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import TypeVar

import safetensors.torch
import torch
from torch import Tensor

import kbrtorch.model.hysteresis  # noqa: F401, for its storable classes
from kbrtorch.model.checks import check
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.migrations import MIGRATIONS
from kbrtorch.model.storage import arguments_of, build_arguments, describe, tensor_names
from kbrtorch.support.files import PathLike, write_atomically

FORMAT_VERSION = 4

Model = TypeVar("Model", bound=Dynamics)


def write(model: Dynamics, path: PathLike) -> None:
    tensors = {
        name: values.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, values in model.state_dict().items()
    }
    if broken := [name for name, values in tensors.items() if values.isnan().any()]:
        raise ValueError(
            f"The model holds NaN in {broken[0]}, so it was not saved. Train with smaller steps."
        )
    names = tensor_names(model)
    structure = json.dumps({name: describe(each, names) for name, each in arguments_of(model).items()})
    metadata = {
        "format": "kbrtorch",
        "format_version": str(FORMAT_VERSION),
        "model": structure,
        "sha256": _checksum(structure, tensors, FORMAT_VERSION),
    }
    write_atomically(path, safetensors.torch.save(tensors, metadata))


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
    checksum = _checksum(metadata.get("model", ""), tensors, int(version))
    if metadata.get("sha256") != checksum or _mixes_types(tensors, int(version)):
        raise ValueError(f"{path} is damaged: its checksum does not match. Copy it again.")
    try:
        described = json.loads(metadata["model"])
        for migrate in MIGRATIONS[int(version) - 1 :]:
            migrate(described, tensors)
        model = kind(**build_arguments(described, tensors))
        model.to(tensors["envelope.z_rest"].dtype).load_state_dict(tensors)
        check(model)
    except (LookupError, TypeError, RuntimeError, ValueError, AttributeError) as error:
        fault = error if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} does not describe a whole model ({fault}). Save it again.") from error
    return model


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
