"""What a model knows of its own errors. Variances of outputs are relative to y_scale²."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from kbrtorch.model.storage import storable


@storable
class Bands(nn.Module):
    """The variance of a sample's error is a weighted sum of the regressors in `runtime/bands.py`.

    Six regressors come first, and one more if errors can accumulate. Then each time constant has one for
    each input, and one for all inputs together.

    Args:
        draws: (S, size), from the posterior of the trained parameters, less their trained values.
        weights: (regressors, p), none negative.
        time_constants: those of the low-pass filters in the regressors.
        spreads: (q,), of the states about rest.
    """

    POSTERIOR, CONSTANT = 0, 2  # the places of two regressors
    N_TIME_CONSTANTS = 4

    draws: Tensor
    weights: Tensor
    spreads: Tensor

    def __init__(self, draws: Tensor, weights: Tensor, time_constants: list[float], spreads: Tensor) -> None:
        super().__init__()
        self.time_constants = time_constants
        for name, values in {"draws": draws, "weights": weights, "spreads": spreads}.items():
            self.register_buffer(name, values)

    def n_regressors(self, n_inputs: int, has_drift: bool) -> int:
        return (7 if has_drift else 6) + len(self.time_constants) * (n_inputs + 1)

    @classmethod
    def split_by_input(cls, weights: Tensor, n_inputs: int) -> tuple[Tensor, Tensor, Tensor]:
        """Splits (regressors,) into the first ones, those of single inputs, and those of all together."""
        first, filtered = weights.tensor_split([len(weights) - cls.N_TIME_CONSTANTS * (n_inputs + 1)])
        by_time_constant = filtered.view(cls.N_TIME_CONSTANTS, n_inputs + 1)
        return first, by_time_constant[:, :-1], by_time_constant[:, -1:]

    @staticmethod
    def join_by_input(first: Tensor, by_input: Tensor, together: Tensor) -> Tensor:
        """The inverse of `split_by_input`."""
        return torch.cat([first, torch.cat([by_input, together], 1).flatten()])

    @classmethod
    def for_inputs(cls, weights: Tensor, n_inputs: int, kept: Sequence[int]) -> Tensor:
        """Returns the weights (regressors,) for a model that has only the `kept` ones of its inputs."""
        first, by_input, together = cls.split_by_input(weights, n_inputs)
        return cls.join_by_input(first, by_input[:, list(kept)], together)


@storable
class NoiseLevels(nn.Module):
    """The noise model of the Kalman filter.

    Args:
        sensors: (p,), the variance of the white part of the outputs' errors.
        mismatch: (p,), the variance of their other part, as far as no process noise explains it.
        states: (2, q), the stationary variance that process noise gives each state, and its rate of decay.
        prior: (1 + m + q, q), the regression of the state on (1, scaled u), and the covariance about that.
        correlation: (q, q), of the process noise.
        alertness: if a squared innovation, times this, exceeds its expected variance, the filter inflates the
            state's covariance.
    """

    sensors: Tensor
    mismatch: Tensor
    states: Tensor
    prior: Tensor
    correlation: Tensor

    def __init__(
        self,
        sensors: Tensor,
        mismatch: Tensor,
        states: Tensor,
        prior: Tensor,
        correlation: Tensor,
        alertness: float,
    ) -> None:
        super().__init__()
        self.alertness = alertness
        buffers = sensors, mismatch, states, prior, correlation
        for name, values in zip(NoiseLevels.__annotations__, buffers, strict=True):
            self.register_buffer(name, values)
