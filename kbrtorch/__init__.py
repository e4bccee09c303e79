"""Kernel balanced reduction: small, fast, differentiable models of nonlinear control systems."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

if TYPE_CHECKING:
    from kbrtorch import balancing, closures, export, gramians, kernels, regression, report, signals, systems
    from kbrtorch.balancing.balance import balance
    from kbrtorch.control.closed_loop import closed_loop
    from kbrtorch.control.mpc import MPC
    from kbrtorch.data.excitation import random_inputs
    from kbrtorch.errors import ExtrapolationWarning, SimulationError
    from kbrtorch.fine_tuning import fine_tune
    from kbrtorch.readers.fields import read_fields
    from kbrtorch.readers.matrices import read_system
    from kbrtorch.readers.recordings import read_trajectories
    from kbrtorch.reduction import reduce
    from kbrtorch.runtime.ode import Prediction, ReducedODE, load
    from kbrtorch.settings import Settings
    from kbrtorch.systems.system import System
    from kbrtorch.trajectories import Trajectories, relative_error
    from kbrtorch.twins.calibration import calibrate

__all__ = [
    "MPC",
    "ExtrapolationWarning",
    "Prediction",
    "ReducedODE",
    "Settings",
    "SimulationError",
    "System",
    "Trajectories",
    "balance",
    "balancing",
    "calibrate",
    "closed_loop",
    "closures",
    "export",
    "fine_tune",
    "gramians",
    "kernels",
    "load",
    "random_inputs",
    "read_fields",
    "read_system",
    "read_trajectories",
    "reduce",
    "regression",
    "relative_error",
    "report",
    "signals",
    "systems",
]

# Names are imported on first use, so that `kbrtorch --help` need not wait for torch.
_HOMES = {
    "ExtrapolationWarning": "errors",
    "MPC": "control.mpc",
    "Prediction": "runtime.ode",
    "ReducedODE": "runtime.ode",
    "Settings": "settings",
    "SimulationError": "errors",
    "System": "systems.system",
    "Trajectories": "trajectories",
    "balance": "balancing.balance",
    "calibrate": "twins.calibration",
    "closed_loop": "control.closed_loop",
    "fine_tune": "fine_tuning",
    "load": "runtime.ode",
    "random_inputs": "data.excitation",
    "read_fields": "readers.fields",
    "read_system": "readers.matrices",
    "read_trajectories": "readers.recordings",
    "reduce": "reduction",
    "relative_error": "trajectories",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"kbrtorch has no attribute {name!r}")
        module = importlib.import_module(f"kbrtorch.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]
