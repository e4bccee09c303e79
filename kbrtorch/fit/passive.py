"""Training a passive model: the unknowns are the parameters of its port-Hamiltonian form, which give θ."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kbrtorch.fit.objective import LocalTerm, Loss, Unknowns
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.port_hamiltonian import Parts
from kbrtorch.support.arrays import assign, flattened, identity, shaped_like, to_numpy

_COLUMNS_AT_ONCE = 256


def release_if_changed(model: Dynamics) -> None:
    """Removes a passive form that the model has left. Training from it would undo the user's change."""
    if model.passive_form is not None and not model.is_passive:
        model.passive_form = None
        warnings.warn(
            "This model was changed from outside, so it is no longer passive, and is trained freely. To keep "
            "it passive, train it only by fine_tune and calibrate.",
            stacklevel=4,
        )


class PassiveUnknowns(Unknowns):
    """x holds the free entries of the form's `Parts`.

    Attributes:
        groups: the places in x of each part.
        slopes: (size, n), the derivatives of θ by x at the latest `linearise`.
        sensitivities: (n,), the square of how far θ then moves with each unknown. For one that enters by its
            square, that does not vanish at zero.
    """

    def __init__(self, model: Dynamics) -> None:
        super().__init__(model)
        assert model.passive_form is not None
        self._form, self._scale = model.passive_form, model.closure.regression.scale
        self._parts, masks = self._form.parts, self._form.masks
        self._free = flattened(masks).nonzero()[:, 0]
        ends = np.cumsum([int(each.sum()) for each in masks])
        self.groups = dict(zip(Parts._fields, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self._of_losses = to_numpy(masks.losses).nonzero()
        self.linearise()

    def read(self) -> np.ndarray:
        return to_numpy(flattened(self._parts)[self._free]).astype(float)

    @torch.no_grad()
    def write(self, x: np.ndarray) -> None:
        assign(self._parts, flattened(self._as_parts(self._scale.new_tensor(x))))
        self._form.write_to(self.model.functions)

    def chain(self, by_parameters: np.ndarray) -> np.ndarray:
        return by_parameters @ self.slopes

    def to_parameters(self, steps: np.ndarray) -> np.ndarray:
        return steps @ self.slopes.T

    def linearise(self) -> None:
        def squared(x: Tensor) -> Tensor:
            return flattened(self._as_parts(x).squared())[self._free]

        def weights(squares: Tensor) -> Tensor:
            return self._form.weights(self._as_parts(squares), self._scale)

        x = flattened(self._parts)[self._free]
        self._by_squares = _jacobian(weights, squared(x))
        self.slopes = self._by_squares @ _jacobian(squared, x)
        sizes, (rows, columns) = np.linalg.norm(self._by_squares, axis=0), self._of_losses
        second = np.zeros(len(x))
        second[self.groups["strengths"]] = sizes[self.groups["strengths"]]
        of_diagonal = dict(
            zip(rows[rows == columns], sizes[self.groups["losses"]][rows == columns], strict=True)
        )
        second[self.groups["losses"]] = [of_diagonal[each] for each in rows]
        self.sensitivities = np.square(self.slopes).sum(0) + second
        self.sensitivities += 1e-6 * np.median(self.sensitivities)

    def curvature_of_squares(self, gradient: np.ndarray) -> np.ndarray:
        """Returns what the squares add to the Hessian (n, n), from the `gradient` by θ.

        Gauss–Newton leaves it out. But it is all the curvature that there is where a loss or a strength has
        reached zero, as many must.
        """
        by_squares, added = gradient @ self._by_squares, np.zeros((len(self._free),) * 2)
        strengths, losses, (rows, columns) = self.groups["strengths"], self.groups["losses"], self._of_losses
        added[strengths, strengths] = 2 * by_squares[strengths].clip(0)
        by_matrix = np.zeros(self._parts.losses.shape)
        by_matrix[rows, columns] = by_squares[losses]
        values, vectors = scipy.linalg.eigh(by_matrix + by_matrix.T)
        positive = vectors * values.clip(0) @ vectors.T
        added[np.ix_(losses, losses)] = positive[np.ix_(rows, rows)] * (columns[:, None] == columns)
        return added

    def _as_parts(self, x: Tensor) -> Parts:
        everything = x.new_zeros(sum(each.numel() for each in self._parts)).scatter(0, self._free, x)
        return Parts(*shaped_like(self._parts, everything))


def _jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> np.ndarray:
    """It works through the columns, as there are fewer unknowns than weights."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = function(x)
        covector = torch.zeros_like(values, requires_grad=True)
        (pulled,) = torch.autograd.grad(values, x, covector, create_graph=True)
        columns = [
            torch.autograd.grad(pulled, covector, each, retain_graph=True, is_grads_batched=True)[0]
            for each in identity(len(x), x).split(_COLUMNS_AT_ONCE)
        ]
    return to_numpy(torch.cat(columns).T).astype(float)


class PassiveLoss:
    """A loss in θ, as one in the `unknowns`. It is also their prior, which only damps the steps.

    Increasing functions of few parameters hardly overfit, so no ridge is needed.
    """

    def __init__(self, loss: Loss, unknowns: PassiveUnknowns) -> None:
        self._loss, self._unknowns = loss, unknowns

    def linearise(self) -> LocalTerm | None:
        term = self._loss.linearise()
        return None if term is None else _Chained(term, self._unknowns)

    def precisions(
        self, hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray, loss: LocalTerm
    ) -> np.ndarray:
        return np.zeros_like(x)

    def damping(self, loss: LocalTerm) -> np.ndarray:
        """As `Ridges` damps θ."""
        return loss.misfit * self._unknowns.sensitivities


class _Chained(LocalTerm):
    def __init__(self, term: LocalTerm, unknowns: PassiveUnknowns) -> None:
        self._term, self._slopes, self.cost = term, unknowns.slopes, term.cost
        self.gradient = term.gradient @ self._slopes
        self.hessian = self._slopes.T @ term.hessian @ self._slopes
        self.hessian += unknowns.curvature_of_squares(term.gradient)

    @property
    def misfit(self) -> float:
        return self._term.misfit

    def evaluate(self) -> tuple[float, Any]:
        return self._term.evaluate()

    def curvature(self, velocity: np.ndarray, share: float) -> np.ndarray:
        return self._term.curvature(self._slopes @ velocity, share) @ self._slopes

    def accept(self, outcome: Any) -> None:
        self._term.accept(outcome)
