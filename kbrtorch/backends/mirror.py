"""A copy on the CPU of a model that lies on a GPU, so that C can run it."""

from __future__ import annotations

import operator
import weakref
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import CPU, is_transformed
from kbrtorch.support.devices import copy_on

Model = TypeVar("Model", bound=Dynamics)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_COMPARED = 100_000  # numbers in a tensor. A larger one, such as a decoder's, is watched by its version


class _Mirror:
    def __init__(self, original: Dynamics) -> None:
        self.model = copy_on(original, CPU, replaced={id(original.info): original.info})
        self._members = _members_of(original)
        pairs = [
            (theirs, own)
            for theirs, own in zip(self._members, _members_of(self.model), strict=True)
            if isinstance(theirs, Tensor)
        ]
        self._compared = [theirs for theirs, _ in pairs if _is_compared(theirs)]
        self._copies = [own.detach() for theirs, own in pairs if _is_compared(theirs)]
        self._tensors = [theirs for theirs, _ in pairs]
        self._stamps = list(map(_stamp, self._tensors))

    def has_parts_of(self, original: Dynamics) -> bool:
        members = _members_of(original)
        is_same = len(members) == len(self._members) and all(map(operator.is_, members, self._members))
        return is_same and list(map(_stamp, self._tensors)) == self._stamps

    @torch.no_grad()
    def update(self) -> None:
        """Fetches the contents in one transfer, since a change through `.data` leaves no other trace."""
        contents = torch.cat([each.flatten() for each in self._compared]).to(CPU)
        sizes = [each.numel() for each in self._copies]
        for own, values in zip(self._copies, contents.split(sizes), strict=True):
            if own.numpy().tobytes() != values.to(own.dtype).numpy().tobytes():
                own.copy_(values.view(own.shape))


_mirrors: weakref.WeakKeyDictionary[Dynamics, _Mirror] = weakref.WeakKeyDictionary()


@torch.inference_mode(False)
def mirror_of(model: Model) -> Model:
    """Returns the model itself if it is on the CPU, and otherwise a copy there that is up to date."""
    if model.envelope.z_rest.is_cpu:
        return model
    mirror = _mirrors.get(model)
    if mirror is not None and mirror.has_parts_of(model):
        mirror.update()
    else:
        mirror = _mirrors[model] = _Mirror(model)
    return mirror.model  # type: ignore[return-value]


def on_the_cpu(
    function: Callable[Concatenate[Model, Arguments], Result],
) -> Callable[Concatenate[Model, Arguments], Result]:
    """Makes a function of a model, which gives no gradients, run on the mirror and answer on the device.

    The function must move its other arguments to the device of the model that it gets.
    """

    @wraps(function)
    def wrapper(model: Model, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        rest = model.envelope.z_rest
        if rest.is_cpu or is_transformed():
            return function(model, *arguments, **keywords)
        return copy_on(function(mirror_of(model), *arguments, **keywords), rest.device)

    return wrapper


def linked(originals: Sequence[Tensor], copies: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Returns views of a mirror's tensors, whose gradients go to the `originals`."""
    return _Linked.apply([each.detach() for each in copies], *originals)


class _Linked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, copies: list[Tensor], *originals: Tensor) -> tuple[Tensor, ...]:
        ctx.device = originals[0].device
        ctx.set_materialize_grads(False)
        frozen = zip(copies, originals, strict=True)
        ctx.mark_non_differentiable(*(own for own, theirs in frozen if not theirs.requires_grad))
        return tuple(copies)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *(None if each is None else each.to(ctx.device) for each in gradients)


def _members_of(model: Dynamics) -> list[Any]:
    members: list[Any] = []
    for module in model.modules():
        for table in (vars(module), module._modules, module._parameters, module._buffers):
            members += table.values()
    return members


def _is_compared(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.numel() <= _MOST_COMPARED


def _stamp(tensor: Tensor) -> tuple[Any, ...]:
    version = 0 if _is_compared(tensor) or tensor.is_inference() else tensor._version
    return tensor.data_ptr(), tensor.dtype, tensor.requires_grad, version
