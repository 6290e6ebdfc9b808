"""Which floating-point type a device computes in."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch

from pipeline.config.base import Precision
from pipeline.core.devices import fastest_dtype, is_cpu


def resolve_precision(precision: Precision, device: torch.device) -> torch.dtype:
    if precision == "auto":
        return fastest_dtype(device)
    dtype: torch.dtype = getattr(torch, precision)
    return dtype


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, dtype, enabled=dtype != torch.float32)


def mixed_precision(
    operation: Callable[..., torch.Tensor], *operands: torch.Tensor, **options: Any
) -> torch.Tensor:
    """A matmul, convolution or attention in the first operand's type.

    Processors multiply float16 a hundred times slower than float32, so there the operands and the
    result are rounded to float16 and the sums run in float32, as they do in a GPU's tensor cores.
    """
    dtype = operands[0].dtype
    rounded = [operand.to(dtype) for operand in operands]
    if dtype == torch.float16 and is_cpu(operands[0].device):
        return operation(*(operand.float() for operand in rounded), **options).half()
    return operation(*rounded, **options)
