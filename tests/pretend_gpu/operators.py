"""Every operator's rules: what a GPU refuses, where results lie, and when the host must wait."""

import sys
from dataclasses import dataclass
from functools import cache

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.pretend_gpu.graphs import capturing
from tests.pretend_gpu.memory import KIND, Place, place_of, put, storage_of
from tests.pretend_gpu.streams import current_stream, wait_for_gpu

COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
READS_VALUES = {"_local_scalar_dense", "nonzero", "bincount", "masked_select", "equal", "_unique2"}
TAKES_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKES_HOST_SCALARS = {"fill_", "masked_fill", "masked_fill_", "where", *TAKES_INDICES}
NO_KERNEL = ("empty", "new_empty", "set_", "resize_", "wait_tensor", "_unsafe_view")
NOT_ON_MPS = {"linalg_qr", "_linalg_eigh", "_linalg_svd", "linalg_eig"}
NOT_IN_NCCL = {torch.int16, torch.uint16}

destination = []  # while a factory or a transfer runs: where its result is to lie


@dataclass(frozen=True)
class Operator:
    name: str
    is_composite: bool
    has_gpu_kernel: bool
    is_collective: bool
    takes_host_scalars: bool
    written: list  # the positions and names of the arguments that it changes


@cache
def describe(function):
    full, name = function.name(), function.overloadpacket.__name__
    registered = torch._C._dispatch_has_kernel(full)

    def has(key):
        return registered and torch._C._dispatch_has_kernel_for_dispatch_key(full, key)

    on_gpu = not registered or torch._C._dispatch_has_computed_kernel_for_dispatch_key(full, "CUDA")
    if not torch.backends.cuda.is_built():  # then only the names tell
        on_gpu = not any(word in full for word in ("mkl", "for_cpu"))
    arguments = enumerate(function._schema.arguments)
    return Operator(
        name,
        is_composite=has("CompositeImplicitAutograd") and not has("CPU"),
        has_gpu_kernel=on_gpu and not (KIND == "mps" and name in NOT_ON_MPS),
        is_collective=function.namespace in ("c10d", "_c10d_functional"),
        takes_host_scalars=torch.Tag.pointwise in function.tags or name in TAKES_HOST_SCALARS,
        written=[(i, a.name) for i, a in arguments if a.alias_info and a.alias_info.is_write],
    )


def tensors_in(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


class Rules(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or the first operator would import the compiler

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE):
            return function(*args, **kwargs)
        if not {torch.Tensor, torch.nn.Parameter}.issuperset(types):
            return NotImplemented  # a wrapper calls again with its plain tensors
        operator = describe(function)
        if operator.is_composite:  # in inference mode these arrive whole
            with self:
                return function._op_dk(COMPOSITE, *args, **kwargs)
        if function.is_view:
            return function(*args, **kwargs)

        inputs = tensors_in([*args, *kwargs.values()])
        changed = tensors_in(
            args[i] if i < len(args) else kwargs.get(n) for i, n in operator.written
        )
        place = destination[-1] if destination else _place_of_result(operator, inputs)
        if operator.is_collective:
            _check_collective(operator, inputs, place)
            changed = tensors_in(args[:1])
        elif operator.name == "copy_":
            _note_transfer(*args, **kwargs)
        elif place is Place.GPU and not destination:
            _check_kernel(operator, args, inputs, changed)
        if place is Place.GPU and kwargs.get("generator") is not None:
            raise RuntimeError(f"{operator.name} on the GPU was given the processor's generator")

        def new_in(result):
            return [t for t in tensors_in([result]) if not any(t is given for given in inputs)]

        for graph in capturing:
            graph.will_change(changed)
        result = function(*args, **kwargs)
        made = new_in(result)
        for graph in capturing:
            graph.add(lambda: new_in(function(*args, **kwargs)), made)
        for tensor in made + [tensor for tensor in changed if place_of(tensor) is Place.OPEN]:
            put(tensor, place)
        reads, writes = _gpu_storages(inputs), _gpu_storages(changed + made)
        if (reads or writes) and not operator.name.startswith(NO_KERNEL):
            current_stream().launch(operator.name, reads, writes)
        if reads and operator.name in READS_VALUES:
            wait_for_gpu(operator.name)
        return result


def _gpu_storages(tensors):
    return [storage_of(tensor) for tensor in tensors if place_of(tensor) is Place.GPU]


def _place_of_result(operator, inputs):
    places = [place_of(tensor) for tensor in inputs]
    if operator.name == "copy_" and places[0] is not Place.OPEN:
        return places[0]
    if Place.GPU in places:
        return Place.GPU
    on_host = [t for t, place in zip(inputs, places, strict=True) if place is Place.HOST]
    if on_host and (Place.OPEN not in places or any(tensor.ndim for tensor in on_host)):
        return Place.HOST
    return Place.OPEN


def _note_transfer(target, source, non_blocking=False):
    if {place_of(target), place_of(source)} == {Place.HOST, Place.GPU} and not non_blocking:
        wait_for_gpu("copy_")


def _check_collective(operator, inputs, place):
    for tensor in inputs if place is Place.GPU else ():
        if place_of(tensor) is Place.HOST or tensor.dtype in NOT_IN_NCCL:
            raise RuntimeError(f"NCCL's {operator.name} takes no {tensor.dtype} on {tensor.device}")


def _check_kernel(operator, args, inputs, changed):
    # PyTorch itself picks the processor's attention kernel, where it would pick the GPU's.
    stands_in = "flash_attention" in operator.name and not _called_by_name()
    if not (operator.has_gpu_kernel or stands_in):
        raise NotImplementedError(f"{operator.name} has no kernel for {KIND}")
    indices = []
    if operator.name in TAKES_INDICES and place_of(args[0]) is Place.GPU:
        indices = tensors_in([args[1]])
        if any(place_of(index) is Place.HOST or index.dtype == torch.bool for index in indices):
            wait_for_gpu(operator.name)
    for tensor in inputs:
        if place_of(tensor) is Place.HOST and not any(tensor is index for index in indices):
            scalar = operator.takes_host_scalars and tensor.ndim == 0
            if not scalar or any(tensor is target for target in changed):
                raise RuntimeError(f"{operator.name} expects all tensors on the same device")
    if operator.name.startswith("_fused_adam"):
        for group in zip(*args[:4], strict=True):
            if len({(t.dtype, t.squeeze().stride()) for t in group}) > 1:
                raise RuntimeError("fused Adam expects a weight's four tensors in the same layout")


def _called_by_name():
    """Through `torch.ops`."""
    frame = sys._getframe()
    while frame.f_globals is globals():
        frame = frame.f_back
    return frame.f_globals["__name__"] == "torch._ops"
