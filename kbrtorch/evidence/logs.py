"""Evidence from logs, under each reading that they allow: with or without dead time and integrators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.dataset import FEWEST_TO_HOLD_OUT, Dataset, stack
from kbrtorch.evidence import diagnosis, recorded
from kbrtorch.evidence.charges import from_charges
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.lags import Lags
from kbrtorch.evidence.lines import SETTLING, Lines, leading_directions
from kbrtorch.evidence.stress import Stress
from kbrtorch.settings import Settings
from kbrtorch.signals import INTERPOLATIONS
from kbrtorch.support.arrays import identity, spread
from kbrtorch.support.memory import check_memory
from kbrtorch.trajectories import Trajectories

# Nothing depends on an unbounded integrator, such as an angle. A conserved one, a charge, sums the inputs.
Integrators = Literal["unbounded", "conserved"]

_SCARCE_STEPS = 5000
_AMPLE_RUNS = 20  # from which some can be spared to report on
_SLOW = 0.3  # of a run: a mode with a longer time constant may be an integrator
_TIME_CONSTANTS = 10  # that a stretch lasts at least, so that its free start cannot hide a drift


class Logs:
    """Recordings without their spikes.

    Attributes:
        step: the usual time between samples.
        dead_times: a first guess for each input, in samples.
        slow: the outputs' directions (k, p) in which a mode may be an integrator.
    """

    def __init__(self, recordings: list[Trajectories], settings: Settings) -> None:
        recorded.check_settings(settings)
        recorded.check_states(recordings[0].x, settings)
        if settings.extra_runs:
            raise ValueError("Recordings cannot be extended. Leave extra_runs unset.")
        states = sum(each.x.numel() for each in recordings if each.x is not None)
        check_memory(4 * states, "Training on these runs", "Pass fewer.")
        self._settings, self._first, self._cautions = settings, recordings[0], list[str]()
        self._recordings = [
            diagnosis.without_spikes(each, k, self._cautions) for k, each in enumerate(recordings)
        ]
        data = stack([Dataset.of(each).without_states() for each in self._recordings])
        self._check(data)
        self._cautions += diagnosis.blind_spots(data, self._first.input_names)
        self.shows_nonlinearity = self._first.x is not None or diagnosis.has_many_levels(data)
        if not self.shows_nonlinearity:
            self._recordings = list(map(_from_steady_state, self._recordings))
        steps = torch.cat([each.t.diff() for each in recordings])
        self.step = float(f"{steps[(steps / steps.median() - 1).abs() < 0.5].mean():.9g}")
        lags = Lags(self._recordings)
        self.dead_times = lags.dead_times()
        constants, shapes = lags.slow_modes()
        self.slow = data.y.new_tensor(shapes[constants > _SLOW * lags.length])
        self._shortest = int(_TIME_CONSTANTS * min(constants.max(initial=0), lags.length))
        low, high = data.nodes[data.observed].aminmax(dim=0)
        self.passes_zero = (low <= 0.05 * (high - low)) & (high >= -0.05 * (high - low))  # each input

    def _check(self, data: Dataset) -> None:
        seen = data.observed
        if (unseen := data.y[seen].isnan().all(0)).any():
            name = self._first.output_names[int(unseen.nonzero()[0])]
            raise ValueError(f"{name} is missing everywhere. Leave it out.")
        is_alone = len(data) == 1 and self._first.x is None
        if is_alone and data.nodes.shape[2] and not (data.nodes[seen].std(0) > 0).any():
            raise ValueError(
                "The inputs never change in this run, so their effect is unknown. Record with varied ones."
            )

    def _shifted(self, delays: Sequence[float], skip: float) -> list[Dataset]:
        skip = max([skip, *delays])
        long_enough = [each for each in self._recordings if not skip or each.t[-10] - each.t[0] >= skip]
        parts = [Dataset.of(each.without_dead_time(delays, skip)) for each in long_enough]
        return [replace(each, x0=None) if each.x is None else each for each in parts]

    def delays(self, samples: Sequence[int]) -> list[float]:
        return [float(f"{self.step * each:.12g}") for each in samples]

    def runs(self, delays: Sequence[float], skip: float) -> Dataset:
        """From `skip` on, with the inputs as they arrive after `delays`."""
        return stack(self._shifted(delays, skip), self._shortest)

    def evidence(self, delays: Sequence[float] = (), integrators: Integrators | None = None) -> Evidence:
        """Hold some runs out, and balance in a few ways for the search to choose from."""
        settings, parts = self._settings, self._shifted(delays, 0)
        data = stack(parts, self._shortest)
        seen = data.observed
        u_shift, y_shift = data.nodes[seen].mean(0), data.y[seen].nanmean(0)
        if integrators == "conserved":
            u_shift = u_shift.where(~self.passes_zero, 0)
        if data.x is not None and data.x0 is not None:
            origin = data.x[seen].mean(0)
            if len(data) > 1 and data.x0.var(0).sum() < 0.05**2 * data.x[seen].var(0).sum():
                # The runs share their start, up to noise. Its mean is a better estimate than any one sample.
                origin, y_shift = data.x0.mean(0), data.filled().y[:, 0].mean(0)
                data = replace(data, x0=origin.expand_as(data.x0))
        training, validation = data.split(settings.seed)
        audit, is_short = None, bool(seen.sum() < _SCARCE_STEPS)
        if len(data) >= _AMPLE_RUNS and not is_short and settings.tol is None:
            reports = np.arange(len(training)) % 8 == 4
            training, audit = training.select(~reports), training.select(reports).without_states()
        pilot = _pilot(training, data)
        count = len(self.slow[: int(self.passes_zero.sum()) if integrators == "conserved" else None])
        if data.x is not None:
            balancings = recorded.from_states(pilot, origin, settings)
        elif integrators == "conserved":
            pilot, balancings = from_charges(pilot, pilot.nodes[..., self.passes_zero], count, settings)
        else:
            pilot, balancings = recorded.from_windows(pilot, settings)
        is_stressed = is_short and len(u_shift) and self.shows_nonlinearity and not len(self.slow)
        return Evidence(
            training.without_states(),
            validation.without_states(),
            pilot,
            balancings,
            u_shift,
            y_shift,
            self._first.input_names,
            self._first.output_names,
            feedthrough=None if len(u_shift) else False,
            has_states=data.x is not None,
            linear=not self.shows_nonlinearity,
            lines=None if integrators is None else self._lines(pilot, integrators, count, data.horizon),
            cautions=self._cautions,
            columns=self._first.columns,
            everything=data.without_states() if is_short or len(data) < FEWEST_TO_HOLD_OUT else None,
            audit=audit,
            is_short=is_short,
            uncut=Dataset.joined([each.without_states() for each in parts]),
            stress=Stress.like(data, training, settings.seed) if is_stressed else None,
            delays=tuple(delays) if any(delays) else (),
        )

    def _lines(self, pilot: Dataset, kind: Integrators, count: int, horizon: float) -> Lines:
        assert pilot.x is not None
        if self._first.x is not None:
            directions = _unfelt(pilot, count)
        elif kind == "conserved":
            directions = identity(pilot.x.shape[2], pilot.x)[:count]
        else:  # the whole window of outputs moves along, and the inputs stay
            units = spread(pilot.y[pilot.observed])
            moves = leading_directions(self.slow / (self.slow / units).norm(dim=1, keepdim=True), units, 0)
            directions = pad(moves, (0, pilot.nodes.shape[2]))
            directions = directions.repeat_interleave(pilot.x.shape[2] // directions.shape[1], 1)
        return Lines(directions, kind == "unbounded", kind == "conserved", SETTLING / horizon)


def _from_steady_state(run: Trajectories) -> Trajectories:
    """A step test that begins level, with that level drawn out. A few samples would not fix it as a rest."""
    if run.u.ndim != 2 or run.drive.rows is not None or not (moves := run.u.diff(dim=0).any(1)).any():
        return run
    first, count = int(moves.nonzero()[0]) + 1, len(run.t) // 3
    level, misses = run.y[:first].nanmean(0), (run.y - run.y[:first].nanmean(0)).abs().nan_to_num(0)
    if first >= count or (misses[:first].amax(0) > 0.1 * misses.amax(0)).any():
        return run
    earlier = run.t[0] - run.t.diff().median() * torch.arange(count, 0, -1, device=run.t.device)
    u, y = (torch.cat([value.expand(count, -1), each]) for value, each in ((run.u[0], run.u), (level, run.y)))
    return Trajectories(
        torch.cat([earlier, run.t]), u, y, interpolation=INTERPOLATIONS[run.drive.pieces.shape[2] == 2]
    )


def _unfelt(pilot: Dataset, count: int) -> Tensor:
    """The `count` directions of the recorded states on which their changes depend least."""
    assert pilot.x is not None
    pairs = pilot.observed[:, 1:] & pilot.observed[:, :-1]
    x, changes, u = pilot.x[:, :-1][pairs], pilot.x.diff(dim=1)[pairs], pilot.nodes[:, :-1][pairs]
    causes = torch.cat([x, u], 1)
    slopes = torch.linalg.pinv((causes - causes.mean(0)) / spread(causes), rtol=1e-6) @ (changes / spread(x))
    return torch.linalg.svd(slopes[: x.shape[1]].T).Vh[-count:] * spread(x)


def _pilot(training: Dataset, data: Dataset) -> Dataset:
    pilot = recorded.pilot_of(training)
    if not pilot.y.isnan().any() and data.observed.all():
        return pilot
    # What lies between the samples is guessed, which least squares can bear. Fine-tuning sees only them.
    whole = recorded.pilot_of(data) if len(data) == len(training) else pilot
    last = whole.observed.flip(1).cumsum(1).flip(1) > 0  # and not the padding after it
    return replace(
        pilot, y=whole.filled().y, observed=pilot.observed | (last & ~whole.observed & (data.x is None))
    )
