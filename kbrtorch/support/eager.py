"""Keeping `torch.compile` and autocast away from code that integrates, or that hands arrays to C."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function then runs in its tensors' own precision, and `torch.compile` breaks its graph there."""
    never_compiled = None

    def in_full_precision(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return in_full_precision(*arguments, **keywords)
        return function(*arguments, **keywords)

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        nonlocal never_compiled
        if "torch._dynamo" not in sys.modules:  # nothing compiles without it, and it takes seconds to import
            return in_full_precision(*arguments, **keywords)
        if never_compiled is None:
            never_compiled = torch.compiler.disable(in_full_precision)
        return never_compiled(*arguments, **keywords)

    return wrapper
