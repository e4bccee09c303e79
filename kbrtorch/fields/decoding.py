"""Learning a decoder for a trained model: the simplest form that held-out runs find as good as any."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.fields.basis import Basis
from kbrtorch.kernels import Gaussian, Kernel, Linear, Polynomial, parse
from kbrtorch.reduced.decoder import Decoder, amplitudes
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.scoring import counted_samples, free_run
from kbrtorch.regression.expansion import MOST_CANCELLATION, KernelExpansion
from kbrtorch.regression.rls import RidgeProblem
from kbrtorch.search.forms import SAMPLES_PER_WEIGHT, Form, Shape
from kbrtorch.support.arrays import evenly_spaced, to_numpy

_SAMPLES = 6000
_MONOMIALS, _CENTRES = 400, 128
_RIDGES = tuple(10.0**power for power in range(-12, 1))
_PAYS = 1.02  # the ratio of errors that a richer form must gain
_NEEDLESS = 0.02  # of the squared error, that dropping modes may add


class Trial(NamedTuple):
    """A model, and the samples (runs, K + 1) that it did not train on."""

    model: Dynamics
    held: Tensor


@dataclass(frozen=True)
class Lessons:
    """Runs, and for each sample (runs, K + 1) its number among the basis's snapshots, or −1."""

    runs: Dataset
    numbers: Tensor
    basis: Basis

    @property
    def known(self) -> Tensor:
        return self.runs.observed & (self.numbers >= 0)

    def coordinates(self, at: Tensor) -> Tensor:
        return self.runs.y.new_tensor(self.basis.coordinates[to_numpy(self.numbers[at])])


class _Choice(NamedTuple):
    error: float  # the mean square on the held-out samples
    kernel: Kernel
    sees_inputs: bool
    ridge: float
    misses: Tensor  # (held-out samples of each trial in turn, r)


