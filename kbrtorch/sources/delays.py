"""Dead time in training: runs with their inputs as they arrive, and the map that restores the delays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbrtorch.model.dead_time import dead_time_of
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.sources.maps import SourceMap, Training
from kbrtorch.support.arrays import to_numpy
from kbrtorch.trajectories import Trajectories

_NEARLY_AS_GOOD = 1.5  # the ratio of squared errors, within which a simpler guess is preferred
_NEGLIGIBLE = 0.02  # of the states' changes. So small an error tells nothing of the earlier inputs
_MOST_STATES, _FEWEST_SAMPLES = 40, 10


@dataclass(frozen=True)
class Delays(SourceMap):
    """The inputs were shifted by their dead times.

    Attributes:
        delays: one for each input, or none.
        keeps_beginning: whether the runs stay whole. Otherwise they begin once all their inputs are known.
        earlier: for whole runs, the inputs before they began. None means that they were like the first ones.
    """

    delays: tuple[float, ...] = ()
    keeps_beginning: bool = False
    earlier: tuple[float, ...] | None = None

    @property
    def cuts_runs(self) -> bool:
        return any(self.delays) and not self.keeps_beginning

    def applied_to(self, runs: Trajectories, skip: float = 0) -> Trajectories:
        """Returns the runs with their inputs as they arrive. Runs that are cut lose `skip` at least."""
        if not (self.keeps_beginning and any(self.delays)):
            return runs.without_dead_time(self.delays, skip)
        earlier = None if self.earlier is None else runs.t.new_tensor(self.earlier)
        return runs.with_inputs(runs.drive.delayed(self.delays, earlier))

    def describe(self) -> dict[str, str]:
        """Returns a column for the account of the search."""
        return {"dead_time": ", ".join(f"{each:.4g}" for each in self.delays)} if any(self.delays) else {}

    def guesses(self) -> list[Delays]:
        """Returns those that keep the beginning, with the usual guesses: inputs that were 0, or constant."""
        return [Delays(self.delays, True, each) for each in ((0.0,) * len(self.delays), None)]

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        if any(self.delays):
            model.input_transform = dead_time_of(self.delays, self.earlier)
        return model


def from_rest(delays: Sequence[float] | None, u_rest: Sequence[float], horizon: float) -> Delays:
    """Returns the map for a simulator, which has had its rest input until each run begins."""
    if delays and max(delays) > horizon / 2:
        raise ValueError(f"The runs are too short beside a dead time of {max(delays):.4g}. Lengthen t.")
    return Delays(tuple(delays or ()), True, tuple(u_rest))


def from_shared_start(delays: Sequence[float], recordings: Sequence[Trajectories]) -> Delays:
    """Returns the map that keeps the start of recordings with states, and the earlier inputs that suit them.

    A linear regression of the states' changes is fitted where all inputs are known. The earlier inputs are
    those under which it also explains the beginnings: zeros, each run's first values, or other constants.
    """
    zeros, first_values = Delays(tuple(delays)).guesses()
    regression = _ChangeRegression(first_values, recordings)
    at_zeros, constants = regression.errors(zeros), np.eye(len(delays))
    slopes = [regression.errors(Delays(zeros.delays, True, tuple(each))) - at_zeros for each in constants]
    estimate = np.linalg.lstsq(np.stack(slopes, 1), -at_zeros, rcond=1e-6)[0]
    guesses = [zeros, first_values, Delays(zeros.delays, True, tuple(estimate.tolist()))]
    errors = [np.square(regression.errors(each)).mean() + _NEGLIGIBLE**2 for each in guesses]
    return next(
        each for each, error in zip(guesses, errors, strict=True) if error <= _NEARLY_AS_GOOD * min(errors)
    )


class _ChangeRegression:
    """Δx/Δt ≈ (1, x, u) · slopes, on the samples after the longest dead time. All is of unit size."""

    def __init__(self, delays: Delays, recordings: Sequence[Trajectories]) -> None:
        self._recordings = recordings
        causes, rates, is_early = self._samples(delays)
        self._units, self._size = (
            np.abs(causes).max(0).clip(1e-300),
            np.sqrt(np.square(rates).mean()) + 1e-300,
        )
        known = ~is_early if (~is_early).sum() >= _FEWEST_SAMPLES else slice(None)
        self._slopes = np.linalg.lstsq(causes[known] / self._units, rates[known], rcond=1e-6)[0]

    def errors(self, delays: Delays) -> np.ndarray:
        """Returns those before the longest dead time, under that guess at the earlier inputs."""
        causes, rates, is_early = self._samples(delays)
        return (causes[is_early] / self._units @ self._slopes - rates[is_early]).ravel() / self._size

    def _samples(self, delays: Delays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        causes, rates, is_early = [], [], []
        for recording in self._recordings:
            runs, t = delays.applied_to(recording), to_numpy(recording.t)
            assert runs.x is not None
            u, x = (to_numpy(each).reshape(runs.drive.runs, len(t), -1) for each in (runs.u, runs.x))
            x = x[..., :: 1 + (x.shape[2] - 1) // _MOST_STATES]
            causes += list(np.concatenate([np.ones_like(x[..., :1]), x, u], 2)[:, :-1])
            rates += list(np.diff(x, axis=1) / np.diff(t)[:, None])
            is_early += [t[:-1] - t[0] < 0.999 * max(delays.delays)] * len(x)
        return np.vstack(causes), np.vstack(rates), np.concatenate(is_early)
