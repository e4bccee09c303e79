"""The two examples of predictive control, on the ladder."""

from examples import constrained_control
from examples import predictive_control as example

from benchmarks.harness import Bench, percent, table


def from_a_noisy_sensor() -> list[list[str]]:
    plant = example.leaking_ladder()
    model = example.reduce(plant)
    rows = []
    for name, design in {
        "the reduced model": example.nonlinear,
        "its linearisation": example.linearised,
    }.items():
        outputs, seconds = example.track(plant, model, design(model))
        errors = example.tracking_error(outputs), example.steady_offset(plant, model, design(model))
        rows.append([name, *map(percent, errors), f"{1e3 * seconds:.1f} ms"])
    return rows


def with_ipopt() -> list[list[str]]:
    return [
        [name, percent(error), percent(excess), f"{1e3 * seconds:.3g} ms"]
        for name, (error, excess, seconds) in constrained_control.compare().items()
    ]


def run(bench: Bench) -> dict[str, str]:
    noisy, constrained = bench.measure([(from_a_noisy_sensor,), (with_ipopt,)])
    return {
        "control": table(["Controller built on", "Tracking error", "Steady offset", "Time per step"], noisy),
        "ipopt": table(
            ["IPOPT plans on", "Tracking error", "Highest output ÷ limit", "Time per step"], constrained
        ),
    }
