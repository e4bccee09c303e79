"""Taking a model out of PyTorch: to C, an FMU, SPICE and other tools, and its field to ParaView."""

from kbrtorch.export.c import to_c
from kbrtorch.export.casadi import to_casadi
from kbrtorch.export.control import to_control
from kbrtorch.export.fmu import to_fmu
from kbrtorch.export.mesh import to_mesh
from kbrtorch.export.onnx import to_onnx
from kbrtorch.export.spice import to_spice

__all__ = ["to_c", "to_casadi", "to_control", "to_fmu", "to_mesh", "to_onnx", "to_spice"]
