"""A tubular reactor of 60 states becomes a model of four, and that a tuned controller in C."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import kbrtorch as kbr

DT, HOTTEST = 1.0, 352.0  # s and K
NOISE = [1.0, 0.05]  # of the two sensors, in mol/m³ and K
SET_POINTS = torch.tensor([[440.0, 0], [480, 0], [560, 0], [600, 0]])  # the temperature's is not tracked
PRICE_OF_TRAVEL = 15  # the mol/m³ of error that are worth 1 K of change in the wall's temperature


def controller(model: kbr.ReducedODE, move_weight: Any = None) -> kbr.MPC:
    return kbr.MPC(
        model,
        DT,
        output_weights={"temperature": 0},
        output_limits={"temperature": (None, HOTTEST)},
        move_limits=2,
        move_weights=move_weight,
        measured=["speed"],
        noise=NOISE,
    )


def criterion(mpc: kbr.MPC, steps: int = 25) -> Tensor:
    """The absolute error and the actuator's travel, in loops on the model that go to each set point."""
    z, u, total = mpc.model.envelope.z_rest, mpc.model.envelope.u_rest, 0
    for _ in range(steps):
        last, u = u, mpc.plan(z, SET_POINTS[:, None], u).u[:, 0]
        z, y = mpc.model.step(z, u, DT)
        total = total + (y - SET_POINTS)[:, 0].abs() + PRICE_OF_TRAVEL * (u - last)[:, 1].abs()
    return total.mean()


def tuned_move_weight(model: kbr.ReducedODE, iterations: int) -> float:
    logarithm = controller(model).move_weights.detach().log().requires_grad_()
    optimiser = torch.optim.Rprop([logarithm], lr=0.7)
    for _ in range(iterations):
        loss = criterion(controller(model, logarithm.exp()))
        print(f"move weight {logarithm.exp().item():.3g}: criterion {loss.item():.0f}")
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return logarithm.exp().item()


def main(folder: Path = Path(), states: int = 60, tunings: int = 8, **settings: Any) -> kbr.Trajectories:
    plant, ranges = kbr.systems.catalogue.reactor(states), ([0.05, 325], [0.15, 355])
    model = kbr.reduce(plant, order=4, input_range=ranges, horizon=80, **settings).requires_grad_(False)
    mpc = controller(model, tuned_move_weight(model, tunings))

    t = DT * np.arange(160)
    reference = {"outlet": np.select([t < 40, t < 80], [480, 380], 550)}
    faster_flow = {"speed": np.where(t < 120, 0.1, 0.12)}
    run = kbr.closed_loop(plant, mpc, t, reference, disturbances=faster_flow, noise=NOISE)
    print(f"{mpc}\nThe reactor reached {run.y[:, 1].max():.2f} K.")

    kbr.report.figures(mpc, run)["closed_loop"].savefig(folder / "controller.png", dpi=90)
    kbr.export.to_c(mpc, folder, name="reactor", precision="float")
    return run


if __name__ == "__main__":
    main()
