"""A copy of a model, as a controller's optimiser sees it: one interval at a time, in scaled units."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c.transforms import check_transforms
from kbrtorch.backends.simulation import Simulation, run_in_torch
from kbrtorch.backends.symbolic import check_weights
from kbrtorch.control.specification import Specification
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.kalman import Filter
from kbrtorch.support.arrays import CPU, to_numpy

_MOST_OUTPUTS = 256
_NUDGE = 1e-3  # of the scaled states and inputs, for their mean slopes

Solver = Callable[..., Simulation]


def output_units(model: Dynamics) -> tuple[Tensor, Tensor]:
    """Returns the origin and the unit (p,) of the scaled outputs. A positive one is scaled about zero."""
    envelope, is_positive = model.envelope, torch.zeros(model.n_outputs, dtype=torch.bool, device=CPU)
    shift, scale = (each.detach().to(CPU, torch.float64) for each in (envelope.y_shift, envelope.y_scale))
    is_positive[model.positive] = True
    return shift.where(~is_positive, 0), model.output_transform.std_to_user(scale, shift)


def fingerprint(model: Dynamics) -> bytes:
    """Returns bytes that change whenever the model's predictions or its filter do."""
    parts = model.closure, model.output_map, model.envelope, *filter(None, [model.noise])
    tensors = (each for part in parts for each in (*part.parameters(), *part.buffers()))
    return b"".join(to_numpy(each).tobytes() for each in tensors)


class Predictor:
    """The arguments of an interval are z, and then the scaled inputs that arrive in each of its parts.

    Its results are z at its end, and the scaled outputs there, before they are clipped to any limits.

    Attributes:
        model: the copy, in float64 on the CPU.
        columns: (q + sources, arguments), the directions in which a plan can change the arguments.
    """

    def __init__(self, model: Dynamics, specification: Specification) -> None:
        _check(model)
        with torch.inference_mode(False):
            self.model = model.equations_only().to(CPU)
            self._unclipped = self.model.without_output_limits()
        self.fingerprint, self.timing = fingerprint(model), specification.timing
        self.filter = Filter(model, specification.noise, specification.unknown)
        self.output_origins, self.output_units = output_units(model)
        timing, q = self.timing, model.order
        of_sources = np.zeros((len(timing.sources), *timing.lags.shape))
        of_sources[timing.part_sources, np.arange(len(timing.lags))[:, None], timing.manipulated] = 1
        self.columns = torch.block_diag(torch.from_numpy(np.eye(q)), torch.from_numpy(of_sources).flatten(1))

    def scaled_output(self, y: Tensor) -> Tensor:
        return (y - self.output_origins) / self.output_units

    def results(self, arguments: Tensor, solver: Solver) -> Tensor:
        """Returns (..., q + p), from `arguments` (..., q + parts · m)."""
        model, rows = self._unclipped, arguments.reshape(-1, arguments.shape[-1])
        scaled = rows[:, model.order :].unflatten(1, self.timing.lags.shape)
        u = model.envelope.u_shift + model.envelope.u_scale * scaled
        durations, nodes = torch.from_numpy(self.timing.durations), torch.cat([u, u[:, -1:]], 1)
        y, z, _ = solver(model, durations, u[:, :, None], nodes, rows[:, : model.order])
        outputs = self.scaled_output(model.output_transform.to_user(y[:, -1]))
        return torch.cat([z[:, -1], outputs], 1).view(*arguments.shape[:-1], -1)

    def mean_jacobian(self, solver: Solver) -> Tensor:
        """Returns (q + p, columns): the results' slopes, averaged over typical states, at middling inputs.

        Central differences are exact for a linear model, and their own gradient needs no second derivatives.
        """
        envelope = self.model.envelope
        middle = envelope.scaled_input(envelope.u_range.mean(0)).nan_to_num(0, 0, 0)
        inputs = middle.repeat(len(envelope.anchors), len(self.timing.lags))
        typical, moves = torch.cat([envelope.anchors, inputs], 1)[:, None], _NUDGE * self.columns
        ahead, behind = self.results(torch.stack([typical + moves, typical - moves]), solver)
        return (ahead - behind).mean(0).T / (2 * _NUDGE)

    @cached_property
    def linear_model(self) -> Tensor:
        """The `mean_jacobian`, with no gradient."""
        with torch.inference_mode(False), torch.no_grad():
            return self.mean_jacobian(run_in_torch)


def _check(model: Dynamics) -> None:
    check_weights(model)
    check_transforms(model, "A controller needs one. Export the model to CasADi.")
    if model.n_outputs > _MOST_OUTPUTS:
        raise ValueError(
            f"A controller can have {_MOST_OUTPUTS} outputs, not {model.n_outputs}. Choose some by observing."
        )
