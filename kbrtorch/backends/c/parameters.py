"""The map from a model's trained parameters to the coefficients that C reads, and its derivative.

Training applies both many times in each iteration, so they are in NumPy, with all that stays fixed worked
out once. `Expansion.coefficients` is the same map in torch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch

from kbrtorch.backends.c.build import Build
from kbrtorch.model.algebra import UnsupportedModelError
from kbrtorch.model.blocks import Affine, Directions, Monomials, Sections
from kbrtorch.model.expansion import Expansion
from kbrtorch.support.arrays import to_numpy


class Pinning(NamedTuple):
    """How a pinned function's constant term, which keeps it zero at the origin, follows the parameters."""

    terms: np.ndarray  # (features,): the other terms at the origin
    offset_slopes: np.ndarray  # (outputs, directions): how each direction's offset moves the value there


class PackedFunction:
    """One learned function as C sees it. It reads the present values of the trained parameters.

    C orders the terms as the affine ones of the whole model, the monomials, the sections, the hyperbolas and
    the sigmoids. Each group is padded to whole vector packs.

    Attributes:
        places: (terms,), where each of the function's terms lies among those.
        n_terms: how many those are, with their padding.
        n_derivatives: how many derivatives C returns. Those by the coefficients come first, output by output,
            and then those by the directions.
        n_padded: how many those are with their padding.
    """

    @torch.no_grad()
    def __init__(self, function: Expansion, n_affine: int, build: Build) -> None:
        for block in function.blocks:
            if type(block) not in (Affine, Sections, Monomials, Directions):
                raise UnsupportedModelError(f"{type(block).__name__} has no C form, and runs only in torch.")
        self.sections, self.monomials = function.block(Sections), function.block(Monomials)
        directions = function.block(Directions)
        self.n_affine, self.n_outputs = n_affine, function.n_outputs
        self.n_centres, self.n_copies = len(function.centres), 1 + getattr(self.sections, "n_factors", 0)
        self.factors = () if self.monomials is None else self.monomials.factors  # of each monomial
        self.n_monomials = len(self.factors)
        self.n_directions = 0 if directions is None else directions.count
        self.places, self.n_terms = self._lay_out_terms(function.n_columns, build)
        self.n_derivatives = self.n_outputs * len(self.places) + self.n_directions * n_affine
        self.n_padded = self.n_outputs * self.n_terms + build.whole(self.n_directions) * n_affine

        self._weight, self._first_term = to_numpy(function.weight), 1 if function.pinned else 0
        self._vectors = np.zeros((0, 1)) if directions is None else to_numpy(directions.vectors)
        self._is_read = np.ones(self._vectors.shape[1])
        self._is_read[1 : 1 + getattr(directions, "n_unread", 0)] = 0
        self.size = self._weight.size + self._vectors.size
        self._gains = np.ones(self._weight.shape) * to_numpy(function.gain())
        if self.monomials is not None:
            self._gains[function.features_of(Monomials)] *= to_numpy(self.monomials.norms)[:, None]
        self._section_rows = function.features_of(Sections)
        self._root = None if self.sections is None else to_numpy(self.sections.gram_root())
        self._fixed_at_origin = to_numpy(function.terms_at_origin())[1:] if function.pinned else None

    def coefficients(self) -> np.ndarray:
        """Returns (terms, outputs)."""
        return self._to_coefficients(self._weight, self._terms_at_origin() if self._first_term else None)

    def vectors(self) -> np.ndarray:
        """Returns the directions (count, width)."""
        return self._vectors * self._is_read

    def pinning(self) -> Pinning | None:
        """Returns it for the present parameters, if the function is pinned."""
        return Pinning(self._terms_at_origin(), self._offset_slopes()) if self._first_term else None

    def without_padding(self, padded: np.ndarray) -> np.ndarray:
        """Returns (n_derivatives,), from (n_padded,)."""
        by_terms, by_directions = np.split(padded, [self.n_outputs * self.n_terms])
        by_coefficients = by_terms.reshape(self.n_outputs, -1)[:, self.places]
        return np.concatenate([by_coefficients, by_directions[: self.n_directions * self.n_affine]], None)

    def to_parameters(self, derivatives: np.ndarray, pinning: Pinning | None, out: np.ndarray) -> None:
        """Converts C's `derivatives` (N, n_derivatives) to those by the parameters, in `out` (N, size)."""
        by_coefficients, by_directions = self._split_derivatives(derivatives)
        by_weights, by_vectors = self._split_parameters(out)
        by_features = by_coefficients[..., self._first_term :].copy()
        by_vectors[:] = by_directions * self._is_read
        if pinning is not None:
            of_constant = by_coefficients[:, :, 0]
            by_features -= of_constant[..., None] * pinning.terms
            by_vectors[..., 0] -= of_constant @ pinning.offset_slopes
        if self._root is not None:
            of_sections = by_features[..., self._section_rows]
            solved = _solve_lower(self._root, of_sections.reshape(-1, self.n_centres).T, transposed=False)
            of_sections[:] = solved.T.reshape(of_sections.shape)
        np.multiply(by_features, self._gains.T, out=by_weights)

    def from_parameters(self, step: np.ndarray, pinning: Pinning | None, out: np.ndarray) -> None:
        """The transpose of `to_parameters`. It writes into the zeros `out` what a `step` (size,) changes."""
        of_weights, of_vectors = (each[0] for each in self._split_parameters(step[None]))
        of_coefficients, of_directions = (each[0] for each in self._split_derivatives(out[None]))
        of_coefficients[:] = self._to_coefficients(of_weights.T, None if pinning is None else pinning.terms).T
        of_directions[:] = of_vectors * self._is_read
        if pinning is not None:
            of_coefficients[:, 0] -= pinning.offset_slopes @ of_vectors[:, 0]

    def _lay_out_terms(self, n_columns: int, build: Build) -> tuple[np.ndarray, int]:
        monomials = self.n_affine + np.arange(self.n_monomials)
        end, groups = build.whole(self.n_affine + self.n_monomials), []
        for count in [self.n_centres] * self.n_copies + [self.n_directions] * 2:
            groups.append(end + np.arange(count))
            end += build.whole(count)
        *sections, hyperbolas, sigmoids = groups
        places = [np.arange(n_columns), *sections, monomials, hyperbolas, sigmoids]
        return np.concatenate(places, dtype=np.int64), end

    def _to_coefficients(self, weight: np.ndarray, terms_at_origin: np.ndarray | None) -> np.ndarray:
        coefficients = weight * self._gains
        if self._root is not None:
            for of_copy in np.split(coefficients[self._section_rows], self.n_copies):
                of_copy[:] = _solve_lower(self._root, of_copy, transposed=True)
        if terms_at_origin is None:
            return coefficients
        return np.concatenate([-terms_at_origin[None] @ coefficients, coefficients])

    def _terms_at_origin(self) -> np.ndarray:
        """Returns all but the constant one. Only those of the directions change in training."""
        assert self._fixed_at_origin is not None
        offsets = self._vectors[:, 0].astype(float)
        root = np.sqrt(1 + offsets * offsets)
        others = self._fixed_at_origin[: len(self._fixed_at_origin) - 2 * self.n_directions]
        return np.concatenate([others, root - 1, offsets / root])

    def _offset_slopes(self) -> np.ndarray:
        first = len(self._weight) - 2 * self.n_directions
        of_hyperbolas, of_sigmoids = np.split((self._weight[first:] * self._gains[first:]).T, 2, axis=1)
        offsets = self._vectors[:, 0]
        root = np.sqrt(1 + offsets * offsets)
        return of_hyperbolas * (offsets / root) + of_sigmoids / root**3

    def _split_derivatives(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns views (N, outputs, terms) and (N, directions, width)."""
        count, end = len(rows), self.n_outputs * len(self.places)
        return (
            rows[:, :end].reshape(count, self.n_outputs, len(self.places)),
            rows[:, end:].reshape(count, self.n_directions, self.n_affine)[..., : self._vectors.shape[1]],
        )

    def _split_parameters(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns views (N, outputs, features) and (N, directions, width)."""
        count, end = len(rows), self._weight.size
        return (
            rows[:, :end].reshape(count, *self._weight.T.shape),
            rows[:, end:].reshape(count, *self._vectors.shape),
        )


class ChainRule:
    """Converts between C's derivatives of a whole model and those by its parameter vector θ.

    It holds for θ as it was when this was made, since a Jacobian is still used while trial steps change θ.
    The `n_gains` entries of an observer's gain come last on both sides, and need no conversion.
    """

    def __init__(self, dynamics: PackedFunction, output: PackedFunction, n_gains: int = 0) -> None:
        columns, size = dynamics.n_derivatives + output.n_derivatives, dynamics.size + output.size
        self.n_derivatives, self.size = columns + n_gains, size + n_gains
        self.n_padded, self._functions = dynamics.n_padded + output.n_padded, (dynamics, output)
        self._gain_columns, self._gain_parameters = slice(columns, None), slice(size, None)
        self._parts = (
            (dynamics, dynamics.pinning(), slice(dynamics.n_derivatives), slice(dynamics.size)),
            (output, output.pinning(), slice(dynamics.n_derivatives, columns), slice(dynamics.size, size)),
        )

    def without_padding(self, padded: np.ndarray) -> np.ndarray:
        """Returns (n_derivatives,), from (n_padded,)."""
        dynamics, output = self._functions
        first, second = np.split(padded, [dynamics.n_padded])
        return np.concatenate([dynamics.without_padding(first), output.without_padding(second)])

    def to_parameters(self, derivatives: np.ndarray) -> np.ndarray:
        """Returns (N, size), from (N, n_derivatives)."""
        result = np.empty((len(derivatives), self.size))
        for function, pinning, columns, parameters in self._parts:
            function.to_parameters(derivatives[:, columns], pinning, result[:, parameters])
        result[:, self._gain_parameters] = derivatives[:, self._gain_columns]
        return result

    def from_parameters(self, step: np.ndarray) -> np.ndarray:
        """Returns the change (n_derivatives,) of C's coefficients under a small `step` (size,) of θ."""
        result = np.zeros(self.n_derivatives)
        for function, pinning, columns, parameters in self._parts:
            function.from_parameters(step[parameters], pinning, result[columns])
        result[self._gain_columns] = step[self._gain_parameters]
        return result


def _solve_lower(root: np.ndarray, right: np.ndarray, transposed: bool) -> np.ndarray:
    return scipy.linalg.blas.dtrsm(1.0, root, right, lower=True, trans_a=transposed)
