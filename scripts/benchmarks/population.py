"""`reduce` on a population of simulated logs, beside a linear model and ARX."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import kbrtorch as kbr
from benchmarks import cases, output_error
from benchmarks.cases import Case
from benchmarks.harness import Bench, in_checkout, percent, processor_seconds, table
from benchmarks.logs import Log

_OTHER_SEEDS, _REPEATED_EVERY = (1, 2), 3  # every third case is reduced with these too
_ARX_LAGS, _LONG_ARX_LAGS = 4, 20
_PREDICTIONS = 20  # of an unstable plant


def _relative(deviations: np.ndarray, case: Case, log: Log | None = None) -> float:
    """The root mean square after the start, over the spread of `log` or the test, averaged over outputs."""
    spreads = (log or case.test).y[case.start :].std(0)
    return float(np.mean(np.sqrt(np.mean(deviations[..., case.start :, :] ** 2, -2)) / spreads))


def _regression(u: np.ndarray, y: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    past = sliding_window_view(np.hstack([u[1:], y[:-1]]), lags, 0)
    return np.column_stack([past.reshape(len(past), -1), np.ones(len(past))]), y[lags:]


def _arx_misses(case: Case) -> np.ndarray:
    """One step ahead, on the test."""
    causes, y = _regression(case.test.u, case.test.y, _ARX_LAGS)
    return causes @ np.linalg.lstsq(*_regression(case.training.u, case.training.y, _ARX_LAGS))[0] - y


def _predictions(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t, u (runs, T, m) and y (runs, T, p) of stretches of the test, as long as an unstable plant allows."""
    test, longest = case.test, len(case.test.t) // 4
    length = case.start + min(int(cases.GROWTH / case.unstable_poles.real.max() / test.t[1]), longest)
    rows = np.linspace(0, len(test.t) - length, _PREDICTIONS).astype(int)[:, None] + np.arange(length)
    return test.t[:length], test.u[rows], test.y[rows]


def _long_arx_misses(case: Case) -> np.ndarray:
    """In the `_predictions`. It never reads the present input, which feedback would tie to the noise."""
    lags, (_, inputs, outputs) = _LONG_ARX_LAGS, _predictions(case)
    earlier, predicted = np.roll(inputs, 1, 1), outputs.copy()
    weights = np.linalg.lstsq(*_regression(np.roll(case.training.u, 1, 0), case.training.y, lags))[0]
    for u, y in zip(earlier, predicted, strict=True):
        for k in range(case.start, len(y)):
            y[k] = _regression(u[k - lags : k + 1], y[k - lags : k + 1], lags)[0] @ weights
    return predicted - outputs


def theirs(case: Case) -> dict[str, float]:
    log, test, outside = case.training, case.test, case.outside
    found = {"arx": _relative(_arx_misses(case), case), "sensor": _relative(test.y - test.true, case)}
    if outside is None:
        return found | {"linear": _relative(_long_arx_misses(case), case)}
    linear = output_error.fitted(log.u, log.y, case.order)
    return found | {
        name: _relative(linear(each.u, each.y[: case.start]) - each.y, case, each)
        for name, each in (("linear", test), ("linear outside", outside))
    }


def reduced(case: Case, seed: int = 0) -> kbr.ReducedODE:
    log = case.training
    return kbr.reduce(kbr.Trajectories(log.t, log.u, log.y), order=case.order, seed=seed)


def _pole_error(model: kbr.ReducedODE, case: Case) -> float:
    """How far the true unstable poles are from the model's nearest ones at the origin, relatively."""
    log = case.training
    z = model.filter(log.t, log.u, log.y).z.numpy()[case.start :]
    signals = np.column_stack([np.ones(len(log.t)), log.true, np.gradient(log.true, axis=0), log.u])
    at_origin = np.linalg.lstsq(signals[case.start :], z)[0][0]
    poles = np.linalg.eigvals(model.linearize(at_origin, 0 * log.u[0])[0])
    return float((abs(poles[:, None] / case.unstable_poles - 1)).min(0).max())


def judged(model: kbr.ReducedODE, case: Case) -> dict[str, float]:
    test, outside = case.test, case.outside
    t, u, y = _predictions(case) if outside is None else (test.t, test.u, test.y)
    run = model.simulate(t, u, y_start=y[..., : case.start, :], uncertainty=True)
    deviations, std, scored = run.y.numpy() - y, run.std.numpy(), np.s_[..., case.start :, :]
    found = {
        "error": _relative(deviations, case),
        "true": kbr.relative_error(run.y[scored], y[scored], model.envelope.y_shift),
        "reported": model.validation_error,
        "held": float(np.mean((abs(deviations) <= 2 * std)[scored])),
        "std": _relative(std, case),
    }
    if outside is None:
        return found | {"poles": _pole_error(model, case)}
    far = model.simulate(outside.t, outside.u, y_start=outside.y[: case.start]).y.numpy()
    return found | {"outside": _relative(far - outside.y, case, outside)}


