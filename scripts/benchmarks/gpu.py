"""Each stage that `reduce` may hand to a GPU, timed there and on the CPU, from small sizes to large ones."""

import copy
import time
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import torch

import kbrtorch as kbr
from benchmarks.harness import Bench, protocol, table
from kbrtorch import gramians
from kbrtorch.balancing.methods import gradient, multiply_adds
from kbrtorch.fields.sketch import Sketch
from kbrtorch.kernels import Linear
from kbrtorch.regression.rls import fit_rls
from kbrtorch.support import devices
from kbrtorch.support.arrays import CPU
from kbrtorch.support.threads import torch_on_one_thread
from kbrtorch.systems.catalogue import ladder

Stage = Callable[[], object]

TIMES, RUNS = 21, 48


def simulation(states: int) -> Stage:
    system, (t, u, _) = ladder(states), protocol("ladder", 0)
    return lambda: system.simulate(t[:TIMES], u[:RUNS, :TIMES], states=False, tolerance=5e-5)


def adjoints(states: int) -> Stage:
    system, (t, u, _) = ladder(states), protocol("ladder", 0)
    runs = system.simulate(t[:TIMES], u[:2, :TIMES], tolerance=5e-5)
    return lambda: gramians.gradients(system, runs)


def balancing(states: int) -> Stage:
    reached, seen = (
        gramians.Samples(torch.randn(count, states).double(), torch.ones(count).double())
        for count in (2000, 600)
    )
    arguments, work = (reached, seen, Linear(), 0 * seen.points[0]), multiply_adds(reached, seen, Linear())
    return lambda: devices.offloaded(gradient, *arguments, multiply_adds=work)


def least_squares(centres: int) -> Stage:
    z = torch.randn(20_000, 8).double()
    return lambda: fit_rls(z, z.sin(), centres=centres)


def compression(entries: int) -> Stage:
    blocks = np.random.default_rng(0).standard_normal((2, 64, entries), np.float32)
    return lambda: Sketch.of(blocks[0], 64).merged(Sketch.of(blocks[1], 64), 64)


STAGES = {
    "Simulation, by states": (simulation, (100, 2000, 20_000)),
    "Output gradients, by states": (adjoints, (100, 2000, 20_000)),
    "Balancing, by states": (balancing, (100, 2000, 20_000)),
    "RLS, by centres": (least_squares, (30, 300, 1000)),
    "Compression, by entries": (compression, (10_000, 300_000, 2_000_000)),
}


def seconds(stage: Stage, device: torch.device, is_forced: bool = False) -> float:
    """The lesser of two times, as within `reduce`. If it `is_forced`, a small stage is sent too."""
    limits = {
        name: 1 if is_forced else getattr(devices, name) for name in ("LEAST_NUMBERS", "LEAST_MULTIPLY_ADDS")
    }
    times = []
    with torch_on_one_thread(), devices.offloading_to(device), patch.multiple(devices, **limits):
        for _ in range(2):
            began = time.perf_counter()
            stage()
            times.append(time.perf_counter() - began)
    return min(times)


def stage_times(stage: Stage, device: torch.device) -> list[float]:
    return [seconds(stage, CPU), seconds(stage, device), seconds(stage, device, is_forced=True)]


def run_times(model: kbr.ReducedODE, device: torch.device) -> list[float]:
    """One run, and 48 runs with compiled gradients, of the model on that device."""
    t, u = (each.to(device) for each in protocol("ladder", 0)[:2])
    model, u = copy.deepcopy(model).to(device), u.requires_grad_()

    def differentiated() -> float:
        loss = model.rollout(t, u, sensitivities="compiled").y.square().sum()
        return float(torch.autograd.grad(loss, u)[0].sum())  # which waits for the device

    return [seconds(each, CPU) for each in (lambda: model.simulate(t, u[0].detach()), differentiated)]


def run(_: Bench) -> dict[str, str]:
    device = torch.device("cuda")
    rows = [
        [name, f"{size:,}", *(f"{each:.3g} s" for each in stage_times(make(size), device))]
        for name, (make, sizes) in STAGES.items()
        for size in sizes
    ]
    model = kbr.reduce(ladder(), *protocol("ladder", 0)[:2], order=3, effort="quick")
    places = {"CPU": CPU, torch.cuda.get_device_name(device): device}
    runs = [[name, *(f"{1e3 * each:.3g} ms" for each in run_times(model, at))] for name, at in places.items()]
    return {
        "gpu stages": table(["Stage", "Size", "CPU alone", "With the GPU", "Forced onto it"], rows),
        "gpu runs": table(["The model is on", "One run", "48 runs and their gradients"], runs),
    }
