"""Small simulated fields of our own, on which the defaults for fields are chosen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

import kbrtorch as kbr

CELLS = 96
_PLACES = (np.arange(CELLS) + 0.5) / CELLS
_SECOND = CELLS**2 * (np.eye(CELLS, k=1) + np.eye(CELLS, k=-1) - 2 * np.eye(CELLS))
_FIRST = CELLS / 2 * (np.eye(CELLS, k=1) - np.eye(CELLS, k=-1))
_ONE = np.eye(CELLS)


class Medium(NamedTuple):
    """ẋ = A x + nonlinear(x) + B u from x = 0, of which the first `shown` entries are recorded."""

    A: np.ndarray
    nonlinear: Callable[[np.ndarray], np.ndarray]
    B: np.ndarray
    order: int
    horizon: float
    hold: tuple[float, float]
    shown: int | None = None

    def runs(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """t, u and x, by Strang splitting."""
        t, ones = np.linspace(0, self.horizon, 151), np.ones(self.B.shape[1])
        u, step = kbr.random_inputs(t, -ones, ones, count, hold=self.hold, seed=seed).numpy(), t[1] / 16
        x = np.zeros((count, len(self.A)))
        half, frames = expm(self.A * step / 2).T, [x]
        for pushes in u.swapaxes(0, 1)[:-1] @ self.B.T:
            for _ in range(16):
                x = x @ half
                x = (x + step * (self.nonlinear(x + step / 2 * (self.nonlinear(x) + pushes)) + pushes)) @ half
            frames.append(x)
        return t, u, np.stack(frames, 1)[..., : self.shown]


def _bumps(*middles: float, width: float = 0.06) -> np.ndarray:
    return np.exp(-np.square((_PLACES[:, None] - middles) / width))


def _on_first(B: np.ndarray) -> np.ndarray:
    return np.vstack([B, 0 * B])


def shedding() -> Medium:
    """The complex Ginzburg–Landau equation, a model of a wake, beyond its global instability."""
    A = (1 - 1j) * _SECOND / 2500 - (2 + 0.4j) * _FIRST / 50 + np.diag(0.52 - 12.5 * (_PLACES - 0.35) ** 2)

    def nonlinear(x: np.ndarray) -> np.ndarray:
        wave = x[:, :CELLS] + 1j * x[:, CELLS:]
        rate = -(1 + 0.5j) * abs(wave) ** 2 * wave
        return np.hstack([rate.real, rate.imag])

    real = np.block([[A.real, -A.imag], [A.imag, A.real]])
    return Medium(real, nonlinear, _on_first(0.02 * _bumps(0.15, 0.3, width=0.03)), 6, 120, (3, 20))


def brusselator() -> Medium:
    """A reaction with diffusion, about a steady state that gives way to oscillation."""
    A = np.block([[0.01 * _SECOND + 1.9 * _ONE, _ONE], [-2.9 * _ONE, 0.005 * _SECOND - _ONE]])

    def nonlinear(x: np.ndarray) -> np.ndarray:
        a, b = np.split(x, 2, 1)
        rate = 2.9 * a**2 + 2 * a * b + a**2 * b
        return np.hstack([rate, -rate])

    return Medium(A, nonlinear, _on_first(0.15 * _bumps(0.25, 0.7, width=0.1)), 8, 30, (1, 6))


def fronts() -> Medium:
    """Burgers' equation, whose steep fronts suit no few modes."""
    return Medium(0.01 * _SECOND, lambda x: -(x**2 / 2) @ _FIRST.T, 2 * _bumps(0.3, 0.65), 6, 6, (0.2, 1.2))


def string() -> Medium:
    """A damped string on a stiffening bed, of which only the displacement is seen."""
    A = np.block([[0 * _ONE, _ONE], [_SECOND, 0.004 * _SECOND - 0.6 * _ONE]])

    def nonlinear(x: np.ndarray) -> np.ndarray:
        return np.hstack([0 * x[:, CELLS:], -30 * x[:, :CELLS] ** 3])

    return Medium(A, nonlinear, _on_first(12 * _bumps(0.3, 0.8, width=0.1))[::-1], 8, 10, (0.3, 2), CELLS)


def ignition() -> Medium:
    """A bar that makes more heat, the hotter it is, up to a limit."""
    return Medium(
        0.05 * _SECOND - _ONE, lambda x: 2 * x**2 / (1 + x**2), 5 * _bumps(0.2, 0.5, 0.8), 6, 8, (0.3, 2)
    )


MEDIA = {each.__name__: each for each in (shedding, brusselator, fronts, string, ignition)}
