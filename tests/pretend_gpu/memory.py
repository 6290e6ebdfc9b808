"""Where a storage pretends to be. All of them are really the processor's."""

import os
from enum import Enum

import torch

KIND = os.environ.get("PRETEND_DEVICE", "cuda")


class Place(Enum):
    HOST = "cpu"
    GPU = KIND
    # Made inside a kernel, on "the device of my inputs". It joins whatever it meets.
    OPEN = "open"


def gpu():
    return torch.device(KIND, int(os.environ.get("LOCAL_RANK", "0")))


def place_named(device):
    on_gpu = isinstance(device, int) or torch.device(device).type == KIND
    return Place.GPU if on_gpu else Place.HOST


def storage_of(tensor):
    """None for a tensor without one. A DTensor or a pending collective has its content's."""
    while type(tensor) not in (torch.Tensor, torch.nn.Parameter):
        inner = vars(tensor).get("_local_tensor", getattr(tensor, "elem", None))
        if inner is None:
            return None
        tensor = inner
    return None if tensor.is_meta or tensor.is_mkldnn else tensor.untyped_storage()


def place_of(tensor):
    storage = storage_of(tensor)
    if storage is None:
        return Place.HOST if tensor.is_mkldnn else Place.OPEN
    return getattr(storage, "place", Place.HOST)


def put(tensor, place):
    storage = storage_of(tensor)
    if storage is not None:
        storage.place = place
    if place is Place.GPU and KIND == "mps" and tensor.dtype == torch.float64:
        raise TypeError("MPS does not support float64")
    return tensor
