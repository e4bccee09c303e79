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
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.states import States
from kbrtorch.selection.forms import Constraints
from kbrtorch.selection.training_data import Initialisation, Places, Sampling, TrainingData
from kbrtorch.settings import Settings
from kbrtorch.support.arrays import evenly_spaced, spread

_SAMPLES = 4000
_BATCH_NUMBERS = 4_000_000
_HELD_OUT_STEPS = 15_000
# Shares of each coordinate's spread. Larger moves of the true states cost accuracy on the runs themselves.
_TRUE_JITTER, _DECODED_JITTER = 0.02, 0.1


@dataclass(frozen=True)
class Samples:
    """What least squares is fitted to. Inputs and outputs are scaled."""

    z: Tensor  # (N, q)
    u: Tensor  # (N, m)
    y: Tensor  # (N, p)
    rates: Tensor  # ż (N, q), or ẋ for the closures that project it themselves
    terms_of: Callable[[Expansion], Tensor]  # the terms that should add up to `rates`
    interval: float = 0  # over which each rate is a mean
    fold: Tensor | None = None  # (N,): which one holds each sample out

    def without(self, fold: int) -> Samples:
        if self.fold is None:
            return self
        kept = self.fold != fold
        z, u, y, rates = (each[kept] for each in (self.z, self.u, self.y, self.rates))
        return Samples(z, u, y, rates, lambda function: self.terms_of(function)[kept], self.interval)


