"""Telling whether a system is linear in its states, with coefficients that are affine in its parameters."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.model.expansion import Function
from kbrtorch.model.parameters import Parameters
from kbrtorch.solvers.equations import Equations

_PAIRS = 32
_SHARE = 0.37  # of the way between two samples. A half would miss an odd function about their middle


def is_bilinear(equations: Equations, runs: Dataset, parameters: Parameters) -> bool:
    """Whether f and h are affine in the parameters, and in all else, between random samples of the `runs`."""
    assert runs.x is not None
    random, x, u = np.random.default_rng(0), runs.x.flatten(0, 1), runs.nodes.flatten(0, 1)
    first, second = random.integers(len(x), size=(2, _PAIRS))
    is_parameter = torch.isin(torch.arange(u.shape[1]), torch.tensor(parameters.places)).to(u.device)
    start = x[first], u[first]
    ends = [
        (x[first], u[second].where(is_parameter, u[first])),
        (x[second], u[first].where(is_parameter, u[second])),
    ]
    tolerance = torch.finfo(equations.dtype).eps ** 0.6
    functions = equations.force, equations.output
    return all(_is_affine(each, start, end, tolerance) for each in functions for end in ends)


def _is_affine(
    function: Function, start: tuple[Tensor, Tensor], end: tuple[Tensor, Tensor], tolerance: float
) -> bool:
    first, last = function(*start), function(*end)
    between = function(start[0].lerp(end[0], _SHARE), start[1].lerp(end[1], _SHARE))
    return bool((between - first.lerp(last, _SHARE)).norm() <= tolerance * (first.norm() + last.norm()))
