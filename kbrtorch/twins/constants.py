"""Fitting the inputs that are constants of the plant, and saying how well the logs fix them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.stats import qmc
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march
from kbrtorch.reduced.scoring import starts_of
from kbrtorch.support.arrays import to_numpy
from kbrtorch.twins.inference import Posterior, precisions_of
from kbrtorch.twins.records import Records
from kbrtorch.twins.starts import NUDGE, Starts

_TRIED, _REFINED, _ITERATIONS, _EAGERNESS = 32, 3, 25, 40
_ALIGNED = 0.1  # the share of the model's own squared error that may look like a change of one constant
_NEIGHBOURS = 8  # frequencies on each side
_DOUBT = 1.3  # a spectrum from so few is uncertain, which widens an interval as Student's t does
_LOOSE = 0.1  # a standard deviation, as a share of the trained range
_ALIKE = 0.9  # a correlation


@dataclass(frozen=True)
class Constants:
    values: Tensor  # (k,)
    covariance: Tensor  # (k, k)
    ranges: Tensor  # (2, k): that the model was trained on
    starts: Tensor  # (runs, q): of the logs, under these values

    @property
    def std(self) -> Tensor:
        return self.covariance.diagonal().sqrt()

    def account(self, names: list[str], earlier: dict[str, Any]) -> dict[str, Any]:
        """For `model.info`. A twin of a twin keeps the `earlier` parameters."""
        rows = zip(names, self.values.tolist(), self.std.tolist(), strict=True)
        return {
            "parameters": earlier | {name: {"value": value, "std": std} for name, value, std in rows},
            "undetermined": [[names[k] for k in group] for group in self._loose_groups()],
        }

    def cautions(self, names: list[str]) -> list[str]:
        found = []
        for group in self._loose_groups():
            listed = " and ".join(names[k] for k in group)
            found.append(
                f"The logs cannot tell {listed} apart. The twin holds, but not their single values. Fix "
                "one of them, or log more outputs or other inputs."
                if len(group) > 1
                else f"The logs hardly show {listed}. Log an output that it affects, or for longer."
            )
        at_end = ((self.values - self.ranges).abs() < 1e-6 * self.ranges.diff(dim=0)).any(0)
        return found + [
            f"{names[k]} is {float(self.values[k]):.4g}, at an end of the range that the model was "
            "trained on, and may lie beyond. Reduce again with a wider one."
            for k in np.flatnonzero(to_numpy(at_end))
        ]

    def _loose_groups(self) -> list[list[int]]:
        """The constants that the logs do not fix. Those in one group can stand in for each other."""
        if not len(self.values):
            return []
        loose = self.std > _LOOSE * self.ranges.diff(dim=0)[0]
        # By partial correlations, as three can be tied together though no two of them are.
        precision = torch.linalg.pinv(self.covariance / self.std.outer(self.std), hermitian=True)
        tied = precision.diagonal() > 1 / (1 - _ALIKE**2)
        sizes = precision.diagonal().sqrt()
        linked = (precision.abs() > 0.5 * sizes.outer(sizes)) & tied.outer(tied)
        labels = connected_components(to_numpy(linked))[1]
        groups = (np.flatnonzero(labels == each).tolist() for each in np.unique(labels))
        return [each for each in groups if loose[each].any()]


class _Problem:
    """The unknowns are each constant's place within its range, from −½ to ½, and then the starts."""

    def __init__(self, model: Dynamics, records: Records, places: Sequence[int]) -> None:
        self.model, self.records, self.places = model, records, list(places)
        self.ranges, self.starts = model.envelope.u_region[:, self.places], Starts(model, records)
        self.groups = torch.cat([self.starts.groups.new_full((len(places),), -1), self.starts.groups])
        half = self.ranges.new_full(self.groups.shape, math.inf).masked_fill(self.groups < 0, 0.5)
        self.bounds: Tensor | None = torch.stack([-half, half])

    def values(self, point: Tensor) -> Tensor:
        return self.ranges[0].lerp(self.ranges[1], point[: len(self.places)] + 0.5)

    def runs(self, point: Tensor) -> tuple[Dataset, Tensor]:
        data = with_constants(self.records.data, self.places, self.values(point))
        return data, self.starts.at(point[len(self.places) :])

    def with_starts(self, constants: Tensor) -> Tensor:
        data = with_constants(self.records.data, self.places, self.values(constants))
        return torch.cat([constants, self.starts.unknowns(starts_of(self.model, data))])

    def residuals(self, point: Tensor) -> Tensor:
        data, starts = self.runs(point)
        return self.records.residuals(march(self.model, *data.inputs, starts)[0])

    def precisions(self, residuals: Tensor, eagerness: float) -> Tensor:
        return eagerness * precisions_of(self.records, residuals)

    def jacobian(self, point: Tensor) -> Tensor:
        nudges = NUDGE * torch.eye(len(self.places), len(point), dtype=point.dtype, device=point.device)
        here = self.residuals(point)
        columns = [(self.residuals(point + each) - here)[:, None] / NUDGE for each in nudges]
        return torch.cat([*columns, self.starts.slopes(self.model, *self.runs(point))], 1)


