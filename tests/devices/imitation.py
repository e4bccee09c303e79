"""An imitation of a GPU, for machines that have none.

Its tensors keep their numbers on the CPU, but obey CUDA's rules: they mix with no CPU tensor but scalars and
indices, NumPy refuses them, and C would find no numbers at their address. It tells nothing of speed, or of
the operations that CUDA lacks. Torch cannot forget a device, so this needs a process of its own.
"""

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("imitation")

DEVICE, CPU = torch.device("imitation", 0), torch.device("cpu")

aten = torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_FACTORIES = (
    *("empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step"),
    *("eye", "eye.m", "linspace", "triu_indices", "tril_indices"),
)


class Imitated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        strides = {} if numbers.is_sparse else {"strides": numbers.stride()}
        new = cls._make_wrapper_subclass(cls, numbers.shape, dtype=numbers.dtype, device=DEVICE, **strides)
        new.numbers = numbers
        return new

    def __repr__(self):
        return f"Imitated({self.numbers})"

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.numbers = other.numbers

    def __deepcopy__(self, memo):
        new = Imitated(self.numbers.clone()).requires_grad_(self.requires_grad)
        return torch.nn.Parameter(new, self.requires_grad) if isinstance(self, torch.nn.Parameter) else new

    def __format__(self, specification):
        return format(self.numbers, specification)

    def tolist(self):
        return self.numbers.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a tensor on the device to numpy. Use Tensor.cpu() first.")
        return self.numbers.numpy(force=True).copy()

    def data_ptr(self):
        """It tells tensors apart, but reading there ends the process."""
        return self.numbers.data_ptr() + 2**60

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        keywords, kind = dict(keywords or {}), operation.overloadpacket
        if kind is not aten.copy_:
            _check_devices(operation, arguments, keywords)
        target = keywords.get("device") or DEVICE
        if "device" in keywords:
            keywords["device"] = CPU
        given = {id(each.numbers): each for each in tree_leaves((arguments, keywords)) if type(each) is cls}
        plain, keywords = tree_map_only(cls, lambda each: each.numbers, (arguments, keywords))
        result = operation(*plain, **keywords)
        if torch.Tag.inplace_view in operation.tags:  # the wrapper must change its shape too
            return return_and_correct_aliasing(operation, arguments, keywords, arguments[0])
        if target == CPU or (kind is aten.copy_ and type(arguments[0]) is not cls):
            return result
        return tree_map_only(torch.Tensor, lambda each: _wrapped(each, given), result)


def _wrapped(numbers, given):
    known = given.get(id(numbers))
    return Imitated(numbers) if known is None or known.shape != numbers.shape else known


def _check_devices(operation, arguments, keywords):
    if operation.overloadpacket in _INDEXING and type(arguments[0]) is Imitated:
        arguments = (arguments[0], *arguments[2:])
    for place, each in enumerate(tree_leaves((arguments, keywords))):
        is_written = not place and operation._schema.is_mutable
        if isinstance(each, torch.Tensor) and each.is_cpu and (each.ndim or is_written):
            raise RuntimeError(
                f"Expected all tensors to be on the same device in {operation}, but found cpu."
            )


def _factory(name):
    packet, _, overload = name.partition(".")
    operation = getattr(getattr(aten, packet), overload or "default")
    return lambda *arguments, **keywords: Imitated(operation(*arguments, **keywords | {"device": CPU}))


def _copy(source, target, non_blocking=False):
    """`torch.tensor(…, device=)` comes this way, and not through `__torch_dispatch__`."""
    getattr(target, "numbers", target).copy_(getattr(source, "numbers", source))
    return target


_library = torch.library.Library("aten", "IMPL")
for _name in _FACTORIES:
    _library.impl(_name, _factory(_name), "PrivateUse1")
_library.impl("_copy_from", _copy, "PrivateUse1")
