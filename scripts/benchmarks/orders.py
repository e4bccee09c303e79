"""Higher orders, sharp plants and several inputs, against the best peer."""

import torch
from torch import Tensor
from torch.nn.functional import pad

import kbrtorch as kbr
from benchmarks import peers
from benchmarks.harness import TEST_RUNS, TRAINING_RUNS, Bench, percent, table, timed_reduction
from kbrtorch.systems.catalogue import EXAMPLES, Example


def stops() -> kbr.System:
    """Six masses on springs, pushed at both ends. The third meets stiff stops at ±0.3."""

    def f(x: Tensor, u: Tensor) -> Tensor:
        position, speed = x.chunk(2, -1)
        force = pad(8 * position + 0.5 * speed, (1, 1)).diff(n=2) - 0.5 * speed
        third = position[..., 2:3]
        force = force + pad(30 * (third.clamp(-0.3, 0.3) - third), (2, 3))
        return torch.cat([speed, force + pad(u[..., :1], (0, 5)) + pad(u[..., 1:], (5, 0))], -1)

    return kbr.System(f, lambda x: x[..., 1:5:3], 12, 2)


def furnace() -> kbr.System:
    """A radiating bar of 30 cells, with three heaters that saturate and two thermometers."""
    cells = torch.linspace(0, 1, 30, dtype=torch.float64)
    heaters = (-(((cells - cells.new_tensor([[0.2], [0.5], [0.9]])) / 0.08) ** 2)).exp()

    def f(x: Tensor, u: Tensor) -> Tensor:
        conduction = 20 * torch.cat([x[..., :1], x, x[..., -1:]], -1).diff(n=2)
        return conduction - 0.2 * ((1 + x) ** 4 - 1) + 4 * (2 * u).tanh() @ heaters

    return kbr.System(f, lambda x: x[..., [8, 22]], 30, 3)


SYSTEMS = EXAMPLES | {
    "stops": Example(stops, 6, 20, 0.05, (-4, -4), (4, 4), (0.3, 3)),
    "furnace": Example(furnace, 5, 8, 0.02, (0, 0, 0), (1, 1, 1), (0.2, 2)),
}
CASES = (
    *(("burgers", 10), ("ladder", 6), ("seven", 5), ("friction", 2), ("deadzone", 2)),
    *(("reactor", 8), ("stops", 6), ("furnace", 5)),
)


def compare(name: str, order: int) -> dict[str, float]:
    system, (t, u) = SYSTEMS[name].make(), SYSTEMS[name].inputs(TRAINING_RUNS)
    u_test = SYSTEMS[name].inputs(TEST_RUNS, 1)[1]
    result = timed_reduction(system, t, u, u_test, order=order)
    if order == system.n_states:  # a projection is then the system itself
        return result
    return result | peers.errors(
        system, system.simulate(t, u, tolerance=1e-5), order, system.simulate(t, u_test)
    )


def run(bench: Bench) -> dict[str, str]:
    rows = [
        [
            f"{name}, {order}",
            *(percent(each[peer]) if peer in each else "" for peer in peers.NAMES),
            f"**{percent(each['error'])}**",
            f"{each['seconds']:.0f} s, {each['GB']:.2f} GB",
        ]
        for (name, order), each in zip(CASES, bench.measure((compare, *case) for case in CASES), strict=True)
    ]
    return {"orders": table(["System, order", *peers.NAMES, "kbrtorch", "Time, memory"], rows)}
