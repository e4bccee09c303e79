"""A batched adaptive solver in which every run has its own step, and that notices stiffness.

Held inputs jump at every grid time. SciPy's multistep solvers start again from first order at each
jump, and solvers that share one step make every run pay for every other run's jumps.
"""

from __future__ import annotations

from typing import Protocol

import torch
from scipy.integrate import RK45
from torch import Tensor

from kbrtorch.errors import SimulationError
from kbrtorch.solvers.sparse import Factor, Mass

# RODAS (Hairer and Wanner): L-stable, order 4, and its last stage is the error estimate.
_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STATE_WEIGHTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_MASS_WEIGHTS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_STAGE_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)

_MOST_STEPS = 20_000  # in one interval
_STIFF_STEPS = 20  # explicit steps at the edge of stability, in one interval, before going implicit


class Flow(Protocol):
    """E ẋ = force(x, τ) over one interval, where τ (runs, 1) goes from 0 to 1 and `runs` picks rows."""

    autonomous: bool

    def force(self, x: Tensor, fraction: Tensor, runs: Tensor) -> Tensor: ...

    def linearised(self, x: Tensor, fraction: Tensor, runs: Tensor, size: Tensor) -> Factor:
        """Maps shifts (runs,) to a solver for shift · E − ∂force/∂x. `size` is how far each state moves."""


