"""Runs in C with gradients, by the discrete adjoint in `adjoint.c`."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from kbrtorch.backends.c import binding
from kbrtorch.backends.c.build import Build
from kbrtorch.backends.mirror import linked, mirror_of
from kbrtorch.backends.simulation import Simulation, run_in_torch, run_model
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import is_transformed, shaped_like
from kbrtorch.support.devices import tensor_on

_PROGRAM = ("job.c", "adjoint.c")
_JOB = struct.Struct("qq PPP PPPP P")  # what follows the inputs in its struct job
_STEPS_PER_THREAD = 3000  # fewer are done before a thread has started


def run_with_adjoint(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> Simulation:
    """As `run_in_torch`, which it leaves the work to wherever C cannot do it."""
    if is_transformed() or _has_tangent(model, durations, pieces, nodes, starts):
        return run_in_torch(model, durations, pieces, nodes, starts)
    mirror, build = (
        mirror_of(model),
        binding.build_for(model, len(nodes), nodes.shape[1], durations.ndim == 1),
    )
    if (runner := binding.find_runner(mirror, build, _PROGRAM)) is None:
        return run_in_torch(model, durations, pieces, nodes, starts)
    trained = {each.data_ptr() for each in model.trained_parameters()}
    others = (each for of in model.functions for each in of.parameters() if each.data_ptr() not in trained)
    if torch.is_grad_enabled() and (durations.requires_grad or any(each.requires_grad for each in others)):
        raise ValueError(
            "Compiled gradients do not reach the times, the centres or the length scales. Freeze those, or "
            "use sensitivities='autograd'."
        )
    if mirror is model:
        return _Runs.apply(model, build, runner, durations, pieces, nodes, starts, *_weights(model))
    inputs = (each.cpu() for each in (durations, pieces, nodes, starts))
    y, z, flags = _Runs.apply(mirror, build, runner, *inputs, *linked(_weights(model), _weights(mirror)))
    return tensor_on(y, starts.device), tensor_on(z, starts.device), flags


def _weights(model: Dynamics) -> list[Tensor]:
    """Returns the module's own tensors in the order of θ. Of each function, θ holds the first transposed."""
    return [each for of in model.functions for each in (of.weight, *of.trained_parameters()[1:])]


def _has_tangent(model: Dynamics, *inputs: Tensor) -> bool:
    """Whether derivatives are being carried forwards. Asking each tensor is slow, and seldom needed."""
    if getattr(forward_ad, "_current_level", 0) < 0:
        return False
    return any(forward_ad.unpack_dual(each).tangent is not None for each in (*inputs, *model.parameters()))


def _is_in_memory(seed: Tensor | None) -> bool:
    """One that stands for a batch of gradients, as in a vectorised Jacobian, is not."""
    try:
        return seed is None or seed.data_ptr() >= 0
    except RuntimeError:
        return False


class _Runs(torch.autograd.Function):
    """By the time of `backward` the model may hold other tensors, as after `functional_call`."""

    @staticmethod
    def forward(
        ctx: Any, model: Dynamics, build: Build, runner: binding.Runner, *tensors: Tensor
    ) -> Simulation:
        y, z, flags = run_model(model, *tensors[:4])
        ctx.model, ctx.compiled, ctx.build, ctx.runner = model, binding.current_weights(model), build, runner
        ctx.save_for_backward(z, *tensors)
        ctx.set_materialize_grads(False)
        return y, z, flags

    @staticmethod
    def backward(ctx: Any, by_y: Tensor | None, by_z: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        suits_c = not torch.is_grad_enabled() and _is_in_memory(by_y) and _is_in_memory(by_z)
        return None, None, None, *(_backward_in_c if suits_c else _backward_in_torch)(ctx, by_y, by_z)


def _backward_in_torch(ctx: Any, *seeds: Tensor | None) -> list[Tensor | None]:
    """Repeats the runs through torchdiffeq, whose gradients can be differentiated in turn."""
    needs_graph, needed = torch.is_grad_enabled(), ctx.needs_input_grad[3:]
    with torch.enable_grad():
        # Fresh views, since a start may itself depend on the weights, by a path that is not ours to count.
        tensors = [each.view_as(each) for each in ctx.saved_tensors[1:]]
        with ctx.compiled.restored(dict(zip(map(Tensor.data_ptr, tensors[4:]), tensors[4:], strict=True))):
            results = run_in_torch(ctx.model, *tensors[:4])[:2]
        used = [(each.double(), seed) for each, seed in zip(results, seeds, strict=True) if seed is not None]
        used = [(each, seed) for each, seed in used if each.requires_grad]
    if not used:
        return [None] * len(needed)
    outputs, by_outputs = zip(*used, strict=True)
    wanted = list(compress(tensors, needed))
    found = iter(
        torch.autograd.grad(outputs, wanted, by_outputs, create_graph=needs_graph, allow_unused=True)
    )
    return [next(found) if each else None for each in needed]


def _backward_in_c(ctx: Any, by_y: Tensor | None, by_z: Tensor | None) -> list[Tensor | None]:
    z, durations, pieces, nodes, starts, *weights = ctx.saved_tensors
    (runs, times, order), layout = z.shape, ctx.compiled.layout(ctx.build)
    chain_rule = layout.chain_rule() if any(ctx.needs_input_grad[7:]) else None
    width = 0 if chain_rule is None else chain_rule.n_padded
    found = [np.zeros(each) for each in (pieces.shape, nodes.shape, (runs, order), (runs, width))]
    inputs = [binding.with_dense_rows(each) for each in (durations, pieces, nodes, starts)]
    seeds = [each if each is None else each.contiguous() for each in (z, by_y, by_z)]
    failed = np.zeros(1, np.uint8)
    longest = inputs[0].detach().numpy().max() / layout.max_step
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
        by_weights = _shaped_like_weights(ctx.model, torch.from_numpy(gradient))
    return [None, *map(torch.from_numpy, found[:3]), *by_weights]


def _shaped_like_weights(model: Dynamics, gradient: Tensor) -> list[Tensor]:
    parts = list(shaped_like(model.trained_parameters(), gradient))
    for first in (0, len(model.functions[0].trained_parameters())):
        parts[first] = parts[first].T
    return parts
