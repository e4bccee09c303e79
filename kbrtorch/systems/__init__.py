"""The original, from functions, matrices, python-control, CasADi, an FMU or any other simulator."""

from kbrtorch.systems import catalogue
from kbrtorch.systems.adapters import from_control, from_numpy
from kbrtorch.systems.casadi import from_casadi
from kbrtorch.systems.fmi.source import from_fmu
from kbrtorch.systems.linear import from_matrices
from kbrtorch.systems.second_order import from_second_order
from kbrtorch.systems.simulator import from_simulator, from_step

__all__ = [
    "catalogue",
    "from_casadi",
    "from_control",
    "from_fmu",
    "from_matrices",
    "from_numpy",
    "from_second_order",
    "from_simulator",
    "from_step",
]
