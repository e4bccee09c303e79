"""Which balancings of a system are worth trying, and the Gramian samples that each needs."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from kbrtorch import gramians
from kbrtorch.balancing.balance import METHODS, default_samples
from kbrtorch.balancing.methods import Balancing, gradient, multiply_adds
from kbrtorch.kernels import Gaussian, Kernel, Linear, parse
from kbrtorch.model.parameters import Parameters
from kbrtorch.settings import Settings
from kbrtorch.solvers.equations import DENSE_STATES
from kbrtorch.support.arrays import spread
from kbrtorch.support.devices import offloaded
from kbrtorch.systems.linear import LinearSystem, linearised
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories


def candidate_balancings(
    system: System, runs: Trajectories, settings: Settings, linear_only: bool
) -> dict[str, Balancing]:
    """By description. `runs` are typical ones, with their states."""
    assert runs.x is not None
    methods = [settings.method] if settings.method else _fitting_methods(system, settings)
    found = {}
    for method in methods:
        kernels: list[Kernel] = [Linear()]
        if settings.kernel is not None:
            kernels = [parse(settings.kernel)]
        elif method == "paper" or settings.closure == "kernel":
            kernels = [parse("polynomial(3)")]
        elif method == "gradient" and not linear_only and _worth_a_kernel(system, settings):
            kernels.append(Gaussian(3.0))
        if method != "gradient":
            reached, seen = _responses(system, runs, settings, method, kernels[0])
        elif (system.is_linear or system.balance_linearised) and isinstance(kernels[0], Linear):
            tangent = system if system.is_linear else linearised(system)
            reached = gramians.states(runs.x, system.x_rest)
            seen = _responses(tangent, runs, settings, "hankel", Linear(), impulses=False)[1]
        else:
            swept = runs.between(0, len(runs.t) // 2 + 1) if settings.effort == "quick" else runs
            reached = gramians.states(runs.x, system.x_rest)
            seen = gramians.gradients(system, swept, settings.output_weights)
        for kernel in kernels:
            arguments, work = (reached, seen, kernel, system.x_rest), multiply_adds(reached, seen, kernel)
            found[f"{method}, {kernel}"] = offloaded(METHODS[method], *arguments, multiply_adds=work)
    if (
        settings.method is settings.kernel is None
        and settings.closure == "projected"
        and Parameters.among(runs.u)
    ):
        found |= _by_energy(system, runs.x)
    return found


def _by_energy(system: System, x: Tensor) -> dict[str, Balancing]:
    """Returns the Galerkin projection on the leading modes of the states x, if ½ xᵀE x is an energy.

    If that energy never grows by itself, the projection is stable at any parameters. Balancing is not.
    """
    reached, mass = gramians.states(x, system.x_rest), system.equations.mass
    gradients = reached if mass is None else replace(reached, points=mass.times(reached.points))
    if not ((reached.points * gradients.points).sum(1) >= 0).all():
        return {}
    return {"leading modes by energy": gradient(reached, gradients, Linear(), system.x_rest)}


def _fitting_methods(system: System, settings: Settings) -> list[str]:
    if settings.closure == "kernel":
        return ["hankel"]
    if not system.n_inputs or not system.can_rest:  # responses are taken about a rest point
        return ["gradient"]
    if isinstance(system, LinearSystem):
        return ["gradient", "hankel"]
    # Without autograd, each of 32 adjoints takes an evaluation of f per colour, in every interval.
    # Initial-condition responses take about 12 for each state.
    equations = system.equations
    by_responses = (
        not equations.differentiable and 16 * (equations.pattern.colours.max() + 2) > 12 * system.n_states
    )
    return ["hankel" if by_responses and system.n_states > 20 and not equations.is_algebraic else "gradient"]


def _worth_a_kernel(system: System, settings: Settings) -> bool:
    return (
        settings.effort != "quick"
        and system.n_states <= DENSE_STATES
        and not (system.is_linear or system.balance_linearised or system.equations.is_algebraic)
    )


def _responses(
    system: System, runs: Trajectories, settings: Settings, method: str, kernel: Kernel, impulses: bool = True
) -> tuple[gramians.Samples, gramians.Samples]:
    """Impulse and initial-condition responses over the horizon. Without `impulses`, the second twice."""
    assert runs.x is not None
    probes = gramians.Probes(**settings.probes) if isinstance(settings.probes, dict) else settings.probes
    horizon = float(runs.t[-1] - runs.t[0])
    if settings.gramian_samples:
        t = torch.linspace(0, horizon, settings.gramian_samples, dtype=torch.float64, device=system.device)
    else:
        t = gramians.settling_times(system, default_samples(system, method, kernel, probes), horizon)
    if probes is not None or not isinstance(kernel, Linear):  # sizes are then in the user's own units
        seen = gramians.observability(system, t, probes)
        return gramians.controllability(system, t, probes) if impulses else seen, seen
    offsets = runs.x.amax((0, 1)) - runs.x.amin((0, 1)) + 1e-6 * system.x_rest.abs()
    seen = gramians.observability(system, t, scale=0.01 * offsets.where(offsets > 0, 1e-6 * offsets.max()))
    units = spread(runs.y.flatten(0, 1)) / t.new_tensor(settings.output_weights or 1)
    seen = replace(seen, weights=seen.weights * (units**-2).repeat_interleave(len(t)))
    if not impulses:
        return seen, seen
    areas = spread((runs.u - system.u_rest).flatten(0, 1)) * horizon / len(runs.t)
    return gramians.controllability(system, t, scale=areas), seen
