"""A long ARX model, regularised by a kernel whose parameters maximise the marginal likelihood.

    y_k = c + Σ_{i=1..L} A_i y_{k−i} + Σ_{i=0..L} B_i u_{k−i} + e_k

In each output's equation, the weights of one channel's lags have the prior covariance v · a^max(i, j): they
are smooth, and decay (Chen, Ohlsson and Ljung, 2012). Each channel has its own v, so one that explains
nothing gets weights near zero. Since the model also describes the noise, feedback does not bias it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg.lapack
from numpy.lib.stride_tricks import sliding_window_view

from kbrtorch.support.marquardt import cholesky, solve

_FEWEST_PER_CHANNEL = 3
_ROWS = 8000
_MEMORIES = (1 / 64, 1 / 20, 1 / 5, 1)  # as shares of L: over so many lags, the prior variance falls by e
_FIRST_UPDATES, _MORE_UPDATES = 4, 12
_LEAST_NOISE = 1e-12  # its variance, where the signals have unit spread


@dataclass(frozen=True)
class ARX:
    """The weights, for signals of about unit spread.

    Attributes:
        lagged: (m + p, L, p), those of the inputs and then the outputs. Lag L comes first, and lag 1 last.
        direct: (m, p), which is B₀.
        constant: (p,).
    """

    lagged: np.ndarray
    direct: np.ndarray
    constant: np.ndarray

    @property
    def n_lags(self) -> int:
        return self.lagged.shape[1]

    @property
    def of_outputs(self) -> np.ndarray:
        """The A_i as one matrix (L · p, p), for outputs that are ordered by time and then by channel."""
        return self.lagged[len(self.direct) :].swapaxes(0, 1).reshape(-1, len(self.constant))

    @np.errstate(all="ignore")
    def simulate(self, u: np.ndarray, y_start: np.ndarray) -> np.ndarray:
        """Returns the free run (runs, T, p) under u (runs, T, m), which begins with y_start (runs, k, p)."""
        lags, count, of_outputs = self.n_lags, y_start.shape[1], self.of_outputs
        forcing = self.constant + u @ self.direct
        for channel, weights in enumerate(self.lagged[: len(self.direct)]):
            forcing += past_samples(u[..., channel], lags) @ weights
        y = np.concatenate([y_start[:, :1].repeat(lags, 1), y_start, forcing[:, count:]], 1)
        for k in range(count, u.shape[1]):
            y[:, lags + k] += y[:, k : lags + k].reshape(len(y), -1) @ of_outputs
        return y[:, lags:]

    def poles(self) -> np.ndarray:
        size, p = self.of_outputs.shape
        return np.linalg.eigvals(np.vstack([np.eye(size - p, size, p), self.of_outputs.T]))

    def carried_forward(self, steps: int) -> np.ndarray:
        """Returns (steps, p, m + p, L): what a window of the past adds to the equations of the next steps."""
        later = np.pad(self.lagged, ((0, 0), (steps, 0), (0, 0)))
        return np.stack([later[:, steps - k :][:, : self.n_lags] for k in range(steps)]).transpose(0, 3, 1, 2)

    @np.errstate(all="ignore")
    def free_response(self, steps: int) -> np.ndarray:
        """Returns (steps, p, m + p, L): the next outputs under zero inputs, by a window of the past."""
        lags, of_outputs = self.n_lags, self.of_outputs.T
        y = np.pad(self.carried_forward(steps), ((lags, 0), (0, 0), (0, 0), (0, 0)))
        flat = y.reshape(len(y), len(self.constant), -1)
        for k in range(steps):
            flat[lags + k] += of_outputs @ flat[k : lags + k].reshape(-1, flat.shape[2])
        return y[lags:]


class _Equation(NamedTuple):
    """One output's regression, under one rate of decay."""

    memory: int  # its place among `_MEMORIES`
    precisions: np.ndarray  # of the regressors' weights, times the variance of the noise
    noise: float
    cost: float  # −2 log of the marginal likelihood