class Integrator:
    """Advances runs (runs, n) interval by interval: Dormand–Prince until they prove stiff, then RODAS.

    Errors are measured against how far each state has moved from `origin` so far, so units do not matter.
    """

    def __init__(
        self, x: Tensor, origin: Tensor, mass: Mass | None, tolerance: float, *, halving: bool = False
    ) -> None:
        self.origin, self.mass, self.tolerance = origin, mass, tolerance
        self.halving = halving  # only steps of 2⁻ᵏ intervals, so that a linear system reuses its factors
        self.stiff = False
        self.floor = 1e-7  # states smaller than this share of the largest may be rounding noise
        self.reach = (x - origin).abs()
        self._steps = x.new_full((len(x), 1), torch.inf)
        self._tableau = x.new_tensor([[*row, 0.0] for row in RK45.A] + [list(RK45.B)])
        self._error_weights = x.new_tensor(RK45.E)

    def advance(
        self, flow: Flow, x: Tensor, start: float, duration: float, moving: int | None = None
    ) -> Tensor:
        """x at the end of the interval. With `moving`, only that many of its first rows move."""
        x, done = x.clone(), torch.zeros_like(self._steps)
        runs = torch.arange(moving or len(x), device=x.device)
        limited = 0
        for _ in range(_MOST_STEPS):
            here, fraction = x[runs], done[runs]
            share = self._share(self._steps[runs] / duration, 1 - fraction)
            if self.stiff:
                there, error = self._implicit_step(flow, here, fraction, share, duration, runs)
            else:
                there, error, at_limit = self._explicit_step(flow, here, fraction, share, duration, runs)
                limited += at_limit
            reach = torch.maximum(self.reach[runs], (there - self.origin).abs())
            excess = (error.abs() / self._error_scale(reach)).amax(1, keepdim=True)
            # RODAS's estimate is some ten times more pessimistic, as measured on diffusion problems.
            excess = excess.nan_to_num(1e10, 1e10) / (self.tolerance * (10 if self.stiff else 1))
            accepted = excess <= 1
            growth = (0.9 * excess ** (-0.25 if self.stiff else -0.2)).clamp(0.1, 5.0)
            self._steps[runs] = share * duration * growth
            if not accepted.all():
                there, reach = there.where(accepted, here), reach.where(accepted, self.reach[runs])
            x[runs], self.reach[runs], done[runs] = there, reach, fraction + share * accepted
            stuck = (share < 1e-13)[:, 0] | (reach.amax(1) > 1e100)
            if stuck.any():
                run = int(runs[stuck][0])
                raise SimulationError(
                    f"the system blows up, or f is not finite (largest state {x[run].abs().max():.3g}). "
                    "Use smaller inputs or a shorter horizon, or check f.",
                    run,
                    start + duration * float(done[run]),
                )
            self.stiff |= limited >= _STIFF_STEPS
            runs = runs[done[runs, 0] < 1 - 1e-14]
            if not len(runs):
                return x
        raise SimulationError(
            f"{_MOST_STEPS} steps did not cross one interval of t. Use a finer t, or smooth the jumps in f.",
            int(runs[0]),
            start + duration * float(done[runs[0]]),
        )

    def _share(self, wanted: Tensor, left: Tensor) -> Tensor:
        if self.halving:
            return torch.minimum(wanted, left).log2().floor().exp2()
        return left / (left / wanted).ceil().clamp_min(1)

    def _error_scale(self, reach: Tensor) -> Tensor:
        size = reach + self.origin.abs()
        return reach + 1e-5 * size + (self.floor * size.amax(1, keepdim=True) + 1e-300)

    def _explicit_step(
        self, flow: Flow, x: Tensor, fraction: Tensor, share: Tensor, duration: float, runs: Tensor
    ) -> tuple[Tensor, Tensor, bool]:
        slopes, h = x.new_empty(7, x.numel()), share * duration
        point = previous = x
        for stage, time in enumerate([*RK45.C.tolist(), 1.0]):
            if stage:
                blend = (self._tableau[stage, :stage] @ slopes[:stage]).view_as(x)
                previous, point = point, torch.addcmul(x, h, blend)
            force = flow.force(point, fraction if flow.autonomous else fraction + time * share, runs)
            slopes[stage].view_as(x).copy_(force if self.mass is None else self.mass.solve(force))
        at_limit = False
        if share.min() < 1 / _STIFF_STEPS:
            # The last two stages share their time, so their differences estimate the fastest rate.
            rate = (slopes[6] - slopes[5]).view_as(x).norm(dim=1) / (point - previous).norm(dim=1)
            at_limit = bool((h[:, 0] * rate > 2).any())
        return point, h * (self._error_weights @ slopes).view_as(x), at_limit

    def _implicit_step(
        self, flow: Flow, x: Tensor, fraction: Tensor, share: Tensor, duration: float, runs: Tensor
    ) -> tuple[Tensor, Tensor]:
        h = share * duration
        factor = flow.linearised(x, fraction, runs, self.reach[runs])
        solve = factor(1 / (_GAMMA * h[:, 0]))
        force = flow.force(x, fraction, runs)
        drift = None if flow.autonomous else (flow.force(x, fraction + 1e-7, runs) - force) * (1e7 * share)
        stages, point = x.new_empty(6, x.numel()), x
        for stage, time in enumerate(_STAGE_TIMES):
            if stage:
                weights = x.new_tensor([_STATE_WEIGHTS[stage], _MASS_WEIGHTS[stage]])
                move, memory = (weights @ stages[:stage]).view(2, *x.shape)
                point = x + move
                memory = memory if self.mass is None else self.mass.times(memory)
                force = torch.addcdiv(flow.force(point, fraction + time * share, runs), memory, h)
            right = force if drift is None else force + _TIME_WEIGHTS[stage] * drift
            stages[stage].view_as(x).copy_(solve(right))
        # Only what survives to the end of the interval matters. Without this, every jump of the input
        # would have its fastest transients resolved, although no output time falls among them.
        error, later = stages[5].view_as(x), (1 - fraction - share) / 4
        if later.max() < 1e-9:
            return point + error, error
        # Powers of two take few values, so that a linear system can share its factors.
        shifts = 1 / (duration * later.clamp_min(1e-9).log2().floor().exp2())
        survive = factor(shifts[:, 0])
        return point + error, survive(shifts * (error if self.mass is None else self.mass.times(error)))
