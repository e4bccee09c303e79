"""What a model knows of its own errors. Variances of outputs are relative to y_scale²."""

from __future__ import annotations

from torch import Tensor, nn


class Bands(nn.Module):
    """The variance of a sample's error is a weighted sum of the signs of trouble in `bands.signs`.

    Args:
        draws: (S, unknowns), from the posterior of the weights about the trained ones.
        weights: (signs, p), none negative.
        time_constants: over which the signs look back.
        spreads: (q,), of the states about rest.
    """

    draws: Tensor
    weights: Tensor
    spreads: Tensor

    def __init__(self, draws: Tensor, weights: Tensor, time_constants: list[float], spreads: Tensor) -> None:
        super().__init__()
        self.time_constants = time_constants
        for name, values in {"draws": draws, "weights": weights, "spreads": spreads}.items():
            self.register_buffer(name, values)


class NoiseLevels(nn.Module):
    """For the Kalman filter.

    Args:
        sensors: (p,), the variance of the white part of the outputs' errors.
        mismatch: (p,), that of the rest of them, as far as no disturbance of the states explains it.
        states: (2, q), the variance that disturbances keep each state at, and the rate at which they do.
        prior: (1 + m + q, q): the regression of the state on (1, scaled u), and the covariance about that.
        correlation: (q, q), of the states' disturbances.
        alertness: a surprise whose square, times this, exceeds its expected variance is the state's.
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
        for name, values in zip(
            NoiseLevels.__annotations__, (sensors, mismatch, states, prior, correlation), strict=True
        ):
            self.register_buffer(name, values)
