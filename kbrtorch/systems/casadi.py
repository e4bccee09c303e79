"""A system from CasADi's own description of an ODE or a semi-explicit DAE."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from kbrtorch.errors import import_extra
from kbrtorch.support.arrays import to_numpy
from kbrtorch.systems.system import System

_KEYS = ("x", "z", "u", "p", "t", "ode", "alg")


def from_casadi(dae: Mapping[str, Any], output: Any, **options: Any) -> System:
    """ẋ = ode(x, z, u), 0 = alg(x, z, u) and y = output(x, z, u), of index 1.

    Args:
        dae: the dict that `casadi.integrator` takes. The state is x and then z. The inputs are u and then p.
        output: an expression in the same symbols, or a list of them.
        options: those of `System`. `x_rest` is a guess of x and z together.
    """
    casadi = import_extra("casadi", "casadi")
    if unknown := set(dae) - set(_KEYS) or {"x", "ode"} - set(dae):
        raise ValueError(
            f"dae needs 'x' and 'ode', and may have {_KEYS[1:4]} and 'alg'. Check {sorted(unknown)}."
        )
    nothing = type(dae["x"])(0, 1)
    state, inputs, force = (
        casadi.vertcat(*(casadi.vec(dae.get(key, nothing)) for key in keys))
        for keys in ("xz", "up", ("ode", "alg"))
    )
    output = casadi.vertcat(*output) if isinstance(output, list | tuple) else casadi.vec(output)
    if force.shape != state.shape:
        raise ValueError(
            f"dae has {force.shape[0]} equations in ode and alg, but {state.shape[0]} unknowns in x and z."
        )
    if "t" in dae and casadi.depends_on(casadi.vertcat(force, output), dae["t"]):
        raise ValueError("The equations depend on t. Pass whatever varies with time as an input in u.")
    try:
        f, h = (
            _Batched(casadi.Function("f", [state, inputs], [casadi.densify(each)]))
            for each in (force, output)
        )
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1][:300]
        raise ValueError(
            f"The equations may use only the symbols of x, z, u and p. CasADi says: {cause}"
        ) from error
    differential = np.arange(state.shape[0]) < dae["x"].numel()
    mass = None if differential.all() else sp.diags_array(differential.astype(float))
    sparsity = sp.csr_array(casadi.DM(casadi.jacobian_sparsity(force, state), 1).sparse())
    return System(f, h, state.shape[0], inputs.shape[0], **{"mass": mass, "sparsity": sparsity, **options})


class _Batched:
    """A torch function of x and u over any leading dimensions. CasADi loops over them, in place."""

    def __init__(self, function: Any) -> None:
        self._function, self._mapped = function, dict[int, Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Batched, (self._function,)

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        count = x[..., 0].numel()
        if count not in self._mapped:
            self._mapped[count] = self._function.map(count)
        buffer, evaluate = self._mapped[count].buffer()
        arguments = [np.ascontiguousarray(to_numpy(each)).ravel() for each in (x, u)]
        result = np.empty(count * self._function.numel_out(0))
        for k, argument in enumerate(arguments):
            if argument.size:
                buffer.set_arg(k, argument.data)
        buffer.set_res(0, result.data)
        evaluate()
        return torch.from_numpy(result).view(*x.shape[:-1], -1).to(x.device)
