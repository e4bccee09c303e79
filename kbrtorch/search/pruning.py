"""Dropping the terms that buy no accuracy, as the optimal brain surgeon does (Hassibi and Stork, 1993).

With the loss near its minimum, where half its Hessian is H, setting the weights w_G to zero raises it by
w_Gᵀ ([H⁻¹]_GG)⁻¹ w_G, if all other unknowns move to make up for it.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from kbrtorch.closures import ProjectedClosure
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.regression.sections import Monomials
from kbrtorch.search.forms import with_sections
from kbrtorch.support.arrays import assign, flattened, shaped_like

# The relative rise in the loss, for each relative fall in the size. Training then takes most of it back.
_ALLOWED = 0.25

Factors = tuple[int, ...]


class _Term(NamedTuple):
    """A monomial, or a direction with its bend and its step."""

    function: int  # 0 for the field, and 1 for the output map
    name: Factors | int
    weights: Tensor  # their places among the model's unknowns
    size: int  # the unknowns that go with it


@torch.no_grad()
def pruned(model: ReducedODE, curvature: Tensor) -> ReducedODE:
    """A copy with fewer terms. `curvature` is H over the loss, for the model's `unknowns`."""
    model, covariance = copy.deepcopy(model), torch.cholesky_inverse(torch.linalg.cholesky_ex(curvature).L)
    point, terms, size = flattened(model.unknowns()), list(_terms(model)), model.size
    while free := _undivided(terms):
        rises = [_rise(each.weights, point, covariance) / each.size for each in free]
        rise, term = min(zip(rises, free, strict=True), key=lambda each: each[0])
        if not rise < _ALLOWED / size:
            break
        rows = covariance[term.weights]
        shares = torch.linalg.solve_ex(rows[:, term.weights], rows)[0]
        point, size = point - point[term.weights] @ shares, size - term.size
        covariance.addmm_(rows.T, shares, alpha=-1)
        terms = [each for each in terms if each is not term]
    assign(model.unknowns(), point)
    field, output = (
        _with_only(function, {each.name for each in terms if each.function == k})
        for k, function in enumerate((model.closure.regression, model.output_map))
    )
    model.closure, model.output_map = ProjectedClosure(field), output
    return model


def _terms(model: ReducedODE) -> Iterator[_Term]:
    places = iter(
        shaped_like(model.unknowns(), torch.arange(model.size, device=model.envelope.z_rest.device))
    )
    for k, function in enumerate((model.closure.regression, model.output_map)):
        weights, *vectors = (next(places) for _ in function.unknowns())
        monomials, bends, steps = _explicit(function, weights.T)
        for factors, each in zip(_factors(function), monomials, strict=True):
            yield _Term(k, factors, each, len(each))
        for number, each in enumerate(torch.cat([bends, steps], 1)):
            yield _Term(k, number, each, len(each) + vectors[0].shape[1])


def _undivided(terms: list[_Term]) -> list[_Term]:
    """All but the monomials that divide another, since it is computed from them."""
    needed = {
        (each.function, each.name[:k] + each.name[k + 1 :])
        for each in terms
        if isinstance(each.name, tuple)
        for k in range(len(each.name))
    }
    return [each for each in terms if (each.function, each.name) not in needed]


def _rise(places: Tensor, point: Tensor, covariance: Tensor) -> float:
    return float(point[places] @ torch.linalg.solve_ex(covariance[places[:, None], places], point[places])[0])


def _with_only(function: KernelExpansion, names: set[Factors | int]) -> KernelExpansion:
    factors = _factors(function)
    kept = [k for k, each in enumerate(factors) if each in names]
    directions = [k for k in range(function.n_directions) if k in names]
    old, vectors = function.monomials, function.unknowns()[1:]
    new = with_sections(
        function,
        Monomials([factors[k] for k in kept], old.norms[kept]) if old is not None and kept else None,
        vectors[0][directions] if directions else None,
        0 if function.directions is None else function.directions.hidden,
    )
    monomials, bends, steps = _explicit(function, function.weight)
    first = function.weight[: function.n_unpenalised + function.n_sections]
    new.weight.copy_(torch.cat([first, monomials[kept], bends[directions], steps[directions]]))
    return new


def _factors(function: KernelExpansion) -> list[Factors]:
    return [] if function.monomials is None else list(map(tuple, function.monomials.factors))


def _explicit(function: KernelExpansion, by_feature: Tensor) -> list[Tensor]:
    """The rows of the monomials, of the bends and of the steps."""
    counts = [function.n_monomials, function.n_directions, function.n_directions]
    return list(by_feature[function.n_unpenalised + function.n_sections :].split(counts))
