"""Letting a model begin from the same few numbers as its black box does."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.maps import CompressedMap
from kbrtorch.data.drive import make_drive
from kbrtorch.kernels import Gaussian
from kbrtorch.model.encoder import StartMap
from kbrtorch.regression.rls import fit_rls
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.sources.maps import SourceMap, Training
from kbrtorch.support.arrays import CPU, ArrayLike, as_tensor, evenly_spaced, spread
from kbrtorch.systems.simulator import Simulator

_STARTS, _SAMPLES = 40, 3


@dataclass(frozen=True)
class StartsAsHistories(SourceMap):
    """The black box shows no states, so histories of its signals stood for them.

    Attributes:
        usual: (k,), its usual start, or None if all runs began there. The model then needs no encoder.
        matrix: takes the difference from that start to the first history of a run.
    """

    usual: Tensor | None
    matrix: Tensor

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        if self.usual is None or model.encoder is None:
            model.encoder = None
        else:
            model.encoder = CompressedMap(self.matrix, self.usual, model.encoder)
            model.info["encodes_starts"] = True
        return model


@dataclass(frozen=True)
class StartsAsStates(SourceMap):
    """The first states stood for the starts `x0`.

    Very short runs, from those and between them, relate the two.
    """

    source: Simulator
    t: Tensor
    x0: ArrayLike

    @torch.no_grad()
    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        usual, encoder = self.source.x_start, model.encoder
        if usual is None or encoder is None or not training.data.has_states:
            return model
        starts, x = self._first_states(usual)
        if x.shape == starts.shape and torch.allclose(x, starts):  # the starts are its states
            return model
        units, kernel = spread(starts), Gaussian(2 * math.sqrt(len(usual)))
        fit = fit_rls((starts - usual) / units, model.encode(x), kernel=kernel, centres=len(x) // 3)
        model.encoder = StartMap(encoder, fit.function, usual, units)
        if not training.data.pinned:
            model.envelope.z_rest.copy_(model.encode(usual))
        return model

    def _first_states(self, usual: Tensor) -> tuple[Tensor, Tensor]:
        """Returns some starts, and the states that they lead to. The outputs stand for a field's states."""
        random, given = np.random.default_rng(0), as_tensor(self.x0, "x0", CPU).view(-1, len(usual))
        first, second = (given[random.integers(len(given), size=_STARTS)] for _ in range(2))
        between = first.lerp(second, given.new_tensor(random.random((_STARTS, 1))))
        starts = torch.cat([usual[None], given[evenly_spaced(len(given), _STARTS, CPU)], between]).unique(
            dim=0
        )
        t = self.t[:_SAMPLES]
        drive = make_drive(t, self.source.u_rest.expand(len(starts), len(t), -1), None)
        runs = {
            k: run for k, run in enumerate(self.source.outcomes(drive, starts, None, None)) if not run.failure
        }
        if len(runs) < min(len(usual) + 2, len(starts)):
            raise ValueError(
                f"The simulator fails on a run of {_SAMPLES} samples, which its starts are read from."
            )
        x = np.stack([(run.x if run.x.size else run.y)[0] for run in runs.values()])
        return starts[list(runs)], torch.from_numpy(x)
