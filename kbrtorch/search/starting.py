"""Letting a model begin from the same few numbers as its black box, whose states it already encodes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from kbrtorch.data.drive import make_drive
from kbrtorch.kernels import Gaussian
from kbrtorch.reduced.encoder import StartMap
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.regression.rls import fit_rls
from kbrtorch.support.arrays import CPU, ArrayLike, as_tensor, as_times, evenly_spaced, spread
from kbrtorch.systems.simulator import Simulator

_STARTS, _SAMPLES = 40, 3


@torch.no_grad()
def encode_starts(model: ReducedODE, source: Simulator, times: Any, x0: ArrayLike | None) -> None:
    """From the first states of very short runs, that begin at x0 and between its rows."""
    usual, encoder, random = source.x_start, model.encoder, np.random.default_rng(0)
    if x0 is None or usual is None or encoder is None or isinstance(encoder, StartMap):
        return
    t, starts = as_times(times, CPU), as_tensor(x0, "x0", CPU).view(-1, len(usual))
    first, second = (starts[random.integers(len(starts), size=_STARTS)] for _ in range(2))
    between = first.lerp(second, starts.new_tensor(random.random((_STARTS, 1))))
    tried = torch.cat([usual[None], starts[evenly_spaced(len(starts), _STARTS, "cpu")], between]).unique(
        dim=0
    )
    u = source.u_rest.expand(len(tried), len(t[:_SAMPLES]), -1)
    runs = source.outcomes(make_drive(t[:_SAMPLES], u, None), tried, None, None)
    good = [k for k, each in enumerate(runs) if each.failure is None]
    if len(good) < len(usual) + 2 and len(good) < len(tried):
        raise ValueError(
            f"The simulator fails on a run of {_SAMPLES} samples, which its starts are read from."
        )
    x, tried = torch.from_numpy(np.stack([runs[k].x[0] for k in good])), tried[good]
    if x.shape == tried.shape and torch.allclose(x, tried):  # they are its states
        return
    units = spread(tried)
    fit = fit_rls(
        (tried - usual) / units,
        model.encode(x),
        kernel=Gaussian(2 * math.sqrt(len(usual))),
        centres=len(x) // 3,
    )
    model.encoder = StartMap(encoder, fit.function, usual, units)
    model.envelope.z_rest.copy_(
        model.envelope.z_rest if model.closure.regression.pinned else model.encode(usual)
    )
