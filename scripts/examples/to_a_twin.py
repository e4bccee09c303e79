"""A simulator and one log become a twin. The real oven is made up here, and radiates more than we knew."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import kbrtorch as kbr

T = np.arange(0, 3001, 6.0)
ROOM, DATA_SHEET, TRUE_LOSS = 20.0, 4.0, 5.2  # °C, and twice W/K


def rates(x: Tensor, u: Tensor) -> Tensor:
    """Of the element's and the chamber's temperatures."""
    (element, chamber), (power, loss) = x.unbind(-1), u.unbind(-1)
    onward = 12 * (element - chamber) * (1 + (element - ROOM) / 400)
    return torch.stack([(power - onward) / 500, (onward - loss * (chamber - ROOM)) / 900], -1)


def real_oven(power: Tensor) -> Tensor:
    """Its element is heavier, its supply sags, and its door radiates."""

    def real_rates(x: Tensor, u: Tensor) -> Tensor:
        radiated = 4e-9 * ((x[..., 1] + 273) ** 4 - (ROOM + 273) ** 4)
        known = rates(x, torch.cat([u - u**2 / 12_000, torch.full_like(u, TRUE_LOSS)], -1))
        return torch.stack([known[..., 0] / 1.6, known[..., 1] - radiated / 900], -1)

    return kbr.System(real_rates, lambda x: x[..., 1:], 2, 1, x_rest=ROOM).simulate(T, power).y


def draw(power: Tensor, real: Tensor, simulated: Tensor, run: Any, path: Path) -> None:
    figure, minutes = Figure(figsize=(8, 4.8), layout="constrained"), T / 60
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[1, 2.6, 1.2])
    top.plot(minutes, power, color="#1f6fb2", linewidth=1, drawstyle="steps-post")
    middle.plot(minutes, real, color="#222222", linewidth=1.6, label="the oven")
    middle.plot(minutes, simulated, color="#999999", linewidth=1.1, label="its simulator")
    middle.plot(minutes, run.y, "--", color="#d95f02", linewidth=1.2, label="the twin")
    middle.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.96))
    bottom.fill_between(
        minutes, -2 * run.std[:, 0], 2 * run.std[:, 0], color="#d95f02", alpha=0.2, linewidth=0
    )
    bottom.plot(minutes, run.y - real, color="#d95f02", linewidth=1)
    for axes, label in zip(figure.axes, ("power, W", "chamber, °C", "error, ±2 std"), strict=True):
        axes.set_ylabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    bottom.set_xlabel("minutes")
    figure.align_ylabels()
    figure.savefig(path, dpi=110)


def main(folder: Path = Path(), **settings: object) -> dict[str, float]:
    """The RMSE of the simulator and of the twin, on a run that neither has seen."""
    names = {"input_names": ["power [W]", "loss [W/K]"], "output_names": ["chamber [°C]"]}
    simulator = kbr.System(rates, lambda x: x[..., 1:], 2, 2, x_rest=ROOM, u_rest=[0, DATA_SHEET], **names)
    model = kbr.reduce(
        simulator, order=2, input_range=([0, 3], [1000, 7]), horizon=3000, effort="quick", **settings
    )

    power, unseen = (
        kbr.signals.RandomLevels(0, 1000, (60, 400), 3000, seed=k)(torch.tensor(T)) for k in (1, 2)
    )
    measured = real_oven(power).numpy() + np.random.default_rng(0).normal(0, 0.5, (len(T), 1))
    twin = kbr.calibrate(model, kbr.Trajectories(T, power, measured), parameters=["loss"])
    print(twin)

    real, run = real_oven(unseen), twin.simulate(T, unseen, uncertainty=True)
    simulated = simulator.simulate(T, torch.cat([unseen, torch.full_like(unseen, DATA_SHEET)], 1)).y
    errors = {
        name: float((y - real).square().mean().sqrt())
        for name, y in (("simulator", simulated), ("twin", run.y))
    }
    print(", ".join(f"{name} {error:.2g} K" for name, error in errors.items()))
    twin.save(folder / "oven.safetensors")
    draw(unseen, real, simulated, run, folder / "oven.png")
    return errors


if __name__ == "__main__":
    main()
