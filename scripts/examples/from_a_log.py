"""From a raw log to a checked model. The log is made up here: a heater whose sensor lies down a pipe."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import kbrtorch as kbr

STEP, SAMPLES, TRAINING, DEAD_TIME = 2.0, 1800, 1200, 15


def write_log(path: Path) -> None:
    """As a logger might: a title, dates, semicolons, decimal commas, dropouts and two spikes."""
    random, t = np.random.default_rng(0), STEP * np.arange(SAMPLES)
    power = kbr.signals.RandomLevels(0, 100, (20, 150), t[-1])(t)[:, 0].numpy().round()
    element, water, sensed = 30.0, 30.0, []
    for arriving in np.pad(power, (DEAD_TIME, 0), "edge")[:SAMPLES]:
        sensed.append(water + random.normal(0, 0.1))
        element += STEP / 12 * (0.6 * arriving - (element - 20) * (1 + (element - 20) / 50))
        water += STEP / 30 * (element - water)
    temperature = np.where(random.random(SAMPLES) < 0.05, np.nan, sensed)
    temperature[[310, 905]] = 85
    stamps = pd.Timestamp("2026-03-16 08:00") + pd.to_timedelta(t, "s")
    table = pd.DataFrame({"Time": stamps, "Power [%]": power, "Outlet [°C]": temperature.round(2)})
    path.write_text("Heater rig, run 7\n\n" + table.to_csv(sep=";", decimal=",", index=False), "utf-8")


def draw(test: kbr.Trajectories, y: np.ndarray, std: np.ndarray, path: Path) -> None:
    figure, minutes = Figure(figsize=(8, 4.6), layout="constrained"), test.t.numpy() / 60
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[1, 2.4, 1.2])
    top.plot(minutes, test.u, color="#1f6fb2", linewidth=1, drawstyle="steps-post")
    middle.plot(minutes, test.y, ".", color="#222222", markersize=2.5, label="log")
    middle.plot(minutes, y, color="#d95f02", linewidth=1.2, label="2 states and a dead time")
    middle.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.96))
    bottom.fill_between(minutes, -2 * std, 2 * std, color="#d95f02", alpha=0.2, linewidth=0)
    bottom.plot(minutes[50:], (y - test.y[:, 0].numpy())[50:], ".", color="#222222", markersize=2)
    for axes, label in zip(figure.axes, ("power, %", "outlet, °C", "error, ±2 std"), strict=True):
        axes.set_ylabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    bottom.set_xlabel("minutes")
    figure.align_ylabels()
    figure.savefig(path, dpi=110)


def main(folder: Path = Path(), effort: str = "normal") -> kbr.ReducedODE:
    write_log(folder / "heater.csv")
    log = kbr.read_trajectories(folder / "heater.csv", time="Time", inputs="Power", outputs="Outlet")
    training, test = log.between(0, TRAINING), log.between(TRAINING, None)
    model = kbr.reduce(training, order=2, test=test, effort=effort)
    print(f"{model}\nError on the last third: {model.info['test_error']:.1%}")

    run = model.simulate(test.t, test.u, y_start=test.y[:50], uncertainty=True)
    model.save(folder / "heater.safetensors")
    draw(test, run.y[:, 0].numpy(), run.std[:, 0].numpy(), folder / "heater.png")
    return model


if __name__ == "__main__":
    main()