class Learner:
    """Chooses a form on the `trials`, and fits it to any model of the same runs.

    Args:
        lessons: what to decode.
        trials: models, each with its held-out part.
        sees_inputs: whether the decoder may depend on u directly.
        kernel: the user's, in place of a choice.
        pinned: whether the models rest at z = 0.

    Attributes:
        held: for each trial, the samples (runs, K + 1) that count.
        misses: (samples, r), of the chosen form at those, trial by trial.
    """

    def __init__(
        self,
        lessons: Lessons,
        trials: Sequence[Trial],
        sees_inputs: bool,
        kernel: Kernel | str | None,
        pinned: bool,
    ) -> None:
        self.lessons, self.trials, runs = lessons, trials, lessons.runs
        self._z = [free_run(each.model, runs)[1] for each in trials]
        self.held = [each.held & lessons.known & counted_samples(each.model, runs).any(2) for each in trials]
        starts = lessons.known & (torch.arange(runs.intervals + 1, device=runs.y.device) == 0)
        self._pinned = (
            pinned and not self._z[0][:, 0].any() and bool((lessons.coordinates(starts).abs() < 0.01).all())
        )
        self._lost = sum(
            float(lessons.basis.lost[to_numpy(lessons.numbers[each])].sum()) for each in self.held
        )
        kernels = _kernels(trials[0].model) if kernel is None else [parse(kernel)]
        self._alone = self._choice = self._simplest(kernels, False)
        if sees_inputs and runs.nodes.shape[2]:
            direct = self._simplest(
                [each for each in kernels if each is self._alone.kernel or type(each) is Linear], True
            )
            self._choice = direct if _PAYS**2 * direct.error < self._alone.error else self._alone
        self.misses = self._choice.misses

    def functions(self, model: Dynamics) -> tuple[KernelExpansion, KernelExpansion | None, Tensor, Tensor]:
        """For all r coordinates: g, any g of z alone, their slope, and the values of g on the runs (N, r)."""
        z, u, c = self._samples(model, free_run(model, self.lessons.runs)[1], self.lessons.known)

        def fitted(choice: _Choice) -> KernelExpansion:
            function, problem = self._problem(model, choice.kernel, choice.sees_inputs, z, u, c)
            function.weight.copy_(problem.solve(z.new_full((1,), choice.ridge)))
            return function

        function = fitted(self._choice)
        alone = fitted(self._alone) if self._choice.sees_inputs else None
        return function, alone, self._slope(model, function, z, u, c), function(z, u)

    def decoder(
        self, model: Dynamics, functions: tuple[KernelExpansion, KernelExpansion | None, Tensor, Tensor]
    ) -> tuple[Decoder, Tensor]:
        """With as few modes as it needs, and what takes the basis's coordinates to theirs (r, k)."""
        (function, alone, slope, values), basis = functions, self.lessons.basis
        _, sizes, turn = torch.linalg.svd(torch.linalg.qr(values / math.sqrt(len(values)), "r").R, False)
        needless = sizes.square().flip(0).cumsum(0) <= _NEEDLESS * self._choice.error
        turn = turn[: max(len(sizes) - int(needless.sum()), min(model.order, len(sizes)))].T
        turn = turn * turn[turn.abs().argmax(0), torch.arange(turn.shape[1], device=turn.device)].sign()
        for each in filter(None, (function, alone)):
            each.weight = torch.nn.Parameter(each.weight @ turn)
            each.scale = each.scale[: turn.shape[1]].clone()
        modes = np.empty((1 + turn.shape[1], len(basis.rest)))
        modes[0] = basis.rest
        basis.expand(to_numpy(turn.T), out=modes[1:])
        quantities = [
            each._asdict() | {"gain": float(gain)}
            for each, gain in zip(basis.quantities, basis.gains, strict=True)
        ]
        mesh = None if basis.mesh is None else torch.frombuffer(bytearray(basis.mesh), dtype=torch.uint8)
        decoder = Decoder(function, alone, turn.T @ slope, torch.from_numpy(modes), quantities, None, mesh)
        return decoder.to(turn.device), turn

    def _simplest(self, kernels: Sequence[Kernel], sees_inputs: bool) -> _Choice:
        best, *richer = (self._tried(each, sees_inputs) for each in kernels)
        for each in richer:
            best = each if _PAYS**2 * each.error < best.error else best
        return best

    def _tried(self, kernel: Kernel, sees_inputs: bool) -> _Choice:
        """With its best ridge."""
        ridges = _RIDGES[:1] if type(kernel) is Linear else _RIDGES
        misses: dict[float, list[Tensor]] = {ridge: [] for ridge in ridges}
        for (model, held), counted, z in zip(self.trials, self.held, self._z, strict=True):
            samples = self._samples(model, z, self.lessons.known & ~held)
            function, problem = self._problem(model, kernel, sees_inputs, *samples)
            inside, true = model.envelope.within_limits(z[counted]), self.lessons.coordinates(counted)
            beyond = (z[counted] - inside) @ self._slope(model, function, *samples).T
            terms = function.terms(inside, model.envelope.scaled_input(self.lessons.runs.nodes[counted]))
            for ridge in list(misses):
                function.weight.copy_(problem.solve(z.new_full((1,), ridge)))
                misses[ridge].append(terms @ function.coefficients() + beyond - true)
                if ridge < 1 and function.cancellation() > MOST_CANCELLATION and not function.is_affine:
                    del misses[ridge]
        joined = {ridge: torch.cat(each) for ridge, each in misses.items()}
        errors = {
            ridge: (float(each.square().sum()) + self._lost) / len(each) for ridge, each in joined.items()
        }
        # The curve is flat near its least, and the larger ridge is the safer.
        ridge = max(
            (each for each in errors if errors[each] <= 1.005 * min(errors.values())), default=ridges[-1]
        )
        return _Choice(errors[ridge], kernel, sees_inputs, ridge, joined[ridge])

    def _samples(self, model: Dynamics, z: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z, scaled u and c."""
        places = (allowed & z.isfinite().all(2)).flatten().nonzero()[:, 0]
        some = torch.zeros_like(allowed)
        some.view(-1)[places[evenly_spaced(len(places), _SAMPLES, z.device)]] = True
        return (
            z[some],
            model.envelope.scaled_input(self.lessons.runs.nodes[some]),
            self.lessons.coordinates(some),
        )

    def _problem(
        self, model: Dynamics, kernel: Kernel, sees_inputs: bool, z: Tensor, u: Tensor, c: Tensor
    ) -> tuple[KernelExpansion, RidgeProblem]:
        most = min(_MONOMIALS if isinstance(kernel, Polynomial) else _CENTRES, len(z) // SAMPLES_PER_WEIGHT)
        shape = Shape(torch.ones_like(z[0]), self._pinned, no_bend=int(model.envelope.unbounded))
        u = u if sees_inputs else u[:, :0]
        function = Form(kernel, kernel, centres=most).blank(kernel, z, u, c, shape).requires_grad_(False)
        function.scale.fill_(1)  # the coordinates share the field's norm
        return function, RidgeProblem(function.terms(z, u) @ function.basis(), c, function.n_unpenalised)

    def _slope(self, model: Dynamics, like: KernelExpansion, z: Tensor, u: Tensor, c: Tensor) -> Tensor:
        """(r, q), of the best affine decoder."""
        function, problem = self._problem(model, Linear(), like.n_inputs > 0, z, u, c)
        return problem.solve(z.new_ones(1))[1 - function.pinned :][: model.order].T.contiguous()


def misses_on(model: Dynamics, function: KernelExpansion, slope: Tensor, lessons: Lessons) -> Tensor:
    """(known samples, r), in free run."""
    z, known = free_run(model, lessons.runs)[1], lessons.known
    return amplitudes(
        function, slope, model.envelope, z[known], lessons.runs.nodes[known]
    ) - lessons.coordinates(known)


def _kernels(model: Dynamics) -> list[Kernel]:
    """From the simplest on. Few states hold a field only on a much bent surface, which takes Gaussians."""
    width = math.sqrt(model.order)
    polynomials: list[Kernel] = [Linear(), Polynomial(2, 2 * width), Polynomial(3, 2 * width)]
    return polynomials + ([] if model.envelope.unbounded else [Gaussian(1.5 * width), Gaussian(0.5 * width)])
