"""`reduce` on a population of simulated logs, beside a linear model and ARX."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import kbrtorch as kbr
from benchmarks import output_error, plants
from benchmarks.harness import Bench, in_checkout, processor_seconds, table

_ARX_LAGS = 4


def _relative(deviations: np.ndarray, case: plants.Case) -> float:
    """The root mean square after the start, over the test's spread, averaged over outputs."""
    return float(
        np.mean(np.sqrt(np.mean(deviations[case.start :] ** 2, 0)) / case.test.y[case.start :].std(0))
    )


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


def reduced(case: plants.Case) -> kbr.ReducedODE:
    log = case.training
    return kbr.reduce(kbr.Trajectories(log.t, log.u, log.y), order=case.order)


def judged(model: kbr.ReducedODE, case: plants.Case) -> dict[str, float]:
    test = case.test
    run = model.simulate(test.t, test.u, y_start=test.y[: case.start], uncertainty=True)
    deviations, std = run.y.numpy() - test.y, run.std.numpy()
    estimate = model.filter(test.t, test.u, test.y)
    live, ahead = model.estimator(float(test.t[1])), []
    for u, y, following in zip(test.u, test.y, np.roll(test.u, -1, 0), strict=True):
        live.correct(y, u)
        live.predict(u)
        live.correct(np.nan * y, following)
        ahead.append(live.y)
    return {
        "error": _relative(deviations, case),
        "true": kbr.relative_error(run.y[case.start :], test.y[case.start :], model.envelope.y_shift),
        "reported": model.validation_error,
        "flagged": float(run.outside),
        "held": float(np.mean((abs(deviations) <= 2 * std)[case.start :])),
        "std": _relative(std, case),
        "filtered": _relative(estimate.y.numpy() - test.true, case),
        "ahead": _relative(np.array(ahead[:-1]) - test.y[1:], case),
    }


def measured(number: int) -> dict[str, float]:
    case, began = plants.case(number), processor_seconds()
    model = reduced(case)
    return {"seconds": processor_seconds() - began} | judged(model, case) | theirs(case)


def mean(ratios: np.ndarray) -> str:
    return f"{np.exp(np.log(ratios).mean()):.2f}"


def summary(results: list[dict[str, float]], is_linear: np.ndarray) -> str:
    of = {name: np.array([each[name] for each in results]) for name in results[0]}
    ratio, honest = of["error"] / of["linear"], of["true"] <= 2 * of["reported"]

    def count(holds: np.ndarray) -> str:
        return f"{holds.sum()} of {len(holds)}"

    def spread(ratios: np.ndarray) -> list[str]:
        return [mean(ratios), count(ratios <= 1.1), f"{ratios.max():.1f}"]

    flagged = of["flagged"] > 0
    wide = of["std"] / of["error"]
    rows = [
        [
            "Error ÷ the linear model's: linear plants; others",
            mean(ratio[is_linear]),
            mean(ratio[~is_linear]),
        ],
        [
            "At most 1.1 times the linear model's; the largest ratio",
            count(ratio <= 1.1),
            f"{ratio.max():.2f}",
        ],
        ["True error within twice the reported; or else flagged", count(honest), count(honest | flagged)],
        ["±2 std holds 80 % of the samples", count(of["held"] >= 0.8)],
        ["std is at most four times the error; the largest ratio", count(wide <= 4), f"{wide.max():.1f}"],
        ["Filter ÷ raw sensor; at most 1.1; the largest", *spread(of["filtered"] / of["sensor"])],
        ["One step ahead ÷ ARX; at most 1.1; the largest", *spread(of["ahead"] / of["arx"])],
        ["Seconds to reduce: median; longest", *(f"{each(of['seconds']):.0f}" for each in (np.median, max))],
    ]
    return table(["On the reporting half", "Result"], [[title, "; ".join(cells)] for title, *cells in rows])


def beside_baseline(bench: Bench, errors: dict[int, float]) -> str:
    earlier = bench.measure([(in_checkout, bench.baseline, measured, each) for each in errors])
    ratios = np.array([*errors.values()]) / [each["error"] for each in earlier]
    return f"Error ÷ the baseline's, on nonlinear plants: {mean(ratios)}"


def run(bench: Bench) -> dict[str, str]:
    numbers = plants.half(reports=True)
    is_linear = np.array([plants.family_of(each) in plants.LINEAR for each in numbers])
    results = bench.measure([(measured, each) for each in numbers])
    tables = {"population": summary(results, is_linear)}
    if bench.baseline:
        nonlinear = {numbers[k]: results[k]["error"] for k in np.flatnonzero(~is_linear)}
        tables["baseline"] = beside_baseline(bench, nonlinear)
    return tables
