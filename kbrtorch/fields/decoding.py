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
from kbrtorch.model.decoder import Decoder, amplitudes
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.expansion import MOST_CANCELLATION, Expansion
from kbrtorch.regression.rls import RidgeProblem
from kbrtorch.runtime.scoring import counted_samples, free_run
from kbrtorch.selection.forms import SAMPLES_PER_WEIGHT, Constraints, Form
from kbrtorch.support.arrays import evenly_spaced, to_numpy

_SAMPLES = 6000
_MONOMIALS, _CENTRES = 400, 128
_RIDGES = tuple(10.0**power for power in range(-12, 1))
_PAYS = 1.02  # the ratio of errors that a richer form must gain
_NEEDLESS = 0.02  # of the squared error, that dropping modes may add


class Trial(NamedTuple):
    """A model, and the samples (runs, K + 1) that it did not train on."""

    model: Dynamics
    held_out: Tensor


@dataclass(frozen=True)
class Targets:
    """Runs, and for each sample (runs, K + 1) its number among the basis's snapshots, or −1."""

    runs: Dataset
    numbers: Tensor
    basis: Basis

    @property
    def known(self) -> Tensor:
        return self.runs.observed & (self.numbers >= 0)

    def coordinates(self, at: Tensor) -> Tensor:
        return self.runs.y.new_tensor(self.basis.coordinates[to_numpy(self.numbers[at])])


class Fitted(NamedTuple):
    """Functions to all r coordinates of the basis."""

    function: Expansion
    alone: Expansion | None  # of z alone, if `function` reads u
    slope: Tensor  # (r, q), beyond the limits
    values: Tensor  # (N, r), of `function` on the runs


class _Choice(NamedTuple):
    mean_square: float  # of the errors on the held-out samples
    kernel: Kernel
    reads_inputs: bool
    ridge: float
    errors: Tensor  # (held-out samples of each trial in turn, r)


