"""Removing the features that buy no accuracy, as the optimal brain surgeon does (Hassibi and Stork, 1993).

Near a minimum of the loss, where half its Hessian is H, setting the weights w_G to zero raises the loss by
w_Gᵀ ([H⁻¹]_GG)⁻¹ w_G, if all other parameters move to make up for it.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from kbrtorch.fit.objective import Unknowns
from kbrtorch.model.blocks import Removable
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.expansion import Expansion
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.marquardt import cholesky, solve

# The relative rise in the loss, for each relative fall in the size. Training then takes most of it back.
_ALLOWED = 0.25


class _Part(NamedTuple):
    """Some features that may be removed together."""

    owner: tuple[int, str]  # the number of their function, and the name of their block
    removable: Removable
    weights: np.ndarray  # their places in θ

    @property
    def size(self) -> int:
        return len(self.weights) + self.removable.n_inner


@torch.no_grad()
def pruned(model: ReducedODE, hessian: np.ndarray) -> ReducedODE:
    """Returns a copy with fewer features. `hessian` is H over the loss, by the model's parameters θ."""
    model, factor = copy.deepcopy(model), cholesky(hessian, np.zeros(len(hessian)))
    if factor is None:
        return model
    unknowns, covariance = Unknowns(model), solve(factor, np.eye(len(hessian)))
    theta, parts, size = unknowns.read(), list(_parts(model)), model.size
    while candidates := _not_required(parts):
        rises = [_rise(each.weights, theta, covariance) / each.size for each in candidates]
        if not min(rises) < _ALLOWED / size:
            break
        part = candidates[int(np.argmin(rises))]
        rows = covariance[part.weights]
        responses = np.linalg.solve(rows[:, part.weights], rows)
        theta -= theta[part.weights] @ responses
        covariance -= rows.T @ responses
        parts, size = [each for each in parts if each is not part], size - part.size
    unknowns.write(theta)
    dynamics, output = (_keeping(function, k, parts) for k, function in enumerate(model.functions))
    model.closure, model.output_map = ProjectedClosure(dynamics), output
    return model


def _parts(model: ReducedODE) -> Iterator[_Part]:
    first = 0
    for k, function in enumerate(model.functions):
        places = first + np.arange(function.weight.numel()).reshape(function.n_outputs, -1).T
        for block in function.blocks:
            own = places[function.features_of(block)]
            yield from (
                _Part((k, block.name), each, own[each.features].ravel()) for each in block.removable()
            )
        first += sum(each.numel() for each in function.trained_parameters())


def _not_required(parts: list[_Part]) -> list[_Part]:
    required = {(each.owner, key) for each in parts for key in each.removable.requires}
    return [each for each in parts if (each.owner, each.removable.key) not in required]


def _rise(places: np.ndarray, theta: np.ndarray, covariance: np.ndarray) -> float:
    return float(theta[places] @ np.linalg.solve(covariance[places[:, None], places], theta[places]))


def _keeping(function: Expansion, number: int, parts: list[_Part]) -> Expansion:
    def kept_keys(name: str) -> set[object]:
        return {each.removable.key for each in parts if each.owner == (number, name)}

    return function.rebuilt({block.name: block.keeping(kept_keys(block.name)) for block in function.blocks})
