"""Linear layers for sampling on a processor, through the faster of PyTorch's two libraries.

MKL uses AVX-512 only on Intel's processors, and has no bfloat16. Elsewhere it is oneDNN.
"""

import torch
from torch import nn

from pipeline.core.devices import is_cpu

HAS_MKL, HAS_ONEDNN = torch.backends.mkl.is_available(), torch.backends.mkldnn.is_available()
MKL_IS_AT_HOME = HAS_MKL and str(torch.cpu.get_capabilities().get("cpu_name")).startswith("Intel")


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
            return torch.ops.mkldnn._linear_pointwise(x, self._weight, self._bias, "none", [], "")
        return torch.ops.mkl._mkl_linear(x, self._weight, self._plain, self._bias, self._rows)
