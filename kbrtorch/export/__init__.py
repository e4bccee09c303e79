"""Taking a model out of PyTorch: to C, to an FMU, or to python-control."""

from kbrtorch.export.c import to_c
from kbrtorch.export.control import to_control
from kbrtorch.export.fmu import to_fmu

__all__ = ["to_c", "to_control", "to_fmu"]
