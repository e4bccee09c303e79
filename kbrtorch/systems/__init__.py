"""The original system, from torch functions, NumPy functions, matrices, python-control or an FMU."""

from kbrtorch.systems import catalogue
from kbrtorch.systems.adapters import from_control, from_numpy
from kbrtorch.systems.fmu import from_fmu
from kbrtorch.systems.linear import from_matrices

__all__ = ["catalogue", "from_control", "from_fmu", "from_matrices", "from_numpy"]