def with_constants(data: Dataset, places: Sequence[int], values: Tensor) -> Dataset:
    """With more inputs, which then lie at those `places`, and keep those `values`."""
    count = data.nodes.shape[2] + len(places)
    kept = [k for k in range(count) if k not in places]
    pieces, nodes = (each.new_zeros(*each.shape[:-1], count) for each in (data.pieces, data.nodes))
    pieces[..., kept], nodes[..., kept] = data.pieces, data.nodes
    pieces[:, :, 0, places] = nodes[..., places] = values
    return replace(data, pieces=pieces, nodes=nodes)


def fit_constants(model: Dynamics, records: Records, places: Sequence[int], seed: int) -> Constants:
    """By least squares within the trained ranges, from the best few of many guesses all over them."""
    problem, count = _Problem(model, records, places), len(places)
    guesses = qmc.Halton(count, seed=seed).random(_TRIED * min(count, 4)) - 0.5 if count else np.zeros((1, 0))
    points = [problem.with_starts(each) for each in problem.ranges.new_tensor(guesses)]
    misfit = partial(_misfit, records)
    fits = sorted((Posterior(problem, each, torch.ones_like(each)) for each in points), key=misfit)[:_REFINED]
    if not math.isfinite(misfit(fits[0])):
        raise ValueError("The model diverges under the logs' inputs. Check their units, and those of time.")
    for each in fits:
        list(each.iterate(_ITERATIONS * bool(len(each.point)), _EAGERNESS))
    best, widths = min(fits, key=misfit), problem.ranges.diff(dim=0)[0]
    covariance = _covariance(records, best, count, model.validation_error) if count else widths.diag()
    return Constants(
        problem.values(best.point),
        covariance * widths.outer(widths),
        problem.ranges,
        problem.runs(best.point)[1],
    )


def _misfit(records: Records, fit: Posterior) -> float:
    """Less the log-likelihood, where each output has its own unknown noise."""
    outputs = records.outputs
    counts, squares = torch.bincount(outputs), torch.bincount(outputs, fit.residuals.square())
    return float((counts * (squares + 1e-300).log()).sum().nan_to_num(math.inf, math.inf))


def _covariance(records: Records, fit: Posterior, count: int, own_error: float) -> Tensor:
    """What errors of the outputs do to the estimates, and what the prior leaves open.

    Those are what the residuals show, with their colour, and the model's own, which noise may hide.
    """
    inverse = fit.covariance()[:, :count]
    gains = fit.precisions[:, None] * fit.slopes @ inverse  # from the residuals to the constants
    uniform = fit.variances.where(fit.problem.groups >= 0, 12)  # a range of 1 has a variance of 1/12
    found = inverse.T @ (inverse / uniform[:, None])
    for output in records.outputs.unique().tolist():
        mine = records.outputs == output
        series = records.series(torch.cat([fit.residuals[:, None], gains], 1), output)
        waves = torch.fft.fft(series, 2 * series.shape[1], 1)
        power = waves[..., 0].abs().square().sum(0) / mine.sum()
        # The fit has taken from the residuals just what matters. Neighbouring frequencies still show it.
        ring = torch.stack([power.roll(k) for k in range(-_NEIGHBOURS, _NEIGHBOURS + 1)]).mean(0)
        power = _DOUBT * ring.maximum(fit.residuals[mine].square().mean())
        found += torch.einsum(
            "f,rfi,rfj->ij", power.to(waves) / len(power), waves[..., 1:], waves[..., 1:].conj()
        ).real
        found += _ALIGNED * own_error**2 * mine.sum() * gains[mine].T @ gains[mine]
    return found
