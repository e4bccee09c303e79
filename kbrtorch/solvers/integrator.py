"""A batched adaptive solver in which every run has its own step, and that notices stiffness.

Held inputs jump at every grid time. SciPy's multistep solvers start again from first order at each
jump, and solvers that share one step make every run pay for every other run's jumps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import torch
from scipy.integrate import RK45
from torch import Tensor

from kbrtorch.errors import SimulationError
from kbrtorch.solvers.mass import Mass
from kbrtorch.solvers.sparse import Factor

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
_COARSE_FLOOR = 1e-2  # in a large mesh, each step size costs a factor, and far nodes are mere rounding
_STRUGGLE = 60  # steps in one interval, after which f is searched for a jump
_CHATTER = 1 / 32  # of an interval: the step across such a jump
_JUMPS = (
    "f is discontinuous here, as sign(v) is, and the solver cannot pass. Smooth it, as by tanh(v / 0.01)."
)
_TIMES = (*RK45.C.tolist(), 1.0)

Force = Callable[[Tensor, Tensor], Tensor]  # of x and τ


class Flow(Protocol):
    """E ẋ = force(x, τ) over one interval, where τ (runs, 1) goes from 0 to 1 and `runs` picks rows."""

    autonomous: bool

    def of_runs(self, runs: Tensor) -> Force: ...

    def linearised(self, x: Tensor, fraction: Tensor, runs: Tensor, size: Tensor) -> Factor:
        """Maps shifts (runs,) to a solver for shift · E − ∂force/∂x. `size` is how far each state moves."""


class Integrator:
    """Advances runs (runs, n) interval by interval: Dormand–Prince until they prove stiff, then RODAS.

    Errors are measured against how far each state has moved from `origin` so far, so units do not matter.
    """

    def __init__(
        self, x: Tensor, origin: Tensor, mass: Mass | None, tolerance: float, halving: Callable[[], bool]
    ) -> None:
        self.origin, self.mass, self.tolerance = origin, mass, tolerance
        self._halving = (
            halving  # whether implicit steps are 2⁻ᵏ intervals, so that their factors can be reused
        )
        self.stiff = mass is not None and mass.is_singular
        self._least_share = 0.0  # of an interval; steps this short are taken whatever their error
        self.stiff_steps = 20  # at the edge of stability, in one interval, before going implicit
        self.floor = 1e-7  # states smaller than this share of the largest may be rounding noise
        self.units = torch.ones_like(origin)  # in which they are compared
        self.reach = (x - origin).abs()
        self._steps = x.new_full((len(x), 1), torch.inf)
        self._rounding = 1e-5 * origin.abs()
        self._tableau = [x.new_tensor(row[:stage]) for stage, row in enumerate([*RK45.A, RK45.B])]
        self._error_weights = x.new_tensor(RK45.E)

    def advance(
        self, flow: Flow, x: Tensor, start: float, duration: float, moving: int | None = None
    ) -> Tensor:
        """x at the end of the interval. With `moving`, only that many of its first rows move."""
        runs = torch.arange(moving or len(x), device=x.device)
        # These hold only the runs that have not arrived yet.
        initial, x, here, reach, steps = x, x.clone(), x[runs], self.reach[runs], self._steps[runs]
        done, first_slope, limited = torch.zeros_like(steps), None, 0
        halving = self.stiff and self._halving()
        floor = max(self.floor, _COARSE_FLOOR) if halving else self.floor
        offset, floors = float((self.origin / self.units).abs().max()), floor * self.units
        for taken in range(_MOST_STEPS):
            struggles = taken % _STRUGGLE == _STRUGGLE - 1 or (limited >= self.stiff_steps and not self.stiff)
            struggles = struggles or (taken > 5 and bool(steps.min() < 1e-9 * duration))
            if (
                struggles
                and not self._least_share
                and self._meets_a_jump(flow.of_runs(runs), here, done, duration)
            ):
                self._least_share = _CHATTER
            if limited >= self.stiff_steps and not self.stiff and not self._least_share:
                self.stiff = True
                if self._halving():  # which must begin at the start of the interval
                    self._steps.fill_(torch.inf)
                    return self.advance(flow, initial, start, duration, moving)
            share = self._share((steps / duration).clamp_min(self._least_share), 1 - done, halving)
            if self.stiff:
                there, error = self._implicit_step(flow, here, done, share, duration, runs, reach)
            else:
                there, error, slopes, at_limit = self._explicit_step(
                    flow, here, done, share, duration, runs, first_slope
                )
                limited += at_limit
            further = torch.maximum(reach, (there - self.origin).abs_())
            largest = (further / self.units).amax(1, keepdim=True)
            scale = (further + self._rounding).add_(floors * (largest + offset) + 1e-300)
            # RODAS's estimate is some ten times more pessimistic, as measured on diffusion problems.
            excess = error.abs().div_(scale).amax(1, keepdim=True).nan_to_num_(1e10, 1e10)
            excess /= self.tolerance * (10 if self.stiff else 1)
            steps = share * duration * (0.9 * excess ** (-0.25 if self.stiff else -0.2)).clamp_(0.1, 5.0)
            if self._least_share:
                excess = excess.where((share > 1.01 * self._least_share) | (excess >= 1e10), 0)
            first_slope = None if self.stiff else slopes[6]  # a step's last slope is the next one's first
            refused = (excess[:, 0] > 1).nonzero()[:, 0]
            if len(refused):
                there[refused], further[refused], largest[refused] = here[refused], reach[refused], 0
                if first_slope is not None:
                    first_slope[refused] = slopes[0, refused]
            here, reach, done = there, further, done + share * (excess <= 1)
            stuck = (share < 1e-13) | (largest > 1e100)
            if stuck.any():
                row = int(stuck.nonzero()[0, 0])
                if self._least_share:
                    raise SimulationError(_JUMPS, int(runs[row]), start + duration * float(done[row]))
                raise SimulationError(
                    f"the system blows up, or f is not finite (largest state {here[row].abs().max():.3g}). "
                    "Use smaller inputs or a shorter horizon, or check f.",
                    int(runs[row]),
                    start + duration * float(done[row]),
                )
            going = (done[:, 0] < 1 - 1e-14).nonzero()[:, 0]
            if len(going) < len(runs):
                for whole, part in ((x, here), (self.reach, reach), (self._steps, steps)):
                    whole.index_copy_(0, runs, part)
                if not len(going):
                    return x
                runs, here, reach, steps, done = (
                    each.index_select(0, going) for each in (runs, here, reach, steps, done)
                )
                first_slope = None if first_slope is None else first_slope.index_select(0, going)
        raise SimulationError(
            _JUMPS
            if self._least_share
            else f"{_MOST_STEPS} steps did not cross one interval of t. Use a finer t.",
            int(runs[0]),
            start + duration * float(done[0]),
        )

    def _meets_a_jump(self, force: Force, x: Tensor, fraction: Tensor, duration: float) -> bool:
        """Whether f is discontinuous just ahead, as sign(v) is. No step is short enough for that."""
        low, at_low = x, force(x, fraction)
        high = x + _CHATTER * duration * (at_low if self.mass is None else self.mass.solve(at_low))
        at_high = force(high, fraction)
        for halvings in range(45):
            if halvings == 30:
                earlier = (at_high - at_low).norm(dim=1)
            middle = (low + high) / 2
            at_middle = force(middle, fraction)
            lower = (at_middle - at_low).norm(dim=1, keepdim=True) > (at_high - at_middle).norm(
                dim=1, keepdim=True
            )
            low, at_low = low.where(lower, middle), at_low.where(lower, at_middle)
            high, at_high = middle.where(lower, high), at_middle.where(lower, at_high)
        jump = (at_high - at_low).norm(dim=1)
        return bool(((jump > 0.9 * earlier) & (jump > 1e-4 * at_low.norm(dim=1))).any())

    def _share(self, wanted: Tensor, left: Tensor, halving: bool) -> Tensor:
        if halving:
            return torch.minimum(wanted, left).log2().floor().exp2()
        return left / (left / wanted).ceil().clamp_min(1)

    def _explicit_step(
        self,
        flow: Flow,
        x: Tensor,
        fraction: Tensor,
        share: Tensor,
        duration: float,
        runs: Tensor,
        first_slope: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor, bool]:
        """The new state, its error, the slopes (7, runs, n), and whether stability limited the step."""
        slopes, h, force = x.new_empty(7, *x.shape), share * duration, flow.of_runs(runs)
        flat, point, previous = slopes.view(7, -1), x, x
        for stage, (time, weights, slope) in enumerate(zip(_TIMES, self._tableau, slopes, strict=True)):
            if stage:
                previous, point = point, torch.addcmul(x, h, (weights @ flat[:stage]).view_as(x))
            elif first_slope is not None:
                slope.copy_(first_slope)
                continue
            found = force(point, fraction if flow.autonomous else fraction + time * share)
            slope.copy_(found if self.mass is None else self.mass.solve(found))
        at_limit = False
        if share.min() < 1 / self.stiff_steps:
            # The last two stages share their time, so their differences estimate the fastest rate.
            rate = (slopes[6] - slopes[5]).norm(dim=1) / (point - previous).norm(dim=1)
            at_limit = bool((h[:, 0] * rate > 2).any())
        return point, (self._error_weights @ flat).view_as(x).mul_(h), slopes, at_limit

    def _implicit_step(
        self,
        flow: Flow,
        x: Tensor,
        fraction: Tensor,
        share: Tensor,
        duration: float,
        runs: Tensor,
        reach: Tensor,
    ) -> tuple[Tensor, Tensor]:
        h, force_at = share * duration, flow.of_runs(runs)
        factor = flow.linearised(x, fraction, runs, reach)
        solve = factor(1 / (_GAMMA * h[:, 0]))
        force = force_at(x, fraction)
        drift = None if flow.autonomous else (force_at(x, fraction + 1e-7) - force) * (1e7 * share)
        stages, point = x.new_empty(6, x.numel()), x
        for stage, time in enumerate(_STAGE_TIMES):
            if stage:
                weights = x.new_tensor([_STATE_WEIGHTS[stage], _MASS_WEIGHTS[stage]])
                move, memory = (weights @ stages[:stage]).view(2, *x.shape)
                point = x + move
                memory = memory if self.mass is None else self.mass.times(memory)
                force = torch.addcdiv(force_at(point, fraction + time * share), memory, h)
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
