"""Float32 matrix products through the faster of PyTorch's two libraries for this processor.

PyTorch sends them all to MKL, which is tuned for Intel. On AMD's processors oneDNN is faster.
"""

from functools import cache
from typing import Any

import torch
import torch.nn.functional as F

MIN_MULTIPLICATIONS = 1 << 23  # below this, oneDNN's set-up costs more than it saves


@cache
def mkl_is_faster() -> bool:
    name = str(torch.cpu.get_capabilities().get("cpu_name"))
    return torch.backends.mkl.is_available() and name.startswith("Intel")


def onednn_pays(x: torch.Tensor, weight: torch.Tensor) -> bool:
    return (
        x.is_cpu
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
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        upstream = upstream.contiguous()
        inputs, slopes = x.flatten(0, -2), upstream.flatten(0, -2)
        # In the weight's own layout, and by MKL, which needs no copy of the transposed operand.
        of_weight = slopes.T @ inputs if weight.is_contiguous() else (inputs.T @ slopes).T
        of_bias = slopes.sum(0) if ctx.needs_input_grad[2] else None
        return onednn_linear(upstream, weight.T), of_weight, of_bias


def linear(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    if onednn_pays(x, weight):
        return _OneDnnLinear.apply(x, weight, bias)
    return F.linear(x, weight, bias)