def tracked(model: kbr.ReducedODE, case: Case) -> dict[str, float]:
    test = case.test
    estimate = model.filter(test.t, test.u, test.y)
    live, ahead = model.estimator(float(test.t[1])), []
    for u, y, following in zip(test.u, test.y, np.roll(test.u, -1, 0), strict=True):
        live.correct(y, u)
        live.predict(u)
        live.correct(np.nan * y, following)
        ahead.append(live.y)
    return {
        "filtered": _relative(estimate.y.numpy() - test.true, case),
        "ahead": _relative(np.array(ahead[:-1]) - test.y[1:], case),
    }


def measured(number: int, seed: int = 0) -> dict[str, float]:
    case, began = cases.case(number), processor_seconds()
    model = reduced(case, seed)
    found = {"seconds": processor_seconds() - began} | judged(model, case)
    return found if seed else found | tracked(model, case) | theirs(case)


def mean(ratios: np.ndarray) -> str:
    return f"{np.exp(np.log(ratios).mean()):.2f}"


def count(holds: np.ndarray) -> str:
    return f"{holds.sum()} of {len(holds)}"


def column(results: list[dict[str, float]], name: str, over: str | None = None) -> np.ndarray:
    """Of those results that have it, and divided by the figure `over`, if one is named."""
    return np.array([each[name] / (each[over] if over else 1) for each in results if name in each])


def by_kind(numbers: list[int], results: list[dict[str, float]]) -> str:
    rows = []
    for kind in [*cases.KINDS, "all"]:
        own = [each for k, each in zip(numbers, results, strict=True) if kind in ("all", cases.kind_of(k))]
        row = [kind.capitalize()]
        for ratios in (column(own, "error", "linear"), column(own, "outside", "linear outside")):
            row += [mean(ratios), count(ratios <= 1.5), f"{ratios.max():.2f}"] if len(ratios) else [""] * 3
        rows.append(row)
    header = ["Error ÷ the linear model's", "At most 1.5", "Largest"]
    return table(["Kind", *header, "Likewise, far outside", *header[1:]], rows)


def summary(results: list[dict[str, float]], errors_by_seed: np.ndarray) -> str:
    def spread(ratios: np.ndarray) -> list[str]:
        return [mean(ratios), count(ratios <= 1.1), f"{ratios.max():.1f}"]

    wide, poles, seconds = (
        column(results, "std", "error"),
        column(results, "poles"),
        column(results, "seconds"),
    )
    worst_seed = errors_by_seed.max(1) / np.median(errors_by_seed, 1)
    rows = [
        ["The worst of three seeds is within 1.3 times their median", count(worst_seed <= 1.3)],
        ["Unstable poles are within 5 %; the largest error", count(poles <= 0.05), percent(poles.max())],
        ["True error within twice the reported", count(column(results, "true", "reported") <= 2)],
        ["±2 std holds 80 % of the samples", count(column(results, "held") >= 0.8)],
        ["std is at most four times the error; the largest ratio", count(wide <= 4), f"{wide.max():.1f}"],
        ["Filter ÷ raw sensor; at most 1.1; the largest", *spread(column(results, "filtered", "sensor"))],
        ["One step ahead ÷ ARX; at most 1.1; the largest", *spread(column(results, "ahead", "arx"))],
        ["Seconds to reduce: median; longest", *(f"{each(seconds):.0f}" for each in (np.median, max))],
    ]
    return table(["On the reporting half", "Result"], [[title, "; ".join(cells)] for title, *cells in rows])


def beside_baseline(bench: Bench, results: dict[int, dict[str, float]]) -> str:
    earlier = bench.measure([(in_checkout, bench.baseline, measured, each) for each in results])
    error, time = (column([*results.values()], name) / column(earlier, name) for name in ("error", "seconds"))
    return f"Over the baseline's: error {mean(error)}, and time {mean(time)}, or {time.max():.2f} at most."


def run(bench: Bench) -> dict[str, str]:
    numbers = cases.half(reports=True)
    results = bench.measure([(measured, number) for number in numbers])
    repeats = [(measured, number, seed) for seed in _OTHER_SEEDS for number in numbers[::_REPEATED_EVERY]]
    errors = column(results[::_REPEATED_EVERY] + bench.measure(repeats), "error")
    errors_by_seed = errors.reshape(1 + len(_OTHER_SEEDS), -1).T
    tables = {"kinds": by_kind(numbers, results), "population": summary(results, errors_by_seed)}
    if bench.baseline:
        stable = {k: each for k, each in zip(numbers, results, strict=True) if "poles" not in each}
        tables["baseline"] = beside_baseline(bench, stable)
    return tables
