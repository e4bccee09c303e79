"""A decoder's errors on held-out runs: as a whole, beside the POD projection's, and entry by entry."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.fields.basis import Basis
from kbrtorch.fields.decoding import Learner
from kbrtorch.reduced.decoder import EntryErrors
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.scoring import HeldOut
from kbrtorch.support.arrays import to_numpy
from kbrtorch.tuning.uncertainty import BEYOND_THE_LOG, shared_band

_BAND_ENTRIES = 32
_WORST_SAMPLES = 400  # those of the largest error, among which the worst entry is sought


def relative_errors(basis: Basis, numbers: np.ndarray, misses: np.ndarray) -> dict[str, float]:
    """‖x̂ − x‖ / ‖x − x_rest‖ of each quantity that moves, from the `misses` (N, r) at those snapshots."""
    found = {}
    for quantity, share, lost, gain in zip(
        basis.quantities, basis.shares, basis.lost[numbers].sum(0), basis.gains, strict=True
    ):
        if gain:
            wrong, whole = (
                np.square(each @ share).sum() + lost for each in (misses, basis.coordinates[numbers])
            )
            found[quantity.name] = float(np.sqrt(wrong / max(whole, 0.05**2 * len(numbers))))
    return found


def field_error(basis: Basis, numbers: np.ndarray, misses: np.ndarray) -> float:
    return float(np.mean([*relative_errors(basis, numbers, misses).values()]))


class Assessment:
    """Of the form that `learner` chose, on the samples that its trials held out."""

    def __init__(self, learner: Learner) -> None:
        self._learner, self._basis, self._misses = learner, learner.lessons.basis, to_numpy(learner.misses)
        self._by_trial = [to_numpy(learner.lessons.numbers[each]) for each in learner.held]
        self._numbers = np.concatenate(self._by_trial)

    def info(self, order: int) -> dict[str, Any]:
        """For `model.info`. Of several quantities, the errors are means, but for the worst entry's."""
        basis = self._basis
        errors, projected = (
            relative_errors(basis, self._numbers, each)
            for each in (self._misses, self._projection_misses(order))
        )
        reach = basis.largest(
            basis.coordinates[self._largest(basis.coordinates[self._numbers], self._numbers)]
        )[0]
        fields, first = {}, 0
        for name, size, *_ in basis.quantities:
            entry, first = first + int(self._worst[0][first : first + size].argmax()), first + size
            if name in errors:
                fields[name] = {
                    "error": errors[name],
                    "projection_error": projected[name],
                    "worst_entry": entry,
                    "worst_difference": (difference := float(self._worst[0][entry])),
                    "worst_entry_error": difference / max(float(reach[first - size : first].max()), 1e-300),
                }
        return {
            "field_error": float(np.mean([*errors.values()])),
            "projection_error": float(np.mean([*projected.values()])),
            "worst_entry_error": max(each["worst_entry_error"] for each in fields.values()),
            "fields": fields,
        }

    def mean_entry_error(self) -> float:
        """Of the entries' own relative errors, as for outputs. A still one counts by its usual size."""
        basis = self._basis
        wrong, here, usual = (
            basis.mean_squares(each) + basis.lost_by_entry
            for each in (self._misses, basis.coordinates[self._numbers], basis.coordinates)
        )
        moves = usual > (1e-12 * basis.rest) ** 2
        return float(np.sqrt(wrong[moves] / np.maximum(here, 0.05**2 * usual)[moves]).mean())

    def entry_errors(self, model: Dynamics, slope: Tensor) -> EntryErrors:
        """`slope` (r, q) spans what a change of the model's state could mend."""
        basis, lost, span = self._basis, self._basis.lost_by_entry, to_numpy(slope)
        sizes, total, unexplained = (
            basis.mean_squares(each)
            for each in (
                basis.coordinates,
                self._misses,
                self._misses - self._misses @ span @ np.linalg.pinv(span, 1e-6),
            )
        )
        sizes, total = np.sqrt(sizes + lost), np.sqrt(total + lost)
        worst = self._worst[1][(self._worst[0] ** 2 * basis.weights).argmax()]
        true = basis.coordinates[self._numbers[worst]]
        example = basis.rest + basis.expand(np.stack([true, true + self._misses[worst]]))
        parts = sizes, total, np.sqrt(unexplained), np.sqrt(lost), self._band(model, total), example
        return EntryErrors(*(torch.from_numpy(each).to(slope) for each in parts))

    @cached_property
    def _worst(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's largest error (n,), and the held-out sample at which it lies."""
        rows = self._largest(self._misses, np.arange(len(self._misses)))
        sizes, places = self._basis.largest(self._misses[rows])
        return np.hypot(sizes, np.sqrt(self._basis.lost_by_entry)), rows[places]

    def _largest(self, coordinates: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return labels[np.argsort(-np.square(coordinates).sum(1))[:_WORST_SAMPLES]]

    def _projection_misses(self, order: int) -> np.ndarray:
        """Of the true snapshots, on the leading modes of those that trained."""
        found, coordinates = [], self._basis.coordinates
        for held in self._by_trial:
            others = np.delete(coordinates, held, 0)
            dropped = np.linalg.eigh(others.T @ others)[1][:, :-order]
            found.append(coordinates[held] @ dropped @ dropped.T)
        return np.concatenate(found)

    def _band(self, model: Dynamics, total: np.ndarray) -> np.ndarray:
        """From some entries, drawn in proportion to their share of the error."""
        basis, runs = self._basis, self._learner.lessons.runs
        shares = np.cumsum(total**2 * basis.weights)
        entries = shares.searchsorted((np.arange(_BAND_ENTRIES) + 0.5) / _BAND_ENTRIES * shares[-1])
        outside = np.random.default_rng(0).normal(size=(len(self._misses), len(entries))) * np.sqrt(
            basis.lost_by_entry[entries]
        )
        scaled = BEYOND_THE_LOG * (self._misses @ basis.at(entries) + outside) / total[entries].clip(1e-300)
        misses = runs.y.new_full((*runs.y.shape[:2], len(entries)), torch.nan)
        for held, part in zip(
            self._learner.held, runs.y.new_tensor(scaled).split(list(map(len, self._by_trial))), strict=True
        ):
            misses[held] = part
        some = ~misses.isnan().flatten(1).all(1)
        return shared_band(model, HeldOut(misses[some], replace(runs.select(some), x=None)))
