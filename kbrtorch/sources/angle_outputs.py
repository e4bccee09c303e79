"""Giving the system's own periodic outputs to a model that has learned the angle and the waves' shapes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.kernels import UNSEEN, Kernel, Periodic, Polynomial
from kbrtorch.model.blocks import Affine, Sections
from kbrtorch.model.channels import Channels
from kbrtorch.model.envelope import unlimited
from kbrtorch.model.expansion import Expansion
from kbrtorch.regression.rls import RIDGES, fit_terms, output_scale, sections_among
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import error_of, free_run
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.sources.angles import Angle
from kbrtorch.sources.maps import SourceMap
from kbrtorch.support.arrays import evenly_spaced, identity, pad, spread

_SAMPLES, _CENTRES, _DEGREES = 4000, 300, 3
_SHARE = 0.3  # of the model's own error, that a smaller kernel may add


@dataclass(frozen=True)
class AngleOutputs(SourceMap):
    """The periodic outputs were replaced by the `angle` and the waves' shapes. `channels` are the user's."""

    angle: Angle
    channels: Channels

    @property
    def keeps_outputs(self) -> bool:
        return False

    @torch.no_grad()
    def before_assessment(self, model: ReducedODE, data: TrainingData) -> TrainingData:
        """The new output map is a combination of the old outputs, plus sections of a periodic kernel."""
        angle, envelope, old, restored = self.angle, model.envelope, model.output_map, self._restored(data)
        z, u = _samples(model, data.runs)
        scale = restored.blank_envelope(model.order).y_scale
        combination = z.new_zeros(model.n_outputs, len(scale))
        combination[: int((~angle.periodic).sum())] = identity(len(scale), z)[~angle.periodic]
        combination[-1, angle.periodic] = angle.trend
        combination *= envelope.y_scale[:, None] / scale

        frequencies = _frequencies(model, z, u)
        z[:, 0] += z.new_tensor(np.random.default_rng(0).uniform(0, 2 * math.pi, len(z))) / frequencies[0]
        y, u = angle.periodic_outputs(model.output(z, u)), envelope.scaled_input(u)[:, : old.n_inputs]
        targets = ((y - restored.y_shift) / scale - old(z, u) @ combination)[:, angle.periodic]
        waves = _fit_waves(
            z, u, targets, Periodic(frequencies, angle.harmonics), old.pinned, model.validation_error
        )

        model.output_map = old.with_outputs(combination).plus(
            waves.with_outputs(identity(len(scale), z)[angle.periodic])
        )
        envelope.y_shift, envelope.y_scale = restored.y_shift.clone(), scale
        envelope.y_limits = unlimited(scale)
        envelope.output_slope, model.n_outputs = combination.T @ envelope.output_slope, len(scale)
        envelope.output_input_slope = combination.T @ envelope.output_input_slope
        model.channels = self.channels
        model.validation_error = error_of(model, restored.folds[0].validation)
        return restored

    def _restored(self, data: TrainingData) -> TrainingData:
        def restored(runs: Dataset) -> Dataset:
            return replace(runs, y=torch.stack(list(map(self.angle.periodic_outputs, runs.y))))

        test, varied = (None if each is None else restored(each) for each in (data.test, data.varied))
        return replace(
            data,
            runs=restored(data.runs),
            folds=[Fold(*map(restored, each)) for each in data.folds],
            y_shift=self.angle.system.y_rest,
            channels=self.channels,
            test=test,
            varied=varied,
        )


def _samples(model: ReducedODE, runs: Dataset) -> tuple[Tensor, Tensor]:
    z, u = free_run(model, runs)[1][runs.observed], runs.nodes[runs.observed]
    inside = (z == model.envelope.within_limits(z)).all(1).nonzero()[:, 0]
    some = inside[evenly_spaced(len(inside), _SAMPLES, z.device)]
    return z[some], u[some]


def _frequencies(model: ReducedODE, z: Tensor, u: Tensor) -> Tensor:
    """Returns the slopes of the angle by z and by the output map's inputs.

    That by the integrator is exact.
    """
    angles, first = model.output(z, u)[:, -1], identity(model.order, z)[0]
    exact = model.output(z[0] + first, u[0])[-1] - angles[0]
    others = torch.linalg.pinv(pad(z[:, 1:], (0, 1), value=1)) @ (angles - exact * z[:, 0])
    return pad(torch.cat([exact[None], others[:-1]]), (0, model.output_map.n_inputs))


def _fit_waves(
    z: Tensor, u: Tensor, targets: Tensor, periodic: Periodic, pinned: bool, own_error: float
) -> Expansion:
    """The periodic kernel is multiplied by a polynomial one of the other states, of the least degree."""
    lengths = spread(torch.cat([z, u], 1)) * math.sqrt(z.shape[1] + u.shape[1])
    lengths[0], fits = UNSEEN, []
    kernels: list[Kernel] = [periodic, *(periodic * Polynomial(k + 1, lengths) for k in range(_DEGREES))]
    for kernel in kernels:
        affine = Affine(z.shape[1], u.shape[1], pinned)
        sections: Sections | None = sections_among(z, u, kernel, _CENTRES, control_affine=False)
        function = Expansion.of_zeros(output_scale(targets), [affine, sections])
        allowed = np.ones(function.weight.shape, bool)
        allowed[affine.state_features.start] = False  # the least slope on the angle would grow without end
        function.restrict(allowed)
        fit = fit_terms(function, function.terms(z, u), targets, RIDGES)[0]
        fits.append((float(fit.leave_one_out.amin(0).max().sqrt()), function))
        if fits[-1][0] < _SHARE * own_error:
            break
    least = min(error for error, _ in fits)
    return next(function for error, function in fits if error <= (1 + _SHARE) * least)
