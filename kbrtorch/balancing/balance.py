"""Sampling a system's Gramians and balancing them, in one call."""

from __future__ import annotations

from typing import Any

from kbrtorch import gramians
from kbrtorch.balancing.methods import Balancing, gradient, hankel, paper
from kbrtorch.data.drive import Input
from kbrtorch.kernels import Kernel, Linear, parse
from kbrtorch.support.arrays import ArrayLike, check_choice
from kbrtorch.systems.adapters import as_system
from kbrtorch.systems.system import System

METHODS = {"paper": paper, "hankel": hankel, "gradient": gradient}


def balance(
    system: System | Any,
    t: ArrayLike | None = None,
    u: Input | None = None,
    *,
    method: str = "hankel",
    kernel: Kernel | str = "linear",
    probes: gramians.Probes | None = None,
) -> Balancing:
    """Balance controllability against observability in the feature space of `kernel`.

    Args:
        system: a `System`, or a python-control system.
        t: the times to sample. By default, a graded grid from the fastest mode at rest to the slowest.
        u: typical inputs, which the "gradient" method needs.
        method: "hankel", "paper" or "gradient".
        kernel: a kernel or its formula.
        probes: the impulses and initial conditions for "hankel" and "paper". Unit ones by default.
    """
    check_choice(method, "method", list(METHODS))
    system, kernel = as_system(system), parse(kernel)
    if method == "gradient":
        if t is None or u is None:
            raise ValueError("The 'gradient' method follows typical runs. Pass t and u.")
        runs = system.simulate(t, u)
        assert runs.x is not None
        reached, seen = gramians.states(runs.x, system.x_rest), gramians.gradients(system, runs)
    else:
        if t is None:
            t = gramians.settling_times(system, default_samples(system, method, kernel, probes))
        reached, seen = gramians.controllability(system, t, probes), gramians.observability(system, t, probes)
    return METHODS[method](reached, seen, kernel, system.x_rest)


def default_samples(system: System, method: str, kernel: Kernel, probes: gramians.Probes | None) -> int:
    """How many times to sample. Where it is cheap, enough to average out lightly damped oscillations."""
    runs = max(system.n_inputs, system.n_outputs) * len(probes or [1])
    if method != "hankel" or not isinstance(kernel, Linear):
        return min(800, gramians.MOST_KERNEL_SAMPLES // 2 // runs)
    affordable = min(16_000, 20_000_000 // system.n_states) // runs
    return max(800, affordable) if system.is_stepped_exactly else 400