class Projection:
    """The first `order` coordinates of one balancing, each of unit spread.

    Attributes:
        map: Π.
        states: the state groups, which the coordinates are aligned with.
        places: some samples of the subsample.
        visited: z at those samples, and u in the user's units.
        of_dynamics, of_outputs: the constraints on the two learned functions.
    """

    def __init__(
        self, data: TrainingData, initialisation: Initialisation, order: int, settings: Settings
    ) -> None:
        self.data, self.initialisation, self.settings = data, initialisation, settings
        self.subsample = subsample = initialisation.subsample
        assert subsample.x is not None
        self._x, complete = subsample.x, subsample.known.all(2).nonzero()
        self.places = tuple(
            complete[np.random.default_rng(settings.seed).permutation(len(complete))[:_SAMPLES]].T
        )
        unscaled = initialisation.balancing.truncate(order)
        z = self._gathered(unscaled, self.places)
        can_align = data.is_unstable or (settings.needs_no_centres and type(unscaled) is BalancingMap)
        hypothesis = initialisation.hypothesis if can_align else None
        self.envelope = data.blank_envelope(order, None if hypothesis is None else hypothesis.u_rest)
        self.states = States.stable_only(order) if hypothesis is None else hypothesis.states(order)
        if hypothesis is not None:
            alignment = hypothesis.alignment(unscaled, z, subsample, self.places, self.envelope.u_shift)
            z, unscaled = z @ alignment, unscaled.with_weights(unscaled.weights @ alignment)
        self.map: BalancingMap = unscaled.with_weights(unscaled.weights / spread(z))
        self.visited = z / spread(z), subsample.nodes[self.places]
        singular_values = initialisation.balancing.singular_values[:order]
        self.of_dynamics = Constraints(singular_values / singular_values[0], data.pinned, self.states, True)
        are_outputs_pinned = data.pinned and not data.rests_at_a_limit
        self.of_outputs = replace(self.of_dynamics, pinned=are_outputs_pinned, is_dynamics=False)
        self.samples = cache(self._samples)
        self._folds = None if subsample.fold is None else subsample.fold[self.places]

    def held_out(self, fold: int) -> Dataset:
        """Returns enough of a fold's validation runs to choose among least-squares fits."""
        runs = self.data.folds[fold].validation
        return runs.select(evenly_spaced(len(runs), max(8, _HELD_OUT_STEPS // runs.intervals), runs.y.device))

    def _samples(self, sampling: Sampling) -> Samples:
        if sampling.span:
            return self._over_stretches(sampling.span)
        if sampling.displaced:
            return self._beside_the_runs(sampling.decoded)
        (z, u), x_dot = self.visited, self.subsample.x_dot
        rates = []
        for batch in self._batches():
            at = self.places[0][batch], self.places[1][batch]
            x = self._x[at]
            rates.append(self._rates(x, self._velocity(x, u[batch]) if x_dot is None else x_dot[at]))
        return replace(self._scaled(z, u, self.subsample.y[self.places], torch.cat(rates)), fold=self._folds)

    def _beside_the_runs(self, decoded: bool) -> Samples:
        """Samples f and h at states that are moved at random within the subspace that best explains the runs.

        The runs alone may lie near a surface in z, and a fit to them would be arbitrary beside it. `decoded`
        states lie wholly in that subspace (re-projection). There f and h are functions of z alone, so a rich
        enough form recovers the projected model exactly.
        """
        (z, u), rest, equations = self.visited, self.map.x_rest, self.initialisation.equations
        assert equations is not None
        inverse, random = torch.linalg.pinv(z), np.random.default_rng(self.settings.seed)
        batches = self._batches()
        basis = sum(inverse[:, b] @ (self._x[self.places[0][b], self.places[1][b]] - rest) for b in batches)
        jitter = _DECODED_JITTER if decoded else _TRUE_JITTER
        moves, u = jitter * z.new_tensor(random.standard_normal(z.shape)), u.clone()
        if decoded:
            u[::4] = u[random.permutation(len(u))][::4]
        parts = []
        for batch in batches:
            x = rest + z[batch] @ basis if decoded else self._x[self.places[0][batch], self.places[1][batch]]
            x = equations.consistent(x + moves[batch] @ basis, u[batch])
            rates = self._rates(x, self._velocity(x, u[batch]))
            parts.append((self.map(x), u[batch], equations.output(x, u[batch]), rates))
        columns = [torch.cat(each) for each in zip(*parts, strict=True)]
        finite = torch.cat(columns, 1).isfinite().all(1)  # a moved state may lie where f is not defined
        if 2 * finite.sum() < len(finite):
            return self.samples(Sampling())
        z, u, y, rates = (each[finite] for each in columns)
        return self._scaled(z, u, y, rates)

    def _over_stretches(self, span: int) -> Samples:
        """Returns the mean rates over `span` intervals, which are matched by the means of the terms.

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

        def mean_terms(function: Expansion) -> Tensor:
            # Trapezoids, each with its own interval's input at both ends, so that none lies across a jump.
            total = length.new_zeros(())
            for offset, duration in enumerate(durations):
                for end in (0, 1):
                    u = self.envelope.scaled_input(evaluate(subsample.pieces[runs, firsts + offset], end))
                    state = z[0] if function.is_affine else z[offset + end]
                    total = total + duration / 2 * function.terms(state, u)
            return total / length

        (here, u), y = self.visited, subsample.y[self.places]
        samples = self._scaled(here[whole], u[whole], y[whole], (z[-1] - z[0]) / length)
        fold = None if self._folds is None else self._folds[whole]
        return replace(samples, terms_of=mean_terms, interval=float(length.median()), fold=fold)

    def _scaled(self, z: Tensor, u: Tensor, y: Tensor, rates: Tensor) -> Samples:
        u, y = self.envelope.scaled_input(u), (y - self.envelope.y_shift) / self.envelope.y_scale
        return Samples(z, u, y, rates, lambda function: function.terms(z, u))

    def _velocity(self, x: Tensor, u: Tensor) -> Tensor:
        assert self.initialisation.equations is not None
        return self.initialisation.equations.velocity(x, u)

    def _rates(self, x: Tensor, x_dot: Tensor) -> Tensor:
        return self.map.pushforward(x, x_dot) if self.settings.closure == "projected" else x_dot

    def _batches(self, count: int | None = None) -> list[slice]:
        size = max(1, min(1000, _BATCH_NUMBERS // self._x.shape[2]))
        return [slice(first, first + size) for first in range(0, count or len(self.places[0]), size)]

    def _gathered(self, function: BalancingMap, places: Places) -> Tensor:
        return torch.cat(
            [function(self._x[places[0][b], places[1][b]]) for b in self._batches(len(places[0]))]
        )
