"""An initialisation's runs in reduced coordinates, and the samples that least squares is fitted to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.drive import evaluate
from kbrtorch.evidence.evidence import Evidence, Initialisation, Sampling
from kbrtorch.evidence.extra_runs import integrals
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.search.forms import Shape
from kbrtorch.settings import Settings
from kbrtorch.support.arrays import evenly_spaced, identity, spread

_SAMPLES = 4000
_BATCH_NUMBERS = 4_000_000
_JUDGED_STEPS = 15_000
_JITTER = 0.1  # of each coordinate's spread


@dataclass(frozen=True)
class Samples:
    """Inputs and outputs are scaled."""

    z: Tensor  # (N, q)
    u: Tensor  # (N, m)
    y: Tensor  # (N, p)
    rates: Tensor  # ż (N, q), or ẋ for the closures that project it themselves
    terms_of: Callable[[KernelExpansion], Tensor]  # the terms that should add up to `rates`
    interval: float = 0  # over which each rate is a mean
    fold: Tensor | None = None  # (N,): which one holds each sample out

    def without(self, fold: int) -> Samples:
        if self.fold is None:
            return self
        kept = self.fold != fold
        z, u, y, rates = (each[kept] for each in (self.z, self.u, self.y, self.rates))
        return Samples(z, u, y, rates, lambda function: self.terms_of(function)[kept], self.interval)


def in_batches(function: torch.nn.Module, x: Tensor) -> Tensor:
    """A map of x (..., n), a few rows at a time, since a kernel map makes a long row for each."""
    flat = x.flatten(0, -2)
    return torch.cat([function(part) for part in flat.split(1000)]).unflatten(0, x.shape[:-1])


def _along_axes(integrators: Tensor) -> Tensor:
    """A matrix (q, q) that takes the `integrators` (k, q) to the first axes, and the rest in order."""
    count, order = integrators.shape
    axes = torch.linalg.qr(integrators.T, mode="complete").Q[:, count:]
    sizes = torch.linalg.eigh(axes.T @ (torch.arange(order).to(integrators)[:, None] * axes)).eigenvectors
    return torch.cat([torch.linalg.pinv(integrators), axes @ sizes], 1)


class Projection:
    """The first `order` coordinates of one balancing, each of unit spread. Integrators come first."""

    def __init__(self, evidence: Evidence, origin: Initialisation, order: int, settings: Settings) -> None:
        self.evidence, self.origin, self.settings = evidence, origin, settings
        self.subsample = origin.subsample
        assert self.subsample.x is not None
        self._x = self.subsample.x
        places = self.subsample.known.all(2).nonzero()
        self.places = tuple(
            places[np.random.default_rng(settings.seed).permutation(len(places))[:_SAMPLES]].T
        )
        unscaled = origin.balancing.truncate(order)
        z = self._gathered(unscaled, self.places)
        is_allowed = settings.needs_no_centres and type(unscaled) is BalancingMap
        integrators = origin.integrators if is_allowed else None
        self.envelope = evidence.blank_envelope(order, None if integrators is None else integrators.u_rest)
        count = 0 if integrators is None else min(len(integrators.directions), order)
        if integrators is not None:
            turn = (
                _along_axes(integrators.directions[:count] @ unscaled.weights / spread(z))
                / spread(z)[:, None]
            )
            if integrators.conserved:
                turn = turn @ self._towards_integrals(z @ turn, unscaled(self._x[:, 0]) @ turn, count)
            z, unscaled = z @ turn, unscaled.with_weights(unscaled.weights @ turn)
            self.envelope.unbounded.fill_(count * integrators.unbounded)
            self.envelope.settling.fill_(integrators.settling)
        self.map: BalancingMap = unscaled.with_weights(unscaled.weights / spread(z))
        self.visited = z / spread(z), self.subsample.nodes[self.places]  # z, and u in the user's units
        values = origin.balancing.singular_values[:order]
        self.output_shape = Shape(values / values[0], evidence.pinned, no_bend=int(self.envelope.unbounded))
        self.field_shape = replace(
            self.output_shape, no_slope=count, conserved=integrators is not None and integrators.conserved
        )
        self.samples = cache(self._samples)
        self._folds = None if self.subsample.fold is None else self.subsample.fold[self.places]

    def judge(self, fold: int) -> Dataset:
        """Enough of what a fold holds out to choose among least-squares fits."""
        held = self.evidence.folds[fold].validation
        return held.select(evenly_spaced(len(held), max(8, _JUDGED_STEPS // held.intervals), held.y.device))

    def _towards_integrals(self, z: Tensor, starts: Tensor, count: int) -> Tensor:
        """A shear (q, q) that takes from the integrators whatever the other states explain beside ∫u."""
        subsample, runs = self.subsample, self.places[0]
        moves = z - starts[runs]
        areas = integrals(subsample.durations, subsample.nodes - self.envelope.u_shift)[self.places]
        causes = torch.cat([moves[:, count:], areas], 1)
        slopes = (
            torch.linalg.pinv(causes / spread(causes), rtol=1e-6) @ moves[:, :count] / spread(causes)[:, None]
        )
        shear = identity(z.shape[1], z)
        shear[count:, :count] = -slopes[: z.shape[1] - count]
        return shear

    def _samples(self, sampling: Sampling) -> Samples:
        if sampling.span:
            return self._over_stretches(sampling.span)
        if sampling.decoded:
            return self._at_decoded_states()
        (z, u), x_dot = self.visited, self.subsample.x_dot
        rates = []
        for batch in self._batches():
            at = self.places[0][batch], self.places[1][batch]
            x = self._x[at]
            rates.append(self._rates(x, self._velocity(x, u[batch]) if x_dot is None else x_dot[at]))
        return replace(self._scaled(z, u, self.subsample.y[self.places], torch.cat(rates)), fold=self._folds)

    def _at_decoded_states(self) -> Samples:
        """f and h on the subspace that best explains the runs, near and beside them (re-projection).

        There they are functions of z alone, so a rich enough form recovers the projected model exactly.
        """
        (z, u), rest, equations = self.visited, self.map.x_rest, self.origin.equations
        assert equations is not None
        inverse, random = torch.linalg.pinv(z), np.random.default_rng(self.settings.seed)
        batches = self._batches()
        basis = sum(inverse[:, b] @ (self._x[self.places[0][b], self.places[1][b]] - rest) for b in batches)
        z = z + _JITTER * z.new_tensor(random.standard_normal(z.shape))
        u = u.clone()
        u[::4] = u[random.permutation(len(u))][::4]
        parts = []
        for batch in batches:
            x = equations.consistent(rest + z[batch] @ basis, u[batch])
            parts.append(
                (
                    self.map(x),
                    u[batch],
                    equations.output(x, u[batch]),
                    self._rates(x, self._velocity(x, u[batch])),
                )
            )
        columns = [torch.cat(each) for each in zip(*parts, strict=True)]
        finite = torch.cat(columns, 1).isfinite().all(1)  # a decoded state may lie where f is not defined
        if 2 * finite.sum() < len(finite):
            return self.samples(Sampling())
        z, u, y, rates = (each[finite] for each in columns)
        return self._scaled(z, u, y, rates)

    def _over_stretches(self, span: int) -> Samples:
        """Mean slopes over `span` intervals, against the terms' integrals.

        An affine function gets the first state alone, since its exact solution can be allowed for afterwards.
        """
        subsample = self.subsample
        runs, firsts = self.places[0], (self.places[1] - span).clamp_min(0)
        lasts = (firsts + span).clamp_max(subsample.intervals)
        whole = subsample.observed[runs, lasts]
        runs, firsts = runs[whole], firsts[whole]
        z = [self._gathered(self.map, (runs, firsts + offset)) for offset in range(span + 1)]
        durations = [subsample.durations[runs, firsts + offset, None] for offset in range(span)]
        length = torch.stack(durations).sum(0)

        def mean_terms(function: KernelExpansion) -> Tensor:
            # Trapezoids, each with its own interval's input at both ends, so that none lies across a jump.
            total = length.new_zeros(())
            for offset, duration in enumerate(durations):
                for end in (0, 1):
                    u = self.envelope.scaled_input(evaluate(subsample.pieces[runs, firsts + offset], end))
                    total = total + duration / 2 * function.terms(
                        z[0 if function.is_affine else offset + end], u
                    )
            return total / length

        (here, u), y = self.visited, subsample.y[self.places]
        samples = self._scaled(here[whole], u[whole], y[whole], (z[-1] - z[0]) / length)
        fold = None if self._folds is None else self._folds[whole]
        return replace(samples, terms_of=mean_terms, interval=float(length.median()), fold=fold)

    def _scaled(self, z: Tensor, u: Tensor, y: Tensor, rates: Tensor) -> Samples:
        u, y = self.envelope.scaled_input(u), (y - self.envelope.y_shift) / self.envelope.y_scale
        return Samples(z, u, y, rates, lambda function: function.terms(z, u))

    def _velocity(self, x: Tensor, u: Tensor) -> Tensor:
        assert self.origin.equations is not None
        return self.origin.equations.velocity(x, u)

    def _rates(self, x: Tensor, x_dot: Tensor) -> Tensor:
        return self.map.pushforward(x, x_dot) if self.settings.closure == "projected" else x_dot

    def _batches(self, count: int | None = None) -> list[slice]:
        size = max(1, min(1000, _BATCH_NUMBERS // self._x.shape[2]))
        return [slice(first, first + size) for first in range(0, count or len(self.places[0]), size)]

    def _gathered(self, function: BalancingMap, places: tuple[Tensor, ...]) -> Tensor:
        return torch.cat(
            [function(self._x[places[0][b], places[1][b]]) for b in self._batches(len(places[0]))]
        )
