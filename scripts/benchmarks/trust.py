"""Error bands, the flag and the filter, on every catalogue system. `judged` also serves the recordings."""

import timeit
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

import kbrtorch as kbr
from benchmarks.harness import Bench, percent, protocol, table
from kbrtorch.systems.catalogue import EXAMPLES

TYPICAL_RUNS, EACH_KIND, BAD, NOISE = 48, 12, 4, 0.02
HEADER = [
    "Within ±2 std",
    "std ÷ error",
    "Cost, in runs",
    "False alarms",
    "Bad runs caught",
    "Forecast ÷ allowed",
]


def rms(values: Tensor) -> Tensor:
    """Over each run, (runs, p)."""
    return values.square().mean(1).sqrt()


def unusual_inputs(t: Tensor, given: Tensor, model: kbr.ReducedODE) -> Tensor:
    """Square waves, sines about the model's own frequencies, and steps in which the inputs move apart."""
    random, (low, high), m = np.random.default_rng(7), given.flatten(0, 1).aminmax(dim=0), given.shape[2]
    step, horizon = float(t[1] - t[0]), float(t[-1] - t[0])
    poles = torch.linalg.eigvals(model.linearize().A).abs().numpy().clip(4 * np.pi / horizon, 0.5 / step)
    runs = []
    for k in range(EACH_KIND):
        period = 4 * step * (horizon / step / 12) ** (k / EACH_KIND)
        apart = torch.tensor(random.choice([-1, 1], m))
        square = kbr.signals.Square(1 / period)(t) * apart
        sine = kbr.signals.Sine(random.uniform(0.8, 1.2) * poles[k % len(poles)] / (2 * np.pi))(t) * apart
        steps = kbr.signals.RandomLevels(-1, 1, (2 * step, horizon / 8), horizon, seed=k)(t)
        runs += [square, sine, steps.sign() * (-1) ** torch.arange(m)]
    return (
        low
        + (high - low) * (1 + torch.tensor(random.uniform(0.7, 1, (len(runs), 1, 1))) * torch.stack(runs)) / 2
    )


def judged(
    model: kbr.ReducedODE, t: Tensor, u: Tensor, y: Tensor, start: int = 0, unusual: Sequence[Tensor] = ()
) -> list[str]:
    """The cells under HEADER, for typical runs that `start` outputs set off, and `unusual` (u, y)."""

    def verdicts(u: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        run = model.simulate(t, u, y_start=y[:, :start] if start else None, uncertainty=True)
        deviations, std = (run.y - y)[:, start:], run.std[:, start:]
        error, band = ((rms(each) / model.envelope.y_scale).mean(1) for each in (deviations, std))
        limit = BAD * model.validation_error
        return (
            deviations,
            std,
            error > limit,
            run.outside | torch.where(error > limit, 2 * band > error, band > limit),
        )

    deviations, std, bad, alarmed = verdicts(u, y)
    false_alarms = f"{int(alarmed[~bad].sum())} of {int((~bad).sum())}"
    caught = alarmed[bad]
    if unusual:
        *_, is_bad, is_alarmed = verdicts(*unusual)
        caught = torch.cat([caught, is_alarmed[is_bad]])
    plain, banded = (
        min(timeit.repeat(lambda on=on: model.simulate(t, u[0], uncertainty=on), number=1, repeat=20))
        for on in (False, True)
    )
    return [
        f"{100 * (deviations.abs() <= 2 * std).double().mean():.0f} %",
        f"{(rms(std).norm(dim=0) / rms(deviations).norm(dim=0)).mean():.2f}",
        f"{banded / plain:.0f}",
        false_alarms,
        f"{int(caught.sum())} of {len(caught)}",
        f"{forecast_ratio(model, t, u, y, start):.2f}",
    ]


def forecast_ratio(model: kbr.ReducedODE, t: Tensor, u: Tensor, y: Tensor, start: int) -> float:
    """Filter the second quarter of each run from noisy outputs, and forecast the rest.

    Allowed is 1.5 times the error of a run from the start, plus the noise's standard deviation.
    """
    first, last = len(t) // 4, len(t) // 2
    noise = NOISE * y.std((0, 1))
    noisy = y + noise * torch.from_numpy(np.random.default_rng(0).standard_normal(y.shape))
    sensors = (noise**2 + model.noise.sensors * model.envelope.y_scale**2).sqrt()
    z = model.filter(t[first : last + 1], u[:, first : last + 1], noisy[:, first : last + 1], sensors).z[
        :, -1
    ]
    forecast = model.simulate(t[last:], u[:, last:], z0=z).y
    known = model.simulate(t, u, y_start=y[:, :start] if start else None).y[:, last:]
    error, usual = (rms(each - y[:, last:]).square().mean(0).sqrt() for each in (forecast, known))
    return float((error / (1.5 * usual + noise)).max())


def on_system(name: str) -> list[str]:
    example, (t, u, _) = EXAMPLES[name], protocol(name, 0)
    system, typical = example.make(), example.inputs(TYPICAL_RUNS, 1)[1]
    model = kbr.reduce(system, t, u, order=example.order)
    odd = unusual_inputs(t, u, model)
    y, y_odd = system.simulate(t, torch.cat([typical, odd]), states=False, tolerance=1e-7).y.split(
        [len(typical), len(odd)]
    )
    errors = [model.validation_error, kbr.relative_error(model.simulate(t, typical).y, y, system.y_rest)]
    errors += [model.info["varied_error"], model.info["worst_varied_error"]]
    return [name, *map(percent, errors), *judged(model, t, typical, y, unusual=(odd, y_odd))]


def run(bench: Bench) -> dict[str, str]:
    rows = bench.measure([(on_system, name) for name in EXAMPLES])
    return {
        "headline": table(
            ["System", "Reported", "Test", "Varied inputs", "Their worst run"], [row[:5] for row in rows]
        ),
        "trust": table(["System", *HEADER], [[row[0], *row[5:]] for row in rows]),
    }
