"""The cascaded tanks as a textbook has them: Bernoulli's law, four unknown constants and an overflow."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

import kbrtorch as kbr

BRIM = 10.0  # of both tanks, in the sensor's volts
# Each tank empties within a minute or several, and the pump's 3 V fill them by about a half.
RANGES = {"pump": (0.02, 0.07), "upper outlet": (0.025, 0.08), "lower outlet": (0.025, 0.08), "spill": (0, 1)}


def rates(x: Tensor, u: Tensor) -> Tensor:
    """The tanks are alike. Of what the upper one spills, a share lands in the lower one."""
    voltage, pump, upper, lower, share = u.unbind(-1)
    roots, spills = x.clamp_min(1e-3).sqrt().unbind(-1), (0.5 * softplus(x - BRIM, 10)).unbind(-1)
    onward = upper * roots[0]
    return torch.stack(
        [pump * voltage - onward - spills[0], onward + share * spills[0] - lower * roots[1] - spills[1]], -1
    )


def textbook_model(**settings: object) -> kbr.ReducedODE:
    low, high = np.array(list(RANGES.values())).T
    rest, names = [2.5, *(low + high) / 2], ["voltage", *RANGES]
    system = kbr.System(rates, lambda x: x[..., 1:], 2, 5, x_rest=5, u_rest=rest, input_names=names)
    t, runs = 4.0 * np.arange(301), 96
    voltages = kbr.random_inputs(t, 0.3, 6.5, runs, hold=(10, 150), rest=2.5)
    constants = torch.tensor(np.random.default_rng(0).uniform(low, high, (runs, 1, len(low))))
    return kbr.reduce(
        system, t, torch.cat([voltages, constants.expand(-1, len(t), -1)], 2), order=2, **settings
    )
