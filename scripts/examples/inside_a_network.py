"""A `ReducedODE` as a layer: a network learns, through it, the input that makes the ladder follow a wish."""

import warnings

import torch
from torch import Tensor, nn

import kbrtorch as kbr

T = torch.linspace(0, 1, 21, dtype=torch.float64)


class Feedforward(nn.Module):
    def __init__(self, plant_model: kbr.ReducedODE) -> None:
        super().__init__()
        self.plant_model = plant_model.requires_grad_(False)
        self.policy = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1), nn.Sigmoid()).double()

    def inputs(self, level: Tensor) -> Tensor:
        """For wanted output levels (N, 1, 1), inputs (N, T, 1) between 0 and 1."""
        return self.policy(torch.cat(torch.broadcast_tensors(100 * level, T[:, None]), -1))

    def forward(self, level: Tensor) -> Tensor:
        with warnings.catch_warnings(action="ignore", category=kbr.ExtrapolationWarning):
            return self.plant_model.rollout(T, self.inputs(level), sensitivities="compiled").y


def train(plant: kbr.System, model: kbr.ReducedODE, steps: int = 100) -> tuple[float, float]:
    """The original's error in holding the wanted levels, before and after training."""
    torch.manual_seed(0)
    network, levels = Feedforward(model), torch.linspace(0.003, 0.012, 8, dtype=torch.float64).view(-1, 1, 1)

    def error() -> float:
        y = plant.simulate(T, network.inputs(levels).detach(), tolerance=1e-4).y[:, 5:]
        return kbr.relative_error(y, levels.expand_as(y))

    before, optimiser = error(), torch.optim.Adam(network.policy.parameters(), 0.05)
    for _ in range(steps):
        optimiser.zero_grad()
        (100 * (network(levels) - levels)[:, 5:]).square().mean().backward()
        optimiser.step()
    return before, error()


def main() -> None:
    plant = kbr.systems.catalogue.ladder()
    before, after = train(plant, kbr.reduce(plant, order=3, input_range=(0, 1), horizon=10, effort="quick"))
    print(f"The ladder misses its levels by {100 * before:.1f} % at first, and {100 * after:.1f} % after.")


if __name__ == "__main__":
    main()
