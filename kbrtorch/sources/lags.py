"""First guesses at how a logged plant responds, by regression on past samples.

They are quick and rough. Trained linear models then confirm or refute them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy  # which loads scipy.signal, slow as it is, only on use
from numpy.lib.stride_tricks import sliding_window_view

from kbrtorch.data import gaps
from kbrtorch.support.arrays import to_numpy
from kbrtorch.trajectories import Trajectories

LONGEST_DEAD_TIME = 200  # samples, and a fifth of a run

_SHORTEST_DEAD_TIME = 2  # a shorter one is no more than the lag of a fast mode
_LAGS = 8
_ROWS = 20_000
_COARSE_SAMPLES = 300
_LONGEST_RESPONSE = 300  # weights, of all inputs together


class Lags:
    """The runs' inputs and outputs, of unit spread."""

    def __init__(self, recordings: Sequence[Trajectories]) -> None:
        self._m, self._p = recordings[0].u.shape[-1], recordings[0].y.shape[-1]
        runs = [
            run
            for each in recordings
            for run in gaps.filled(np.concatenate([to_numpy(each.u), to_numpy(each.y)], -1)).reshape(
                -1, len(each.t), self._m + self._p
            )
        ]
        together = np.concatenate(runs)
        middle, self._units = np.nanmean(together, 0), np.nanstd(together, 0)
        self._units[self._units == 0] = 1
        self._runs = [np.nan_to_num((run - middle) / self._units) for run in runs]
        self.length = int(np.median([len(run) for run in runs]))
        self.longest_dead_time = min(LONGEST_DEAD_TIME, self.length // 5, 1000 // max(self._m, 1))

    def misfit(self) -> float:
        """Returns the squared error of the best linear forecast of the outputs, one sample ahead."""
        past = _past(self._runs, _LAGS // 2 + 1, None)
        causes = [past[:, : self._m], past[:, self._m :, 1:], np.ones((len(past), 1))]
        columns, y = np.hstack([each.reshape(len(past), -1) for each in causes]), past[:, self._m :, 0]
        return float(np.square(y - columns @ np.linalg.lstsq(columns, y, rcond=1e-7)[0]).sum())

    def dead_times(self) -> list[int]:
        """For each input, in samples: the latest that a window of its past may begin, and still explain y."""
        m, longest = self._m, self.longest_dead_time
        found = [0] * m
        if not m or longest < _SHORTEST_DEAD_TIME or self.length < 6 * _LAGS:
            return found
        width = longest + _LAGS
        past = _past(self._runs, width)
        own = past[:, m:, 1 : 1 + _LAGS].reshape(len(past), -1)
        columns = np.hstack([past[:, :m].reshape(len(past), -1), own, np.ones((len(past), 1))])
        gram, moments = columns.T @ columns, columns.T @ past[:, m:, 0]
        gram[np.diag_indices_from(gram)] += 1e-9 * len(past)
        total = (past[:, m:, 0] ** 2).sum(0) + 1e-9

        def loss(starts: dict[int, int]) -> float:
            windows = [k * width + first + np.arange(_LAGS) for k, first in starts.items()]
            used = np.concatenate([*windows, np.arange(m * width, len(gram))])
            explained = (moments[used] * np.linalg.solve(gram[np.ix_(used, used)], moments[used])).sum(0)
            return float(np.log((total - explained).clip(1e-9 * total)).sum())

        chance = 2 * np.log(len(past)) / len(past) + 0.01
        for k in [*range(m)] * min(m, 2):
            others = {j: first for j, first in enumerate(found) if j != k}
            losses = np.array([loss(others | {k: first}) for first in range(longest + 1)])
            matters = loss(others) > losses.min() + _LAGS * chance / 2
            found[k] = int(np.flatnonzero(losses < losses.min() + chance)[-1]) if matters else 0
        # Sample k + 1 is the first that an input at k can move.
        return [each - 1 if each > _SHORTEST_DEAD_TIME else 0 for each in found]

    def slow_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The real modes' time constants (k,), in samples and slowest first, and their outputs (k, p)."""
        stride, m, p = max(1, self.length // _COARSE_SAMPLES), self._m, self._p
        coarse = [run[: len(run) // stride * stride].reshape(-1, stride, m + p).mean(1) for run in self._runs]
        poles, shapes = self._modes(coarse, 3)
        real = np.flatnonzero((abs(poles.imag) < 0.01) & (poles.imag >= 0) & (poles.real > 0))
        real = real[np.argsort(-poles.real[real])]
        constants = stride / (-np.log(poles.real[real])).clip(1e-9)
        return constants, shapes[:p, real].T.real * self._units[m:]

    def unexplained(self) -> float:
        """The relative error of a linear model of very high order: a weight for each past input."""
        m = self._m
        past = _past(self._runs, 1 + min(self.length // 10, _LONGEST_RESPONSE) // max(m, 1))
        columns, y = np.hstack([past[:, :m].reshape(len(past), -1), np.ones((len(past), 1))]), past[:, m:, 0]
        errors = y - columns @ np.linalg.lstsq(columns, y, rcond=1e-7)[0]
        share = columns.shape[1] / len(y)  # Akaike's correction, for what the weights absorb
        return float(errors.std(0).mean() * np.sqrt((1 + share) / max(1 - share, 1e-9)))

    def shift(self) -> tuple[int, int] | None:
        """An input, and by how many samples the outputs follow it, if that lies outside the dead times."""
        run = max(self._runs, key=len)
        lags = np.arange(1 - len(run), len(run))
        is_sought = (lags >= 0) & (lags <= self.longest_dead_time)
        for k in range(self._m if len(run) > 6 * _LAGS else 0):
            # With the input made white, the correlation is the impulse response.
            past = _past([run[:, k : k + 1]], 1 + _LAGS)[:, 0]
            white = scipy.signal.lfilter(
                [1, *-np.linalg.lstsq(past[:, 1:], past[:, 0], rcond=1e-7)[0]], [1], run, 0
            )
            white[:_LAGS] = 0
            response = np.square([scipy.signal.correlate(y, white[:, k]) for y in white[:, self._m :].T]).sum(
                0
            )
            if response[~is_sought].max() > 4 * response[is_sought].max():
                return k, int(lags[response.argmax()])
        return None

    def _modes(self, runs: Sequence[np.ndarray], lags: int) -> tuple[np.ndarray, np.ndarray]:
        """The poles and mode shapes of an ARX model. None where the runs are too short for one."""
        m, p = self._m, self._p
        if self.length <= 2 * lags:
            return np.zeros(0, complex), np.zeros((p, 0))
        past = _past(runs, lags + 1)
        own = past[:, m:, 1:].transpose(0, 2, 1).reshape(len(past), -1)
        columns = np.hstack([own, past[:, :m].reshape(len(past), -1), np.ones((len(past), 1))])
        slopes = np.linalg.lstsq(columns, past[:, m:, 0], rcond=1e-7)[0][: lags * p].T
        return np.linalg.eig(np.vstack([slopes, np.eye((lags - 1) * p, lags * p)]))


def _past(runs: Sequence[np.ndarray], count: int, most: int | None = _ROWS) -> np.ndarray:
    """(N, channels, count): some samples of the runs, each followed by those before it."""
    every = 1 if most is None else 1 + sum(map(len, runs)) // most
    windows = [sliding_window_view(run, count, 0)[::every, :, ::-1] for run in runs if len(run) >= count]
    return np.concatenate(windows)
