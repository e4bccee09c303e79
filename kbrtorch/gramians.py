"""Samples of the controllability and observability Gramians, with their quadrature weights."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kbrtorch.kernels import Kernel
from kbrtorch.solvers.adjoint import output_gradients
from kbrtorch.solvers.equations import step_scale
from kbrtorch.support.arrays import CPU, ArrayLike, as_times, as_vector, check_count, evenly_spaced, identity
from kbrtorch.support.devices import offloaded
from kbrtorch.support.memory import check_memory
from kbrtorch.systems.linear import LinearSystem
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories

__all__ = ["Probes", "Samples", "controllability", "graded_times", "gradients", "observability", "states"]

MOST_KERNEL_SAMPLES = 4000
_MOST_STARTS = 2000
_RUN_SAMPLES = 2000
_LAGS = 24


@dataclass(frozen=True)
class Samples:
    """Vectors whose weighted outer products sum to a Gramian."""

    points: Tensor  # (N, n): states less the rest point, or observability vectors
    weights: Tensor  # (N,)
    anchors: Tensor | None = None  # (N, n): for gradients, where they were taken, less the rest point

    def factor(self) -> Tensor:
        """F (N, n), with Fᵀ F the Gramian."""
        return self.weights.sqrt()[:, None] * self.points

    def gramian(self) -> Tensor:
        """Σ w x xᵀ, (n, n)."""
        return self.factor().T @ self.factor()

    def kernel_matrix(self, kernel: Kernel) -> Tensor:
        """K_c or K_o, (N, N)."""
        self.check_size()
        return kernel(self.points, self.points).detach()

    def check_size(self) -> None:
        if len(self.points) > MOST_KERNEL_SAMPLES:
            raise ValueError(
                f"A kernel matrix of {len(self.points)} samples is past the limit of {MOST_KERNEL_SAMPLES}. "
                "Use fewer times, amplitudes or rotations, or a linear kernel."
            )


@dataclass(frozen=True)
class Probes:
    """The impulses and initial conditions to respond to: every amplitude, sign and rotation of each axis.

    Args:
        amplitudes: areas of the impulses, and sizes of the initial conditions.
        signs: each is 1 or −1.
        rotations: how many random orthogonal bases to use besides the coordinate axes.
        seed: for the rotations.
    """

    amplitudes: Sequence[float] = (1.0,)
    signs: Sequence[int] = (1,)
    rotations: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        check_count(self.rotations, "rotations", 0)
        if not self.amplitudes or min(self.amplitudes) <= 0 or not self.signs or set(self.signs) - {1, -1}:
            raise ValueError(f"amplitudes must be positive and signs 1 or -1, got {self}.")

    def __len__(self) -> int:
        return len(self.amplitudes) * len(self.signs) * (1 + self.rotations)

    def bases(self, like: Tensor) -> Iterator[tuple[float, Tensor]]:
        """Each signed amplitude with each orthogonal basis for vectors like `like`."""
        random = np.random.default_rng(self.seed)
        for rotation in range(1 + self.rotations):
            basis = identity(len(like), like)
            if rotation:
                basis = torch.linalg.qr(like.new_tensor(random.standard_normal(basis.shape))).Q
            yield from ((sign * amplitude, basis) for amplitude in self.amplitudes for sign in self.signs)


def controllability(
    system: System, t: ArrayLike, probes: Probes | None = None, *, scale: ArrayLike = 1.0
) -> Samples:
    """Impulse responses at times t. An impulse moves the state by area · `scale` (m,) · ∂ẋ/∂u."""
    probes, times = probes or Probes(), as_times(t, system.device)
    areas = as_vector(scale, "scale", system.n_inputs, system.device)
    directions = system.equations.input_directions(system.x_rest, system.u_rest, step_scale(system.u_rest))
    sizes, bases = zip(*probes.bases(areas), strict=True)
    kicks = torch.cat([size * (basis * areas) @ directions for size, basis in zip(sizes, bases, strict=True)])
    x = _release(system, times, kicks.detach(), states=True).x
    assert x is not None
    strength = times.new_tensor(sizes).repeat_interleave(system.n_inputs).square() * len(probes)
    return Samples((x - system.x_rest).flatten(0, 1), (quadrature(times) / strength[:, None]).flatten())


def observability(
    system: System, t: ArrayLike, probes: Probes | None = None, *, scale: ArrayLike = 1.0
) -> Samples:
    """For each time and output, its responses to the n initial conditions, which have sizes `scale` (n,)."""
    probes, times = probes or Probes(), as_times(t, system.device)
    if isinstance(system, LinearSystem) and not probes.rotations:
        dual = controllability(system.dual(), times, probes)  # p runs in place of n
        mass = system.equations.mass
        return Samples(dual.points if mass is None else mass.transposed().times(dual.points), dual.weights)
    if system.n_states > _MOST_STARTS:
        raise ValueError(
            f"Initial-condition responses take a run for each of the {system.n_states} states, past the "
            f"limit of {_MOST_STARTS}. Use method='gradient'."
        )
    units = as_vector(scale, "scale", system.n_states, system.device)
    points, weights = [], []
    for size, basis in probes.bases(units):
        y = _release(system, times, size * basis * units, states=False).y - system.y_rest
        points.append(y.permute(2, 1, 0).flatten(0, 1) @ basis / units)
        weights.append(quadrature(times).repeat(system.n_outputs) / (size**2 * len(probes)))
    return Samples(torch.cat(points), torch.cat(weights))


def _release(system: System, t: Tensor, offsets: Tensor, states: bool) -> Trajectories:
    numbers = 4 * len(offsets) * len(t) * (system.n_states if states else system.n_outputs)
    check_memory(numbers, "Sampling the Gramians", "Use fewer times, amplitudes or rotations.")
    at_rest = system.u_rest.expand(len(offsets), len(t), -1)
    return system.simulate(t, at_rest, x0=system.x_rest + offsets, states=states, tolerance=1e-6)


def states(x: Tensor, rest: Tensor) -> Samples:
    """Up to 2000 of the states x (..., n) that typical inputs reach."""
    flat = x.flatten(0, -2)
    chosen = np.random.default_rng(0).permutation(len(flat))[:_RUN_SAMPLES]
    return Samples(flat[chosen] - rest, flat.new_full((len(chosen),), 1 / len(chosen)))


def gradients(system: System, runs: Trajectories, weights: ArrayLike | None = None) -> Samples:
    """Gradients of later outputs by the state, along `runs`. Each counts equally, or by its `weights`."""
    if runs.x is None:
        raise ValueError("Gradients are taken along runs with states. Simulate with states=True.")
    u, x, y = (values if values.ndim == 3 else values[None] for values in (runs.u, runs.x, runs.y))
    size = (y - system.y_rest).square().mean((0, 1)).sqrt()
    size = size if weights is None else size / size.new_tensor(weights)
    count = system.n_outputs * math.ceil((32 if system.n_states <= _MOST_STARTS else 8) / system.n_outputs)
    directions = (1 / torch.where(size > 0, size, torch.inf)).diag().repeat(count // system.n_outputs, 1)
    lags = graded_lags(len(runs.t) - 1, _LAGS, system.device)
    arguments = system.equations, runs.t, u, x, directions, lags
    found, anchors, indices = offloaded(output_gradients, *arguments, numbers=system.numbers_in_torch(count))
    return Samples(
        found, quadrature(lags.to(found))[indices] / (count * len(runs.t)), anchors - system.x_rest
    )


def graded_lags(longest: int, count: int, device: torch.device) -> Tensor:
    """At most `count` whole numbers from 0 to `longest`, closest together near 0."""
    return (evenly_spaced(10_000, count, device).div(9999).square() * longest).round().long().unique()


def quadrature(t: Tensor) -> Tensor:
    """Trapezoid weights for the times t."""
    return torch.cat([t[:1], t, t[-1:]]).unfold(0, 3, 1)[:, ::2].diff()[:, 0] / 2


def graded_times(fastest: float, horizon: float, samples: int = 800) -> Tensor:
    """About `samples` times from 0 to `horizon` or a little past it, finest below the time scale `fastest`.

    The step doubles whenever the time does, so every time scale gets the same number of samples.
    """
    if not 0 < fastest <= horizon:
        raise ValueError(f"Expected 0 < fastest <= horizon, got {fastest} and {horizon}.")
    octaves = math.ceil(math.log2(horizon / fastest))
    count = max(2, samples // (octaves + 1))
    ramp = torch.arange(1, count + 1, dtype=torch.float64, device=CPU) / count
    return fastest * torch.cat([ramp[:1] * 0, ramp, *(2.0**k * (1 + ramp) for k in range(octaves))])


def settling_times(system: System, samples: int, horizon: float | None = None) -> Tensor:
    """A graded grid from the fastest mode at rest to `horizon`, or to the death of the slowest mode."""
    rates = system.equations.rates(system.x_rest, system.u_rest)
    fastest = abs(rates).max()
    decay = -rates.real[-rates.real > 1e-9 * fastest]
    if horizon is None:
        if not len(decay):
            raise ValueError("No mode of the system decays at rest, so it has no horizon of its own. Pass t.")
        horizon = 8 / decay.min()
        if len(decay) < len(rates):
            warnings.warn(
                f"Some modes do not decay at rest, so the Gramians end at {horizon:.3g}. Pass t to choose.",
                stacklevel=3,
            )
    return graded_times(1 / max(fastest, 1 / horizon), horizon, samples)
