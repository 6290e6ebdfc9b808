"""What Python sees of a tensor's device: factories, transfers and attributes."""

import sys
from functools import wraps

import torch
from torch.utils._device import _device_constructors

from tests.pretend_gpu.memory import KIND, Place, gpu, place_named, place_of, put
from tests.pretend_gpu.operators import destination
from tests.pretend_gpu.streams import wait_for_gpu

REAL = torch._C.TensorBase
FILLED = ("empty", "zeros", "ones", "full", "rand", "randn", "randint")
FACTORIES = (*FILLED, "arange", "eye", "linspace", "logspace", "randperm", "empty_strided")
# FSDP and DTensor run on a mesh of processors, and must see the tensors as they really are.
FSDP = "torch.distributed.fsdp"
SEE_THE_TRUTH = (FSDP, *(f"torch.distributed.{m}" for m in ("tensor", "_func", "device_mesh")))


def _calling_module():
    frame = sys._getframe()
    while frame.f_globals is globals():
        frame = frame.f_back
    return frame.f_globals.get("__name__", "")


def _looks_like_gpu(tensor):
    return place_of(tensor) is Place.GPU and not _calling_module().startswith(SEE_THE_TRUTH)


def _make_at(place, make, *args, **kwargs):
    destination.append(place)
    try:
        return put(make(*args, **kwargs), place)
    finally:
        destination.pop()


def _with_placement(factory, uploads=False):
    @wraps(factory, assigned=("__name__", "__doc__"))
    def make(*args, device=None, pin_memory=False, **kwargs):
        place = Place.HOST if device is None else place_named(device)
        if device is None and args and isinstance(args[0], torch.Tensor):
            place = place_of(args[0])
        elif _calling_module().startswith(FSDP):
            place = Place.GPU
        if device is not None:
            kwargs["device"] = "cpu" if place_named(device) is Place.GPU else device
        if uploads and place is Place.GPU:
            wait_for_gpu("upload")
        return _make_at(place, factory, *args, **kwargs)

    return make


class Transfer(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, place, dtype):
        ctx.back = (place_of(tensor), tensor.dtype)
        return _make_at(place, REAL.to, tensor, dtype, copy=True)

    @staticmethod
    def backward(ctx, gradient):
        return Transfer.apply(gradient, *ctx.back), None, None


def to(tensor, *args, copy=False, **kwargs):
    if args and isinstance(args[0], torch.Tensor):
        args = (args[0].device, args[0].dtype, *args[1:])
    device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
    if tensor.is_meta or device == torch.device("meta"):
        return REAL.to(tensor, *args, copy=copy, **kwargs)
    dtype = dtype or tensor.dtype
    moves = device is not None and place_named(device) is not place_of(tensor)
    if moves and not _calling_module().startswith(SEE_THE_TRUTH):
        if KIND == "mps" and dtype == torch.float64 and place_of(tensor) is Place.GPU:
            raise TypeError("MPS would cast to float64 before it copies. Move first.")
        tensor, copy = Transfer.apply(tensor, place_named(device), dtype), False
        if not non_blocking:
            wait_for_gpu("to")
    return REAL.to(tensor, dtype, copy=copy, memory_format=layout or torch.preserve_format)


def numpy(tensor, *, force=False):
    if place_of(tensor) is Place.GPU and not force:
        raise TypeError(f"NumPy cannot read a tensor on {KIND}. Use Tensor.cpu() first.")
    return REAL.numpy(tensor, force=force)


def tolist(tensor):
    if place_of(tensor) is Place.GPU:
        wait_for_gpu("tolist")
    return REAL.tolist(tensor)


def install():
    _device_constructors()  # `with torch.device(...)` must go on knowing the real factories
    for name in (*FACTORIES, *(f"{name}_like" for name in FILLED)):
        setattr(torch, name, _with_placement(getattr(torch, name)))
    torch.tensor = _with_placement(torch.tensor, uploads=True)
    as_tensor = torch.as_tensor
    torch.as_tensor = lambda data, dtype=None, device=None: to(as_tensor(data, dtype=dtype), device)

    tensor = torch.Tensor
    tensor.new_tensor = _with_placement(REAL.new_tensor, uploads=True)
    tensor.to, tensor.numpy, tensor.tolist = to, numpy, tolist
    tensor.cpu = lambda self: to(self, "cpu")
    tensor.cuda = lambda self, *args, **kwargs: to(self, "cuda")
    tensor.pin_memory = lambda self, *args: self
    tensor.device = property(lambda t: gpu() if _looks_like_gpu(t) else REAL.device.__get__(t))
    tensor.is_cpu = property(lambda t: REAL.is_cpu.__get__(t) and not _looks_like_gpu(t))
    tensor.is_cuda = property(lambda t: KIND == "cuda" and _looks_like_gpu(t))
