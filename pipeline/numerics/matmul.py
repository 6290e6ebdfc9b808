"""Float32 matmuls through the faster of PyTorch's two libraries for this processor.

PyTorch sends them all to MKL, which is tuned for Intel. On AMD's processors oneDNN is faster.
"""

from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.core.devices import is_cpu

MIN_MULTIPLICATIONS = 1 << 23  # below this, oneDNN's set-up costs more than it saves


@cache
def mkl_is_faster() -> bool:
    name = str(torch.cpu.get_capabilities().get("cpu_name"))
    return torch.backends.mkl.is_available() and name.startswith("Intel")


def onednn_pays(x: torch.Tensor, weight: torch.Tensor) -> bool:
    return (
        is_cpu(x.device)
        and x.dtype == weight.dtype == torch.float32
        and x.numel() * len(weight) >= MIN_MULTIPLICATIONS
        and torch.backends.mkl.is_available()
        and torch.backends.mkldnn.is_available()
        and not mkl_is_faster()
    )


def onednn_linear(
    x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None
) -> torch.Tensor:
    """Has no gradient. It copies a transposed `x`, but reads a transposed `weight` in place."""
    result: torch.Tensor = torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")
    return result


class _OneDnnLinear(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None
    ) -> torch.Tensor:
        ctx.save_for_backward(x, weight)
        return onednn_linear(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, grad_output: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        grad_output = grad_output.contiguous()
        inputs, rows = x.flatten(0, -2), grad_output.flatten(0, -2)
        # In the weight's own layout, and by MKL, which needs no copy of the transposed operand.
        grad_weight = rows.T @ inputs if weight.is_contiguous() else (inputs.T @ rows).T
        grad_bias = rows.sum(0) if ctx.needs_input_grad[2] else None
        return onednn_linear(grad_output, weight.T), grad_weight, grad_bias


def linear(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    if onednn_pays(x, weight):
        return _OneDnnLinear.apply(x, weight, bias)
    return F.linear(x, weight, bias)


def can_pack(device: torch.device, dtype: torch.dtype) -> bool:
    if not is_cpu(device) or not torch.backends.mkldnn.is_available():
        return False
    native = dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return dtype == torch.float32 or native


class PackedLinear(nn.Module):
    """For inference on `rows` inputs at a time. The weight is laid out for the kernel just once."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None, rows: int) -> None:
        super().__init__()
        self._rows, self._bias = rows, None if bias is None else bias.detach().to(weight.dtype)
        weight = weight.detach().contiguous()
        self._plain = weight if weight.dtype == torch.float32 and mkl_is_faster() else None
        if self._plain is None:
            self._weight = torch.ops.mkldnn._reorder_linear_weight(weight, rows)
        else:
            self._weight = torch.ops.mkl._mkl_reorder_linear_weight(weight, rows)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self._plain is None:
            return onednn_linear(x, self._weight, self._bias)
        return torch.ops.mkl._mkl_linear(x, self._weight, self._plain, self._bias, self._rows)
