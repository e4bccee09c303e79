"""`reduce` on a population of simulated logs, beside a linear model, ARX and an earlier release."""

import time

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import kbrtorch as kbr
from benchmarks import output_error, plants

_ARX_LAGS = 4


def _relative(misses: np.ndarray, case: plants.Case) -> float:
    """The root mean square after the start, over the test's spread, averaged over outputs."""
    return float(np.mean(np.sqrt(np.mean(misses[case.start :] ** 2, 0)) / case.test.y[case.start :].std(0)))


def _arx_misses(case: plants.Case) -> np.ndarray:
    """One step ahead, on the test."""

    def regression(log: plants.Log) -> tuple[np.ndarray, np.ndarray]:
        past = sliding_window_view(np.hstack([log.u[1:], log.y[:-1]]), _ARX_LAGS, 0)
        return np.column_stack([past.reshape(len(past), -1), np.ones(len(past))]), log.y[_ARX_LAGS:]

    causes, y = regression(case.test)
    return causes @ np.linalg.lstsq(*regression(case.training), rcond=None)[0] - y


def theirs(case: plants.Case) -> dict[str, float]:
    log, test = case.training, case.test
    linear = output_error.forecast(log.u, log.y, case.order, test.u, test.y[: case.start])
    return {
        "linear": _relative(linear - test.y, case),
        "arx": _relative(_arx_misses(case), case),
        "sensor": _relative(test.y - test.true, case),
    }


def reduced(case: plants.Case, seed: int = 0) -> kbr.ReducedODE:
    log = case.training
    return kbr.reduce(kbr.Trajectories(log.t, log.u, log.y), order=case.order, seed=seed)


def judged(model: kbr.ReducedODE, case: plants.Case) -> dict[str, float]:
    test = case.test
    run = model.simulate(test.t, test.u, y_start=test.y[: case.start], uncertainty=True)
    misses, std = run.y.numpy() - test.y, run.std.numpy()
    estimate = model.filter(test.t, test.u, test.y)
    live, ahead = model.estimator(test.t[1]), []
    for u, y, following in zip(test.u, test.y, np.roll(test.u, -1, 0), strict=True):
        live.correct(y, u)
        live.predict(u)
        live.correct(np.nan * y, following)
        ahead.append(live.y)
    return {
        "error": _relative(misses, case),
        "true": kbr.relative_error(run.y[case.start :], test.y[case.start :], model.envelope.y_shift),
        "reported": model.validation_error,
        "flagged": float(run.outside),
        "held": float(np.mean((abs(misses) <= 2 * std)[case.start :])),
        "std": _relative(std, case),
        "filtered": _relative(estimate.y.numpy() - test.true, case),
        "ahead": _relative(np.array(ahead[:-1]) - test.y[1:], case),
    }


def ours(case: plants.Case) -> dict[str, float]:
    began = time.perf_counter()
    model = reduced(case)
    return {"seconds": time.perf_counter() - began} | judged(model, case)