class DecoderSearch:
    """Chooses a form on the `trials`, and fits it to any model of the same runs.

    Args:
        targets: what to decode.
        trials: models, each with its held-out part.
        may_read_inputs: whether the decoder may depend on u directly.
        kernel: the user's, in place of a choice.
        pinned: whether the models rest at z = 0.

    Attributes:
        counted: for each trial, the samples (runs, K + 1) that it is judged on.
        kernel: that of the chosen form.
        errors: (samples, r), of the chosen form at the counted samples, trial by trial.
    """

    def __init__(
        self,
        targets: Targets,
        trials: Sequence[Trial],
        may_read_inputs: bool,
        kernel: Kernel | str | None,
        pinned: bool,
    ) -> None:
        self.targets, self._trials, runs = targets, trials, targets.runs
        self._z = [free_run(each.model, runs)[1] for each in trials]
        self.counted = [held & targets.known & counted_samples(model, runs).any(2) for model, held in trials]
        starts = targets.known & (torch.arange(runs.intervals + 1, device=runs.y.device) == 0)
        begin_at_rest = not self._z[0][:, 0].any() and bool((targets.coordinates(starts).abs() < 0.01).all())
        self._pinned = pinned and begin_at_rest
        self._lost = sum(
            float(targets.basis.lost[to_numpy(targets.numbers[each])].sum()) for each in self.counted
        )
        kernels = _kernels(trials[0].model) if kernel is None else [parse(kernel)]
        self._alone = self._choice = _simplest([self._tried(each, False) for each in kernels])
        if may_read_inputs and runs.nodes.shape[2]:
            kernels = [each for each in kernels if each is self._alone.kernel or type(each) is Linear]
            self._choice = _simplest([self._alone, _simplest([self._tried(each, True) for each in kernels])])
        self.kernel, self.errors = self._choice.kernel, self._choice.errors

    def fit(self, model: Dynamics) -> Fitted:
        z, u, c = self._samples(model, free_run(model, self.targets.runs)[1], self.targets.known)

        def fitted(choice: _Choice) -> Expansion:
            function, problem = self._problem(model, choice.kernel, choice.reads_inputs, z, u, c)
            function.weight.copy_(problem.solve(z.new_full((1,), choice.ridge)))
            return function

        function = fitted(self._choice)
        alone = fitted(self._alone) if self._choice.reads_inputs else None
        return Fitted(function, alone, self._slope(model, function, z, u, c), function(z, u))

    def decoder(self, model: Dynamics, fitted: Fitted) -> tuple[Decoder, Tensor]:
        """Returns it with as few modes as it needs, and the matrix (r, k) from the coordinates to those."""
        (function, alone, slope, values), basis = fitted, self.targets.basis
        _, sizes, axes = torch.linalg.svd(torch.linalg.qr(values / math.sqrt(len(values)), "r").R, False)
        needless = sizes.square().flip(0).cumsum(0) <= _NEEDLESS * self._choice.mean_square
        axes = axes[: max(len(sizes) - int(needless.sum()), min(model.order, len(sizes)))].T
        axes = axes * axes[axes.abs().argmax(0), torch.arange(axes.shape[1], device=axes.device)].sign()
        modes = np.empty((1 + axes.shape[1], len(basis.rest)))
        modes[0] = basis.rest
        basis.expand(to_numpy(axes.T), out=modes[1:])
        quantities = [
            e._asdict() | {"gain": float(gain)} for e, gain in zip(basis.quantities, basis.gains, strict=True)
        ]
        mesh = None if basis.mesh is None else torch.frombuffer(bytearray(basis.mesh), dtype=torch.uint8)
        functions = function.with_outputs(axes), None if alone is None else alone.with_outputs(axes)
        return Decoder(*functions, axes.T @ slope, torch.from_numpy(modes), quantities, None, mesh).to(
            axes.device
        ), axes

    def _tried(self, kernel: Kernel, reads_inputs: bool) -> _Choice:
        """Returns that form with its best ridge."""
        ridges = _RIDGES[:1] if type(kernel) is Linear else _RIDGES
        by_trial: dict[float, list[Tensor]] = {ridge: [] for ridge in ridges}
        for (model, held_out), counted, z in zip(self._trials, self.counted, self._z, strict=True):
            samples = self._samples(model, z, self.targets.known & ~held_out)
            function, problem = self._problem(model, kernel, reads_inputs, *samples)
            inside, true = model.envelope.within_limits(z[counted]), self.targets.coordinates(counted)
            beyond = (z[counted] - inside) @ self._slope(model, function, *samples).T
            terms = function.terms(inside, model.envelope.scaled_input(self.targets.runs.nodes[counted]))
            for ridge in list(by_trial):
                function.weight.copy_(problem.solve(z.new_full((1,), ridge)))
                by_trial[ridge].append(terms @ function.coefficients() + beyond - true)
                if ridge < 1 and function.cancellation() > MOST_CANCELLATION and not function.is_affine:
                    del by_trial[ridge]
        errors = {ridge: torch.cat(each) for ridge, each in by_trial.items()}
        squares = {
            ridge: (float(each.square().sum()) + self._lost) / len(each) for ridge, each in errors.items()
        }
        # The curve is flat near its least, and the larger ridge is the safer.
        near_least = (each for each in squares if squares[each] <= 1.005 * min(squares.values()))
        ridge = max(near_least, default=ridges[-1])
        return _Choice(squares[ridge], kernel, reads_inputs, ridge, errors[ridge])

    def _samples(self, model: Dynamics, z: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns some of the `allowed` samples of z, of the scaled u, and of the coordinates c."""
        places = (allowed & z.isfinite().all(2)).flatten().nonzero()[:, 0]
        some = torch.zeros_like(allowed)
        some.view(-1)[places[evenly_spaced(len(places), _SAMPLES, z.device)]] = True
        return (
            z[some],
            model.envelope.scaled_input(self.targets.runs.nodes[some]),
            self.targets.coordinates(some),
        )

    def _problem(
        self, model: Dynamics, kernel: Kernel, reads_inputs: bool, z: Tensor, u: Tensor, c: Tensor
    ) -> tuple[Expansion, RidgeProblem]:
        most = min(_MONOMIALS if isinstance(kernel, Polynomial) else _CENTRES, len(z) // SAMPLES_PER_WEIGHT)
        constraints, u = (
            Constraints(torch.ones_like(z[0]), self._pinned, model.states),
            u if reads_inputs else u[:, :0],
        )
        function = (
            Form(kernel, kernel, centres=most).blank(kernel, z, u, c, constraints).requires_grad_(False)
        )
        function.scale.fill_(1)  # the coordinates share the field's norm
        return function, RidgeProblem(function.features(z, u), c, function.affine.size)

    def _slope(self, model: Dynamics, like: Expansion, z: Tensor, u: Tensor, c: Tensor) -> Tensor:
        """Returns that of the best affine decoder, (r, q)."""
        function, problem = self._problem(model, Linear(), like.n_inputs > 0, z, u, c)
        return problem.solve(z.new_ones(1))[function.affine.state_features].T.contiguous()


def errors_in_free_run(model: Dynamics, fitted: Fitted, targets: Targets) -> Tensor:
    """Returns those of the coordinates, (known samples, r)."""
    z, known = free_run(model, targets.runs)[1], targets.known
    found = amplitudes(fitted.function, fitted.slope, model.envelope, z[known], targets.runs.nodes[known])
    return found - targets.coordinates(known)


def _simplest(choices: Sequence[_Choice]) -> _Choice:
    """The `choices` run from the simplest to the richest."""
    best, *richer = choices
    for each in richer:
        if _PAYS**2 * each.mean_square < best.mean_square:
            best = each
    return best


def _kernels(model: Dynamics) -> list[Kernel]:
    """Returns the simplest first.

    With few states a field lies on a much curved surface, which takes Gaussians.
    """
    width = math.sqrt(model.order)
    polynomials: list[Kernel] = [Linear(), Polynomial(2, 2 * width), Polynomial(3, 2 * width)]
    return (
        polynomials
        if model.states.n_unlimited
        else [*polynomials, Gaussian(1.5 * width), Gaussian(0.5 * width)]
    )
