"""Runs in C with gradients, by the discrete adjoint in `adjoint.c`."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from kbrtorch.backends.c import binding
from kbrtorch.backends.c.build import Build
from kbrtorch.backends.simulation import Simulation, run_in_torch, run_model
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import is_transformed, shaped_like

_PROGRAM = ("job.c", "adjoint.c")
_JOB = struct.Struct("qq PPP PPPP P")  # what follows the inputs in its struct job
_STEPS_PER_THREAD = 3000  # fewer are done before a thread has started


def run_with_adjoint(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> Simulation:
    """As `run_in_torch`, which it leaves the work to wherever C cannot do it."""
    if is_transformed():
        return run_in_torch(model, durations, pieces, nodes, starts)
    build = binding.build_for(model, len(nodes), nodes.shape[1], durations.ndim == 1)
    if (runner := binding.find_runner(model, build, _PROGRAM)) is None:
        return run_in_torch(model, durations, pieces, nodes, starts)
    trained = {each.data_ptr() for each in model.trained_parameters()}
    others = (each for of in model.functions for each in of.parameters() if each.data_ptr() not in trained)
    if torch.is_grad_enabled() and (durations.requires_grad or any(each.requires_grad for each in others)):
        raise ValueError(
            "Compiled gradients do not reach the times, the centres or the length scales. Freeze those, or "
            "use sensitivities='autograd'."
        )
    return _Runs.apply(model, build, runner, durations, pieces, nodes, starts, *model.trained_parameters())


class _Runs(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, model: Dynamics, build: Build, runner: binding.Runner, *tensors: Tensor
    ) -> Simulation:
        y, z, flags = run_model(model, *tensors[:4])
        ctx.model, ctx.build, ctx.runner = model, build, runner
        ctx.save_for_backward(z, *tensors)
        ctx.set_materialize_grads(False)
        return y, z, flags

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_y: Tensor | None, by_z: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        z, durations, pieces, nodes, starts, *weights = ctx.saved_tensors
        runs, times, order = z.shape
        wants_weights = any(ctx.needs_input_grad[7:])
        chain_rule = binding.layout_of(ctx.model, ctx.build).chain_rule() if wants_weights else None
        width = 0 if chain_rule is None else chain_rule.n_padded
        found = [np.zeros(each) for each in (pieces.shape, nodes.shape, (runs, order), (runs, width))]
        inputs = [binding.with_dense_rows(each) for each in (durations, pieces, nodes, starts)]
        seeds = [each if each is None else each.contiguous() for each in (z, by_y, by_z)]
        failed = np.zeros(1, np.uint8)
        longest = inputs[0].detach().numpy().max() / float(ctx.model.envelope.max_step)
        job = binding.describe_job(inputs, ()) + _JOB.pack(
            *(math.ceil(longest) + 1, width),
            *(0 if each is None else each.data_ptr() for each in seeds),
            *(each.ctypes.data for each in (*found, failed)),
        )
        binding.work_through(ctx.runner, job, runs, _STEPS_PER_THREAD // times)
        if failed[0]:
            raise MemoryError("There is no room for the steps of one interval. Use a finer grid of times.")
        if starts.shape != (runs, order):  # the runs share it
            found[2] = found[2].sum(0).reshape(starts.shape)
        by_weights: Sequence[Tensor | None] = [None] * len(weights)
        if chain_rule is not None:
            gradient = chain_rule.to_parameters(chain_rule.without_padding(found[3].sum(0))[None])[0]
            by_weights = shaped_like(weights, torch.from_numpy(gradient))
        return None, None, None, None, *map(torch.from_numpy, found[:3]), *by_weights