class KernelARX:
    """The regression on some runs, with its kernel tuned to them.

    Args:
        u, y: (runs, T, m) and (runs, T, p), of about unit spread and with no gaps.
        usable: (runs, T), the samples whose outputs may be fitted.
        n_lags: L. Before a run, its signals are taken to be constant.
        n_regressors: about how many the channels share. Each uses the leading eigenvectors of its kernel.
    """

    def __init__(
        self, u: np.ndarray, y: np.ndarray, usable: np.ndarray, n_lags: int, n_regressors: int
    ) -> None:
        signals, self._m = np.concatenate([u, y], 2), u.shape[2]
        channels, places = (
            signals.shape[2],
            np.argwhere(usable[:, n_lags // 4 :]) + np.array([0, n_lags // 4]),
        )
        self._places = rows = tuple(places[:: 1 + len(places) // _ROWS].T)
        size = min(n_lags, max(n_regressors // channels, _FEWEST_PER_CHANNEL))
        self._bases = [_kernel_factor(n_lags, share * n_lags, size) for share in _MEMORIES]
        past = [past_samples(signals[..., channel], n_lags)[rows] for channel in range(channels)]
        others = u[rows], np.ones((len(rows[0]), 1))
        self._regressors = [np.hstack([*(each @ basis for each in past), *others]) for basis in self._bases]
        self._groups = np.concatenate([np.arange(channels).repeat(size), channels + np.arange(self._m + 1)])
        self._y, self._grams = y[rows], [each.T @ each for each in self._regressors]
        self._equations = [self._tuned(output) for output in range(y.shape[2])]

    def fitted(self, without: np.ndarray | None = None, direct: bool = True) -> ARX:
        """Returns the posterior mean, `without` some samples (runs, T), and with B₀ only if `direct`."""
        kept = np.ones(len(self._y), bool) if without is None else ~without[self._places]
        n_lagged, lagged, others = len(self._groups) - self._m - 1, [], []
        for (memory, precisions, _, _), y in zip(self._equations, self._y.T, strict=True):
            regressors, basis = self._regressors[memory], self._bases[memory]
            gram = self._grams[memory] - regressors[~kept].T @ regressors[~kept]
            if not direct:
                precisions = np.concatenate([precisions[:n_lagged], np.full(self._m, 1e30), precisions[-1:]])
            weights = solve(_factor(gram, precisions), (y * kept) @ regressors)
            lagged.append(weights[:n_lagged].reshape(-1, basis.shape[1]) @ basis.T)
            others.append(weights[n_lagged:])
        return ARX(np.stack(lagged, 2), np.stack(others, 1)[:-1], np.stack(others)[:, -1])

    def _tuned(self, output: int) -> _Equation:
        noise = 0.01
        first = np.full(len(self._groups), noise)
        trials = (
            self._updated(_Equation(memory, first, noise, math.inf), output, _FIRST_UPDATES)
            for memory in range(len(_MEMORIES))
        )
        return self._updated(min(trials, key=lambda each: each.cost), output, _MORE_UPDATES)

    def _updated(self, equation: _Equation, output: int, count: int) -> _Equation:
        """Applies MacKay's evidence rule that many times."""
        memory, precisions, noise, cost = equation
        regressors, gram, y = self._regressors[memory], self._grams[memory], self._y[:, output]
        moments, n_rows = y @ regressors, len(y)
        for _ in range(count):
            factor = _factor(gram, precisions)
            weights, inverse = solve(factor, moments), scipy.linalg.lapack.dtrtri(factor)[0]
            misfit = np.square(y - regressors @ weights).sum() + n_rows * _LEAST_NOISE
            cost = n_rows * math.log(misfit + precisions @ weights**2)
            cost += 2 * np.log(factor.diagonal()).sum() - np.log(precisions).sum()
            determined = np.bincount(self._groups, 1 - precisions * np.einsum("ij,ij->i", inverse, inverse))
            noise = misfit / max(n_rows - determined.sum(), 1)
            wanted = noise * determined.clip(1e-12) / np.bincount(self._groups, weights**2).clip(1e-300)
            precisions = wanted.clip(_LEAST_NOISE * n_rows, 1e6 * n_rows)[self._groups]
        return _Equation(memory, precisions, noise, cost)


def _kernel_factor(n_lags: int, memory: float, size: int) -> np.ndarray:
    """Returns the leading `size` columns of a factor (L, size) of the kernel, with lag L in its first row."""
    lags = np.arange(n_lags)[::-1]
    values, vectors = np.linalg.eigh(np.exp(-np.maximum.outer(lags, lags) / max(memory, 0.5)))
    return vectors[:, -size:] * np.sqrt(values[-size:].clip(0))


def _factor(gram: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    factor = cholesky(gram, precisions + 1e-13 * len(gram) * gram.diagonal())
    if factor is None:
        raise ValueError("The log holds values that are too large to compute with. Check its units.")
    return factor


def past_samples(signal: np.ndarray, n_lags: int) -> np.ndarray:
    """Returns a view (runs, T, L) of the L samples before each one of `signal` (runs, T)."""
    return sliding_window_view(np.pad(signal[:, :-1], ((0, 0), (n_lags, 0)), "edge"), n_lags, 1)
