"""A model as a python-control system."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from kbrtorch.arrays import CPU, to_numpy
from kbrtorch.errors import import_extra
from kbrtorch.reduced.ode import Linearization, ReducedODE


def to_control(model: ReducedODE | Linearization) -> Any:
    """An `nlsys` for a model, whose state is z, or a `StateSpace` for the result of `model.linearize()`."""
    control = import_extra("control", "control")
    if isinstance(model, Linearization):
        return control.ss(*map(to_numpy, model))
    frozen = copy.deepcopy(model).to(CPU, torch.float64).requires_grad_(False)

    def wrapped(function: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]) -> Callable[..., np.ndarray]:
        return lambda t, z, u, params: function(
            *(frozen.envelope.z_rest.new_tensor(each) for each in (z, u))
        ).numpy()

    def labels(names: list[str]) -> list[str] | int:
        safe = [name.replace(".", "_") for name in names]  # python-control reads a dot as system.signal
        return safe if len(set(safe)) == len(safe) else len(safe)

    return control.nlsys(
        wrapped(frozen.vector_field()),
        wrapped(frozen.output),
        states=model.order,
        inputs=labels(model.info["input_names"]),
        outputs=labels(model.info["output_names"]),
    )
