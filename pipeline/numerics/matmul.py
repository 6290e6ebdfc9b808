"""Float32 matmuls through the faster of PyTorch's two libraries for this processor.

PyTorch sends them all to MKL, which uses AVX-512 only on Intel's processors. So on AMD's that have
it, oneDNN is faster.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.core.devices import is_cpu

MIN_MULTIPLICATIONS = 1 << 23  # below this, oneDNN's set-up costs more than it saves
FEW_ROWS, BLOCK_OUTPUTS = 64, 32

HAS_MKL, HAS_ONEDNN = torch.backends.mkl.is_available(), torch.backends.mkldnn.is_available()
MKL_IS_AT_HOME = HAS_MKL and str(torch.cpu.get_capabilities().get("cpu_name")).startswith("Intel")
HAS_AVX512 = torch.cpu._is_avx512_supported()
ONEDNN_IS_FASTER = HAS_MKL and HAS_ONEDNN and HAS_AVX512 and not MKL_IS_AT_HOME


def onednn_pays(x: torch.Tensor, weight: torch.Tensor) -> bool:
    return (
        ONEDNN_IS_FASTER
        and is_cpu(x.device)
        and x.dtype == weight.dtype == torch.float32
        and x.numel() * len(weight) >= MIN_MULTIPLICATIONS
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
    if not is_cpu(device) or not HAS_ONEDNN:
        return False
    native = dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return dtype == torch.float32 or native


class PackedLinear(nn.Module):
    """For inference on `rows` inputs at a time. The weight is laid out for the kernel just once."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None, rows: int) -> None:
        super().__init__()
        self._rows, self._bias = rows, None if bias is None else bias.detach().to(weight.dtype)
        weight = weight.detach().contiguous()
        self._plain = weight if weight.dtype == torch.float32 and MKL_IS_AT_HOME else None
        if self._plain is None:
            self._weight = torch.ops.mkldnn._reorder_linear_weight(weight, rows)
        else:
            self._weight = torch.ops.mkl._mkl_reorder_linear_weight(weight, rows)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self._plain is None:
            return onednn_linear(x, self._weight, self._bias)
        return torch.ops.mkl._mkl_linear(x, self._weight, self._plain, self._bias, self._rows)


class BlockedLinear(nn.Module):
    """PackedLinear for a compiled graph, which cannot hold a library's packed weight.

    Narrow blocks of outputs lie one after another, and are read just once, as they lie.
    """

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None, rows: int) -> None:
        super().__init__()
        few = rows <= FEW_ROWS and len(weight) % BLOCK_OUTPUTS == 0
        blocks = weight.detach().unflatten(0, (-1, BLOCK_OUTPUTS if few else len(weight)))
        self._blocks = blocks.mT.contiguous()
        self._bias = None if bias is None else bias.detach().to(weight.dtype)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if len(self._blocks) == 1:
            return linear(x, self._blocks[0].T, self._bias)
        rows = x.flatten(0, -2).expand(len(self._blocks), -1, -1)
        product = torch.bmm(rows, self._blocks).transpose(0, 1).reshape(*x.shape[:-1], -1)
        return product if self._bias is None else product + self._bias
