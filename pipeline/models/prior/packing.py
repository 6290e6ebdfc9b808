"""A stand-in for the prior whose matrices are prepared once for thousands of small products.

It runs the prior's own resblocks, so an edit to them reaches sampling too.
"""

import copy
from functools import partial

import torch
from torch import nn

from pipeline.models.prior.model import Prior
from pipeline.models.prior.resblocks import AttentionBlock, Linear
from pipeline.numerics.matmul import mkl_is_faster, onednn_linear


class _Packed:
    """A linear map laid out for the kernel, which would otherwise do that in every product."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None, rows: int) -> None:
        self._plain, self._rows = weight.contiguous(), rows
        self._bias = None if bias is None else bias.to(weight.dtype)
        self._mkl = weight.dtype == torch.float32 and mkl_is_faster()
        if self._mkl:
            self._weight = torch.ops.mkl._mkl_reorder_linear_weight(self._plain, rows)
        else:
            self._weight = torch.ops.mkldnn._reorder_linear_weight(self._plain, rows)

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        if self._mkl:
            return torch.ops.mkl._mkl_linear(x, self._weight, self._plain, self._bias, self._rows)
        return onednn_linear(x, self._weight, self._bias)


class _Joined:
    """Linear maps of one input, computed as one product when the first of them is asked for."""

    def __init__(self, linears: list[Linear], dtype: torch.dtype, rows: int) -> None:
        weight = torch.cat([m.weight.T if m.transposed else m.weight for m in linears]).to(dtype)
        self._product = _Packed(weight, torch.cat([m.bias for m in linears]), rows)
        self._sizes = [len(m.bias) for m in linears]
        self._input: torch.Tensor | None = None

    def part(self, index: int, x: torch.Tensor) -> torch.Tensor:
        if x is not self._input:
            self._input, self._outputs = x, self._product(x).split_with_sizes(self._sizes, -1)
        return self._outputs[index]


def _can_pack(device: torch.device, dtype: torch.dtype) -> bool:
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    native = dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return dtype == torch.float32 or native


def _pack(prior: Prior, dtype: torch.dtype, rows: int) -> None:
    """Replace each `forward` of a linear map, and the image head's `logits`."""
    for block in prior.resblocks:
        linears = [module for module in block.modules() if isinstance(module, Linear)]
        if isinstance(block, AttentionBlock):
            together = [block.query, block.key, block.value]
            joined = _Joined(together, dtype, rows)
            for index, linear in enumerate(together):
                vars(linear)["forward"] = partial(joined.part, index)
                linears.remove(linear)
        for linear in linears:
            weight = linear.weight.T if linear.transposed else linear.weight
            vars(linear)["forward"] = _Packed(weight, linear.bias, rows)
    head = _Packed(prior.image_head.weight, None, rows)
    vars(prior.image_head)["logits"] = lambda states: head(states.to(dtype)).float()


def for_sampling(prior: Prior, dtype: torch.dtype, rows: int) -> Prior:
    """`prior` is left as it is, and shares every tensor that needs no cast."""
    ready = copy.deepcopy(prior, {id(weight): weight for weight in prior.parameters()}).eval()
    ready.compute_in(dtype)
    head = ready.image_head
    for module in ready.modules():
        if isinstance(module, Linear):
            module.weight = nn.Parameter(module.weight.to(dtype), requires_grad=False)
    head.weight = nn.Parameter(head.weight.to(head.dtype), requires_grad=False)
    if _can_pack(head.weight.device, dtype):
        _pack(ready, dtype, rows)
    return ready
