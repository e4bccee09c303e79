"""Describing a model's parts as JSON, and building them again without running code from the file.

A part is stored as its class name and its constructor's arguments, which it keeps as attributes of the same
names. Renaming either changes the file format, and needs a new version with a migration.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any, TypeVar

from torch import Tensor, nn

from kbrtorch import kernels
from kbrtorch.balancing import maps

Part = TypeVar("Part", bound=type)
Description = dict[str, Any]

_CLASSES: dict[str, type] = {
    each.__name__: each for each in (maps.BalancingMap, maps.KernelMap, maps.GradientMap, maps.CompressedMap)
}


def storable(kind: Part) -> Part:
    """A class decorator that allows its instances in a model file."""
    _CLASSES[kind.__name__] = kind
    return kind


def arguments_of(part: Any) -> dict[str, Any]:
    """Returns the arguments that build `part` again. A class may list them in `stored_arguments`."""
    names = getattr(part, "stored_arguments", None) or inspect.signature(type(part)).parameters
    return {name: getattr(part, name) for name in names}


def tensor_names(module: nn.Module, prefix: str = "") -> dict[int, str]:
    """Maps the identity of each of the module's tensors to its name in the `state_dict`."""
    return {id(each): name for name, each in module.state_dict(prefix=prefix, keep_vars=True).items()}


def describe(value: Any, names: Mapping[int, str]) -> Description:
    """Returns `value` as JSON data, in which tensors appear by their `names`."""
    if isinstance(value, Tensor):
        return {"tensor": names[id(value)]}
    if isinstance(value, kernels.Kernel) and all(map(kernels.is_built_in, value.modules())):
        return {"kernel": str(value)}  # its exact length scales are among the tensors
    if isinstance(value, list | tuple) and any(map(_is_part, value)):
        return {"list": [describe(each, names) for each in value]}
    if not _is_part(value):
        return {"value": value}
    name = getattr(value, "stored_as", type(value).__name__)
    if name not in _CLASSES:
        raise ValueError(f"{name} cannot be stored without pickle. Use the library's own parts.")
    arguments = {key: describe(each, names) for key, each in arguments_of(value).items()}
    return {"class": name, "arguments": arguments}


def build(description: Description, tensors: Mapping[str, Tensor]) -> Any:
    """The inverse of `describe`."""
    if "tensor" in description:
        return tensors[description["tensor"]]
    if "kernel" in description:
        return kernels.parse(description["kernel"])
    if "list" in description:
        return [build(each, tensors) for each in description["list"]]
    if "value" in description:
        return description["value"]
    if description["class"] not in _CLASSES:
        raise ValueError(f"it has a {description['class']}, whose module must be imported first")
    return _CLASSES[description["class"]](**build_arguments(description["arguments"], tensors))


def build_arguments(arguments: Mapping[str, Description], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return {name: build(each, tensors) for name, each in arguments.items()}


def _is_part(value: Any) -> bool:
    return isinstance(value, nn.Module) or is_dataclass(value)
