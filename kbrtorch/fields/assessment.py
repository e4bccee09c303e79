"""A decoder's errors on held-out runs: as a whole, beside the POD projection's, and entry by entry."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.fields.basis import Basis
from kbrtorch.fields.decoding import DecoderSearch
from kbrtorch.fit.uncertainty import BEYOND_THE_LOG, shared_band
from kbrtorch.model.decoder import EntryErrors
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.scoring import HeldOut
from kbrtorch.support.arrays import to_numpy

_BAND_ENTRIES = 32
_WORST_SAMPLES = 400  # those of the largest error, among which the worst entry is sought
_LEAST_SIZE = 0.05  # of its usual size, by which something is judged that hardly moves in the held-out runs


def relative_errors(basis: Basis, numbers: np.ndarray, errors: np.ndarray) -> dict[str, float]:
    """Returns ‖x̂ − x‖ / ‖x − x_rest‖ of each moving quantity, from those snapshots' `errors` (N, r)."""
    found, all_lost = {}, basis.lost[numbers].sum(0)
    for quantity, share, lost, gain in zip(
        basis.quantities, basis.shares, all_lost, basis.gains, strict=True
    ):
        if gain:
            wrong, whole = (
                np.square(each @ share).sum() + lost for each in (errors, basis.coordinates[numbers])
            )
            found[quantity.name] = float(np.sqrt(wrong / max(whole, _LEAST_SIZE**2 * len(numbers))))
    return found


def field_error(basis: Basis, numbers: np.ndarray, errors: np.ndarray) -> float:
    return float(np.mean([*relative_errors(basis, numbers, errors).values()]))


class Assessment:
    """Judges the form that a `search` chose, on the samples that its trials held out."""

    def __init__(self, search: DecoderSearch) -> None:
        self._search, self._basis, self._errors = search, search.targets.basis, to_numpy(search.errors)
        self._by_trial = [to_numpy(search.targets.numbers[each]) for each in search.counted]
        self._numbers = np.concatenate(self._by_trial)

    def info(self, order: int) -> dict[str, Any]:
        """Returns entries for `model.info`.

        The errors of several quantities are means, but for the worst entry.
        """
        basis, differences = self._basis, self._worst[0]
        errors = relative_errors(basis, self._numbers, self._errors)
        projected = relative_errors(basis, self._numbers, self._projection_errors(order))
        true = basis.coordinates[self._numbers]
        reach, fields, end = basis.largest(true[_largest_rows(true)])[0], {}, 0
        for name, size, *_ in basis.quantities:
            own, end = slice(end, end + size), end + size
            if name in errors:
                fields[name] = {
                    "error": errors[name],
                    "projection_error": projected[name],
                    "worst_entry": own.start + int(differences[own].argmax()),
                    "worst_difference": float(differences[own].max()),
                    "worst_entry_error": float(differences[own].max()) / max(float(reach[own].max()), 1e-300),
                }
        return {
            "field_error": float(np.mean([*errors.values()])),
            "projection_error": float(np.mean([*projected.values()])),
            "worst_entry_error": max(each["worst_entry_error"] for each in fields.values()),
            "fields": fields,
        }

    def mean_entry_error(self) -> float:
        """Returns the mean of the entries' own relative errors, as for outputs."""
        basis = self._basis
        wrong, here, usual = (
            basis.mean_squares(each) + basis.lost_by_entry
            for each in (self._errors, basis.coordinates[self._numbers], basis.coordinates)
        )
        moves = usual > (1e-12 * basis.rest) ** 2
        return float(np.sqrt(wrong[moves] / np.maximum(here, _LEAST_SIZE**2 * usual)[moves]).mean())

    def entry_errors(self, model: Dynamics, slope: Tensor) -> EntryErrors:
        """`slope` (r, q) spans what a change of the model's state could mend."""
        basis, lost, span, errors = self._basis, self._basis.lost_by_entry, to_numpy(slope), self._errors
        sizes, total = (np.sqrt(basis.mean_squares(each) + lost) for each in (basis.coordinates, errors))
        unexplained = np.sqrt(basis.mean_squares(errors - errors @ span @ np.linalg.pinv(span, 1e-6)))
        worst = self._worst[1][(self._worst[0] ** 2 * basis.weights).argmax()]
        true = basis.coordinates[self._numbers[worst]]
        example = basis.rest + basis.expand(np.stack([true, true + errors[worst]]))
        parts = sizes, total, unexplained, np.sqrt(lost), self._band(model, total), example
        return EntryErrors(*(torch.from_numpy(each).to(slope) for each in parts))

    @cached_property
    def _worst(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's largest error (n,), and the held-out sample at which it lies."""
        rows = _largest_rows(self._errors)
        sizes, places = self._basis.largest(self._errors[rows])
        return np.hypot(sizes, np.sqrt(self._basis.lost_by_entry)), rows[places]

    def _projection_errors(self, order: int) -> np.ndarray:
        """Returns those of the true snapshots, projected on the leading modes of the ones that trained."""
        found, coordinates = [], self._basis.coordinates
        for held_out in self._by_trial:
            others = np.delete(coordinates, held_out, 0)
            dropped = np.linalg.eigh(others.T @ others)[1][:, :-order]
            found.append(coordinates[held_out] @ dropped @ dropped.T)
        return np.concatenate(found)

    def _band(self, model: Dynamics, total: np.ndarray) -> np.ndarray:
        """Fits it to some entries, drawn in proportion to their share of the error."""
        basis, runs = self._basis, self._search.targets.runs
        shares = np.cumsum(total**2 * basis.weights)
        entries = shares.searchsorted((np.arange(_BAND_ENTRIES) + 0.5) / _BAND_ENTRIES * shares[-1])
        white = np.random.default_rng(0).normal(size=(len(self._errors), len(entries)))
        at_entries = self._errors @ basis.at(entries) + white * np.sqrt(basis.lost_by_entry[entries])
        scaled = runs.y.new_tensor(BEYOND_THE_LOG * at_entries / total[entries].clip(1e-300))
        errors = runs.y.new_full((*runs.y.shape[:2], len(entries)), torch.nan)
        for counted, part in zip(
            self._search.counted, scaled.split(list(map(len, self._by_trial))), strict=True
        ):
            errors[counted] = part
        some = ~errors.isnan().flatten(1).all(1)
        return shared_band(model, HeldOut(errors[some], replace(runs.select(some), x=None)))


def _largest_rows(coordinates: np.ndarray) -> np.ndarray:
    return np.argsort(-np.square(coordinates).sum(1))[:_WORST_SAMPLES]
